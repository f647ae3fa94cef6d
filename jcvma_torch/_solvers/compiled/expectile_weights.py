"""The weights' QP, by an active-set method on the differences from the best candidate."""

import math
from typing import NamedTuple

from ..problem import GRADIENT_TOLERANCE
from .expectile import Newton
from .linalg import (
    Floats,
    Ints,
    add_gram,
    add_scaled,
    combine,
    copy,
    dot,
    factorise,
    project,
    set_diagonal,
    solve_factored,
)
from .runtime.jit import entry, kernel
from .smooth_loss import Loss, compute_curvatures, compute_scores, search_smooth_line
from .weights import Differences, WeightsInputs, WeightsOutputs, load_bag, load_differences, write_weights

# A Newton step that misses its line's minimum only by rounding is taken whole.
OVERSHOOT = 1e-6


class Face(NamedTuple):
    """The QP's state: the candidates with positive weight, and their differences from the first of them."""

    members: Ints
    q: Floats
    gains: Floats  # (M,): how fast each candidate's weight lowers the loss
    newton: Newton


@kernel
def _price_candidates(work: Differences, n: int, count: int, gains: Floats) -> tuple[int, bool]:
    """The unused candidate that lowers the loss fastest, or -1; and whether the used ones are in balance."""
    scores = work.scratch.scores
    project(work.sample.q, count, scores, 0, n, gains)
    level, reach = dot(gains, work.weights, count), dot(work.size, work.weights, count)
    # Residuals have scale 1, so the last term ends the search when the average fits every row.
    noise = GRADIENT_TOLERANCE * math.sqrt(n * dot(scores, scores, n)) + 1e-16 * n
    entering, steepest, balanced = -1, noise, True
    for j in range(count):
        slope = (gains[j] - level) / (work.size[j] + reach + 1e-3)
        if work.weights[j] > 0.0:
            balanced &= abs(slope) <= noise
        elif slope > steepest:
            entering, steepest = j, slope
    return entering, balanced


@kernel
def _step_on_face(loss: Loss, work: Differences, n: int, face: Face, size: int) -> int:
    """One Newton step among the first `size` members, up to where a weight is 0. Returns the new size."""
    sample, weights, scratch, members, state = (
        work.sample,
        work.weights,
        work.scratch,
        face.members,
        face.newton,
    )
    k, direction = size - 1, scratch.direction
    for j in range(1, size):  # differences from a wild candidate of tiny weight would all look alike
        if weights[members[j]] > weights[members[0]]:
            members[0], members[j] = members[j], members[0]
    for j in range(k):
        add_scaled(sample.q[members[j + 1]], -1.0, sample.q[members[0]], n, face.q[j])
    project(face.q, k, scratch.scores, 0, n, state.gradient)
    compute_curvatures(loss, state.residual, sample.weight, n, scratch.masses)
    set_diagonal(state.gram, k, 0.0)
    add_gram(state.gram, face.q, k, 1.0, scratch.masses, 0, n, scratch.keys, scratch.short)
    factorise(state.gram, k, state.factor, scratch.short)
    solve_factored(state.factor, k, state.gradient, scratch.short, direction)
    combine(face.q, k, direction, n, scratch.change)

    rates = scratch.other
    rates[0] = 0.0
    for j in range(k):
        rates[0], rates[j + 1] = rates[0] - direction[j], direction[j]
    cap, blocking = math.inf, -1
    for j in range(size):
        if rates[j] < 0.0 and weights[members[j]] < -cap * rates[j]:
            cap, blocking = -weights[members[j]] / rates[j], j
    descent = dot(state.gradient, direction, k)
    step = search_smooth_line(
        loss, state.residual, sample.weight, n, descent, cap, OVERSHOOT, (0.0, 0.0), scratch
    )
    add_scaled(state.residual, -step, scratch.change, n, state.residual)
    kept = 0
    for j in range(size):
        m = members[j]
        weights[m] = 0.0 if j == blocking and step == cap else max(weights[m] + step * rates[j], 0.0)
        members[kept] = m
        kept += weights[m] > 0.0
    return kept


@kernel
def _descend(loss: Loss, work: Differences, n: int, face: Face, size: int, limit: int) -> tuple[int, bool]:
    """Admit the most useful candidate, take a Newton step, and repeat. Returns the size, and success."""
    sample, residual, stalled = work.sample, face.newton.residual, False
    compute_scores(loss, residual, 0.0, residual, sample.weight, n, work.scratch.scores)
    for _ in range(limit):
        entering, balanced = _price_candidates(work, n, len(work.candidate), face.gains)
        if n == 0 or (entering < 0 and balanced):
            return size, True
        if work.scratch.stop[0]:
            break
        if entering >= 0 and (balanced or not stalled) and size < len(face.members):
            face.members[size] = entering
            size += 1
        previous, size = size, _step_on_face(loss, work, n, face, size)
        stalled = size < previous
    return size, False


@entry
def expectile_weights(
    inputs: WeightsInputs, out: WeightsOutputs, work: Differences, face: Face, first: int, last: int
) -> None:
    """Each item starts at its best candidate, and each bag at the optimum of the one before."""
    count, bags = inputs.predictions.shape[1], len(inputs.draws)
    for item in range(first, last):
        n = load_differences(inputs, item, 2, work)
        loss, size = Loss(inputs.tau[item], 2, 0.0), 1
        face.members[0] = count - 1
        copy(work.sample.y, n, face.newton.residual)
        for bag in range(bags):
            at = item * bags + bag
            load_bag(inputs, item, bag, work, n)
            size, out.converged[at] = _descend(loss, work, n, face, size, inputs.limit)
            write_weights(work, out.weights[at])
            for m in range(count):
                out.free[at, m] = out.weights[at, m] > 0.0
