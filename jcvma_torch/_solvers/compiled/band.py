"""The band: the rows that are likeliest to change side, copied next to each other."""

import math

import numpy as np

from .linalg import Floats, Ints, clear, list_bits
from .pivoting import ENDLESS, FREE, Rows, Vertex
from .runtime.jit import inlined, kernel
from .runtime.lanes import WIDTH, first, load, negative_bits, repeat, where_at_most
from .scratch import Sample, Scratch
from .selection import select

# The edge of a band is estimated from a thinned sample that has about this many rows inside it.
BAND_PROBES = 24


@kernel
def estimate_mobility(sample: Sample, n: int, known: int, k: int, out: Floats) -> None:
    """The square of how far the fit may move at each row, up to a common factor. It is only a guess.

    The fit moves most on the rows of a rare category, which have few neighbours to stop it, and on those
    that the columns after the first `known` touch.
    """
    for i in range(n):
        leverage = sample.leverage[i] * (1.0 / k)
        out[i] = leverage * (1.0 + leverage)
    for j in range(known, k if known else 0):
        for i in range(n):
            out[i] += sample.q[j, i] ** 2


@inlined
def _list_within(rows: Rows, mobility: Floats, squared_radius: float, n: int, out: Ints) -> int:
    """List the rows with weight and without a slot that are within the radius; return how many."""
    count = 0
    for block in range(0, n, 64):
        bits = 0
        for i in range(block, min(block + 64, n), WIDTH):
            residual, pull = load(rows.residual, i), load(rows.pull, i)
            beyond = residual * residual - repeat(squared_radius) * load(mobility, i)
            idle = where_at_most(pull, repeat(0.0), where_at_most(repeat(0.0), pull, beyond))
            bits |= (negative_bits(first(beyond, n - i)) & ~negative_bits(idle)) << (i - block)
        count = list_bits(bits, block, count, out)
    return count


@kernel
def choose_band(
    q: Floats,
    mobility: Floats,
    n: int,
    rows: Rows,
    vertex: Vertex,
    k: int,
    size: float,
    band: Rows,
    scratch: Scratch,
) -> tuple[int, float]:
    """Copy the slots' rows, and about `size` rows nearest the fit for their `mobility`, into `band`.

    Returns their number and the band's radius. If the mobility is the leverage, that is how far the
    coefficients can move before any other row changes side.
    """
    keys = scratch.keys
    squared_radius = ENDLESS
    if size < 0.7 * n:
        stride, probes = max(1, int(size) // BAND_PROBES), 0
        for i in range(0, n, stride):
            keys[probes], scratch.masses[probes] = rows.residual[i] ** 2 / (mobility[i] + 1e-300), 1.0
            probes += 1
        squared_radius = min(select(keys, scratch.masses, probes, size / stride), ENDLESS)
    count = _list_within(rows, mobility, squared_radius, n, band.origin)
    for slot in range(k):
        if vertex.row[slot] != FREE:
            band.origin[count], vertex.place[slot] = vertex.row[slot], count
            count += 1
    gather(rows.residual, band, count, band.residual)
    gather(rows.pull, band, count, band.pull)
    for j in range(k):
        gather(q[j], band, count, band.q[j])
    return count, math.sqrt(squared_radius)


@inlined
def gather(source: Floats, band: Rows, count: int, out: Floats) -> None:
    for position in range(count):
        out[position] = source[np.uint64(band.origin[position])]
    clear(out, count, count + 1)
