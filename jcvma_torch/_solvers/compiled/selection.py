"""Weighted selection: the one routine behind line searches, medians and the width of a band."""

import math

from .jit import inlined, kernel
from .linalg import Floats, Ints
from .scratch import Scratch

# Up to this many entries, taking the smallest again and again beats partitioning.
SHORT_LIST = 12


@inlined
def _swap(keys: Floats, masses: Floats, rows: Ints, i: int, j: int) -> None:
    keys[i], keys[j] = keys[j], keys[i]
    masses[i], masses[j] = masses[j], masses[i]
    rows[i], rows[j] = rows[j], rows[i]


@inlined
def _partition(
    keys: Floats, masses: Floats, rows: Ints, low: int, high: int, bound: float
) -> tuple[int, float]:
    """Move the keys below `bound` to the front, without a branch; return their end and their mass."""
    end, mass = low, 0.0
    for i in range(low, high):
        below = keys[i] < bound
        mass += masses[i] * below
        _swap(keys, masses, rows, i, end)
        end += below
    return end, mass


@kernel
def select(keys: Floats, masses: Floats, rows: Ints, count: int, need: float) -> int:
    """Find the smallest key at which the summed mass reaches `need`, or else the largest (Hoare's method).

    Reorders the list, with the smaller keys first, and returns the position of that key.
    """
    low, high = 0, count
    while high - low > SHORT_LIST:
        a, b, c = keys[low + 1], keys[(low + high) >> 1], keys[high - 2]
        bound = max(min(a, b), min(max(a, b), c))
        end, mass = _partition(keys, masses, rows, low, high, bound)
        if end == low:
            end, mass = _partition(keys, masses, rows, low, high, bound + abs(bound) * 3e-16 + 1e-300)
            if end == low or end == high or mass >= need:
                break  # the answer is among the keys tied for smallest
        if mass >= need:
            high = end
        else:
            low, need = end, need - mass
    tied = high - low > SHORT_LIST
    for position in range(low, high - 1):
        if not tied:
            smallest, key = position, keys[position]
            for i in range(position + 1, high):
                smallest = i if keys[i] < key else smallest
                key = min(key, keys[i])
            _swap(keys, masses, rows, position, smallest)
        need -= masses[position]
        if need <= 0.0:
            return position
    return high - 1


@kernel
def median_row(values: Floats, sign: float, floor: float, weight: Floats, n: int, scratch: Scratch) -> int:
    """The row of the lower weighted median of `sign * values` among those above `floor`, or -1."""
    keys, masses, rows = scratch.keys, scratch.masses, scratch.rows
    count, mass = 0, 0.0
    for i in range(n):
        keys[count], masses[count], rows[count] = sign * values[i], weight[i], i
        wanted = (sign * values[i] > floor) & (weight[i] > 0.0)
        count += wanted
        mass += weight[i] * wanted
    if count == 0:
        return -1
    # Just under half, so that rounding in the sums cannot pick the upper of two middle rows.
    return rows[select(keys, masses, rows, count, mass * (0.5 - 1e-11))]


@kernel
def typical_size(values: Floats, floor: float, weight: Floats, n: int, scratch: Scratch) -> float:
    """A power of two near the median of the sizes above `floor`, or 0 if there is none."""
    sizes, peak = scratch.scores, 0.0
    for i in range(n):
        sizes[i] = abs(values[i])
        peak = max(peak, sizes[i])
    row = median_row(sizes, 1.0, floor, weight, n, scratch)
    # The second bound keeps the squares of scaled values finite.
    return 0.0 if row < 0 else power_of_two(max(sizes[row], peak * 1e-100))


@inlined
def power_of_two(size: float) -> float:
    """A divisor near `size` that causes no rounding."""
    return math.ldexp(0.5, math.frexp(max(size, 1e-300))[1])
