"""The weights on the simplex. Both programs start at the best candidate and work on differences from it."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core import smooth_loss
from ..._core.loss import mean_loss
from .. import problem as rules
from ..problem import (
    GRADIENT_TOLERANCE,
    NEGLIGIBLE_WEIGHT,
    PENALTY,
    PERFECT_FIT,
    WeightsProblem,
    WeightsSolution,
)
from .batched import combine, dot, factor_gram, judge_step, project, solve_factored, typical_size
from .simplex import FREE, Program, break_ties, solve_program

# A Newton step that misses its line's minimum only by rounding is taken whole.
OVERSHOOT = 1e-6


class _Differences(NamedTuple):
    q: Tensor  # (B, M, n): each candidate minus the best; all zero if the best is perfect
    y: Tensor  # the best candidate's residuals, of scale 1
    weight: Tensor
    tau: Tensor  # (B, 1)
    best: Tensor  # bool (B, M)
    size: Tensor  # (B, M): each column's root mean square


def _differences(problem: WeightsProblem) -> _Differences:
    predictions, y, present = problem.predictions.contiguous(), problem.y, problem.weight > 0
    _, count, n = predictions.shape
    weight = n * problem.weight / problem.weight.sum(1, keepdim=True)
    best = mean_loss(predictions.mT * present[..., None], y * present, weight, problem.tau, problem.p).argmin(
        1, True
    )
    reference = predictions.gather(1, best[..., None].expand(-1, -1, n))
    residual = y - reference[:, 0]
    unit = (
        typical_size(residual, PERFECT_FIT * dot(weight, y.abs()) / n, present).reciprocal().nan_to_num()
        * present
    )
    q = (predictions - reference) * unit[:, None]
    is_best = best == torch.arange(count, device=y.device)
    return _Differences(q, residual * unit, weight, problem.tau[:, None], is_best, q.square().mean(-1).sqrt())


def _cleaned(weights: Tensor, size: Tensor) -> Tensor:
    weights = torch.where(weights * size.clamp(min=1) < NEGLIGIBLE_WEIGHT, 0, weights)
    return weights / weights.sum(1, keepdim=True)


def _quantile_weights(data: _Differences, limit: int) -> WeightsSolution:
    """The LP, as a quantile regression with one more row for each constraint `weight >= 0`."""
    _, count, n = data.q.shape
    unit, others = data.size.clamp(min=1).reciprocal(), ~data.best
    ones = torch.ones_like(unit)
    bound = ones * data.best  # the best candidate's weight is 1 less the sum of the others
    constraints = (unit * others)[..., None] * bound[:, None] - torch.diag_embed(ones * others)
    nudged, level = break_ties(data.y, data.tau)
    program = Program(
        q=torch.cat([data.q * unit[..., None], constraints], 2),
        y=torch.cat([data.y, bound], 1),
        weight=torch.cat([data.weight, PENALTY * n * ones], 1),
        nudged=torch.cat([nudged, bound], 1),
        level=torch.cat([level, 0 * ones], 1),
        used=others,
    )
    start = torch.where(others, n + torch.arange(count, device=unit.device), FREE)
    coef, row, dual, converged = solve_program(program, 0 * ones, start, limit)
    in_basis = torch.zeros_like(program.y).scatter_add_(1, row.clamp(min=0), ones * (row != FREE)) > 0
    weights, free = coef * unit, ~in_basis[:, n:]
    weights = (weights + bound * (1 - weights.sum(1, keepdim=True))) * free
    return WeightsSolution(_cleaned(weights, data.size), free, in_basis[:, :n], dual[:, :n], converged)


def _expectile_weights(data: _Differences, limit: int) -> WeightsSolution:
    """The QP, by an active-set method: admit the most useful candidate, try a Newton step, and repeat."""
    q, residual, weight, tau, members, size = data
    n = residual.shape[1]
    weights, step = members.to(q.dtype), torch.ones_like(tau)
    stalled = done = torch.zeros_like(tau, dtype=torch.bool)
    for _ in range(limit):
        curvature = weight * smooth_loss.curvature(residual, tau, 2, None)
        scores = curvature * residual
        gains = project(q, scores)
        slopes = (gains - dot(gains, weights)) / (size + dot(size, weights) + 1e-3)
        noise = GRADIENT_TOLERANCE * (n * dot(scores, scores)).sqrt() + 1e-16 * n
        steepest, entering = (slopes * ~members).max(1, keepdim=True)
        balanced = (slopes * members).abs().amax(1, keepdim=True) <= noise
        done = balanced & (steepest <= noise)
        members = members | torch.zeros_like(members).scatter_(
            1, entering, (steepest > noise) & (balanced | ~stalled)
        )
        width = int((members & ~done).sum(1).max())
        if width == 0:
            break

        listed = (weights + members).topk(width).indices
        columns = q.gather(1, listed[..., None].expand(-1, -1, n))
        face = (columns[:, 1:] - columns[:, :1]) * (members.gather(1, listed[:, 1:]) & ~done)[..., None]
        gradient = project(face, scores)
        direction = solve_factored(factor_gram(face, curvature), gradient)
        change = combine(face, direction)
        rates = torch.zeros_like(weights).scatter_(
            1, listed, torch.cat([-direction.sum(1, keepdim=True), direction], 1)
        )
        room = torch.where(rates < 0, weights / -rates, torch.inf)
        trial = torch.minimum(step, room.amin(1, keepdim=True))
        moved = residual - trial * change
        remaining = dot(weight * smooth_loss.score(moved, tau, 2, None), change)
        accepted, step = judge_step(trial, dot(gradient, direction), remaining, OVERSHOOT)
        blocked = accepted & (room <= trial)
        step = torch.where(accepted, 1, step)
        weights = torch.where(accepted, (weights + trial * rates).clamp(min=0) * ~blocked, weights)
        residual = torch.where(accepted, moved, residual)
        members, stalled = members & ~blocked, ~accepted | blocked.any(1, keepdim=True)
    weights = _cleaned(weights, size)
    nothing = torch.zeros_like(residual)
    return WeightsSolution(weights, weights > 0, nothing.bool(), nothing, done[:, 0])


def solve_weights(problem: WeightsProblem) -> WeightsSolution:
    solve = _quantile_weights if problem.p == 1 else _expectile_weights
    return solve(_differences(problem), rules.iteration_limit(problem.predictions.shape[1]))
