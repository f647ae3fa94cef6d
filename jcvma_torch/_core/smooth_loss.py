"""The loss convolved with Epanechnikov's kernel, by its derivatives, each divided by `p`.

`reach` is the kernel's half-width. For `p = 2` it may be None, which gives the loss itself.
"""

import torch
from torch import Tensor

# The median absolute residual times this estimates a normal standard deviation.
NORMAL_SPREAD = 1.4826
BANDWIDTH_POWER = 0.4
# A kernel wider than some rows' own noise pushes their fit outside their data, so in two cases the exact fit
# stands. Each threshold is just off a round number, where rounding would decide for data in whole numbers.
# The fit is on a mass point if it interpolates more than this many rows for each coefficient, and one more.
TIED_ROWS = 2 + 1e-9
# Rows are quiet if the columns predict the size of their residuals to be below this share of the mean size.
QUIET_SHARE = 0.5 - 1e-9


def automatic_bandwidth(median_residual: Tensor, rank: Tensor, observations: Tensor) -> Tensor:
    observations = observations.clamp(min=1)
    return (
        NORMAL_SPREAD
        * median_residual.abs()
        * ((rank + observations.log()) / observations) ** BANDWIDTH_POWER
    )


def _share_above(u: Tensor, offset: Tensor | float = 0.0) -> Tensor:
    """The kernel's distribution function, `0.5 + u * (0.75 - 0.25 * u**2)`, plus an offset, in two passes."""
    half = u.new_full((), 0.5)
    return torch.addcmul(half + offset, u, torch.addcmul(1.5 * half, u, u, value=-0.25))


def score(residual: Tensor, tau: Tensor, p: int, reach: Tensor | None) -> Tensor:
    """The first derivative in the residual."""
    if reach is None:
        return residual * curvature(residual, tau, p, None)
    if p == 1:
        return _share_above((residual / reach).clamp(-1, 1), offset=tau - 1)
    gap = (1 - residual.abs() / reach).clamp(min=0)
    return score(residual, tau, p, None) + (2 * tau - 1) * reach / 16 * gap**3 * (4 - gap)


def curvature(residual: Tensor, tau: Tensor, p: int, reach: Tensor | None) -> Tensor:
    """The second derivative in the residual."""
    if reach is None:
        return torch.where(residual > 0, tau, 1 - tau)
    u = (residual / reach).clamp(-1, 1)
    return 0.75 / reach * (1 - u.square()) if p == 1 else (1 - tau) + (2 * tau - 1) * _share_above(u)
