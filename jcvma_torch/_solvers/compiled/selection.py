"""Weighted selection: the one routine behind line searches, medians and the width of a band."""

import math
from typing import Any

from .linalg import Floats, Ints, largest_size, list_bits
from .runtime.jit import inlined, kernel
from .runtime.lanes import WIDTH, first, load, negative_bits, repeat, store, total, where_at_most
from .scratch import Scratch

# Up to this many keys, comparing every pair beats narrowing the list down.
SHORT_LIST = 2 * WIDTH
# Weighing the rows below a bound costs far less than listing them, so a median is first bracketed between
# these multiples of the mean, where that of positive sizes usually lies.
MEDIAN_GUESSES = (0.8, 0.95, 0.65, 1.1, 0.5)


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


@inlined
def _mass_and_sum(
    values: Floats, sign: float, low: float, high: float, weight: Floats, n: int
) -> tuple[float, float]:
    """The weight of the rows whose `sign * values` is in `(low, high]`, and their weighted sum."""
    masses = sums = repeat(0.0)
    for i in range(0, n, WIDTH):
        keys = first(repeat(sign) * load(values, i), n - i)
        inside = first(_where_between(low, keys, high, load(weight, i)), n - i)
        masses, sums = masses + inside, sums + inside * keys
    return total(masses), total(sums)


@inlined
def _where_between(low: float, keys: Any, high: float, lanes: Any) -> Any:
    return where_at_most(keys, repeat(high), lanes) - where_at_most(keys, repeat(low), lanes)


@kernel
def list_between(
    values: Floats, sign: float, low: float, high: float, weight: Floats, n: int, out: Ints
) -> int:
    """List the rows of positive weight whose `sign * values` is in `(low, high]`; return how many."""
    count = 0
    for block in range(0, n, 64):
        bits = 0
        for i in range(block, min(block + 64, n), WIDTH):
            inside = _where_between(low, repeat(sign) * load(values, i), high, load(weight, i))
            bits |= negative_bits(first(repeat(0.0) - inside, n - i)) << (i - block)
        count = list_bits(bits, block, count, out)
    return count


@kernel
def median(values: Floats, sign: float, floor: float, weight: Floats, n: int, scratch: Scratch) -> float:
    """The lower weighted median of `sign * values` among those above `floor`, or 0 if there is none."""
    mass, summed = _mass_and_sum(values, sign, floor, math.inf, weight, n)
    if mass == 0.0:
        return 0.0
    # Just under half, so that rounding in the sums cannot pick the upper of two middle rows.
    need, low, high = (0.5 - 1e-11) * mass, floor, math.inf
    for share in MEDIAN_GUESSES:
        bound = share * summed / mass
        if low < bound < high:
            below = _mass_and_sum(values, sign, low, bound, weight, n)[0]
            need, low, high = (need, low, bound) if below >= need else (need - below, bound, high)
    count = list_between(values, sign, low, high, weight, n, scratch.rows)
    for position in range(count):
        i = scratch.rows[position]
        scratch.keys[position], scratch.masses[position] = sign * values[i], weight[i]
    return select(scratch.keys, scratch.masses, count, need)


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
