"""The simplex method for the check loss, with long steps (Barrodale and Roberts, 1973).

A vertex has one slot for each coefficient. A slot holds a row that the fit interpolates, or it is free:
it has weight 0 and holds the fit in place for no reason, so it is released at no cost. That one idea
covers a cold start, a new column, and a row that a fold leaves out.
"""

from typing import NamedTuple

import numpy as np

from ..problem import PIVOT_TOLERANCE
from .linalg import Floats, Ints, add_outer, add_scaled, combine, find_crossings, padded_zeros
from .runtime.jit import inlined, kernel
from .runtime.lanes import WIDTH, load, repeat, store
from .scratch import Scratch
from .selection import select

FREE = -1
# The line search looks this many times as far as it expects to go, so that it seldom looks twice.
LOOK_AHEAD = 1.6
# A step that is longer than any real one, yet finite when multiplied by a row's weight.
ENDLESS = 1e200


class Rows(NamedTuple):
    """The rows that pivots look at: all of a sample, or a band of it."""

    q: Floats  # (k, n)
    residual: Floats
    pull: Floats  # the row's weight, negative below the fit; 0 if the row is in a slot or left out
    origin: Ints  # the row's number in the sample


class Vertex(NamedTuple):
    coef: Floats
    gradient: Floats  # minus the loss's gradient, counting the rows in slots as above the fit
    inverse: Floats  # (coefficient, slot): each slot's edge, which raises the fit by 1 at its row alone
    row: Ints  # each slot's row in the sample, or FREE
    place: Ints  # each slot's row in `Rows`
    weight: Floats  # each slot's row weight
    spacing: Floats  # (1,): the usual gap between neighbouring residuals near the fit
    age: Ints  # (1,): the pivots since `inverse` was computed afresh


def new_vertex(k: int) -> Vertex:
    coef, gradient, weight, spacing = padded_zeros(4, k)
    row, place = np.zeros((2, k), np.int64)
    return Vertex(coef, gradient, padded_zeros(k, k), row, place, weight, spacing, np.zeros(1, np.int64))


@inlined
def price_edges(vertex: Vertex, k: int, duals: Floats, squared_lengths: Floats) -> None:
    """A vertex is optimal when each slot's dual lies between 0 and the slot's weight."""
    whole = k & -(2 * WIDTH)
    for slot in range(0, whole, 2 * WIDTH):  # two runs at a time, so that no sum waits for the one before
        dual = length = next_dual = next_length = repeat(0.0)
        for j in range(k):
            pull = repeat(vertex.gradient[j])
            edge, next_edge = load(vertex.inverse, (j, slot)), load(vertex.inverse, (j, slot + WIDTH))
            dual, next_dual = dual + pull * edge, next_dual + pull * next_edge
            length, next_length = length + edge * edge, next_length + next_edge * next_edge
        store(duals, slot, dual)
        store(duals, slot + WIDTH, next_dual)
        store(squared_lengths, slot, length)
        store(squared_lengths, slot + WIDTH, next_length)
    for slot in range(whole, k, WIDTH):
        dual = length = repeat(0.0)
        for j in range(k):
            edge = load(vertex.inverse, (j, slot))
            dual += repeat(vertex.gradient[j]) * edge
            length += edge * edge
        store(duals, slot, dual)
        store(squared_lengths, slot, length)


@inlined
def choose_leaving_slot(vertex: Vertex, k: int, duals: Floats, squared_lengths: Floats, flat: float) -> int:
    """The slot with the steepest edge; failing that a free slot; -1 at the optimum."""
    chosen, steepest = -1, flat * flat
    for slot in range(k):
        descent = max(duals[slot] - vertex.weight[slot], -duals[slot])
        steepness = descent * abs(descent) / squared_lengths[slot]
        chosen = slot if steepness > steepest else chosen
        steepest = max(steepest, steepness)
    if chosen < 0:
        for slot in range(k):
            if vertex.weight[slot] == 0.0:
                return slot
    return chosen


@inlined
def search_line(
    rows: Rows, n: int, descent: float, length: float, spacing: Floats, scratch: Scratch
) -> tuple[float, int]:
    """The step along `scratch.change` at which the loss stops falling, and how many rows were looked at.

    Those rows, and the steps that reach them, are left in `scratch.rows` and `scratch.scores`; there are
    none if the loss falls for ever. They lie within a horizon, and `spacing` learns how far that must be.
    """
    change, steps, gains, listed = scratch.change, scratch.scores, scratch.masses, scratch.rows
    # Rows pass at a rate of length / spacing, and each takes about `length` off the descent.
    expected = (max(descent, 0.0) / length + 1.5) / length
    horizon, growth = LOOK_AHEAD * expected * spacing[0], 3.0
    while True:
        count, total_gain = 0, 0.0
        for position in range(find_crossings(rows.pull, rows.residual, horizon, change, n, listed)):
            i = listed[position]
            gain = rows.pull[i] * change[i]
            steps[count] = scratch.keys[count] = max(rows.residual[i] / change[i], 0.0)
            gains[count], listed[count] = gain, i
            approaching = gain > PIVOT_TOLERANCE * length * abs(rows.pull[i])
            total_gain += gain * approaching
            count += approaching
        if count > 0 and total_gain >= descent:
            break
        if not horizon < ENDLESS:
            return 0.0, 0
        horizon, growth = min(horizon * growth, ENDLESS), growth * growth
    step = select(scratch.keys, gains, count, descent)
    spacing[0] = max(0.7 * spacing[0] + 0.3 * min(step / expected, 1e3 * spacing[0]), 1e-30)
    return step, count


@inlined
def _pass_rows(rows: Rows, gradient: Floats, k: int, step: float, count: int, scratch: Scratch) -> int:
    """Move the rows that the line search passed to their other side; return the row that it stopped at."""
    listed, steps = scratch.rows, scratch.scores
    passed, reached = 0, listed[0]
    for position in range(count):
        i = listed[passed] = listed[position]
        reached = i if steps[position] == step else reached
        passed += steps[position] < step
    for position in range(passed):
        i = listed[position]
        add_row(gradient, -rows.pull[i], rows.q, k, i)
        rows.pull[i] = -rows.pull[i]
    return reached


@inlined
def add_row(gradient: Floats, factor: float, q: Floats, k: int, i: int) -> None:
    for j in range(k):
        gradient[j] += factor * q[j, i]


@inlined
def express_row(vertex: Vertex, k: int, q: Floats, i: int, scratch: Scratch) -> None:
    """Put in `scratch.other` how fast each edge raises the fit at row `i`."""
    for j in range(k):
        scratch.short[j] = q[j, i]
    combine(vertex.inverse, k, scratch.short, k, scratch.other)


@inlined
def exchange(vertex: Vertex, k: int, slot: int, scratch: Scratch) -> None:
    """Update the edges for the row last given to `express_row` taking over `slot`."""
    rates, edge = scratch.other, scratch.short
    for j in range(k):
        edge[j] = vertex.inverse[j, slot]
    scale = 1.0 / rates[slot]
    add_outer(vertex.inverse, k, -scale, edge, rates)
    for j in range(k):
        vertex.inverse[j, slot] = edge[j] * scale


@kernel
def follow_edge(
    rows: Rows,
    n: int,
    vertex: Vertex,
    k: int,
    slot: int,
    dual: float,
    length: float,
    flat: float,
    scratch: Scratch,
) -> int:
    """Go down the slot's edge, which is in `scratch.direction`, and give the slot to the row where that ends.

    Returns that row, or -1 if the loss falls for ever. The caller must then update the edges.
    """
    weight, direction = vertex.weight[slot], scratch.direction
    sign = 1.0 if dual > 0.5 * weight else -1.0
    descent = max(dual - weight, -dual) - 0.5 * flat * length
    for j in range(k):
        direction[j] *= sign
    combine(rows.q, k, direction, n, scratch.change)

    step, count = search_line(rows, n, descent, length, vertex.spacing, scratch)
    if count == 0:
        return -1
    add_scaled(vertex.coef, step, direction, k, vertex.coef)
    add_scaled(rows.residual, -step, scratch.change, n, rows.residual)
    entering = _pass_rows(rows, vertex.gradient, k, step, count, scratch)

    if weight > 0.0:
        rows.pull[vertex.place[slot]] = -sign * weight
        add_row(vertex.gradient, -max(sign, 0.0) * weight, rows.q, k, vertex.place[slot])
    add_row(vertex.gradient, max(-rows.pull[entering], 0.0), rows.q, k, entering)
    vertex.row[slot], vertex.place[slot] = rows.origin[entering], entering
    vertex.weight[slot], rows.pull[entering] = abs(rows.pull[entering]), 0.0
    return entering
