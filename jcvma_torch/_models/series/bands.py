"""How large each candidate's errors are, and how that differs with the calendar."""

import math

import torch
from torch import Tensor

from .blend import Blend, weighted
from .evidence import Evidence
from .naive import normal_location
from .plan import LEADS, Plan

_LARGEST_MISS = 8.0  # times the mean one: beyond this it is a mistyped value, not noise
_SLOT_RANGE = (0.05, 5.0)  # of a slot's factor, so that a few errors cannot close a band or blow it up
_SMALL_COUNT = 5  # a quantile of whole numbers is whole; above this, rounding it gains nothing


def fit_bands(plan: Plan, evidence: Evidence, y: Tensor) -> Blend:
    """A blend with equal weights, in which each candidate has the band that its errors call for.

    `y` `(S, n)` holds the rows so far, which set the bounds.
    """
    scale = evidence.forecasts.scale
    errors = (evidence.y[..., None] - evidence.forecasts.points).abs_()
    spread = _spread(errors, scale, evidence.weight)
    best = _best_candidate(errors, evidence.weight)
    normal = y.new_tensor([normal_location(tau, plan.p) for tau in plan.levels])
    distance = normal.expand(len(y), -1)
    return Blend(
        spread=spread,
        weights=torch.full_like(spread, 1 / spread.shape[1])[:, None].expand(-1, len(normal), -1),
        distance=distance,
        correction=torch.zeros_like(distance),
        slot_spread=_slot_spread(plan, weighted(errors, best), weighted(scale, spread * best), evidence),
        **limits_of(plan, y),
    )


def limits_of(plan: Plan, y: Tensor) -> dict[str, Tensor]:
    """Two fields of a `Blend`. Without the user's bounds, a series that was never negative stays so."""
    low = torch.zeros_like(y[:, 0]).where((y >= 0).all(1), -torch.inf)
    bounds = torch.stack([low, torch.full_like(low, torch.inf)], 1)
    if plan.bounds is not None:
        bounds = y.new_tensor(plan.bounds).expand(len(y), 2)
    is_count = (y % 1 == 0).all(1) & (plan.p == 1)
    return {"bounds": bounds, "rounded_below": _SMALL_COUNT * is_count}


def _best_candidate(errors: Tensor, weight: Tensor) -> Tensor:
    """`(S, M)`: 1 for the candidate with the least mean error, and 0 for the others."""
    mean = (weight[:, None] @ errors)[:, 0]
    return torch.zeros_like(mean).scatter_(1, mean.argmin(1, keepdim=True), 1)


def _spread(errors: Tensor, scale: Tensor, weight: Tensor) -> Tensor:
    """Each candidate's typical error `(S, M)`, in units of its scale: a normal law's standard deviation."""
    weight = weight[:, None]
    expected = weight @ scale
    mean = (weight @ errors / expected).nan_to_num(0, 0, 0)
    missed = weight @ errors.minimum(scale * (_LARGEST_MISS * mean))
    return math.sqrt(math.pi / 2) * (missed / expected).nan_to_num(0, 0, 0)[:, 0]


def _slot_spread(plan: Plan, errors: Tensor, width: Tensor, evidence: Evidence) -> Tensor:
    """`(S, slots)`: a factor for each weekday, hour and month, found one kind of slot after another."""
    factors = errors.new_ones(len(errors), 7 + 24 + 12)
    for slot in evidence.slots.unbind(-1):
        factor = _slot_factor(plan, errors, width, evidence.weight, slot, factors.shape[1])
        factors = factors * factor
        width = width * factor.gather(1, slot)
    return factors


def _slot_factor(
    plan: Plan, errors: Tensor, width: Tensor, weight: Tensor, slot: Tensor, count: int
) -> Tensor:
    """`(S, count)`: each slot's errors `(S, P)` over their `width`, as far as they differ beyond chance."""

    def by_slot(values: Tensor) -> Tensor:
        return errors.new_zeros(len(errors), count).scatter_add_(1, slot, values)

    def total(values: Tensor) -> Tensor:
        return values.sum(1, keepdim=True)

    usual = width * total(weight * errors) / total(weight * width)
    ratio = (by_slot(weight * errors) / by_slot(weight * usual)).nan_to_num(1, 1, 1)
    # One rare sale in a slot with a tiny width would otherwise outweigh any chance.
    departure = ratio.clamp(max=_SLOT_RANGE[1]) - 1
    # The variance of one error, relative to the mean one. It is large for rare sales.
    noise = total(weight * (errors - usual).square()) / total(weight * usual.square())
    rows = (by_slot(weight).square() / by_slot(weight.square())).nan_to_num() / min(LEADS, plan.horizon)
    by_chance = 2 * noise * total(rows > 0) / total(rows)
    real = (total(rows * departure.square()) / total(rows) - by_chance).clamp(min=0)
    # Slots with small errors are told apart as surely, in proportion, as those with large ones.
    believed = real / (real + noise * (1 + departure).clamp(0.3, 1) ** 2 / rows)
    return (1 + departure * believed.nan_to_num(0, 0, 0)).clamp(*_SLOT_RANGE)
