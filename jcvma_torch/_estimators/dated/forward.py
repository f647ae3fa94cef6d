"""Forward validation: the bands and the weights come from how the members forecast the earlier rows.

They are set once from all rows, for use, and once before each of the last few horizons, to be scored there.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._averaging.bagging import bag_draws
from ..._models.averaging import location
from ..._solvers import engine_named, solve_bags, solve_weights
from ..._solvers.problem import WeightsProblem
from .members import MULTIPLIES, History, Members, restore
from .naive import normal_location
from .seasons import Terms

_HALF_LIFE = 5  # a forecast's say in the weights halves in this many spans
_HALF_LIVES = 3  # older ones have none
_LEADS = 3  # each row is forecast from this many origins: more would only repeat its error
_GOLDEN = 0.6180339887498949  # multiples of this spread those origins evenly over the horizon
_LONG_RUN_SHARE = 0.05  # of the whole series in its recent size, which therefore survives a run of zeros
_SIZE_SHARE = 0.3  # of that size in the scale of a multiplying member's errors; the rest is its forecast
_LARGEST_MISS = 10.0  # times the usual one
_FIRST_SEASON_SAY = 0.05  # of a forecast that had yet to see a whole season
_NORMAL_SPREAD = (np.pi / 2) ** 0.5  # a normal standard deviation, in mean absolute errors
_DOUBT = 0.7  # bands are wider by this share, over the number of independent errors behind them
# With this many independent errors beyond a level, a need to move it inward, or outward, is half believed.
_TO_NARROW, _TO_WIDEN = 3.0, 0.3


@dataclass(frozen=True)
class Plan:
    """What is the same for every series of a fit."""

    levels: list[float]
    p: int
    bounds: tuple[float, float]
    horizon: int
    folds: int
    season: int
    pace: float
    bags: int
    seed: int

    @cached_property
    def members(self) -> Members:
        return Members(self.pace, self.season)

    @property
    def half_life(self) -> int:
        return _HALF_LIFE * max(self.horizon, self.season, round(6 / self.pace))

    def evidence(self, n: int) -> tuple[Tensor, Tensor]:
        """The origins and targets of the forecasts that set the weights, among `n` steps."""
        age = np.arange(min(n, _HALF_LIVES * self.half_life + self.folds * self.horizon))[:, None]
        leads = min(_LEADS, self.horizon)
        lead = 1 + ((age * _GOLDEN % 1 + np.arange(leads)) / leads * self.horizon).astype(int)
        return _pairs(n - 1 - age - lead, n - 1 - age)

    def held_out(self, n: int) -> tuple[Tensor, Tensor]:
        """The same for the forecasts that are scored: each row of the last horizons, from before them."""
        age = np.arange(min(n, self.folds * self.horizon))
        return _pairs(n - 1 - (age // self.horizon + 1) * self.horizon, n - 1 - age)


class Blend(NamedTuple):
    """How the members' forecasts become one forecast at one level."""

    spread: Tensor  # (..., M): each member's typical error, in units of its scale
    weights: Tensor  # (..., M)
    reach: Tensor  # (...): the typical errors by which each member is moved to the level
    correction: Tensor  # (...): the same for their average, which calibrates it

    def shifted(self, points: Tensor, scale: Tensor, bounds: tuple[float, float]) -> Tensor:
        """Each member's forecasts `(..., P, M)` at the level."""
        return points.addcmul(scale, (self.spread * self.reach[..., None])[..., None, :]).clamp_(*bounds)

    def typical_error(self, scale: Tensor) -> Tensor:
        return _weigh(scale, self.spread * self.weights)

    def average(self, shifted: Tensor, scale: Tensor, bounds: tuple[float, float]) -> Tensor:
        correction = self.correction[..., None] * self.typical_error(scale)
        return (_weigh(shifted, self.weights) + correction).clamp(*bounds)


class Fitted(NamedTuple):
    coef: Tensor  # (S, M, K), after the last step
    history: History  # (S,), after the last step
    blends: list[Blend]  # for each level, (S, ...)
    held_out: Tensor  # (T, S, P) for `Plan.held_out`; NaN where less than half the series came before
    members: Tensor  # (T, S, P, M): the same of each member
    converged: Tensor  # (T,)


def error_scale(points: Tensor, history: History, widening: Tensor) -> Tensor:
    """What each forecast's error is expected to be proportional to."""
    size = _SIZE_SHARE * history.size[..., None] + (1 - _SIZE_SHARE) * points.abs()
    return torch.where(MULTIPLIES, size, 1) * widening


def fit_series(plan: Plan, terms: Terms, y: Tensor, weight: Tensor) -> Fitted:
    """Fit series `(S, n)` that all end at the last step. The arguments are as in `Members.fit`."""
    n, present = y.shape[1], (weight > 0).expand_as(y)
    history, seen = _history(y, present, max(plan.season, plan.horizon, 4)), present.cumsum(1)
    (origin, target), (test_origin, test_target) = plan.evidence(n), plan.held_out(n)
    origins, targets = torch.cat([origin, test_origin]), torch.cat([target, test_target])
    points, coef = plan.members.fit(terms, y, weight, history.power, origins, targets)
    known, widening = history.at(slice(None), origins), plan.members.widening(targets - origins)
    points = restore(points, known)
    scale = error_scale(points, known, widening)
    parts = [len(origin), len(test_origin)]
    (points, test_points), (scale, test_scale) = points.split(parts, 1), scale.split(parts, 1)

    ends = torch.cat([origin.new_tensor([n - 1]), test_origin.unique_consecutive()])
    say = _say(plan, ends, origin, target, seen, history.size) * weight[:, None, target]
    spread = _spread((y[:, target, None] - points).abs(), scale, say)

    blends, held_out, members, converged = [], [], [], []
    fold = 1 + (n - 1 - test_target) // plan.horizon
    scored = (2 * seen[:, test_origin] >= seen[:, -1:]) & present[:, test_target]
    for tau in plan.levels:
        blend, solved = _blend(plan, tau, spread, points[:, None], scale[:, None], y[:, None, target], say)
        earlier = Blend(*(field[:, fold] for field in blend))
        shifted = earlier.shifted(test_points[:, :, None], test_scale[:, :, None], plan.bounds)
        average = earlier.average(shifted, test_scale[:, :, None], plan.bounds)[..., 0]
        blends.append(Blend(*(field[:, 0] for field in blend)))
        held_out.append(average.where(scored, torch.nan))
        members.append(shifted[:, :, 0])
        converged.append(solved)
    return Fitted(
        coef, history.at(slice(None), -1), blends, *map(torch.stack, (held_out, members, converged))
    )


def _weigh(columns: Tensor, weights: Tensor) -> Tensor:
    """Unlike a matrix product, this does not copy columns that several sets of weights share."""
    return torch.einsum("...pm,...m->...p", columns, weights)


def _or_equal(weight: Tensor) -> Tensor:
    """Equal weights where all are 0, as for a series that has shown nothing yet."""
    return weight + (weight == 0).all(-1, keepdim=True)


def _pairs(origin: np.ndarray, target: np.ndarray) -> tuple[Tensor, Tensor]:
    inside = origin >= 0
    return torch.from_numpy(origin[inside]), torch.from_numpy(np.broadcast_to(target, origin.shape)[inside])


def _history(y: Tensor, present: Tensor, span: int) -> History:
    totals = torch.stack([y.abs().sqrt(), present.double()]).cumsum(-1)
    recent = totals - torch.nn.functional.pad(totals, (span, 0))[..., :-span]
    total, rows = recent + _LONG_RUN_SHARE * span * totals / totals[1].clamp(min=1)
    least = y.where(present, torch.inf).cummin(1).values
    return History((total / rows).nan_to_num().square(), y.cummax(1).values, (1 - least.sign()) / 2)


def _say(plan: Plan, ends: Tensor, origin: Tensor, target: Tensor, seen: Tensor, size: Tensor) -> Tensor:
    """`(S, ends, P)`: each forecast's weight in the criterion, when the steps up to an end are known.

    Forecasts from the first two seasons, or the first half of a shorter series, come too early to count.
    Errors grow with the lead and with the series, so dividing by both keeps a few from deciding alone.
    """
    age = (ends[:, None] - target).double()
    recency = 0.5 ** (age / plan.half_life) * ((age >= 0) & (age < _HALF_LIVES * plan.half_life))
    warm = seen[:, None, origin] >= (seen[:, ends, None] // 2).clamp(1, max(2 * plan.season, 6))
    warm = warm * torch.where(seen[:, None, origin] > plan.season, 1, _FIRST_SEASON_SAY)
    extent = (size[:, origin] * (target - origin)).sqrt()
    return recency * warm * torch.where(extent > 0, 1 / extent, 0)[:, None]


def _spread(errors: Tensor, scale: Tensor, say: Tensor) -> Tensor:
    """`(S, ends, M)`: each member's typical error, in units of its scale.

    The members whose effects multiply cap their errors, so that one mistyped value widens no band of theirs.
    """
    plain, other = errors.chunk(2, -1)
    other_scale = scale.chunk(2, -1)[1]
    usual = (
        say @ (other**0.25 * other_scale**0.75) / (say @ other_scale)
    ) ** 4  # roots hardly feel an outlier
    capped = other[:, None].minimum(_LARGEST_MISS * usual[:, :, None] * other_scale[:, None])
    total = torch.cat([say @ plain, (say[:, :, None] @ capped)[:, :, 0]], -1)
    return (_NORMAL_SPREAD * total / (say @ scale)).nan_to_num(0, 0, 0)


def _blend(
    plan: Plan, tau: float, spread: Tensor, points: Tensor, scale: Tensor, y: Tensor, say: Tensor
) -> tuple[Blend, Tensor]:
    """Move each member to the level, weigh them by the criterion, and calibrate their average."""
    say = _or_equal(say)
    reach = torch.full_like(spread[..., 0], normal_location(tau, plan.p))
    blend = Blend(spread, spread, reach, torch.zeros_like(reach))
    shifted = blend.shifted(points, scale, plan.bounds)
    columns, outcomes, weight = (each.flatten(0, 1) for each in (shifted.mT, y.expand_as(say), say))
    problem = WeightsProblem(columns, outcomes, weight, say.new_full((len(weight),), tau), plan.p)
    if plan.bags:
        draws = bag_draws(plan.bags, say.shape[-1], plan.seed, say.device)
        solution = solve_bags(problem, engine_named("auto"), None, draws)
    else:
        solution = solve_weights(problem, engine_named("auto"))
    blend = blend._replace(weights=solution.weights.reshape(*reach.shape, -1, len(MULTIPLIES)).mean(-2))

    unit = blend.typical_error(scale)
    misses = torch.where(unit > 0, (y - _weigh(shifted, blend.weights)) / unit, 0)
    # Forecasts of one row, and of rows within half a horizon, make much the same error.
    alike = min(_LEADS, plan.horizon) * max(1, plan.horizon / 2)
    independent = (say.sum(-1).square() / say.square().sum(-1) / alike).clamp(min=_DOUBT)
    beyond = independent * min(tau, 1 - tau)
    # This is the move with the least loss, so a large miss in a tiny unit counts for what it cost.
    move = location(misses, _or_equal(say * (unit / unit.amax(-1, True)).nan_to_num() ** plan.p), tau, plan.p)
    correction = move * beyond / (beyond + torch.where(move * reach > 0, _TO_WIDEN, _TO_NARROW))
    blend = blend._replace(reach=reach * (1 + _DOUBT / independent), correction=correction)
    return blend, solution.converged.all()
