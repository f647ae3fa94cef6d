"""The differentiable losses: Newton for the exact expectile fit, and L-BFGS for the smoothed fits."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core import smooth_loss
from ..problem import BOLD_NEWTON_STEPS, GRADIENT_TOLERANCE, HISTORY, RIDGE, SCORE_ROUNDING, STEP_TOLERANCE
from .batched import (
    combine,
    dot,
    factor_gram,
    judge_step,
    project,
    running_sum,
    shrinkage,
    solve_factored,
    subset,
)

# For this many rounds of L-BFGS a step may pass the line's minimum by a little.
BOLD_ROUNDS = 4
OVERSHOOT = 0.2


def solve_expectile(q: Tensor, y: Tensor, weight: Tensor, tau: Tensor, limit: int) -> tuple[Tensor, Tensor]:
    """Newton's method on the pattern of signs, from least squares: a full step that keeps it is optimal."""
    coef = project(q, weight * y) / y.shape[1]
    residual, step = y - combine(q, coef), torch.ones_like(y[:, :1])
    curvature = weight * smooth_loss.curvature(residual, tau, 2, None)
    done = torch.zeros_like(step, dtype=torch.bool)
    for iteration in range(limit):
        gradient = project(q, curvature * residual)
        direction = solve_factored(factor_gram(q, curvature), gradient)
        change = combine(q, direction)
        moved = residual - step * change
        new_curvature = weight * smooth_loss.curvature(moved, tau, 2, None)
        settled = (new_curvature == curvature).all(1, keepdim=True)
        finished = settled & (step == 1) | (
            dot(direction, direction) <= STEP_TOLERANCE**2 * (1 + dot(coef, coef))
        )
        accepted, next_step = ~done, step
        if iteration >= BOLD_NEWTON_STEPS:
            descends, next_step = judge_step(
                step, dot(gradient, direction), dot(new_curvature * moved, change), 0.0
            )
            accepted, next_step = (
                accepted & (descends | settled),
                torch.where(settled, 1, next_step.clamp(max=1)),
            )
        coef = torch.where(accepted, coef + step * direction, coef)
        residual, curvature = (
            torch.where(accepted, moved, residual),
            torch.where(accepted, new_curvature, curvature),
        )
        done, step = done | finished, next_step
        if done.all():
            break
    return coef, done[:, 0]


def _has_quiet_rows(q: Tensor, sizes: Tensor, share: Tensor) -> Tensor:
    """Whether a least-squares fit of the residuals' sizes is far below their mean at some row."""
    mean = dot(share, sizes)
    fitted = combine(q, project(q, share * (sizes - mean)))
    return fitted.amin(1, keepdim=True) < (smooth_loss.QUIET_SHARE - 1) * mean


def automatic_bandwidth(q: Tensor, residual: Tensor, weight: Tensor, rank: Tensor) -> tuple[Tensor, Tensor]:
    """The bandwidth `(P, 1)` from the nearer of the two sides' weighted median residuals, and that row.

    It is 0 where smoothing would do harm. `weight` is in units of one observation.
    """
    sizes, order = residual.abs().sort(dim=1, stable=True)
    signs, observations = residual.gather(1, order), weight.sum(1, keepdim=True)
    masses = running_sum(torch.stack([signs > 0, signs < 0]) * weight.gather(1, order))
    above, below = (masses < (0.5 - 1e-11) * masses[..., -1:]).sum(-1, keepdim=True)
    nearer, cap = above.minimum(below), sizes.gather(1, above.maximum(below))
    stands = (
        (masses[..., -1:] == 0).any(0)
        | (dot(weight, residual == 0) > smooth_loss.TIED_ROWS * rank.to(weight.dtype) + 1)
        | _has_quiet_rows(q, residual.abs().minimum(cap), weight / observations)
    )
    bandwidth = smooth_loss.automatic_bandwidth(sizes.gather(1, nearer), rank, observations)
    return torch.where(stands, 0, bandwidth), torch.where(stands, -1, order.gather(1, nearer))


class _Search(NamedTuple):
    q: Tensor
    root: Tensor
    weight: Tensor
    tau: Tensor
    reach: Tensor
    squared_tolerance: Tensor
    place: Tensor  # each problem's number in the whole batch
    coef: Tensor
    residual: Tensor
    gradient: Tensor  # minus the loss's gradient
    step: Tensor

    def running(self) -> Tensor:
        return ~(dot(self.gradient, self.gradient) <= self.squared_tolerance)


def _two_loop_direction(
    gradient: Tensor, factor: Tensor, history: list[tuple[Tensor, Tensor, Tensor]]
) -> Tensor:
    shares = []
    for move, turn, inverse_curvature in reversed(history):
        shares.append(inverse_curvature * dot(move, gradient))
        gradient = gradient - shares[-1] * turn
    direction = solve_factored(factor, gradient)
    for (move, turn, inverse_curvature), share in zip(history, reversed(shares), strict=True):
        direction = direction + (share - inverse_curvature * dot(turn, direction)) * move
    return direction


def _lbfgs_round(search: _Search, p: int, iterations: int, overshoot: float) -> _Search:
    """Iterations seeded with the Hessian at the start. Each problem has its own history, step and stop."""
    q, root, weight, tau, reach = search[:5]
    curvature = weight * smooth_loss.curvature(search.residual, tau, p, reach)
    factor = factor_gram(q, curvature, RIDGE / reach if p == 1 else 0.0, root)
    history: list[tuple[Tensor, Tensor, Tensor]] = []
    for iteration in range(iterations):
        running = search.running()
        if iteration and not running.any():
            break
        direction = _two_loop_direction(search.gradient, factor, history)
        moved = search.residual.addcmul(combine(q, direction), search.step, value=-1)
        move = search.step * direction
        gradient = project(q, weight * smooth_loss.score(moved, tau, p, reach))
        gradient -= shrinkage(root, search.coef + move)
        accepted, step = judge_step(
            search.step, dot(search.gradient, direction), dot(gradient, direction), overshoot
        )
        accepted &= running
        turn = search.gradient - gradient
        bend = dot(move, turn)
        history.append((move, turn, torch.where(accepted & (bend > 0), 1 / bend, 0)))
        search = search._replace(
            coef=torch.where(accepted, search.coef + move, search.coef),
            residual=torch.where(accepted, moved, search.residual),
            gradient=torch.where(accepted, gradient, search.gradient),
            step=torch.where(running, step, search.step),
        )
    return search


def smooth(
    q: Tensor,
    root: Tensor,
    residual: Tensor,
    weight: Tensor,
    tau: Tensor,
    p: int,
    reach: Tensor,
    coef: Tensor,
    limit: int,
) -> tuple[Tensor, Tensor]:
    """From the exact fit `coef` to the smoothed one, wherever `reach` is positive."""
    scores = torch.where(reach > 0, weight * smooth_loss.score(residual, tau, p, reach), 0)
    tolerance = GRADIENT_TOLERANCE**2 * residual.shape[1] * dot(scores, scores)
    tolerance += (SCORE_ROUNDING * residual.shape[1]) ** 2 if p == 1 else 0.0
    index = torch.arange(len(coef), device=coef.device)
    gradient = (project(q, scores) - shrinkage(root, coef)) * (reach > 0)
    search = _Search(
        q, root, weight, tau, reach, tolerance, index, coef, residual, gradient, torch.ones_like(tau)
    )
    coef, converged = coef.clone(), torch.zeros_like(index, dtype=torch.bool)
    round_ = 0
    while True:
        running = search.running()[:, 0]
        coef.index_copy_(0, search.place, search.coef)
        converged.index_copy_(0, search.place, ~running)
        unfinished = running.nonzero()[:, 0]
        if len(unfinished) == 0 or limit <= 0:
            return coef, converged
        search = search if len(unfinished) == len(running) else subset(search, unfinished)
        search = _lbfgs_round(search, p, min(limit, HISTORY), OVERSHOOT if round_ < BOLD_ROUNDS else 0.0)
        limit, round_ = limit - HISTORY, round_ + 1
