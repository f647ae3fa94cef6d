"""From rows to the fitted ensemble: the members, their candidates, the weights and the calibration."""

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.inputs import Data
from ..._core.loss import mean_loss
from ..._core.options import Options
from ..averaging import Bounds, best_weights, calibrating_distance, moved, uncrossed
from .distinct import DistinctRows
from .families import FAMILIES, Family
from .families.additive import best_additive_transform
from .families.block import best_block_transform
from .levels import WAYS, fit_levels
from .member import Fitted
from .model import Ensemble, describe, gathered
from .rows import Columns
from .sample import Sample
from .spread import HeldOutRows
from .transform import Transform
from .views import choose_views

# Wraps the families as they are fitted one after another, as a progress bar does.
Progress = Callable[[list[Family]], Iterable[Family]]


class Validation(NamedTuple):
    """What cross-validation showed. Rows are those that were given, and NaN if no fold tested them."""

    forecasts: Tensor  # (T, n): each row by fits, weights and a calibration from other rows
    loss: Tensor  # (T,): of those forecasts
    candidates: Tensor  # (T, n, M)
    candidate_loss: Tensor  # (T, M)
    linear_loss: Tensor | None  # (T,): as `loss`, of the candidates that are straight lines
    converged: bool
    shuffled: Tensor  # the numbers of the distinct rows that were given, in random order
    blocks: list[list[int]]  # variables that are seen only as blocks
    copies: int  # rows that only repeat another
    too_good: bool  # whether the held-out errors are implausibly small
    dead: list[int]  # variables that were left out, being constant but for rounding
    crowded: list[int]  # variables whose rarest categories got no effect of their own


class _Average(NamedTuple):
    weights: Tensor  # (T, M)
    calibration: Tensor  # (T,)
    held_out: Tensor  # (T, n)
    converged: bool


def fit_ensemble(
    data: Data,
    columns: Columns,
    families: Mapping[str, Family],
    options: Options,
    bounds: Bounds,
    progress: Progress = iter,
) -> tuple[Ensemble, Validation]:
    """Fit variables `(n, V)` to one target. Call it within `plain_torch`, with a tuple of levels as `tau`."""
    distinct = DistinctRows.of(data, columns.is_number, options)
    seen = {family.sees for family in families.values()}
    views = choose_views(distinct.table, distinct.y, columns, "columns" in seen, "block" in seen)
    sample = Sample.of(distinct, columns, views, options)
    bounds = _within_reach(bounds, sample.transforms[0])
    fitted = _fit_members(sample, families.values(), progress)
    members = [each.member for each in fitted]

    tested = sample.tested
    rows = HeldOutRows(
        sample.y[tested], sample.weight[tested], sample.rows.terms[tested], sample.later_labels
    )
    candidates, middles = gathered(members, [each.held_out for each in fitted], len(sample.levels))
    levels, width, converged = None, torch.ones_like(rows.y), all(each.converged for each in fitted)
    if len(middles):
        is_block = sample.block is not None and not views.overlap
        transform = best_block_transform(sample) if is_block else best_additive_transform(sample)
        levels, from_middles, width, settled = fit_levels(rows, sample.layout, transform, middles, options)
        candidates, converged = torch.cat([candidates, from_middles], 1), converged and settled
    candidates = candidates.clamp(*bounds).mT

    average = _weigh(rows, candidates, width, options, bounds)
    ensemble = Ensemble(
        tau=sample.levels,
        basis=sample.basis,
        block=sample.block,
        members=members,
        levels=levels,
        weights=average.weights,
        calibration=average.calibration,
        bounds=bounds,
    )

    def loss(forecasts: Tensor) -> Tensor:
        return mean_loss(forecasts, rows.y, rows.weight, options.tau, options.p)

    linear_loss = None
    if straight := [place for place, each in enumerate(describe(members, levels)) if _is_straight(*each)]:
        lines = _weigh(rows, candidates[..., straight], torch.ones_like(width), options, bounds)
        linear_loss = loss(lines.held_out[..., None])[:, 0]
    forecasts = _by_given_row(sample, average.held_out)
    is_tested = ~forecasts[0].isnan()
    given_y, given_weight = data.y[is_tested].double(), data.weight[is_tested]
    return ensemble, Validation(
        forecasts=forecasts,
        loss=mean_loss(forecasts[:, is_tested, None], given_y, given_weight, options.tau, options.p)[:, 0],
        candidates=_by_given_row(sample, candidates.mT).mT,
        candidate_loss=loss(candidates),
        linear_loss=linear_loss,
        converged=converged and average.converged,
        shuffled=distinct.kept,
        blocks=[kept for block in views.blocks if (kept := sorted(set(block) - set(views.single)))],
        copies=distinct.copies,
        too_good=False,
        dead=views.dead,
        crowded=sample.layout.crowded,
    )


def _within_reach(bounds: Bounds, transform: Transform) -> Bounds:
    """The widened range of the targets, as far as the bounds allow it."""
    low, high = bounds
    return min(max(transform.low, low), high), max(min(transform.high, high), low)


def _fit_members(sample: Sample, families: Iterable[Family], progress: Progress) -> list[Fitted]:
    """Those with candidates of their own come first. If there is no member at all, a constant stands in."""
    has_view = {"block": sample.block is not None, "columns": len(sample.layout.kind) or sample.block is None}
    usable = [family for family in families if has_view[family.sees]]
    fitted = [each for family in progress(usable) for each in family.fit(sample)]
    return sorted(fitted or FAMILIES["nested"].fit(sample), key=lambda each: not each.member.levelled)


def _weigh(
    rows: HeldOutRows, candidates: Tensor, width: Tensor, options: Options, bounds: Bounds
) -> _Average:
    """Weigh the candidates `(T, n, M)` and calibrate their average, on all rows and without each fold."""
    assert isinstance(options.tau, tuple)
    by_fold = rows.fold_weights()
    weights, converged = best_weights(candidates, rows.y, by_fold, options, per_level=True)
    averages = (candidates @ weights.permute(1, 2, 0)).mT  # (T, 1 + folds, n)
    calibration = torch.stack(
        [
            calibrating_distance(rows.y - average, width, by_fold, tau, options.p)
            for tau, average in zip(options.tau, averages, strict=True)
        ]
    )
    own_fold = (1 + rows.label).expand(len(averages), 1, -1)
    held_out = moved(averages, calibration[..., None], width, bounds).gather(1, own_fold)[:, 0]
    return _Average(weights[0], calibration[:, 0], uncrossed(held_out, options.tau), bool(converged.all()))


def _is_straight(family: str, label: str) -> bool:
    """Whether a candidate is a straight line in the columns. The ridge fits stand for the large models."""
    return family in ("nested", "components") or label in (f"ridge, {WAYS[0]}", f"linear kernel, {WAYS[0]}")


def _by_given_row(sample: Sample, values: Tensor) -> Tensor:
    """Values `(..., tested rows)` in the order of the rows given, with NaN for those never tested."""
    whole = values.new_full((*values.shape[:-1], len(sample.y) + 1), torch.nan)
    return whole.index_copy_(-1, sample.tested, values)[..., sample.distinct.place]
