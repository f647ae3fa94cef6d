"""The quick first derivative of weights without constraints or bags. It declines an ill-conditioned problem.

On their support the weights are a regression on the candidates' differences from the heaviest one.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .adjoint import SAFE_PIVOT
from .linalg import Floats, Ints, add_gram, combine, extend_factor, set_diagonal, solve_factored
from .runtime.jit import entry, inlined, kernel
from .runtime.records import StridedFloats
from .scratch import Scratch
from .vertex_adjoint import solve_square


class WeightsAdjoint(NamedTuple):
    predictions: StridedFloats  # (B, M, n)
    y: Floats
    under: Floats  # each row's cost of under-prediction
    over: Floats
    weights: Floats
    free: NDArray[np.bool_]
    interpolated: NDArray[np.bool_]
    gradient: Floats  # in `weights`
    p: int
    predictions_gradient: Floats  # these start as zeros, and are filled
    y_gradient: Floats
    under_gradient: Floats
    over_gradient: Floats
    is_done: NDArray[np.bool_]


class Support(NamedTuple):
    candidate: Ints  # those with weight, but for the heaviest
    differences: Floats  # (size, n)
    system: Floats  # (size, size + 1)
    factor: Floats
    residual: Floats
    scratch: Scratch


@kernel
def _at_vertex(data: WeightsAdjoint, item: int, base: int, k: int, work: Support) -> bool:
    """The average interpolates a row for each of the `k` directions in which it can move."""
    predictions = data.predictions[item]
    rows = work.scratch.rows
    count = 0
    for i in range(data.y.shape[1]):
        rows[count] = i
        count += data.interpolated[item, i]
    if count != k:
        return False
    for j in range(k):
        m = work.candidate[j]
        for slot in range(k):
            work.system[j, slot] = predictions[m, rows[slot]] - predictions[base, rows[slot]]
        work.system[j, k] = data.gradient[item, m] - data.gradient[item, base]
    for slot in range(k if solve_square(work.system, k) else 0):
        data.y_gradient[item, rows[slot]] = work.system[slot, k]
        for m in range(len(predictions)):
            data.predictions_gradient[item, m, rows[slot]] = -data.weights[item, m] * work.system[slot, k]
    return True


@inlined
def _add_candidate(data: WeightsAdjoint, item: int, m: int, shift: float, work: Support) -> None:
    out = data.predictions_gradient[item, m]
    for i in range(len(out)):
        out[i] = (
            shift * work.scratch.masses[i] * work.residual[i]
            - data.weights[item, m] * data.y_gradient[item, i]
        )


@kernel
def _at_minimum(data: WeightsAdjoint, item: int, base: int, k: int, work: Support) -> bool:
    """The rows' weighted residuals are orthogonal to the `k` differences."""
    predictions = data.predictions[item]
    n = data.y.shape[1]
    scratch = work.scratch
    curvature = scratch.masses
    for j in range(k):
        m = work.candidate[j]
        for i in range(n):
            work.differences[j, i] = predictions[m, i] - predictions[base, i]
        scratch.direction[j] = data.weights[item, m]
        scratch.other[j] = data.gradient[item, m] - data.gradient[item, base]
    combine(work.differences, k, scratch.direction, n, scratch.change)
    for i in range(n):
        work.residual[i] = data.y[item, i] - predictions[base, i] - scratch.change[i]
        curvature[i] = data.under[item, i] if work.residual[i] > 0.0 else data.over[item, i]
    set_diagonal(work.system, k, 0.0)
    add_gram(work.system, work.differences, k, 1.0, curvature, 0, n, scratch.keys, scratch.short)
    for j in range(k):
        if not extend_factor(work.factor, j, work.system[j], scratch.short) > SAFE_PIVOT * work.system[j, j]:
            return False

    solve_factored(work.factor, k, scratch.other, scratch.short, scratch.direction)
    combine(work.differences, k, scratch.direction, n, scratch.change)
    for i in range(n):
        data.y_gradient[item, i] = curvature[i] * scratch.change[i]
        data.under_gradient[item, i] = max(work.residual[i], 0.0) * scratch.change[i]
        data.over_gradient[item, i] = min(work.residual[i], 0.0) * scratch.change[i]
    total = 0.0
    for j in range(k):
        _add_candidate(data, item, work.candidate[j], scratch.direction[j], work)
        total += scratch.direction[j]
    _add_candidate(data, item, base, -total, work)
    return True


@entry
def carry_weights_back(data: WeightsAdjoint, work: Support, first: int, last: int) -> None:
    count = data.weights.shape[1]
    for item in range(first, last):
        base = 0
        for m in range(count):
            base = m if data.weights[item, m] > data.weights[item, base] else base
        k = 0
        for m in range(count):
            if data.free[item, m] and m != base:
                work.candidate[k] = m
                k += 1
        if data.p == 1:
            data.is_done[item] = _at_vertex(data, item, base, k, work)
        else:
            data.is_done[item] = _at_minimum(data, item, base, k, work)
