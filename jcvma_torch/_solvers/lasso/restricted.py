"""The optimum among a few columns. A coefficient's L1 penalty is a check loss: that of one more row."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core import smooth_loss
from ..problem import (
    GRADIENT_TOLERANCE,
    RIDGE,
    SLOPE_TOLERANCE,
    STEP_TOLERANCE,
    Engine,
    PenalisedProgram,
    Program,
    iteration_limit,
)
from ..tensor.batched import combine, dot, project, subset
from ..tensor.simplex import break_ties

# A coefficient below this share of the fit's size belongs to a tie, and is 0 but for rounding.
ZERO = 1e-14
# A step must gain this share of what its first slope promises (Armijo's condition).
LEAST_GAIN = 1e-2
MOST_HALVINGS = 60
# Each coefficient's part in the gradient carries this much rounding, for each row.
ROUNDING = 1e-15


class Restricted(NamedTuple):
    """`P` regressions on their working sets. Columns that are not `used` come last, and are zeros."""

    q: Tensor  # (P, k, n)
    y: Tensor  # (P, n)
    weight: Tensor
    tau: Tensor  # (P, 1)
    l1: Tensor  # (P, k)
    ridge: Tensor
    used: Tensor


class Optimum(NamedTuple):
    coef: Tensor  # (P, columns)
    active: Tensor  # (P, columns): not held at zero
    held: Tensor  # (P, n): the rows that an exact quantile fit interpolates
    scores: Tensor  # (P, n): each row's part in minus the gradient
    converged: Tensor  # (P,)


def _penalty_rows(fits: Restricted) -> Program:
    """A row for each coefficient, whose check loss at the median is that coefficient's penalty."""
    zeros = torch.zeros_like(fits.l1)
    q = torch.diag_embed(fits.used.to(zeros.dtype))
    return Program(q=q, y=zeros, weight=2 * fits.l1, nudged=zeros, level=zeros + 0.5, used=fits.used)


def solve_kinked(fits: Restricted, start: Optimum, engine: Engine) -> Optimum:
    """For the check loss itself, this is one program."""
    k, n = fits.q.shape[1:]
    nudged, level = break_ties(fits.y, fits.tau)
    data = (fits.q, fits.y, fits.weight, nudged, level)
    stacked = [torch.cat(both, -1) for both in zip(_penalty_rows(fits), data, strict=False)]
    rows = Program._make([*stacked, fits.used])
    program = PenalisedProgram(rows, fits.ridge.diag_embed(), torch.zeros_like(fits.l1), mass=n)
    held = torch.cat([~start.active & (fits.l1 > 0), start.held], 1)
    found = engine.solve_penalised(program, start.coef, held)

    active = fits.used & ~found.held[:, :k]
    is_rounding = found.coef.abs() <= ZERO * (1 + found.coef.abs().amax(1, keepdim=True))
    is_zero = ~active | (is_rounding & (fits.l1 > 0) & (fits.ridge == 0))
    coef = found.coef.masked_fill(is_zero, 0)
    return Optimum(coef, active, found.held[:, k:], found.scores[:, k:], found.converged)


def _scores(fits: Restricted, residual: Tensor, p: int, reach: Tensor | None) -> Tensor:
    return fits.weight * smooth_loss.score(residual, fits.tau, p, reach)


def _is_stationary(fits: Restricted, coef: Tensor, scores: Tensor, gradient: Tensor) -> Tensor:
    """`(P,)`: whether the penalty balances the rest of the gradient."""
    n = scores.shape[1]
    at_zero = (gradient.abs() - fits.l1).clamp(min=0)
    imbalance = torch.where(coef == 0, at_zero, gradient - fits.l1 * coef.sign())
    noise = n * (SLOPE_TOLERANCE + ROUNDING * coef.abs().sum(1))
    return imbalance.norm(dim=1) <= GRADIENT_TOLERANCE * n**0.5 * scores.norm(dim=1) + noise


def _newton_point(
    fits: Restricted,
    coef: Tensor,
    gradient: Tensor,
    curvature: Tensor,
    damping: Tensor | float,
    engine: Engine,
) -> tuple[Tensor, Tensor]:
    """The minimum of the L1 penalty plus a parabola for the rest, and whether it is proven."""
    hessian = (fits.q * curvature[:, None]) @ fits.q.mT
    hessian.diagonal(dim1=1, dim2=2).add_(fits.ridge + damping)
    linear = gradient + project(hessian, coef)
    program = PenalisedProgram(_penalty_rows(fits), hessian, linear, mass=curvature.shape[1])
    found = engine.solve_penalised(program, coef, (coef == 0) & (fits.l1 > 0))
    return found.coef.masked_fill(found.held | ~fits.used, 0), found.converged


def _step(
    fits: Restricted, coef: Tensor, target: Tensor, residual: Tensor, p: int, reach: Tensor | None
) -> Tensor:
    """`(P, 1)`: the share of the way to `target` to go, by halving.

    The objective is convex, so its slopes halfway and at the end of a step bound what the step gains.
    """
    direction = target - coef
    change = combine(fits.q, direction)
    l1_rise = dot(fits.l1, target.abs() - coef.abs())

    def descent(step: Tensor) -> Tensor:
        scores = _scores(fits, residual - step * change, p, reach)
        return dot(scores, change) - dot(fits.ridge * (coef + step * direction), direction) - l1_rise

    step = torch.ones_like(fits.tau)
    first = descent(0 * step)
    at_end = descent(step)
    for _ in range(MOST_HALVINGS):
        halfway = descent(step / 2)
        is_short_enough = (halfway + at_end >= 2 * LEAST_GAIN * first) | (first <= 0)
        if is_short_enough.all():
            break
        step = torch.where(is_short_enough, step, step / 2)
        at_end = torch.where(is_short_enough, at_end, halfway)
    return step


def solve_smooth(fits: Restricted, start: Optimum, p: int, reach: Tensor | None, engine: Engine) -> Optimum:
    """For a loss with a derivative, the proximal Newton method (Lee, Sun and Saunders, 2014)."""
    coef = start.coef.clone()
    is_done = torch.zeros_like(start.converged)
    for _ in range(iteration_limit(0)):
        residual = fits.y - combine(fits.q, coef)
        scores = _scores(fits, residual, p, reach)
        gradient = project(fits.q, scores) - fits.ridge * coef
        is_done |= _is_stationary(fits, coef, scores, gradient)
        left = (~is_done).nonzero()[:, 0]
        if len(left) == 0:
            break
        own = fits if len(left) == len(coef) else subset(fits, left)
        own_reach = None if reach is None else reach[left]
        curvature = own.weight * smooth_loss.curvature(residual[left], own.tau, p, own_reach)
        damping = RIDGE / own_reach if p == 1 and own_reach is not None else 0.0
        here = coef[left]
        target, is_proven = _newton_point(own, here, gradient[left], curvature, damping, engine)
        step = _step(own, here, target, residual[left], p, own_reach)
        coef[left] = torch.where(step == 1, target, here + step * (target - here))
        is_done[left] = is_proven & ((target - here).norm(dim=1) <= STEP_TOLERANCE * (1 + here.norm(dim=1)))
    active = fits.used & ((coef != 0) | (fits.l1 == 0))
    return Optimum(coef, active, start.held, scores, is_done)
