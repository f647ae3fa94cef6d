"""The quick first derivative of unpenalised expectile and smoothed fits.

It handles the fits whose Hessian is safely invertible, and zeroes their entries of `gradient`.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..problem import KERNEL_REACH
from .linalg import (
    Floats,
    Ints,
    add_gram,
    add_scaled,
    clear,
    combine,
    dot,
    extend_factor,
    multiply,
    set_diagonal,
    solve_factored,
)
from .runtime.jit import entry, kernel
from .scratch import Scratch
from .smooth_loss import Loss, compute_curvatures, compute_scores, compute_widenings

# A Cholesky pivot below this share of its diagonal entry has lost too many digits.
SAFE_PIVOT = 1e-6


class Adjoint(NamedTuple):
    X: Floats
    y: Floats
    weight: Floats
    tau: Floats
    label: Ints
    train: Floats  # (J, n), or no rows
    centre: Floats  # (B, K + 1)
    coef: Floats
    basis: NDArray[np.int32]
    bandwidth: Floats  # zero for the exact fits
    gradient: Floats  # in `coef`
    p: int
    X_gradient: Floats  # these four are filled
    y_gradient: Floats
    weight_gradient: Floats
    bandwidth_gradient: Floats


class AdjointWork(NamedTuple):
    design: Floats  # (K + 1, n), centred
    design_gradient: Floats  # (K + 1, n)
    hessian: Floats
    factor: Floats
    counts: Floats  # this and the rest are (n,)
    weight: Floats
    residual: Floats
    curvatures: Floats
    scratch: Scratch


@kernel
def _solve_hessian(work: AdjointWork, n: int, k: int, basis: NDArray[np.int32], along: Floats) -> bool:
    """Put the solution in `scratch.direction`, with 0 for unused columns; false if that is not safe."""
    hessian, scratch = work.hessian, work.scratch
    set_diagonal(hessian, k, 0.0)
    add_gram(hessian, work.design, k, 1.0, work.curvatures, 0, n, scratch.keys, scratch.short)
    for j in range(k):
        if basis[j] < 0:
            for other in range(k):
                hessian[j, other] = hessian[other, j] = 0.0
            hessian[j, j], along[j] = 1.0, 0.0
        if not extend_factor(work.factor, j, hessian[j], scratch.short) > SAFE_PIVOT * hessian[j, j]:
            return False
    solve_factored(work.factor, k, along, scratch.short, scratch.direction)
    return True


@kernel
def _add_fit(data: Adjoint, item: int, fit: int, m: int, k: int, work: AdjointWork) -> bool:
    n, scratch, centre = data.y.shape[1], work.scratch, data.centre[item]
    coef, gradient, change = data.coef[item, fit, m], data.gradient[item, fit, m], scratch.change
    loss = Loss(data.tau[item], data.p, KERNEL_REACH * data.bandwidth[item, fit, m])
    level = 0.0
    for j in range(k):
        level += coef[j] * centre[j]
        scratch.other[j] = gradient[j] - gradient[0] * centre[j]
    combine(work.design, k, coef, n, change)
    for i in range(n):
        work.residual[i] = (data.y[item, i] - level) - change[i]
    compute_curvatures(loss, work.residual, work.weight, n, work.curvatures)
    if not _solve_hessian(work, n, k, data.basis[item, fit, m], scratch.other):
        return False

    combine(work.design, k, scratch.direction, n, change)
    compute_scores(loss, work.residual, 0.0, change, work.counts, n, scratch.scores)
    multiply(work.curvatures, change, 0, n, work.curvatures)
    for i in range(n):
        data.y_gradient[item, i] += work.curvatures[i]
        data.weight_gradient[item, i] += scratch.scores[i] * change[i]
        scratch.scores[i] *= data.weight[item, i]
    for j in range(1, k):
        column = work.design_gradient[j]
        add_scaled(column, scratch.direction[j], scratch.scores, n, column)
        add_scaled(column, -coef[j], work.curvatures, n, column)
    if loss.reach > 0.0:
        compute_widenings(loss, work.residual, work.weight, n, scratch.scores)
        data.bandwidth_gradient[item, fit, m] = KERNEL_REACH * dot(scratch.scores, change, n)
    return True


@entry
def add_adjoints(data: Adjoint, work: AdjointWork, first: int, last: int) -> None:
    n, (fits, count, width) = data.y.shape[1], data.coef.shape[1:]
    for item in range(first, last):
        for j in range(width):
            clear(work.design_gradient[j], 0, n)
            for i in range(n):
                work.design[j, i] = data.X[item, i, j - 1] - data.centre[item, j] if j else 1.0
        for fit in range(fits):
            for i in range(n):
                trained = fit == 0 or data.label[item, i] != fit - 1
                work.counts[i] = data.train[fit - 1, i] if fit and len(data.train) else 1.0 * trained
                work.weight[i] = work.counts[i] * data.weight[item, i]
            for m in range(count):
                k, wanted = 0, False
                for j in range(width):
                    k = j + 1 if data.basis[item, fit, m, j] >= 0 else k
                    wanted |= data.gradient[item, fit, m, j] != 0.0
                if wanted and not work.scratch.stop[0] and _add_fit(data, item, fit, m, k, work):
                    for j in range(width):
                        data.gradient[item, fit, m, j] = 0.0
        for i in range(n):
            for j in range(1, width):
                data.X_gradient[item, i, j - 1] = work.design_gradient[j, i]
