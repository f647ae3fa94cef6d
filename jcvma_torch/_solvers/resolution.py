"""Fits whose residuals are so small beside their terms that float64 cannot find, or hold, the optimum."""

import torch
from torch import Tensor

from .._core.batching import row_blocks
from .problem import NUDGE, PROBED_ROWS, RESOLVED, RESOLVED_NUDGES, FitProblem, FitSolution

# Residuals below this share of the terms belong to a perfect fit, and are the rounding of its solve,
PERFECT = 1e-12
# unless they pass the rounding of most solves and this share of the smallest response,
USUAL_ROUNDING, SMALLEST_SHARE = 7e-15, 1e-7
# or pass one rounding and this share of the response's typical distance from its median.
ONE_ROUNDING, TYPICAL_SHARE = 2.2e-16, 1e-3


def _perfect_residual(y: Tensor, terms: Tensor) -> Tensor:
    """The largest mean residual of a fit that counts as perfect."""
    from .tensor.batched import median_where

    smallest = torch.where(y != 0, y.abs(), torch.inf).amin(1, keepdim=True)
    distances = (y - median_where(y.mT, y.mT.isfinite())).abs().mT
    typical = median_where(distances, distances > 0).nan_to_num(torch.inf)
    largest = (SMALLEST_SHARE * smallest).clamp(USUAL_ROUNDING * terms, PERFECT * terms)
    return (TYPICAL_SHARE * typical).clamp(ONE_ROUNDING * terms, largest)


def resolved(problem: FitProblem, solution: FitSolution) -> Tensor:
    """Bool `(B,)`: false if one of the exact fits on all rows may miss its optimal loss."""
    if problem.engine.shortcuts and (seen := solution.resolved[:, 0].all(1)).all():
        return seen
    X, y, coef = problem.X.detach(), problem.y.detach()[..., None], solution.exact[:, 0].mT
    share = torch.nn.functional.normalize(problem.weight.detach(), 1, eps=0)[:, None]

    def mean_residual(rows: slice) -> Tensor:
        return share[..., rows] @ torch.baddbmm(coef[:, :1] - y[:, rows], X[:, rows], coef[:, 1:]).abs_()

    sizes = torch.stack([share[..., rows] @ X[:, rows].abs() for rows in row_blocks(X)]).sum(0)
    terms = torch.baddbmm(coef[:, :1].abs(), sizes, coef[:, 1:].abs())
    least = RESOLVED[problem.p - 1] * terms
    if problem.p == 1:
        least += RESOLVED_NUDGES * NUDGE * (share @ (y - share @ y).abs())
    doubtful = mean_residual(slice(PROBED_ROWS)) < least
    if doubtful.any():
        residual = mean_residual(slice(None))
        doubtful = (residual < least) & (residual > _perfect_residual(y, terms))
    return ~doubtful[:, 0].any(1)
