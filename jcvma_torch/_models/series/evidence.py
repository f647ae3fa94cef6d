"""The candidates' forward errors, how much each counts, and the bands that they give."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from .blend import Blend, weighted
from .clock import SLOTS
from .members.member import Forecasts
from .naive import normal_location
from .plan import HALF_LIVES, LEADS, Pairs, Plan

_LARGEST_MISS = 8.0  # times the mean one: beyond this it is a mistyped value, not noise
_FIRST_SEASON_WEIGHT = 0.05  # of a forecast that had yet to see a whole season, and so tells little
_NORMAL_SPREAD = (torch.pi / 2) ** 0.5  # a normal standard deviation, in mean absolute errors
# Like Student's t, bands are wider by this share, over the number of independent errors behind them.
_SMALL_SAMPLE = 0.4
_LEAST_WARM_UP = 6  # rows, for steps with a short season or none
_SLOT_RANGE = (0.05, 5.0)  # of a slot's factor, so that a few errors cannot close a band or blow it up


class Evidence(NamedTuple):
    """Forecasts of earlier rows, as they count when the rows up to some step are known."""

    forecasts: Forecasts  # (S, P, M)
    y: Tensor  # (S, P)
    weight: Tensor  # (S, P): the row weights of the criterion
    slots: Tensor  # (S, P, 3)
    pairs: Pairs

    def errors_behind(self, plan: Plan) -> Tensor:
        """`(S,)`: forecasts of one row, and of nearby rows from far back, make much the same error."""
        by_row = self.weight.new_zeros(len(self.y), int(self.pairs.target.max()) + 1)
        by_row.index_add_(1, self.pairs.target, self.weight)
        lead = (self.weight * self.pairs.lead).sum(1) / by_row.sum(1)
        return (by_row.sum(1).square() / by_row.square().sum(1) / lead.sqrt()).nan_to_num()

    def of(self, series: Tensor) -> Self:
        own = self.y[series], self.weight[series], self.slots[series]
        return type(self)(self.forecasts.at(series), *own, self.pairs)


def criterion_weights(plan: Plan, end: int, pairs: Pairs, seen: Tensor, size: Tensor) -> Tensor:
    """`(S, P)`: each forecast's row weight, when the steps up to `end` are known.

    `seen` `(S, n)` counts each series' rows so far, and `size` is its recent size. Forecasts from the first
    two seasons, or the first third of a shorter series, come too early to count, as do those before its first
    sale. Errors grow with the root of the lead, so dividing by that keeps the far ones from deciding alone.
    """
    age, season = (end - pairs.target).to(size.dtype), plan.step.season
    recency = (0.5 ** (age / plan.half_life)).where((age >= 0) & (age < HALF_LIVES * plan.half_life), 0)
    known = seen[:, pairs.origin]
    counts = known >= (seen[:, end, None] // 3).clamp(1, max(2 * season, _LEAST_WARM_UP))
    weight = torch.where(known > season, recency, _FIRST_SEASON_WEIGHT * recency)
    return torch.where(counts & (size[:, pairs.origin] > 0), weight / pairs.lead.to(size).sqrt(), 0)


def fit_bands(plan: Plan, evidence: Evidence, bounds: Tensor) -> Blend:
    """A blend with equal weights, in which each candidate has the band that its errors call for."""
    (points, scale, _), y = evidence.forecasts, evidence.y
    errors = (y[..., None] - points).abs_()
    spread = _spread(errors, scale, evidence.weight)
    best = torch.zeros_like(spread).scatter_(1, (evidence.weight[:, None] @ errors)[:, 0].argmin(1, True), 1)
    normal = y.new_tensor([normal_location(tau, plan.p) for tau in plan.levels])
    distance = normal * (1 + _SMALL_SAMPLE / evidence.errors_behind(plan).clamp(min=_SMALL_SAMPLE))[:, None]
    return Blend(
        spread=spread,
        weights=torch.full_like(spread, 1 / spread.shape[1])[:, None].expand(-1, len(normal), -1),
        distance=distance,
        correction=torch.zeros_like(distance),
        bounds=bounds,
        slot_spread=_slot_spread(plan, weighted(errors, best), weighted(scale, spread * best), evidence),
    )


def _spread(errors: Tensor, scale: Tensor, weight: Tensor) -> Tensor:
    """Each candidate's typical error `(S, M)`, in units of its scale."""
    weight = weight[:, None]
    expected = weight @ scale
    mean = (weight @ errors / expected).nan_to_num(0, 0, 0)
    missed = weight @ errors.minimum(scale * (_LARGEST_MISS * mean))
    return _NORMAL_SPREAD * (missed / expected).nan_to_num(0, 0, 0)[:, 0]


def _slot_spread(plan: Plan, errors: Tensor, width: Tensor, evidence: Evidence) -> Tensor:
    """`(S, SLOTS)`: each slot's errors `(S, P)` over their `width`, as far as they differ beyond chance."""
    weight, factors = evidence.weight, errors.new_ones(len(errors), SLOTS)
    for slot in evidence.slots.unbind(-1):
        missed, expected, total, square = (
            torch.zeros_like(factors).scatter_add_(1, slot, weight * each)
            for each in (errors, width, torch.ones_like(weight), weight)
        )
        overall = missed.sum(1, keepdim=True) / expected.sum(1, keepdim=True)
        # One rare sale in a slot with a tiny width would otherwise outweigh any chance.
        departure = (missed / expected / overall).nan_to_num(1, 1, 1).clamp(max=_SLOT_RANGE[1]) - 1
        # The variance of one error, relative to the mean one. It is large for rare sales.
        usual = width * overall
        noise = (weight * (errors - usual).square()).sum(1, True) / (weight * usual.square()).sum(1, True)
        rows = (total.square() / square).nan_to_num() / min(LEADS, plan.horizon)
        chance = 2 * noise * (rows > 0).sum(1, keepdim=True) / rows.sum(1, keepdim=True)
        observed = (rows * departure.square()).sum(1, keepdim=True) / rows.sum(1, keepdim=True)
        real = (observed - chance).clamp(min=0)
        # Slots with small errors are told apart as surely, in proportion, as those with large ones.
        believed = real / (real + noise * (1 + departure).clamp(0.3, 1) ** 2 / rows)
        factor = (1 + departure * believed.nan_to_num(0, 0, 0)).clamp(*_SLOT_RANGE)
        factors, width = factors * factor, width * factor.gather(1, slot)
    return factors
