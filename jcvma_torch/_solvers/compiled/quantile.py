"""Exact quantile regression from any start: pivots on a band of rows, then a check on all of them.

Rows far from the fit keep their side while it moves, so they enter only through the gradient
(Portnoy and Koenker, 1997). No answer is accepted until every row has been found on its assumed side.
"""

import math
from typing import NamedTuple

import numpy as np

from ..problem import FRESH_PIVOTS, NUDGE, TILT
from .band import choose_band, estimate_mobility
from .linalg import (
    ROW_BLOCK,
    Floats,
    add_scaled,
    clear,
    combine,
    combine_from,
    dot,
    find_crossings,
    padded_zeros,
    project,
    project_from,
    set_diagonal,
)
from .pivoting import (
    FREE,
    Rows,
    Vertex,
    exchange,
    express_row,
    price_edges,
    search_line,
)
from .runtime.jit import inlined, kernel
from .scratch import Sample, Scratch
from .walk import walk

# In an orthonormal design, the rows that change side number about the gradient's length, whatever the
# residuals' density. A band holds this many times as many, and some more for each coefficient.
BAND_PER_GRADIENT = 5.0
BAND_PER_COEFFICIENT = 3
# On fewer rows than this, one solve does not repay the cost of choosing a band.
BANDED_ROWS = 300
# Nor does a band of more than this share of the rows.
BANDED_SHARE = 0.6
# Pivots on a band of n / k rows cost about one gradient step, and this many rows for each coefficient are
# about as few as such steps can reach.
NARROW_BAND = 30.0
MAX_GRADIENT_STEPS = 8
# A stored row that is this close to the span of the others is not put back into a basis.
DEPENDENT_ROW = 1e-9


class Simplex(NamedTuple):
    everything: Rows
    band: Rows


def new_band(n: int, k: int) -> Rows:
    residual, pull = padded_zeros(2, n)
    return Rows(padded_zeros(k, n), residual, pull, np.zeros(n, np.int64))


def new_simplex(sample: Sample, n: int, k: int) -> Simplex:
    residual, pull = padded_zeros(2, n)
    return Simplex(Rows(sample.q, residual, pull, np.arange(n)), new_band(n, k))


@inlined
def tilted(tau: float, tilt: float) -> float:
    return tau - min(TILT, 1e-3 * tau) * (0.5 + 0.5 * tilt)


@inlined
def break_ties(sample: Sample, i: int, tau: float, nudge: float, tilt: float) -> None:
    sample.nudged[i] = sample.y[i] + NUDGE * (2.0 * nudge - 1.0) * (1.0 + abs(sample.y[i]))
    sample.level[i] = tilted(tau, tilt)


@inlined
def rounding(coef: Floats, k: int) -> float:
    """The size of a residual whose sign means nothing."""
    return 2.0 * NUDGE + 4e-15 * math.sqrt(k * dot(coef, coef, k))


@kernel
def fit_at_slots(q: Floats, vertex: Vertex, k: int, fitted: Floats) -> None:
    """Compute the fit at the slots' rows alone."""
    for slot in range(k):
        i, value = max(vertex.row[slot], 0), 0.0
        for j in range(k):
            value += q[j, i] * vertex.coef[j]
        fitted[i] = value


@kernel
def _interpolate(y: Floats, fitted: Floats, vertex: Vertex, k: int, out: Floats, scratch: Scratch) -> None:
    """Put in `out` the fit through `y` at the vertex's rows, by one step of iterative refinement."""
    for slot in range(k):
        i = vertex.row[slot]
        scratch.short[slot] = y[i] - fitted[i] if i != FREE else 0.0
    project(vertex.inverse, k, scratch.short, 0, k, scratch.other)
    for j in range(k):
        out[j] = vertex.coef[j] + scratch.other[j]


@kernel
def remove_drift(sample: Sample, vertex: Vertex, k: int, scratch: Scratch) -> None:
    """Put the vertex back on its rows, whose fitted values are in `scratch.change`."""
    _interpolate(sample.nudged, scratch.change, vertex, k, vertex.coef, scratch)


@kernel
def finish(sample: Sample, vertex: Vertex, k: int, noise: float, out: Floats, scratch: Scratch) -> bool:
    """Put the fit for the true responses in `out`; false if the vertex has drifted off its rows.

    Their fitted values are in `scratch.change`.
    """
    _interpolate(sample.y, scratch.change, vertex, k, out, scratch)
    for slot in range(k):
        i = vertex.row[slot]
        if i == FREE or not abs(sample.nudged[i] - scratch.change[i]) <= noise:
            return False
    return True


@kernel
def _restore_basis(sample: Sample, vertex: Vertex, k: int, scratch: Scratch) -> None:
    """Build the edges afresh from the vertex's rows, by Gauss-Jordan elimination with pivoting."""
    stored = scratch.rows
    for slot in range(k):
        stored[slot], vertex.row[slot], vertex.weight[slot] = vertex.row[slot], FREE, 0.0
    set_diagonal(vertex.inverse, k, 1.0)
    vertex.age[0] = 0
    for position in range(k):
        i = stored[position]
        if i == FREE or sample.weight[i] == 0.0:
            continue
        express_row(vertex, k, sample.q, i, scratch)
        chosen, largest = -1, DEPENDENT_ROW
        for slot in range(k):
            if vertex.row[slot] == FREE and abs(scratch.other[slot]) > largest:
                chosen, largest = slot, abs(scratch.other[slot])
        if chosen >= 0:
            exchange(vertex, k, chosen, scratch)
            vertex.row[chosen], vertex.place[chosen], vertex.weight[chosen] = i, i, sample.weight[i]
    fit_at_slots(sample.q, vertex, k, scratch.change)
    remove_drift(sample, vertex, k, scratch)


@kernel
def _extend_vertex(q: Floats, vertex: Vertex, known: int, k: int, scratch: Scratch) -> None:
    """Give a vertex of `known` columns a free slot for each further column, without building it afresh."""
    for j in range(k):
        for slot in range(0 if j >= known else known, k):
            vertex.inverse[j, slot] = 0.0
    for new in range(known, k):
        for slot in range(known):
            scratch.short[slot] = q[new, vertex.row[slot]] if vertex.row[slot] != FREE else 0.0
        project(vertex.inverse, known, scratch.short, 0, known, scratch.other)
        for j in range(known):
            vertex.inverse[j, new] = -scratch.other[j]
        vertex.inverse[new, new], vertex.weight[new] = 1.0, 0.0


@inlined
def _band_for_free_slots(vertex: Vertex, k: int, scratch: Scratch) -> float:
    """The band size for a vertex that is optimal but for its free slots: only their slopes move the fit."""
    price_edges(vertex, k, scratch.short, scratch.other)
    squares = 0.0
    for slot in range(k):
        squares += scratch.short[slot] ** 2 * (vertex.row[slot] == FREE)
    return BAND_PER_GRADIENT * math.sqrt(squares) + (BAND_PER_COEFFICIENT - 1) * k + 32


@kernel
def row_scores(weight: Floats, level: Floats, pull: Floats, n: int, out: Floats) -> None:
    """Each row's part in the gradient."""
    for i in range(n):
        out[i] = weight[i] * level[i] + min(pull[i], 0.0)


@kernel
def _assign_sides(
    sample: Sample, n: int, rows: Rows, vertex: Vertex, k: int, noise: float, scratch: Scratch
) -> float:
    """Compute residuals, sides and gradient afresh, and return the band size that the gradient asks for.

    A row within `noise` of the fit keeps the side it had.
    """
    clear(vertex.gradient, 0, k)
    for low in range(0, n, ROW_BLOCK):  # both products read a block while it is in the cache
        size = min(ROW_BLOCK, n - low)
        combine_from(sample.q, k, vertex.coef, low, size, scratch.change)
        y, weight, level = sample.nudged[low:], sample.weight[low:], sample.level[low:]
        residual, pull = rows.residual[low:], rows.pull[low:]
        add_scaled(y, -1.0, scratch.change, size, residual)
        for i in range(size):
            pull[i] = weight[i] if residual[i] + math.copysign(noise, pull[i]) >= 0.0 else -weight[i]
        for slot in range(k):
            if low <= vertex.row[slot] < low + size:
                rows.pull[vertex.row[slot]] = 0.0
        row_scores(weight, level, pull, size, scratch.scores)
        project_from(sample.q, k, scratch.scores, low, size, scratch.short)
        add_scaled(vertex.gradient, 1.0, scratch.short, k, vertex.gradient)
    return BAND_PER_GRADIENT * math.sqrt(dot(vertex.gradient, vertex.gradient, k))


@kernel
def _approach(
    sample: Sample, n: int, rows: Rows, vertex: Vertex, k: int, wanted: float, scratch: Scratch
) -> float:
    """Step down the gradient until a narrow band will do, and return its size.

    In an orthonormal design on many rows these are nearly Newton steps. They leave every slot free.
    """
    for _ in range(MAX_GRADIENT_STEPS):
        if wanted < max(n / k, NARROW_BAND * k) or scratch.stop[0]:
            break
        length = wanted / BAND_PER_GRADIENT
        combine(sample.q, k, vertex.gradient, n, scratch.change)
        step, count = search_line(rows, n, length * length, length, vertex.spacing, scratch)
        if count == 0:
            break
        add_scaled(vertex.coef, step, vertex.gradient, k, vertex.coef)
        for slot in range(k):
            vertex.row[slot] = FREE
        _restore_basis(sample, vertex, k, scratch)
        previous, wanted = wanted, _assign_sides(sample, n, rows, vertex, k, 0.0, scratch)
        if wanted > 0.8 * previous:
            break
    return wanted


@kernel
def on_their_sides(sample: Sample, n: int, pull: Floats, noise: float, scratch: Scratch) -> bool:
    """Whether each row with weight is on the side given by `pull` of the fit in `scratch.change`."""
    for position in range(find_crossings(pull, sample.nudged, 1.0, scratch.change, n, scratch.rows)):
        i = scratch.rows[position]
        if sample.weight[i] > 0.0 and abs(sample.nudged[i] - scratch.change[i]) > noise:
            return False
    return True


@kernel
def solve_quantile(
    sample: Sample,
    n: int,
    vertex: Vertex,
    known: int,
    k: int,
    orthonormal: bool,
    limit: int,
    simplex: Simplex,
    out: Floats,
    scratch: Scratch,
) -> bool:
    """Go from `vertex.coef` and `vertex.row` to the optimum, put it in `out`, and say if it is proven.

    If the vertex has just been solved on the first `known` columns of this sample, its edges are kept.
    """
    everything, band = simplex.everything, simplex.band
    noise, size = 0.0, float(n)
    attempt, kept = 0, known > 0
    if kept:
        _extend_vertex(sample.q, vertex, known, k, scratch)
    while True:
        kept &= vertex.age[0] < FRESH_PIVOTS * k
        if kept:
            for slot in range(k):
                vertex.place[slot] = vertex.row[slot]
        else:
            _restore_basis(sample, vertex, k, scratch)
        wanted = _assign_sides(sample, n, everything, vertex, k, noise, scratch)
        if attempt == 0 and orthonormal and n >= BANDED_ROWS:
            wanted = _approach(sample, n, everything, vertex, k, wanted, scratch)
            size = wanted + BAND_PER_COEFFICIENT * k + 32
            if kept and known < k:
                size = min(size, _band_for_free_slots(vertex, k, scratch))
        banded = size < BANDED_SHARE * n
        count, resting = n, 0
        if banded:
            estimate_mobility(sample, n, known, k, scratch.change)
            count = choose_band(sample.q, scratch.change, n, everything, vertex, k, size, band, scratch)[0]
            for slot in range(k):
                resting += vertex.row[slot] != FREE
        optimal, pivots = walk(band if banded else everything, count, resting, vertex, k, n, limit, scratch)
        if banded:
            for position in range(count):
                everything.pull[band.origin[position]] = band.pull[position]

        # An ill-conditioned basis can fail a tight check for ever, so each attempt allows more rounding.
        noise = rounding(vertex.coef, k) * (1 << min(attempt, 10))
        combine(sample.q, k, vertex.coef, n, scratch.change)
        steady = finish(sample, vertex, k, noise, out, scratch)
        if steady:  # the next walk may keep this vertex, so its drift must not pile up
            remove_drift(sample, vertex, k, scratch)
        vertex.age[0] += pivots
        if optimal and steady and on_their_sides(sample, n, everything.pull, noise, scratch):
            add_scaled(sample.nudged, -1.0, scratch.change, n, everything.residual)
            return True
        kept = steady and banded  # then only the band was too narrow, and rounding is not to blame
        limit -= pivots + 10
        if limit <= 0 or scratch.stop[0]:
            return False
        attempt, size = attempt + 1, 2.0 * size
