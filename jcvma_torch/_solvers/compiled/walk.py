"""The walk from vertex to vertex, down the steepest edge each time.

With hundreds of columns, a pivot's cost is that of reading the edges from a distant cache. So their updates
wait until several can be made in one pass, and meanwhile the prices follow Goldfarb and Reid's recurrence.
"""

import math

from ..problem import FRESH_PIVOTS, SLOPE_TOLERANCE
from .linalg import WIDE, Floats, add_scaled, combine, copy, dot, project
from .pivoting import Rows, Vertex, choose_leaving_slot, exchange, express_row, follow_edge, price_edges
from .runtime.jit import inlined, kernel
from .runtime.lanes import WIDTH, load, repeat, store
from .scratch import DELAYED_UPDATES, Scratch

# The recurrence subtracts, so rounding could make a squared length negative. It keeps this share at least.
LEAST_SHRINKAGE = 1e-12


@kernel
def _walk_narrow(
    rows: Rows, n: int, vertex: Vertex, k: int, flat: float, limit: int, scratch: Scratch
) -> tuple[bool, int]:
    """For edges that fit the nearest cache: each pivot updates them, and prices them afresh."""
    duals, squared_lengths = scratch.short, scratch.other
    pivots = 0
    while not scratch.stop[0]:
        price_edges(vertex, k, duals, squared_lengths)
        slot = choose_leaving_slot(vertex, k, duals, squared_lengths, flat)
        if slot < 0:
            return True, pivots
        if pivots >= limit:
            break
        for j in range(k):
            scratch.direction[j] = vertex.inverse[j, slot]
        length = math.sqrt(squared_lengths[slot])
        entering = follow_edge(rows, n, vertex, k, slot, duals[slot], length, flat, scratch)
        if entering < 0:
            break
        express_row(vertex, k, rows.q, entering, scratch)
        exchange(vertex, k, slot, scratch)
        pivots += 1
    return False, pivots


@kernel
def _multiply_three(matrix: Floats, k: int, vectors: Floats, out: Floats) -> None:
    """`out = vectors @ matrix`, for three vectors and a square matrix that is read once."""
    for i in range(0, k, 2 * WIDTH):
        a = b = c = next_a = next_b = next_c = repeat(0.0)
        for j in range(k):
            entries, next_entries = load(matrix, (j, i)), load(matrix, (j, i + WIDTH))
            x, y, z = repeat(vectors[0, j]), repeat(vectors[1, j]), repeat(vectors[2, j])
            a, next_a = a + x * entries, next_a + x * next_entries
            b, next_b = b + y * entries, next_b + y * next_entries
            c, next_c = c + z * entries, next_c + z * next_entries
        store(out, (0, i), a)
        store(out, (1, i), b)
        store(out, (2, i), c)
        store(out, (0, i + WIDTH), next_a)
        store(out, (1, i + WIDTH), next_b)
        store(out, (2, i + WIDTH), next_c)


@inlined
def _subtract_combination(matrix: Floats, count: int, k: int, out: Floats, scratch: Scratch) -> None:
    """`out -= scratch.short @ matrix[:count]`."""
    combine(matrix, count, scratch.short, k, scratch.other)
    add_scaled(out, -1.0, scratch.other, k, out)


@inlined
def _make_updates(vertex: Vertex, k: int, waiting: int, scratch: Scratch) -> None:
    edges, shares = scratch.updates[0], scratch.updates[1]
    for j in range(k if waiting else 0):
        for update in range(waiting):
            scratch.short[update] = edges[update, j]
        _subtract_combination(shares, waiting, k, vertex.inverse[j], scratch)


@inlined
def _take_edge(vertex: Vertex, k: int, slot: int, waiting: int, scratch: Scratch) -> None:
    """Put the slot's present edge after those of the waiting updates."""
    edges, shares = scratch.updates[0], scratch.updates[1]
    for j in range(k):
        edges[waiting, j] = vertex.inverse[j, slot]
    for update in range(waiting):
        scratch.short[update] = shares[update, slot]
    _subtract_combination(edges, waiting, k, edges[waiting], scratch)


@inlined
def _note_update(
    q: Floats, entering: int, vertex: Vertex, k: int, slot: int, waiting: int, scratch: Scratch
) -> None:
    """Note what share of the slot's edge every edge loses as row `entering` takes the slot, and reprice."""
    edges, shares, vectors, products = (
        scratch.updates[0],
        scratch.updates[1],
        scratch.updates[2],
        scratch.updates[3],
    )
    for j in range(k):
        vectors[0, j], vectors[1, j], vectors[2, j] = q[j, entering], edges[waiting, j], vertex.gradient[j]
    _multiply_three(vertex.inverse, k, vectors, products)
    for each in range(3):
        project(edges, waiting, vectors[each], 0, k, scratch.short)
        _subtract_combination(shares, waiting, k, products[each], scratch)

    rates, overlaps, duals, squared_lengths = products[0], products[1], products[2], products[3]
    scale, own_dual, own_length = 1.0 / rates[slot], duals[slot], overlaps[slot]
    for other in range(k):
        share = shares[waiting, other] = rates[other] * scale
        duals[other] -= share * own_dual
        length = squared_lengths[other]
        squared_lengths[other] = max(
            length + share * (share * own_length - 2.0 * overlaps[other]), LEAST_SHRINKAGE * length
        )
    # The slot's own edge is only rescaled. To make it from nothing avoids a cancellation.
    for j in range(k):
        vertex.inverse[j, slot] = 0.0
    for update in range(waiting):
        shares[update, slot] = 0.0
    shares[waiting, slot], duals[slot], squared_lengths[slot] = (
        -scale,
        own_dual * scale,
        own_length * scale**2,
    )


@inlined
def _move_row(rows: Rows, vertex: Vertex, k: int, slot: int, place: int) -> None:
    """Swap the slot's row with the one at `place`, which is another slot's."""
    old = vertex.place[slot]
    for j in range(k):
        rows.q[j, old], rows.q[j, place] = rows.q[j, place], rows.q[j, old]
        vertex.place[j] = old if vertex.place[j] == place else vertex.place[j]
    rows.residual[old], rows.residual[place] = rows.residual[place], rows.residual[old]
    rows.origin[old], rows.origin[place] = rows.origin[place], rows.origin[old]
    vertex.place[slot] = place


@kernel
def _walk_wide(
    rows: Rows, n: int, vertex: Vertex, k: int, flat: float, limit: int, scratch: Scratch
) -> tuple[bool, int]:
    """The true edges are `vertex.inverse` less the waiting updates. Only fresh prices prove an optimum."""
    duals, squared_lengths = scratch.updates[3, 2], scratch.updates[3, 3]
    pivots = 0
    while not scratch.stop[0]:
        price_edges(vertex, k, duals, squared_lengths)
        waiting = 0
        while waiting < DELAYED_UPDATES:
            slot = choose_leaving_slot(vertex, k, duals, squared_lengths, flat)
            if slot < 0 and waiting == 0:
                return True, pivots
            if slot < 0 or pivots + waiting >= limit:
                break
            if vertex.weight[slot] > 0.0 and vertex.place[slot] >= n:
                _move_row(rows, vertex, k, slot, n)
                n += 1
            _take_edge(vertex, k, slot, waiting, scratch)
            copy(scratch.updates[0, waiting], k, scratch.direction)
            length = math.sqrt(dot(scratch.direction, scratch.direction, k))
            entering = follow_edge(rows, n, vertex, k, slot, duals[slot], length, flat, scratch)
            if entering < 0:
                break
            _note_update(rows.q, entering, vertex, k, slot, waiting, scratch)
            waiting += 1
        _make_updates(vertex, k, waiting, scratch)
        pivots += waiting
        if waiting == 0:
            break
    return False, pivots


@inlined
def walk(
    rows: Rows, n: int, resting: int, vertex: Vertex, k: int, mass: float, limit: int, scratch: Scratch
) -> tuple[bool, int]:
    """Walk down edges. Returns whether the vertex is optimal for these rows, and the number of pivots.

    The last `resting` rows are in slots, and may be reordered so that they cost nothing until they leave.
    `mass` is the sample's total weight, which sets the size of rounding in the gradient.
    """
    flat, limit = SLOPE_TOLERANCE * mass, min(limit, FRESH_PIVOTS * (k + 5))
    if k < WIDE:
        return _walk_narrow(rows, n, vertex, k, flat, limit, scratch)
    return _walk_wide(rows, n - resting, vertex, k, flat, limit, scratch)
