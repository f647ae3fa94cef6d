"""Weighted selection: the one routine behind line searches, medians and the width of a band."""

import math

from .linalg import Floats, largest_size
from .runtime.jit import inlined, kernel
from .runtime.lanes import WIDTH, first, load, repeat, store, total, where_at_most
from .scratch import Scratch

# Up to this many keys, comparing every pair beats narrowing the list down.
SHORT_LIST = 2 * WIDTH


@inlined
def _mass_up_to(keys: Floats, masses: Floats, count: int, bound: float) -> float:
    sums = repeat(0.0)
    for i in range(0, count, WIDTH):
        sums += first(where_at_most(load(keys, i), repeat(bound), load(masses, i)), count - i)
    return total(sums)


@inlined
def _select_among_few(keys: Floats, masses: Floats, count: int, need: float, fallback: float) -> float:
    front, back = load(keys, 0), load(keys, WIDTH)
    front_sums = back_sums = repeat(0.0)
    for i in range(count):
        front_sums += where_at_most(repeat(keys[i]), front, repeat(masses[i]))
        back_sums += where_at_most(repeat(keys[i]), back, repeat(masses[i]))
    store(masses, 0, front_sums)
    store(masses, WIDTH, back_sums)
    found, largest = fallback, -math.inf
    for i in range(count):
        found, largest = min(found, keys[i] if masses[i] >= need else math.inf), max(largest, keys[i])
    return found if found < math.inf else largest


@kernel
def select(keys: Floats, masses: Floats, count: int, need: float) -> float:
    """The smallest key at which the summed mass reaches `need`, or else the largest (Hoare's method).

    Overwrites the list. No branch depends on a single key, since none could be predicted.
    """
    found = math.inf
    while count > SHORT_LIST:
        a, b, c = keys[1], keys[count >> 1], keys[count - 2]
        bound = max(min(a, b), min(max(a, b), c))
        mass = _mass_up_to(keys, masses, count, bound)
        side = -1.0 if mass >= need else 1.0
        kept = 0
        for i in range(count):
            key = keys[i]
            keys[kept], masses[kept] = key, masses[i]
            kept += side * key > side * bound
        if kept == 0:
            return bound if side < 0.0 else found if found < math.inf else bound
        count, need, found = (kept, need, bound) if side < 0.0 else (kept, need - mass, found)
    return _select_among_few(keys, masses, count, need, found)


@kernel
def median(values: Floats, sign: float, floor: float, weight: Floats, n: int, scratch: Scratch) -> float:
    """The lower weighted median of `sign * values` among those above `floor`, or 0 if there is none."""
    keys, masses = scratch.keys, scratch.masses
    count = 0
    for i in range(n):
        keys[count], masses[count] = sign * values[i], weight[i]
        count += (sign * values[i] > floor) & (weight[i] > 0.0)
    # Just under half, so that rounding in the sums cannot pick the upper of two middle rows.
    half = (0.5 - 1e-11) * _mass_up_to(keys, masses, count, math.inf)
    return select(keys, masses, count, half) if count else 0.0


@kernel
def typical_size(values: Floats, floor: float, weight: Floats, n: int, scratch: Scratch) -> float:
    """A power of two near the median of the sizes above `floor`, or 0 if there is none."""
    sizes = scratch.scores
    for i in range(n):
        sizes[i] = abs(values[i])
    size = median(sizes, 1.0, floor, weight, n, scratch)
    # The second bound keeps the squares of scaled values finite.
    return power_of_two(max(size, largest_size(sizes, n) * 1e-100)) if size > 0.0 else 0.0


@inlined
def power_of_two(size: float) -> float:
    """A divisor near `size` that causes no rounding."""
    return math.ldexp(0.5, math.frexp(max(size, 1e-300))[1])
