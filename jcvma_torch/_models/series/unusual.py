"""Rows that the candidates should not learn from: jumps of the level, recurring peaks, and passed shocks.

All are found from the rows up to one step, the *end*, so forward validation finds them anew for each fold.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from .clock import DAY, PHASES, YEAR
from .plan import Plan

_NORMAL_DEVIATION = 1.4826  # in median absolute residuals
_LEAST_DEVIATION = 0.005  # of logarithms: a departure of a few percent is never worth a note
_SUSPECT = 4.0  # deviations: a series with no larger residual needs no robust fit
_CAUCHY, _REWEIGHTINGS = 2.0, 6  # the usual tuning of that robust loss, and rounds enough for it to settle
_KNOT_STEPS = 18  # the trend bends no faster, so that it cannot follow a dip of some months
_TERM_VARIANCE = 100.0  # times their prior: seasons and predictors may explain nearly all that they can
_PEAK_T = 5.0  # a t statistic that chance hardly reaches at any of the phases
_SHOCK, _SHOCK_EDGE = 6.0, 2.5  # deviations: at its worst, and where it begins and ends
_MOST_SHOCKS, _MOST_SHOCKED = 3, 0.25  # more of them, or a larger share of rows, are the series' nature
_ROWS_AFTER = 2  # usual rows, which show that a shock has passed
_LEAST_ROWS = 16  # fewer do not show what is usual
_MONTHS = 12
_JUMP_ROWS = 8  # on either side of a jump
_LARGEST_RESCALING = 4.0  # past this the rows before a jump tell nothing of those after it


class Reading(NamedTuple):
    """What the rows up to an end show. Later rows are as they were."""

    y: Tensor  # (S, n): with the rows before a jump brought to the new level
    weight: Tensor  # (S, n): 0 at peaks and shocks, and before a very large jump
    shocks: Tensor  # (S, n) bool. One in the last row keeps its weight, and is made smaller in `y`
    peaks: Tensor  # (S, PHASES): what each phase adds; as a share, if the series is never negative
    effects: Tensor  # (S, K): of the terms, on the logarithm; 0 for a series that has been negative
    information: Tensor  # (S, K): how much each term has varied


def read(
    plan: Plan, y: Tensor, weight: Tensor, terms: Tensor, variance: Tensor, phases: Tensor, end: int
) -> Reading:
    """Of series `(S, n)`, given terms `(G, n, K)` with a prior `variance`, and phases `(G, n, J)`."""
    later_y, later_weight = y[:, end + 1 :], weight[:, end + 1 :]
    y, weight, terms, phases = (each[:, : end + 1] for each in (y, weight, terms, phases))
    y, weight = _without_jump(plan, y, weight, terms[..., plan.seasonal_terms :])
    present = weight > 0
    rows, signed = present.sum(1, keepdim=True), (y < 0).any(1, keepdim=True)
    offset = _offset(y, present)
    logs = (y + offset).log().where(present, 0)
    fitted, effects = _robust_fit(plan, logs, present, terms, variance)
    residual = (logs - fitted).where(present, torch.nan)
    # Until each month has come twice, the waves can pass through the rows, and leave too small residuals.
    is_short = rows < 2 * min(plan.step.season, _MONTHS)
    least = _deviation(_changes(logs.where(present, torch.nan))).where(is_short, 0)
    deviation = _deviation(residual).maximum(least)

    peaks, peaked = _peaks(residual / deviation, phases, y, fitted.exp() - offset, signed)
    shocks = _shocks(plan, (residual / deviation).where(~peaked, torch.nan))
    # Where most rows are zero, a sale is no shock.
    shocks &= (rows >= _LEAST_ROWS) & (((y == 0) & present).sum(1, keepdim=True) <= _MOST_SHOCKED * rows)
    # A shock in the last row may be a mistake or the start of a change, so it counts as a modest one.
    is_last = shocks & (torch.arange(y.shape[1], device=y.device) == y.shape[1] - 1)
    y = y.where(~is_last, (fitted + _SHOCK_EDGE * deviation * residual.sign()).exp() - offset)
    y = y.where(signed, y.clamp(min=0))

    mean = y.sum(1, keepdim=True) / rows.clamp(min=1)
    informs = ~signed & (mean > 0)
    counted = present.to(y.dtype)[:, None]
    information = (counted @ terms.square() - (counted @ terms).square() / rows.clamp(min=1)[..., None])[:, 0]
    return Reading(
        torch.cat([y, later_y], 1),
        torch.cat([weight.where(is_last | ~(peaked | shocks), 0), later_weight], 1),
        pad(shocks, (0, later_y.shape[1])),
        peaks,
        (effects * (1 + offset / mean)).where(informs, 0),  # the offset made them smaller
        information.where(informs, torch.nan),
    )


def _offset(y: Tensor, present: Tensor) -> Tensor:
    """`(S, 1)` to add before taking logarithms. At the size of the noise, a small count's 0 is no outlier."""
    both = present[:, 1:] & present[:, :-1]
    change = (y.diff().abs() * both).sum(1, keepdim=True) / both.sum(1, keepdim=True).clamp(min=1)
    far_below = 10 * y.amin(1, keepdim=True).clamp(max=0)  # the logarithm is then nearly a straight line
    offset = 1.5 * change + 1e-3 * y.abs().amax(1, keepdim=True) - far_below
    return offset.where(offset > 0, 1)


def _deviation(residual: Tensor) -> Tensor:
    median = residual.abs().nanmedian(1, keepdim=True).values.nan_to_num()
    return (_NORMAL_DEVIATION * median).clamp(min=_LEAST_DEVIATION)


def _changes(values: Tensor) -> Tensor:
    """From row to row, with NaN for the first."""
    return pad(values.diff(), (1, 0), value=torch.nan)


def _robust_fit(
    plan: Plan, logs: Tensor, present: Tensor, terms: Tensor, variance: Tensor
) -> tuple[Tensor, Tensor]:
    """A stiff trend and the terms: the fitted values `(S, n)`, and the terms' coefficients `(S, K)`."""
    spacing = max(_KNOT_STEPS, min(plan.step.per_cycle[YEAR], plan.span / 3))
    age = torch.arange(logs.shape[1], device=logs.device).flip(0).to(logs.dtype) / spacing
    knots = torch.arange(int(age[0]) + 2, device=logs.device)
    hats = (1 - (age[:, None] - knots).abs()).clamp(min=0)
    design = torch.cat([hats.expand(len(terms), -1, -1), terms], -1)
    unit = torch.eye(len(knots), dtype=logs.dtype, device=logs.device)
    slopes, bends = unit.diff(dim=0), unit.diff(n=2, dim=0)
    on_trend = bends.T @ bends / 4
    on_trend[:2, :2] += 1e-6 * (unit[:2, :2] + slopes[0, :2].outer(slopes[0, :2]))  # for a series of one row
    penalty = torch.block_diag(on_trend, torch.diag(1 / (_TERM_VARIANCE * variance)))

    def solve(design: Tensor, logs: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        alike = len(design) == 1 and bool((weight == weight[0]).all())
        gram = (design.mT * (weight[:1] if alike else weight)[:, None]) @ design + penalty
        coef = torch.cholesky_solve(((weight * logs)[:, None] @ design).mT, torch.linalg.cholesky(gram)).mT
        return (coef @ design.mT)[:, 0], coef[:, 0, len(knots) :]

    fitted, effects = solve(design, logs, present.to(logs.dtype))
    residual = (logs - fitted).where(present, torch.nan)
    # A long shock bends this first fit, and inflates its residuals, but not their changes from row to row.
    limit = (_SUSPECT * _deviation(residual)).minimum(_SHOCK * _deviation(_changes(residual)))
    suspect = (residual.abs() > limit).any(1)
    design, residual = design if len(design) == 1 else design[suspect], residual[suspect]
    for _ in range(_REWEIGHTINGS if suspect.any() else 0):
        weight = 1 / (1 + (residual / (_CAUCHY * _deviation(residual))).square())
        fitted[suspect], effects[suspect] = solve(design, logs[suspect], weight.nan_to_num())
        residual = (logs - fitted).where(present, torch.nan)[suspect]
    return fitted, effects


def _peaks(score: Tensor, phases: Tensor, y: Tensor, usual: Tensor, signed: Tensor) -> tuple[Tensor, Tensor]:
    """The effects `(S, PHASES)` of the phases whose rows stand out every time, and those rows `(S, n)`.

    There are several ways to count phases, and the one that explains most goes first.
    """
    peaks, peaked = y.new_zeros(len(y), PHASES), torch.zeros_like(y, dtype=torch.bool)
    phases = phases.expand(len(y), -1, -1)

    def by_phase(values: Tensor) -> Tensor:
        values = values.where(~(score.isnan() | peaked), 0)[..., None].expand_as(phases)
        return torch.zeros_like(peaks).scatter_add_(1, phases.flatten(1), values.flatten(1))

    for _ in range(phases.shape[-1]):
        rows = by_phase(torch.ones_like(y))
        mean = by_phase(score) / rows.clamp(min=1)
        variance = (by_phase(score.square()) - rows * mean.square()) / (rows - 1).clamp(min=1)
        # A large peak may differ from one time to the next, by a share of its size.
        variance = (variance - (mean / 4).square()).clamp(min=1)
        strength = (rows * mean.square() / variance).where(rows > 1, 0)
        found = strength > _PEAK_T**2
        if not found.any():
            break
        explained = (mean.square() * found).gather(1, phases.flatten(1)).view(phases.shape)
        way = (explained * ~(score.isnan() | peaked)[..., None]).sum(1).argmax(1)
        phase = phases.gather(2, way[:, None, None].expand(-1, y.shape[1], 1))[..., 0]
        found &= torch.zeros_like(found).scatter_(1, phase, True)
        effect = by_phase(y - usual) / torch.where(signed, rows, by_phase(usual))
        found &= signed | (by_phase(usual) > by_phase(y) / 20)  # no share of a forecast of nearly nothing
        peaks, peaked = effect.where(found, peaks), peaked | found.gather(1, phase)
    return peaks, peaked


def _shocks(plan: Plan, score: Tensor) -> Tensor:
    """`(S, n)`: the few runs of rows that lie far from the fit, with usual rows after them."""
    present, size = ~score.isnan(), score.abs().nan_to_num()
    if not (size > _SHOCK).any():
        return size > _SHOCK
    # A run goes on through a gap, and through a day on which it hardly shows.
    half = plan.step.season // 2 if plan.step.per_cycle[DAY] >= 1 else 0
    far = _window_max((size > _SHOCK_EDGE).to(score.dtype), half, half) > 0
    run = (present & ~far).cumsum(1)
    worst = score.new_zeros(len(score), score.shape[1] + 1).scatter_reduce_(1, run, size, "amax")
    shocks = (worst.gather(1, run) > _SHOCK) & (size > _SHOCK_EDGE)
    marks = shocks.to(score.dtype)
    shocks |= (_window_max(marks, half, 0) > 0) & (_window_max(marks, 0, half) > 0)
    # A run has passed once usual rows follow it. One row by itself is no change of level in any case.
    extreme = torch.zeros_like(worst).scatter_add_(1, run, (size > _SHOCK).to(worst)).gather(1, run)
    is_spike = (size > _SHOCK) & (extreme == 1)
    shocks &= present & (is_spike | (run[:, -1:] - run >= _ROWS_AFTER))
    rare = (worst > _SHOCK).sum(1) <= _MOST_SHOCKS
    return shocks & (rare & (shocks.sum(1) <= _MOST_SHOCKED * present.sum(1)))[:, None]


def _window_max(values: Tensor, before: int, after: int) -> Tensor:
    return max_pool1d(pad(values, (before, after), value=-torch.inf)[:, None], before + after + 1, 1)[:, 0]


def _without_jump(plan: Plan, y: Tensor, weight: Tensor, predictors: Tensor) -> tuple[Tensor, Tensor]:
    """A jump puts all later rows far to one side of all earlier ones, and no predictor jumps with it."""
    width = max(_JUMP_ROWS, plan.step.season if plan.step.per_cycle[DAY] > 1 else 0)
    present = weight > 0
    if y.shape[1] < 2 * width:
        return y, weight
    seen = present.cumsum(1)
    roots = y.sign() * y.abs().sqrt()  # counts have the same noise at any level on this scale
    high, low = roots.where(present, -torch.inf), (-roots).where(present, -torch.inf)

    def gap(high: Tensor, low: Tensor) -> Tensor:
        return -low.flip(1).cummax(1).values.flip(1)[:, 1:] - high.cummax(1).values[:, :-1]

    enough = ((seen >= width) & (seen[:, -1:] - seen >= width))[:, :-1] & present[:, 1:]
    size, last = gap(high, low).maximum(gap(low, high)).where(enough, 0).max(1, keepdim=True)
    from_last = seen - seen.gather(1, last)
    earlier = torch.arange(y.shape[1], device=y.device) <= last
    before, after = (present & side & ((from_last - 0.5).abs() < width) for side in (earlier, ~earlier))
    ranges = [high.where(s, -torch.inf).amax(1) + low.where(s, -torch.inf).amax(1) for s in (before, after)]
    jumps = size[:, 0] > torch.maximum(*ranges) / 2  # a steady trend gives a seventh
    if not jumps.any():
        return y, weight
    shift = ((after.to(y.dtype) - before.to(y.dtype))[:, None] @ predictors)[:, 0].abs() / width
    earlier &= (jumps & (shift < 1).all(1))[:, None]
    ratio = (y * after).sum(1, keepdim=True) / (y * before).sum(1, keepdim=True)
    rescaled = (ratio.log().abs().exp() < _LARGEST_RESCALING) & (y >= 0).all(1, keepdim=True)
    return torch.where(earlier & rescaled, y * ratio, y), weight.where(~earlier | rescaled, 0)
