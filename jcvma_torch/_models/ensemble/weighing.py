"""From the members' held-out forecasts to the ensemble: their candidates, the weights and the calibration."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.options import Options
from ..averaging import Bounds, best_weights, calibrating_distance, moved, uncrossed
from .families.additive import best_additive_transform
from .families.block import best_block_transform
from .levels import Levels, fit_levels
from .member import Fitted
from .model import gathered
from .sample import Sample
from .spread import HeldOutRows

# So many held-out rows settle the few dozen numbers that are fitted to them, and more would only take memory.
WEIGHED_ROWS = 100_000


class Candidates(NamedTuple):
    """Held-out forecasts of the first of the tested rows."""

    rows: HeldOutRows
    forecasts: Tensor  # (T, n, M)
    width: Tensor  # (n,)
    levels: Levels | None
    converged: bool

    @classmethod
    def of(cls, sample: Sample, fitted: list[Fitted], bounds: Bounds) -> "Candidates":
        tested, labels = sample.tested[:WEIGHED_ROWS], sample.later_labels[:WEIGHED_ROWS]
        rows = HeldOutRows(sample.y[tested], sample.weight[tested], sample.rows.terms[tested], labels)
        held_out = [each.held_out[:, :WEIGHED_ROWS] for each in fitted]
        outputs = gathered([each.member for each in fitted], held_out, len(sample.levels))
        if not len(outputs.middles):
            return cls(rows, outputs.candidates.clamp(*bounds).mT, torch.ones_like(rows.y), None, True)
        is_block = sample.block is not None and not sample.views.overlap
        transform = best_block_transform(sample) if is_block else best_additive_transform(sample)
        levels, from_middles, width, converged = fit_levels(
            rows, sample.layout, transform, outputs, sample.options
        )
        forecasts = torch.cat([outputs.candidates, from_middles], 1).clamp_(*bounds).mT
        return cls(rows, forecasts, width, levels, converged)


class Average(NamedTuple):
    weights: Tensor  # (T, M)
    calibration: Tensor  # (T,)
    held_out: Tensor  # (T, n)
    converged: bool

    @classmethod
    def of(cls, candidates: Candidates, options: Options, bounds: Bounds) -> "Average":
        """Weigh the candidates and calibrate their average, on all their rows and without each fold."""
        assert isinstance(options.tau, tuple)
        rows, forecasts, width = candidates[:3]
        by_fold = rows.fold_weights()
        weights, converged = best_weights(forecasts, rows.y, by_fold, options, per_level=True)
        averages = (forecasts @ weights.permute(1, 2, 0)).mT  # (T, 1 + folds, n)
        calibration = torch.stack(
            [
                calibrating_distance(rows.y - average, width, by_fold, tau, options.p)
                for tau, average in zip(options.tau, averages, strict=True)
            ]
        )
        own_fold = (1 + rows.label).expand(len(averages), 1, -1)
        held_out = moved(averages, calibration[..., None], width, bounds).gather(1, own_fold)[:, 0]
        return cls(weights[0], calibration[:, 0], uncrossed(held_out, options.tau), bool(converged.all()))
