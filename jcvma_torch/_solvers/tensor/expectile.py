"""Exact expectile fits, by Newton's method on the pattern of signs: a full step that keeps it is optimal."""

import torch

from ..problem import BOLD_NEWTON_STEPS, STEP_TOLERANCE
from .band import ExactFit
from .batched import dot, judge_step, solve_factored
from .regressions import Regressions


def solve_expectile(fits: Regressions, limit: int) -> ExactFit:
    n = fits.y.shape[-1]

    def curvature_at(residual: torch.Tensor) -> torch.Tensor:
        above = residual.sign().clamp_(min=0)
        return torch.lerp(1 - fits.tau, fits.tau, above).mul_(fits.weight)

    coef = fits.project(fits.weight * fits.y) / n
    residual, step = fits.residual(coef), torch.ones_like(fits.tau)
    curvature = curvature_at(residual)
    done = torch.zeros_like(step, dtype=torch.bool)
    for iteration in range(limit):
        gradient = fits.project(curvature * residual) - fits.shrinkage(coef)
        direction = solve_factored(fits.factor_hessian(curvature), gradient)
        trial = coef + step * direction * ~done
        moved = fits.residual(trial)
        new_curvature = curvature_at(moved)
        settled = (new_curvature == curvature).all(-1, keepdim=True)
        negligible = dot(direction, direction) <= STEP_TOLERANCE**2 * (1 + dot(coef, coef))
        finished = settled & (step == 1) | negligible
        if iteration < BOLD_NEWTON_STEPS:
            coef, residual, curvature = trial, moved, new_curvature
        else:
            remaining = dot(fits.project(new_curvature * moved) - fits.shrinkage(trial), direction)
            descends, step = judge_step(step, dot(gradient, direction), remaining, 0.0)
            coef = torch.where(descends | settled, trial, coef)
            step = torch.where(settled, 1, step.clamp(max=1))
            residual = fits.residual(coef)
            curvature = curvature_at(residual)
        done = done | finished
        if done.all():
            break

    row = torch.zeros_like(fits.used, dtype=torch.int64)
    if fits.penalised:  # its degrees of freedom are the trace of the least-squares hat matrix
        freedom = dot(fits.weight @ fits.q.square().mT / n, fits.used)
        row = torch.where(fits.used.cumsum(-1) <= freedom.round(), row, n)
    return ExactFit(coef, row, done[..., 0])
