"""Fits whose residuals are so small beside their terms that float64 cannot find, or hold, the optimum."""

import torch
from torch import Tensor

from .._core.batching import row_blocks
from .problem import NUDGE, FitProblem
from .tensor.batched import median_where

# Rounding the coefficients costs about 1e-6 of the loss when the residuals are this share of the summed
# sizes of the terms. The quantile loss has a kink at its optimum, and so feels it sooner.
RESOLVED = {1: 2e-11, 2: 1e-13}
# Breaking the ties of a quantile fit costs as much when the residuals are this many nudges.
RESOLVED_NUDGES = 1e3
# Residuals below this share of the terms belong to a perfect fit, and are the rounding of its solve,
PERFECT = 1e-12
# unless they pass the rounding of most solves and this share of the smallest response,
USUAL_ROUNDING, SMALLEST_SHARE = 7e-15, 1e-7
# or pass one rounding and this share of the response's typical distance from its median.
ONE_ROUNDING, TYPICAL_SHARE = 2.2e-16, 1e-3
# So many rows nearly always show that the residuals are large enough, which saves a pass over the rest.
PROBED_ROWS = 32


def _perfect_residual(y: Tensor, terms: Tensor) -> Tensor:
    """The largest mean residual of a fit that counts as perfect."""
    smallest = torch.where(y != 0, y.abs(), torch.inf).amin(1, keepdim=True)
    distances = (y - median_where(y.mT, y.mT.isfinite())).abs().mT
    typical = median_where(distances, distances > 0).nan_to_num(torch.inf)
    largest = (SMALLEST_SHARE * smallest).clamp(USUAL_ROUNDING * terms, PERFECT * terms)
    return (TYPICAL_SHARE * typical).clamp(ONE_ROUNDING * terms, largest)


def unresolved(problem: FitProblem, coef: Tensor) -> Tensor:
    """Bool `(B,)`: whether one of the fits `(B, M, K + 1)` on all rows may miss its optimal loss."""
    X, y, coef = problem.X.detach(), problem.y.detach()[..., None], coef.mT
    share = torch.nn.functional.normalize(problem.weight.detach(), 1, eps=0)[:, None]

    def mean_residual(rows: slice) -> Tensor:
        return share[..., rows] @ torch.baddbmm(coef[:, :1] - y[:, rows], X[:, rows], coef[:, 1:]).abs_()

    sizes = torch.stack([share[..., rows] @ X[:, rows].abs() for rows in row_blocks(X)]).sum(0)
    terms = torch.baddbmm(coef[:, :1].abs(), sizes, coef[:, 1:].abs())
    least = RESOLVED[problem.p] * terms
    if problem.p == 1:
        least += RESOLVED_NUDGES * NUDGE * (share @ (y - share @ y).abs())
    doubtful = mean_residual(slice(PROBED_ROWS)) < least
    if doubtful.any():
        residual = mean_residual(slice(None))
        doubtful = (residual < least) & (residual > _perfect_residual(y, terms))
    return doubtful[:, 0].any(1)
