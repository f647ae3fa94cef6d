"""The weights' LP, and the differences from the best candidate on which both it and the QP work."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..problem import NEGLIGIBLE_WEIGHT, PENALTY, PERFECT_FIT
from .linalg import (
    ROW_BLOCK,
    Floats,
    Ints,
    add_scaled,
    clear,
    copy,
    dot,
)
from .pivoting import Vertex, price_edges
from .quantile import Simplex, break_ties, row_scores, solve_quantile
from .runtime.jit import entry, kernel
from .runtime.records import StridedFloats
from .scratch import Sample, Scratch
from .selection import typical_size


class WeightsInputs(NamedTuple):
    """`WeightsProblem` as arrays."""

    predictions: StridedFloats
    y: Floats
    weight: Floats
    tau: Floats
    draws: Floats  # (D, n): the positive factors on the row weights in each bag; without bagging, ones
    tie_breakers: Floats
    limit: int


class WeightsOutputs(NamedTuple):
    """`WeightsSolution` as arrays, zero at first, with one entry for each bag of each item."""

    weights: Floats
    free: NDArray[np.bool_]
    interpolated: NDArray[np.bool_]
    dual: Floats
    converged: NDArray[np.bool_]


class Differences(NamedTuple):
    """Each candidate minus the best one: column `j` of the sample, and the best last, as zeros."""

    sample: Sample
    source: Ints  # (n,): each row's number in the user's data
    candidate: Ints  # (M,)
    size: Floats  # (M,): each column's root mean square
    weights: Floats  # (M,)
    scratch: Scratch


@kernel
def _best_candidate(
    inputs: WeightsInputs, item: int, p: int, sample: Sample, source: Ints, n: int, losses: Floats
) -> int:
    """Load the predictions into the sample's columns, and find the one with the least loss."""
    tau, best, least = inputs.tau[item], 0, math.inf
    predictions = inputs.predictions[item]
    for low in range(0, n, ROW_BLOCK):  # blocks suit any layout in memory
        rows = source[low : min(low + ROW_BLOCK, n)]
        for m in range(len(predictions)):
            given, column = predictions[m], sample.q[m, low:]
            for i in range(len(rows)):
                column[i] = given[np.uint64(rows[i])]
    for m in range(len(predictions)):
        column = sample.q[m]
        for i in range(n):
            r = sample.y[i] - column[i]
            losses[i] = (tau if r > 0.0 else tau - 1.0) * r * (abs(r) if p == 2 else 1.0)
        loss = dot(losses, sample.weight, n)
        if loss < least:
            best, least = m, loss
    return best


@kernel
def load_differences(inputs: WeightsInputs, item: int, p: int, work: Differences) -> int:
    """Load the rows of positive weight, and return how many; 0 if the best candidate is perfect."""
    sample, scratch, last = work.sample, work.scratch, inputs.predictions.shape[1] - 1
    n, mass, magnitude = 0, 0.0, 0.0
    for i in range(inputs.y.shape[1]):
        weight = inputs.weight[item, i]
        work.source[n], sample.y[n], sample.weight[n] = i, inputs.y[item, i], weight
        mass, magnitude = mass + weight, magnitude + weight * abs(inputs.y[item, i])
        n += weight > 0.0
    for i in range(n):
        sample.weight[i] /= mass / n
    best = _best_candidate(inputs, item, p, sample, work.source, n, scratch.scores)
    for j in range(last + 1):
        work.candidate[j], work.weights[j] = j + (j >= best), 0.0
    work.candidate[last], work.weights[last] = best, 1.0

    reference = scratch.change
    copy(sample.q[best], n, reference)
    add_scaled(sample.y, -1.0, reference, n, sample.y)
    scale = typical_size(sample.y, PERFECT_FIT * magnitude / mass, sample.weight, n, scratch)
    if scale == 0.0:
        return 0
    unit = 1.0 / scale
    for i in range(n):
        sample.y[i] *= unit
    for j in range(last):
        column, predicted = sample.q[j], sample.q[work.candidate[j]]
        for i in range(n):
            scratch.scores[i] = (predicted[i] - reference[i]) * unit
        copy(scratch.scores, n, column)
        work.size[j] = math.sqrt(dot(column, column, n) / n)
    clear(sample.q[last], 0, n)
    work.size[last] = 0.0
    return n


@kernel
def load_bag(inputs: WeightsInputs, item: int, bag: int, work: Differences, n: int) -> None:
    """Give the loaded rows the bag's weights, with mean 1."""
    given, draws, weight = inputs.weight[item], inputs.draws[bag], work.sample.weight
    mass = 0.0
    for position in range(n):
        i = np.uint64(work.source[position])
        weight[position] = given[i] * draws[i]
        mass += weight[position]
    for position in range(n):
        weight[position] /= mass / n


@kernel
def write_weights(work: Differences, out: Floats) -> None:
    total = 0.0
    for j in range(len(out)):
        weight = 0.0 if work.weights[j] * max(work.size[j], 1.0) < NEGLIGIBLE_WEIGHT else work.weights[j]
        out[work.candidate[j]], total = weight, total + weight
    for m in range(len(out)):
        out[m] /= total


@kernel
def _append_constraints(work: Differences, n: int, k: int, vertex: Vertex) -> None:
    """Scale down large columns, add the row `weight >= 0` of each candidate, and start on the first `k`."""
    sample = work.sample
    for j in range(k):
        unit = 1.0 / max(work.size[j], 1.0)
        for i in range(n):
            sample.q[j, i] *= unit
        clear(sample.q[j], n, n + k + 1)
        sample.q[j, n + j], sample.q[j, n + k] = -1.0, unit
        vertex.coef[j], vertex.row[j] = 0.0, n + j
    for i in range(n, n + k + 1):
        sample.y[i] = sample.nudged[i] = 1.0 if i == n + k else 0.0
        sample.weight[i], sample.level[i] = PENALTY * n, 0.0
    vertex.spacing[0] = 2.0 / n


@kernel
def _read_vertex(
    work: Differences, n: int, pull: Floats, vertex: Vertex, out: WeightsOutputs, at: int
) -> None:
    """Turn the LP's coefficients into weights, and record its basis and its rows' multipliers."""
    sample, scratch, k = work.sample, work.scratch, out.weights.shape[1] - 1
    work.weights[k] = 1.0
    for j in range(k):
        work.weights[j] /= max(work.size[j], 1.0)
        work.weights[k] -= work.weights[j]
        out.free[at, work.candidate[j]] = True

    row_scores(sample.weight, sample.level, pull, n, scratch.scores)
    price_edges(vertex, k, scratch.short, scratch.other)
    for slot in range(k):
        i = vertex.row[slot]
        if i >= n:
            work.weights[i - n], out.free[at, work.candidate[i - n]] = 0.0, False
        elif i >= 0:
            out.interpolated[at, work.source[i]] = True
            scratch.scores[i] -= scratch.short[slot]
    for i in range(n):
        out.dual[at, work.source[i]] = scratch.scores[i]


@entry
def quantile_weights(
    inputs: WeightsInputs,
    out: WeightsOutputs,
    work: Differences,
    simplex: Simplex,
    vertex: Vertex,
    first: int,
    last: int,
) -> None:
    """The LP, as a quantile regression with a row for each constraint. A bag starts from the one before."""
    sample, k, bags = work.sample, inputs.predictions.shape[1] - 1, len(inputs.draws)
    for item in range(first, last):
        n = load_differences(inputs, item, 1, work)
        for position in range(n):
            i, ties = work.source[position], inputs.tie_breakers
            break_ties(sample, position, inputs.tau[item], ties[0, i], ties[1, i])
        if n > 0:
            _append_constraints(work, n, k, vertex)
        for bag in range(bags):
            at = item * bags + bag
            out.converged[at] = out.free[at, work.candidate[k]] = True
            if n > 0:
                load_bag(inputs, item, bag, work, n)
                out.converged[at] = solve_quantile(
                    sample, n + k + 1, vertex, 0, k, False, inputs.limit, simplex, work.weights, work.scratch
                )
                _read_vertex(work, n, simplex.everything.pull, vertex, out, at)
            write_weights(work, out.weights[at])
