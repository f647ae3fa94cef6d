"""From the candidates' forward errors to one forecast at each level: bands, weights and calibration."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..averaging import best_weights, calibrating_distance, moved
from .members.member import Forecasts
from .naive import normal_location
from .plan import HALF_LIVES, LEADS, Pairs, Plan
from .stacking import BySeries

_LARGEST_MISS = 10.0  # times the usual one: beyond this it is a mistyped value, not noise
_FIRST_SEASON_WEIGHT = 0.05  # of a forecast that had yet to see a whole season, and so tells little
_NORMAL_SPREAD = (torch.pi / 2) ** 0.5  # a normal standard deviation, in mean absolute errors
# Like Student's t, bands are wider by this share, over the number of independent errors behind them.
_SMALL_SAMPLE = 0.7
# With this many independent errors beyond a level, a need to move it inward, or outward, is half believed.
# Weights are fitted to the same errors, which therefore look too small more often than too large.
_TO_NARROW, _TO_WIDEN = 3.0, 0.3


class Evidence(NamedTuple):
    """Forecasts of earlier rows, as they count when the rows up to some step are known."""

    forecasts: Forecasts  # (S, P, M)
    y: Tensor  # (S, P)
    weight: Tensor  # (S, P): the row weights of the criterion


class Blend(BySeries):
    spread: Tensor  # (S, M): each candidate's typical error, in units of its scale
    weights: Tensor  # (S, T, M)
    distance: Tensor  # (S, T): the typical errors by which each candidate is moved to the level
    correction: Tensor  # (S, T): the same for their average, which calibrates it
    bounds: Tensor  # (S, 2)

    def candidates(self, forecasts: Forecasts, level: int) -> Tensor:
        """`(S, P, M)`: each candidate's forecasts at the level with this number."""
        distance = self.spread * self.distance[:, level, None]
        return moved(forecasts.points, distance[:, None], forecasts.scale, self.bounds.T[..., None, None])

    def forward(self, forecasts: Forecasts) -> Tensor:
        """`(T, S, P)` from the candidates' forecasts `(S, P, M)`."""
        by_level = []
        for level, weights in enumerate(self.weights.unbind(1)):
            average = _weighted(self.candidates(forecasts, level), weights)
            width = _weighted(forecasts.scale, self.spread * weights)
            by_level.append(moved(average, self.correction[:, level, None], width, self.bounds.T[..., None]))
        return torch.stack(by_level)


def criterion_weights(plan: Plan, end: int, pairs: Pairs, seen: Tensor, size: Tensor) -> Tensor:
    """`(S, P)`: each forecast's row weight, when the steps up to `end` are known.

    `seen` `(S, n)` counts each series' rows so far, and `size` is its recent size. Forecasts from the first
    two seasons, or the first half of a shorter series, come too early to count. Errors grow with the lead
    and with the series, so dividing by both keeps a few from deciding alone.
    """
    age, season = (end - pairs.target).to(size.dtype), plan.step.season
    recency = (0.5 ** (age / plan.half_life)).where((age >= 0) & (age < HALF_LIVES * plan.half_life), 0)
    known = seen[:, pairs.origin]
    counts = known >= (seen[:, end, None] // 2).clamp(1, max(2 * season, 6))
    weight = torch.where(known > season, recency, _FIRST_SEASON_WEIGHT * recency)
    expected_error = (size[:, pairs.origin] * pairs.lead).sqrt()
    return torch.where(counts & (expected_error > 0), weight / expected_error, 0)


def fit_blend(plan: Plan, evidence: Evidence) -> tuple[Blend, Tensor]:
    """Move each candidate to each level, weigh them by the criterion, and calibrate their average.

    Also returns whether each level's weights were proven optimal `(T,)`.
    """
    (points, scale), y, weight = evidence.forecasts, evidence.y, _or_equal(evidence.weight)
    spread, independent = _spread(evidence), _independent_errors(plan, weight)
    by_level, converged = [], []
    for tau in plan.levels:
        normal = normal_location(tau, plan.p)
        candidates = moved(points, normal * spread[:, None], scale, plan.bounds)
        weights, solved = best_weights(candidates, y, weight, plan.options(tau))
        errors, width = y - _weighted(candidates, weights), _weighted(scale, spread * weights)
        # This is the move with the least loss, so a large miss in a tiny width counts for what it cost.
        cost = _or_equal(weight * (width / width.amax(-1, keepdim=True)).nan_to_num() ** plan.p)
        move = calibrating_distance(errors, width, cost, tau, plan.p)
        beyond = independent * min(tau, 1 - tau)
        prior = torch.where(move * normal > 0, _TO_WIDEN, torch.full_like(move, _TO_NARROW))
        by_level.append(
            (weights, normal * (1 + _SMALL_SAMPLE / independent), move * beyond / (beyond + prior))
        )
        converged.append(solved.all())
    weights, distance, correction = (torch.stack(field, 1) for field in zip(*by_level, strict=True))
    bounds = y.new_tensor(plan.bounds).expand(len(y), 2)
    blend = Blend(spread=spread, weights=weights, distance=distance, correction=correction, bounds=bounds)
    return blend, torch.stack(converged)


def _weighted(columns: Tensor, weights: Tensor) -> Tensor:
    return (columns @ weights[..., None])[..., 0]


def _or_equal(weight: Tensor) -> Tensor:
    """Equal weights where all are 0, as for a series that has shown nothing yet."""
    return weight.where(weight.any(-1, keepdim=True), 1)


def _independent_errors(plan: Plan, weight: Tensor) -> Tensor:
    """Forecasts of one row, and of rows within half a horizon, make much the same error."""
    alike = min(LEADS, plan.horizon) * max(1, plan.horizon / 2)
    return (weight.sum(-1).square() / weight.square().sum(-1) / alike).clamp(min=_SMALL_SAMPLE)


def _spread(evidence: Evidence) -> Tensor:
    """`(S, M)`: each candidate's typical error, in units of its scale.

    Those whose effects multiply cap their errors, so that one mistyped value widens no band of theirs.
    """
    (points, scale), weight = evidence.forecasts, evidence.weight[:, None]
    adding, multiplying = (evidence.y[..., None] - points).abs().chunk(2, -1)
    own_scale = scale.chunk(2, -1)[1]
    # Fourth roots hardly feel an outlier.
    usual = (weight @ (multiplying**0.25 * own_scale**0.75) / (weight @ own_scale)) ** 4
    errors = torch.cat([adding, multiplying.minimum(_LARGEST_MISS * usual * own_scale)], -1)
    return (_NORMAL_SPREAD * (weight @ errors) / (weight @ scale)).nan_to_num(0, 0, 0)[:, 0]
