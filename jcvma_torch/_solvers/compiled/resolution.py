"""The quick half of `resolved`: a few rows nearly always show that a fit's residuals are large enough."""

import numpy as np
from numpy.typing import NDArray

from ..problem import NUDGE, PROBED_ROWS, RESOLVED, RESOLVED_NUDGES
from .linalg import Floats
from .runtime.jit import inlined, kernel


@inlined
def _reaches(X: Floats, y: Floats, weight: Floats, coef: Floats, least: float) -> bool:
    """Whether the weighted sizes of the first residuals add up to `least`."""
    for i in range(min(len(y), PROBED_ROWS)):
        residual = y[i] - coef[0]
        for j in range(X.shape[1]):
            residual -= X[i, j] * coef[j + 1]
        least -= weight[i] * abs(residual)
        if least <= 0.0:
            return True
    return False


@kernel
def mark_resolved(
    X: Floats,
    y: Floats,
    weight: Floats,
    p: int,
    fits: Floats,
    first: int,
    last: int,
    sizes: Floats,
    out: NDArray[np.bool_],
) -> None:
    """Mark the fits on all rows that show it. The items from `first` to `last` share their rows."""
    n, K = X.shape
    mass = centre = spread = 0.0
    sizes[:] = 0.0
    for i in range(n):
        row, row_weight = X[i], weight[i]
        mass, centre = mass + row_weight, centre + row_weight * y[i]
        for j in range(K):
            sizes[j] += row_weight * abs(row[j])
    centre /= mass
    for i in range(n if p == 1 else 0):
        spread += weight[i] * abs(y[i] - centre)
    for item in range(first, last):
        for m in range(fits.shape[2]):
            coef = fits[item, 0, m]
            terms = mass * abs(coef[0])
            for j in range(K):
                terms += sizes[j] * abs(coef[j + 1])
            out[item, 0, m] = _reaches(
                X, y, weight, coef, RESOLVED[p - 1] * terms + RESOLVED_NUDGES * NUDGE * spread
            )
