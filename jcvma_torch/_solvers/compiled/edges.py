"""The directions in which a fit may move while it holds some rows, and how they change with those rows.

As in the simplex method, each coefficient has a slot, and each slot an edge. A slot is of one of three kinds:

    a row     The fit interpolates it. The edge raises the fit by 1 there, and moves no other held row.
    PINNED    It holds the fit in place for no reason, as at the start, so it is released at no cost.
    CURVED    The penalty alone stops the fit along this edge.

The curved edges are orthonormal under the penalty's Hessian, so a Newton step among them needs no solve.
"""

import math
from typing import NamedTuple

import numpy as np

from .linalg import Floats, Ints, add_scaled, combine, dot, padded_zeros, project, set_diagonal
from .quantile import DEPENDENT_ROW
from .runtime.jit import inlined, kernel
from .runtime.lanes import WIDTH, load, repeat, store
from .scratch import Sample, Scratch

PINNED = -1
CURVED = -2


class Slots(NamedTuple):
    edges: Floats  # (slot, coefficient)
    row: Ints  # each slot's row, or PINNED or CURVED
    rates: Floats  # how fast each edge raises the fit at the row last given to `_find_rates`


def new_slots(k: int) -> Slots:
    return Slots(padded_zeros(k, k), np.zeros(k, np.int64), padded_zeros(k))


@inlined
def rescale(vector: Floats, factor: float, k: int) -> None:
    for j in range(0, k, WIDTH):
        store(vector, j, repeat(factor) * load(vector, j))


@inlined
def _find_rates(slots: Slots, k: int, q: Floats, i: int, scratch: Scratch) -> None:
    for j in range(k):
        scratch.short[j] = q[j, i]
    project(slots.edges, k, scratch.short, 0, k, slots.rates)


@inlined
def _give_slot(slots: Slots, k: int, slot: int, i: int) -> None:
    """Give `slot` to row `i`, whose rates are known, and keep every other edge from moving that row."""
    edges = slots.edges
    rescale(edges[slot], 1.0 / slots.rates[slot], k)
    for other in range(k):
        if other != slot and slots.rates[other] != 0.0:
            add_scaled(edges[other], -slots.rates[other], edges[slot], k, edges[other])
    slots.row[slot] = i


@inlined
def _mix(slots: Slots, k: int, gaining: int, losing: int) -> None:
    """Rotate two edges (Givens) so that only the first moves the row whose rates are known."""
    edges, rates = slots.edges, slots.rates
    size = math.hypot(rates[gaining], rates[losing])
    cosine = repeat(rates[gaining] / size)
    sine = repeat(rates[losing] / size)
    for j in range(0, k, WIDTH):
        one = load(edges, (gaining, j))
        other = load(edges, (losing, j))
        store(edges, (gaining, j), cosine * one + sine * other)
        store(edges, (losing, j), cosine * other - sine * one)
    rates[gaining] = size
    rates[losing] = 0.0


@kernel
def hold_row(
    slots: Slots, k: int, q: Floats, i: int, released: int, curvature: float, scratch: Scratch
) -> None:
    """Hold row `i`, which the fit has reached along curved edges, or along that of a `released` slot.

    That edge is conjugate to the curved ones, and the penalty has this `curvature` along it.
    """
    _find_rates(slots, k, q, i, scratch)
    curved = -1
    for slot in range(k):
        if slots.row[slot] == CURVED and slots.rates[slot] != 0.0:
            if curved < 0:
                curved = slot
            else:
                _mix(slots, k, curved, slot)
    if released < 0:
        if curved >= 0:
            _give_slot(slots, k, curved, i)
    elif curved < 0:
        _give_slot(slots, k, released, i)
    else:
        ratio = slots.rates[curved] / slots.rates[released]
        _give_slot(slots, k, released, i)
        rescale(slots.edges[curved], 1.0 / math.sqrt(1.0 + ratio * ratio * curvature), k)


@kernel
def make_conjugate(slots: Slots, k: int, slot: int, penalty: Floats, scratch: Scratch) -> None:
    """Add curved edges to the slot's, so that the fit stays at their minimum while it follows that edge."""
    edge = slots.edges[slot]
    is_bent = False
    for other in range(k):
        if slots.row[other] == CURVED:
            if not is_bent:
                combine(penalty, k, edge, k, scratch.other)
                is_bent = True
            add_scaled(edge, -dot(slots.edges[other], scratch.other, k), slots.edges[other], k, edge)


@kernel
def rebuild_edges(slots: Slots, k: int, sample: Sample, listed: int, scratch: Scratch) -> None:
    """Build the edges afresh for the rows among the first `listed` of `slots.row`, by Gauss and Jordan."""
    count = 0
    for slot in range(listed):
        if slots.row[slot] >= 0 and sample.weight[slots.row[slot]] > 0.0:
            scratch.rows[count] = slots.row[slot]
            count += 1
    set_diagonal(slots.edges, k, 1.0)
    slots.row[:k] = PINNED
    for position in range(count):
        i = scratch.rows[position]
        _find_rates(slots, k, sample.q, i, scratch)
        chosen = -1
        largest = DEPENDENT_ROW
        for slot in range(k):
            if slots.row[slot] == PINNED and abs(slots.rates[slot]) > largest:
                chosen = slot
                largest = abs(slots.rates[slot])
        if chosen >= 0:
            _give_slot(slots, k, chosen, i)


@kernel
def add_edges(slots: Slots, known: int, k: int, q: Floats, scratch: Scratch) -> None:
    """Give the edges for `known` columns a pinned slot for each further column."""
    for slot in range(known):
        slots.edges[slot, known:k] = 0.0
    for new in range(known, k):
        for slot in range(known):
            scratch.short[slot] = -q[new, slots.row[slot]] if slots.row[slot] >= 0 else 0.0
        combine(slots.edges, known, scratch.short, k, slots.edges[new])
        slots.edges[new, new] = 1.0
        slots.row[new] = PINNED
