"""A fitted ensemble brought up to date by new rows, without fitting a member again.

Each way to update the forecast is a candidate, and cross-validation on the new rows weighs them. All have the
form `gain * average + shift + distance * width`, and so has their average, which the ensemble then keeps.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.errors import notify
from ..._core.loss import mean_loss
from ..._core.options import Options
from ..averaging import Bounds, best_weights, location
from .levels import WAYS
from .model import Ensemble, describe
from .spread import HeldOutRows
from .targets import bounds_by_target, by_target
from .transform import widened
from .validation import IMPLAUSIBLE_SHARE, Validation, has_few_values
from .weighing import Average

# Fewer rows only move the band: a gain and new weights would follow their noise.
ROWS_FOR_WEIGHTS = 100
# The new rows are cross-validated in runs of neighbours, which keeps most sequences and periods whole.
FOLDS = 5


class Update(NamedTuple):
    """A forecast from the candidates, for each level. Within the fit it has a first axis, `1 + folds`."""

    weights: Tensor  # (T, M), with the gain in them
    shift: Tensor  # (T,)
    distance: Tensor  # (T,), in widths

    def forecasts(self, candidates: Tensor, width: Tensor) -> Tensor:
        """`(..., T, n)` from candidates `(T, M, n)`."""
        average = torch.einsum("...tm,tmn->...tn", self.weights, candidates)
        return average + self.shift[..., None] + self.distance[..., None] * width


def recalibrated(
    ensemble: Ensemble, table: Tensor, y: Tensor, weight: Tensor, options: Options, bounds: Sequence[Bounds]
) -> tuple[Ensemble, list[Validation]]:
    """For new variables `(n, V)`, and targets and weights `(D, n)`. Each target has its bounds."""
    chunks = [ensemble.candidates_of(chunk.double()) for chunk in table.split(ensemble.chunk_rows)]
    candidates = torch.cat([chunk[0] for chunk in chunks], -1)
    width = torch.cat([chunk[1] for chunk in chunks], -1)
    old_limits = ensemble.limits

    updates, limits, validations = [], [], []
    is_too_good = False
    for target in range(ensemble.targets):
        present = weight[target] > 0
        rows = _new_rows(y[target, present], weight[target, present])
        own = ensemble.of_target(candidates, target)[..., present]
        own_width = ensemble.of_target(width, target)[present]
        limits.append(_covering(old_limits[target], rows.y, bounds[target]))
        update, average = _best_update(
            _present_forecast(ensemble, target),
            own,
            own_width,
            _usable(ensemble, target),
            rows,
            options,
            limits[-1],
        )
        updates.append(update)
        is_too_good |= ensemble.levels is not None and _is_too_good(rows, average, own_width)
        validations.append(_validation(ensemble, update, average, own, rows, present, options))

    if is_too_good:
        notify(
            "the errors on these rows are implausibly small beside those of the fit. If the head was fitted "
            "to some of them, its band is now far too narrow: recalibrate on new rows alone"
        )

    def joined(values: list[Tensor]) -> Tensor:
        return by_target([each[:, None] for each in values])[..., 0]

    updated = ensemble.replace(
        weights=by_target([_on_simplex(each.weights) for each in updates]),
        gain=joined([each.weights.sum(1) for each in updates]),
        shift=joined([each.shift for each in updates]),
        calibration=joined([each.distance for each in updates]),
        recalibrated_bounds=bounds_by_target(limits),
    )
    return updated, validations


def _new_rows(y: Tensor, weight: Tensor) -> HeldOutRows:
    label = torch.arange(len(y)) * min(FOLDS, len(y)) // len(y)
    return HeldOutRows(y, weight / weight.mean(), y.new_empty(len(y), 0), label)


def _is_too_good(rows: HeldOutRows, average: Average, width: Tensor) -> bool:
    """Whether members seem to remember these rows. A target with few values is often hit exactly."""
    errors = (rows.y - average.held_out.mean(0)).abs()
    is_mostly_hit = (errors < IMPLAUSIBLE_SHARE * width).double().mean() > 0.5
    return bool(is_mostly_hit) and not has_few_values(rows.y)


def _covering(limits: Sequence[float], y: Tensor, bounds: Bounds) -> Bounds:
    """The limits, widened to hold the new targets as they hold the old ones, as far as the bounds allow."""
    lowest, highest = widened(float(y.min()), float(y.max()))
    low = min(limits[0], lowest)
    high = max(limits[1], highest)
    return min(max(low, bounds[0]), bounds[1]), max(min(high, bounds[1]), bounds[0])


def _present_forecast(ensemble: Ensemble, target: int) -> Update:
    def own(values: Tensor) -> Tensor:
        return ensemble.of_target(values[..., None], target)[:, 0]

    weights = ensemble.of_target(ensemble.weights, target)
    distance = own(ensemble.calibration)
    if ensemble.gain is None or ensemble.shift is None:
        return Update(weights, torch.zeros_like(distance), distance)
    return Update(own(ensemble.gain)[:, None] * weights, own(ensemble.shift), distance)


def _usable(ensemble: Ensemble, target: int) -> list[int]:
    """The candidates of a target. Among several, it may have no usual values to round to."""
    levels = ensemble.levels
    can_round = levels is not None and bool(ensemble.of_target(levels.usual_values, target).any())
    described = describe(ensemble.members, levels)
    return [place for place, each in enumerate(described) if can_round or not each.label.endswith(WAYS[-1])]


def _best_update(
    present: Update,
    candidates: Tensor,
    width: Tensor,
    usable: list[int],
    rows: HeldOutRows,
    options: Options,
    bounds: Bounds,
) -> tuple[Update, Average]:
    by_fold = rows.fold_weights()
    present = Update(*(each.expand(len(by_fold), *each.shape) for each in present))
    starts = [present]
    if len(rows.y) >= ROWS_FOR_WEIGHTS:
        starts.append(_with_new_gain(present, candidates, width, rows))
        starts.append(_with_new_weights(present, candidates, usable, rows, options))
    updates = [present]
    for start in starts:
        updates += _moved_to_levels(start, candidates, width, rows, options)

    held_out = [rows.by_own_fold(each.forecasts(candidates, width).transpose(0, 1)) for each in updates]
    average = Average.of(rows, torch.stack(held_out, -1).clamp(*bounds), width, options, bounds)
    shares = average.weights.T  # (updates, T)
    weights, shifts, distances = (torch.stack(each)[:, 0] for each in zip(*updates, strict=True))
    best = Update(
        weights=(shares[..., None] * weights).sum(0),
        shift=(shares * shifts).sum(0),
        distance=(shares * distances).sum(0) + average.calibration,
    )
    return best, average


def _with_new_gain(present: Update, candidates: Tensor, width: Tensor, rows: HeldOutRows) -> Update:
    """Scaled by the least-squares slope of the target on the mean of the levels' forecasts."""
    by_fold = rows.fold_weights()
    shares = by_fold / by_fold.sum(1, keepdim=True)
    middle = present.forecasts(candidates, width).mean(1)
    centred = middle - (shares * middle).sum(1, keepdim=True)
    slope = (shares * centred * rows.y).sum(1) / (shares * centred.square()).sum(1)
    gain = slope.nan_to_num(1, 1, 1).clamp(min=0)[:, None]
    return Update(gain[..., None] * present.weights, gain * present.shift, gain * present.distance)


def _with_new_weights(
    present: Update, candidates: Tensor, usable: list[int], rows: HeldOutRows, options: Options
) -> Update:
    """The best weights once each candidate has been shifted to its level, so that no drift decides them."""
    assert isinstance(options.tau, tuple)
    by_fold = rows.fold_weights()
    shifted = []
    for tau, own in zip(options.tau, candidates[:, usable], strict=True):
        shifts = location(rows.y - own, by_fold[:, None], tau, options.p)
        shifted.append((own + shifts[..., None]).mT)
    weights = torch.zeros_like(present.weights)
    weights[..., usable] = best_weights(torch.stack(shifted, 1), rows.y, by_fold, options, per_level=True)[0]
    return Update(weights, torch.zeros_like(present.shift), torch.zeros_like(present.distance))


def _moved_to_levels(
    start: Update, candidates: Tensor, width: Tensor, rows: HeldOutRows, options: Options
) -> list[Update]:
    """Two updates at their levels: by an even shift, and by one common shift and then by widths."""
    assert isinstance(options.tau, tuple)
    levels = options.tau
    by_fold = rows.fold_weights()

    def at_levels(values: Tensor) -> Tensor:
        by_level = zip(values.unbind(1), levels, strict=True)
        return torch.stack([location(own, by_fold, tau, options.p) for own, tau in by_level], 1)

    errors = rows.y - start.forecasts(candidates, width)
    even = at_levels(errors)
    common = location(errors.mean(1), by_fold, sum(levels) / len(levels), options.p)[:, None]
    distance = at_levels(torch.where(width > 0, (errors - common[..., None]) / width, 0))
    return [
        start._replace(shift=start.shift + even),
        start._replace(shift=start.shift + common, distance=start.distance + distance),
    ]


def _on_simplex(weights: Tensor) -> Tensor:
    """Without their gain. If that is 0, any weights will do."""
    gain = weights.sum(1, keepdim=True)
    return torch.where(gain > 0, weights / gain, 1 / weights.shape[1])


def _validation(
    ensemble: Ensemble,
    update: Update,
    average: Average,
    candidates: Tensor,
    rows: HeldOutRows,
    present: Tensor,
    options: Options,
) -> Validation:
    def loss(forecasts: Tensor) -> Tensor:
        return mean_loss(forecasts, rows.y, rows.weight, options.tau, options.p)

    forecasts = rows.y.new_full((len(ensemble.tau), len(present)), torch.nan)
    forecasts[:, present] = average.held_out
    return Validation(
        forecasts=forecasts,
        loss=loss(average.held_out[..., None])[:, 0],
        described=list(zip(ensemble.families, ensemble.labels, strict=True)),
        weights=ensemble.among_all(_on_simplex(update.weights), 0.0),
        candidate_loss=ensemble.among_all(loss(candidates.mT), torch.nan),
        converged=average.converged,
    )
