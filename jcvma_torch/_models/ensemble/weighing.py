"""From the members' held-out forecasts to the ensemble: their candidates, the weights and the calibration."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.loss import mean_loss
from ..._core.options import Options
from ..averaging import Bounds, best_weights, calibrating_distance, moved, uncrossed
from .families.additive import best_additive_transform
from .families.block import best_block_transforms
from .levels import Levels, fit_levels
from .member import Fitted, Outputs, members_of_target
from .model import Candidate, describe
from .sample import Sample
from .spread import HeldOutRows

# So many held-out rows settle the few dozen numbers that are fitted to them, and more would only take memory.
WEIGHED_ROWS = 100_000


class Candidates(NamedTuple):
    """Held-out forecasts of one target, for the first of the tested rows."""

    rows: HeldOutRows
    forecasts: Tensor  # (T, n, M)
    width: Tensor  # (n,)
    levels: Levels | None
    described: list[Candidate]
    converged: bool

    @classmethod
    def of_each_target(
        cls, samples: Sequence[Sample], fitted: Sequence[Fitted], bounds: Sequence[Bounds], most_rows: int
    ) -> list["Candidates"]:
        return [
            cls.of(sample, members_of_target(fitted, target), bounds[target], most_rows)
            for target, sample in enumerate(samples)
        ]

    @classmethod
    def of(cls, sample: Sample, fitted: Sequence[Fitted], bounds: Bounds, most_rows: int) -> "Candidates":
        tested = sample.tested[:most_rows]
        labels = sample.later_labels[:most_rows]
        rows = HeldOutRows(sample.y[tested], sample.weight[tested], sample.rows.terms[tested], labels)
        members = [each.member for each in fitted]
        outputs = Outputs.of(members, [each.held_out[:, :most_rows] for each in fitted], len(sample.levels))
        if not len(outputs.middles):
            forecasts = outputs.candidates.clamp(*bounds).mT
            return cls(rows, forecasts, torch.ones_like(rows.y), None, describe(members, None), True)

        is_block = sample.block is not None and not sample.views.overlap
        transform = best_block_transforms([sample])[0] if is_block else best_additive_transform(sample)
        levels, from_middles, width, converged = fit_levels(
            rows, sample.layout, transform, outputs, sample.options
        )
        forecasts = torch.cat([outputs.candidates, from_middles], 1).clamp_(*bounds).mT
        return cls(rows, forecasts, width, levels, describe(members, levels), converged)

    def update_from(self, some: "Candidates") -> None:
        """Take over the forecasts of some of its candidates."""
        labels = [each.label for each in self.described]
        self.forecasts[..., [labels.index(each.label) for each in some.described]] = some.forecasts

    def loss(self, forecasts: Tensor, options: Options) -> Tensor:
        """`(T, k)` of forecasts `(T, n, k)` of these rows."""
        return mean_loss(forecasts, self.rows.y, self.rows.weight, options.tau, options.p)


class Average(NamedTuple):
    weights: Tensor  # (T, M)
    calibration: Tensor  # (T,)
    held_out: Tensor  # (T, n)
    converged: bool

    @classmethod
    def of(
        cls, rows: HeldOutRows, forecasts: Tensor, width: Tensor, options: Options, bounds: Bounds
    ) -> "Average":
        """Weigh candidates `(T, n, M)` and calibrate their average, on all rows and without each fold."""
        assert isinstance(options.tau, tuple)
        by_fold = rows.fold_weights()
        weights, converged = best_weights(forecasts, rows.y, by_fold, options, per_level=True)
        averages = (forecasts @ weights.permute(1, 2, 0)).mT  # (T, 1 + folds, n)
        calibration = torch.stack(
            [
                calibrating_distance(rows.y - average, width, by_fold, tau, options.p)
                for tau, average in zip(options.tau, averages, strict=True)
            ]
        )
        held_out = rows.by_own_fold(moved(averages, calibration[..., None], width, bounds))
        return cls(weights[0], calibration[:, 0], uncrossed(held_out, options.tau), bool(converged.all()))
