"""A stiff trend and the terms, fitted to the logarithm so that unusual rows stand out from it."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..clock import YEAR
from ..grid import Grid
from ..naive import normal_location
from ..plan import Plan
from ..terms import LOOSE_PRIOR
from .shocks import SHOCK

_LEAST_DEVIATION = 0.005  # of logarithms: a departure of a few percent is never worth a note
_SUSPECT = 4.0  # deviations: a series with no larger residual needs no reweighting
_REWEIGHTINGS = 6  # rounds enough for Cauchy's loss to settle
_KNOT_STEPS = 18  # the trend bends no faster, so that it cannot follow a dip of some months


class RobustFit(NamedTuple):
    offset: Tensor  # (S, 1): added before taking logarithms
    is_signed: Tensor  # (S, 1): whether the series has been negative
    fitted: Tensor  # (S, n): logarithms
    workday: Tensor  # (S, n): the same without the holidays' terms
    coef: Tensor  # (S, K)
    deviation: Tensor  # (S, 1): of a usual row

    def score(self, y: Tensor) -> Tensor:
        """The residuals in deviations."""
        return ((y + self.offset).log() - self.fitted) / self.deviation

    def at_score(self, score: Tensor) -> Tensor:
        y = (self.fitted + score * self.deviation).exp() - self.offset
        return y.where(self.is_signed, y.clamp(min=0))


def robust_fit(plan: Plan, grid: Grid, y: Tensor, present: Tensor, counted: Tensor) -> RobustFit:
    """Of the first steps `(S, n)` of the grid, by those of the `present` rows that are `counted`."""
    columns = grid.columns[:, : y.shape[1]]
    offset = _offset(y, present)
    logs = (y + offset).log().where(counted, torch.nan)
    trend, on_trend = _trend(plan, y)
    design = torch.cat([trend.expand(len(columns), -1, -1), columns], -1)
    penalty = torch.block_diag(on_trend, torch.diag(1 / (LOOSE_PRIOR * grid.terms.prior(plan.step).variance)))
    coef = _reweighted(design, penalty, logs)
    fitted = _fitted(design, coef)
    events = slice(design.shape[-1] - grid.terms.events, None)

    # Until each month has come twice, the waves can pass through the rows, and leave too small residuals.
    is_short = counted.sum(1, keepdim=True) < 2 * min(plan.step.season, 12)
    least = _deviation(_changes(logs)).where(is_short, 0)
    return RobustFit(
        offset=offset,
        is_signed=(y < 0).any(1, keepdim=True),
        fitted=fitted,
        workday=fitted - _fitted(design[..., events], coef[:, events]),
        coef=coef[:, len(on_trend) :],
        deviation=_deviation(logs - fitted).maximum(least),
    )


def _offset(y: Tensor, present: Tensor) -> Tensor:
    """At the size of the noise, so that a small count's 0 is no outlier."""
    both = present[:, 1:] & present[:, :-1]
    change = (y.diff().abs() * both).sum(1, keepdim=True) / both.sum(1, keepdim=True).clamp(min=1)
    far_below = 10 * y.amin(1, keepdim=True).clamp(max=0)  # the logarithm is then nearly a straight line
    offset = 1.5 * change + 1e-3 * y.abs().amax(1, keepdim=True) - far_below
    return offset.where(offset > 0, 1)


def _trend(plan: Plan, y: Tensor) -> tuple[Tensor, Tensor]:
    """Straight pieces `(n, knots)`, and the penalty `(knots, knots)` on their bends."""
    spacing = max(_KNOT_STEPS, min(plan.step.per_cycle[YEAR], plan.span / 3))
    age = torch.arange(y.shape[1], device=y.device).flip(0).to(y.dtype) / spacing
    knots = torch.arange(int(age[0]) + 2, device=y.device)
    identity = torch.eye(len(knots), dtype=y.dtype, device=y.device)
    bends = identity.diff(n=2, dim=0)
    penalty = bends.T @ bends / 4
    penalty += 1e-6 * identity  # for a series of one row
    return (1 - (age[:, None] - knots).abs()).clamp(min=0), penalty


def _reweighted(design: Tensor, penalty: Tensor, logs: Tensor) -> Tensor:
    """The coefficients `(S, D)` under Cauchy's loss, or least squares where no row is far off."""
    coef = _ridge(design, penalty, logs, (~logs.isnan()).to(logs.dtype))
    residual = logs - _fitted(design, coef)
    # A long shock bends this first fit, and inflates its residuals, but not their changes from row to row.
    limit = (_SUSPECT * _deviation(residual)).minimum(SHOCK * _deviation(_changes(residual)))
    suspect = (residual.abs() > limit).any(1)
    if len(design) > 1:
        design = design[suspect]
    for _ in range(_REWEIGHTINGS if suspect.any() else 0):
        residual = logs[suspect] - _fitted(design, coef[suspect])
        weight = 1 / (1 + (residual / (2 * _deviation(residual))).square())
        coef[suspect] = _ridge(design, penalty, logs[suspect], weight.nan_to_num())
    return coef


def _ridge(design: Tensor, penalty: Tensor, logs: Tensor, weight: Tensor) -> Tensor:
    are_alike = len(design) == 1 and bool((weight == weight[0]).all())
    gram = (design.mT * (weight[:1] if are_alike else weight)[:, None]) @ design + penalty
    moments = (weight * logs.nan_to_num())[:, None] @ design
    return torch.cholesky_solve(moments.mT, torch.linalg.cholesky(gram))[..., 0]


def _fitted(design: Tensor, coef: Tensor) -> Tensor:
    return (coef[:, None] @ design.mT)[:, 0]


def _deviation(residual: Tensor) -> Tensor:
    """The standard deviation of normal residuals with this median size."""
    median = residual.abs().nanmedian(1, keepdim=True).values.nan_to_num()
    return (median / normal_location(0.75, 1)).clamp(min=_LEAST_DEVIATION)


def _changes(values: Tensor) -> Tensor:
    """From row to row, with NaN for the first."""
    return pad(values.diff(), (1, 0), value=torch.nan)
