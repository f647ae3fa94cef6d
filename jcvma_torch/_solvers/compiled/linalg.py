"""Dense linear algebra on the leading part of padded arrays.

A matrix holds one vector in each of its rows. A function that writes a vector of some `length` may
write up to the next multiple of `WIDTH`.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .runtime.jit import expanded, inlined, kernel
from .runtime.lanes import WIDTH, first, load, lowest_bit, negative_bits, repeat, store, total

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]

# Rows to take at a time when each is read more than once, so that they stay in the cache.
ROW_BLOCK = 512
# From this many columns, a square matrix no longer fits the nearest cache.
WIDE = 64
# A Cholesky pivot below this share of its diagonal entry is rounding, and is raised to it.
PIVOT_FLOOR = 1e-13


def padded_zeros(*shape: int) -> Floats:
    """Zeros with room for lanes past the end, aligned, whose rows do not compete for cache sets."""
    lines = (shape[-1] + 2 * WIDTH - 1) // WIDTH | 1
    size = math.prod(shape[:-1]) * lines * WIDTH
    memory = np.zeros(size + WIDTH)
    start = -memory.ctypes.data // 8 % WIDTH
    return memory[start : start + size].reshape(*shape[:-1], lines * WIDTH)


@expanded
def of_item(array: NDArray[Any], item: int) -> NDArray[Any]:
    """One problem's part of an array that has a part for each, or a single one for all."""
    return array[min(item, len(array) - 1)]


@inlined
def clear(vector: Floats, start: int, stop: int) -> None:
    for i in range(start, stop, WIDTH):
        store(vector, i, repeat(0.0))


@inlined
def copy(source: Floats, length: int, out: Floats) -> None:
    for i in range(0, length, WIDTH):
        store(out, i, load(source, i))


@inlined
def copy_exactly(source: Floats, length: int, out: Floats) -> None:
    """`copy`, into an array that has no padding."""
    whole = length & -WIDTH
    copy(source, whole, out)
    for i in range(whole, length):
        out[i] = source[i]


@inlined
def multiply(left: Floats, right: Floats, start: int, stop: int, out: Floats) -> None:
    for i in range(start, stop, WIDTH):
        store(out, i, load(left, i) * load(right, i))


@inlined
def add_scaled(base: Floats, factor: float, vector: Floats, length: int, out: Floats) -> None:
    """`out = base + factor * vector`."""
    for i in range(0, length, WIDTH):
        store(out, i, load(base, i) + repeat(factor) * load(vector, i))


@inlined
def dot(left: Floats, right: Floats, length: int) -> float:
    sums = repeat(0.0)
    whole = length & -WIDTH
    for i in range(0, whole, WIDTH):
        sums += load(left, i) * load(right, i)
    return total(sums + first(load(left, whole) * load(right, whole), length - whole))


@inlined
def add_up(vector: Floats, length: int) -> float:
    sums = repeat(0.0)
    for i in range(0, length, WIDTH):
        sums += first(load(vector, i), length - i)
    return total(sums)


@kernel
def largest_size(vector: Floats, length: int) -> float:
    """The largest absolute value, in four independent runs."""
    a = b = c = d = 0.0
    for i in range(0, length - 3, 4):
        a, b = max(a, abs(vector[i])), max(b, abs(vector[i + 1]))
        c, d = max(c, abs(vector[i + 2])), max(d, abs(vector[i + 3]))
    for i in range(length & -4, length):
        a = max(a, abs(vector[i]))
    return max(a, b, c, d)


@kernel
def combine(matrix: Floats, count: int, coef: Floats, length: int, out: Floats) -> None:
    """`out = coef @ matrix[:count]`."""
    combine_from(matrix, count, coef, 0, length, out)


@inlined
def combine_from(matrix: Floats, count: int, coef: Floats, start: int, length: int, out: Floats) -> None:
    """`out = coef @ matrix[:count, start:]`."""
    i = 0
    while i + 3 * WIDTH < length:
        a = b = c = d = repeat(0.0)
        for j in range(count):
            factor = repeat(coef[j])
            a += factor * load(matrix, (j, start + i))
            b += factor * load(matrix, (j, start + i + WIDTH))
            c += factor * load(matrix, (j, start + i + 2 * WIDTH))
            d += factor * load(matrix, (j, start + i + 3 * WIDTH))
        store(out, i, a)
        store(out, i + WIDTH, b)
        store(out, i + 2 * WIDTH, c)
        store(out, i + 3 * WIDTH, d)
        i += 4 * WIDTH
    if i + WIDTH < length:
        a = b = repeat(0.0)
        for j in range(count):
            factor = repeat(coef[j])
            a += factor * load(matrix, (j, start + i))
            b += factor * load(matrix, (j, start + i + WIDTH))
        store(out, i, a)
        store(out, i + WIDTH, b)
        i += 2 * WIDTH
    if i < length:
        a = repeat(0.0)
        for j in range(count):
            a += repeat(coef[j]) * load(matrix, (j, start + i))
        store(out, i, a)


@inlined
def project(matrix: Floats, count: int, vector: Floats, start: int, stop: int, out: Floats) -> None:
    """`out = matrix[:count, start:stop] @ vector[start:stop]`."""
    project_from(matrix, count, vector[start:], start, stop - start, out)


@kernel
def project_from(matrix: Floats, count: int, vector: Floats, start: int, length: int, out: Floats) -> None:
    """`out = matrix[:count, start:] @ vector[:length]`, four rows of the matrix at a time."""
    whole = length & -WIDTH
    tail, end = first(load(vector, whole), length - whole), start + whole
    for j in range(0, count, 4):
        j1, j2, j3 = min(j + 1, count - 1), min(j + 2, count - 1), min(j + 3, count - 1)
        a, b = tail * load(matrix, (j, end)), tail * load(matrix, (j1, end))
        c, d = tail * load(matrix, (j2, end)), tail * load(matrix, (j3, end))
        for i in range(start, end, WIDTH):
            values = load(vector, i - start)
            a += values * load(matrix, (j, i))
            b += values * load(matrix, (j1, i))
            c += values * load(matrix, (j2, i))
            d += values * load(matrix, (j3, i))
        out[j], out[j1], out[j2], out[j3] = total(a), total(b), total(c), total(d)


@kernel
def add_outer(matrix: Floats, count: int, factor: float, left: Floats, right: Floats) -> None:
    """`matrix += factor * outer(left, right)`, for a square matrix."""
    if count >= WIDE:  # then it is faster in the order of memory
        for j in range(count):
            add_scaled(matrix[j], factor * left[j], right, count, matrix[j])
        return
    for i in range(0, count, WIDTH):
        scaled = repeat(factor) * load(right, i)
        for j in range(count):
            store(matrix, (j, i), load(matrix, (j, i)) + repeat(left[j]) * scaled)


@kernel
def copy_square(source: Floats, count: int, out: Floats) -> None:
    for j in range(count):
        for i in range(0, count, WIDTH):
            store(out, (j, i), load(source, (j, i)))


@kernel
def set_diagonal(matrix: Floats, count: int, value: float) -> None:
    """`matrix = value * identity`."""
    for j in range(count):
        clear(matrix[j], 0, count)
        matrix[j, j] = value


@kernel
def add_gram(
    gram: Floats,
    q: Floats,
    count: int,
    sign: float,
    weight: Floats,
    start: int,
    stop: int,
    long: Floats,
    short: Floats,
) -> None:
    """Add `sign * (q * weight) @ q.T`, over the entries from `start` to `stop`, to the lower triangle."""
    for low in range(start, stop, ROW_BLOCK):
        high = min(low + ROW_BLOCK, stop)
        for j in range(count):
            multiply(q[j, low:], weight[low:], 0, high - low, long)
            project_from(q, j + 1, long, low, high - low, short)
            for i in range(0, j + 1, WIDTH):
                store(gram, (j, i), load(gram, (j, i)) + repeat(sign) * first(load(short, i), j + 1 - i))


@kernel
def extend_factor(factor: Floats, j: int, gram_row: Floats, short: Floats) -> float:
    """Add row `j` to the inverse of a Gram matrix's Cholesky factor, and return the squared pivot."""
    project(factor, j, gram_row, 0, j, short)
    pivot = gram_row[j] - dot(short, short, j)
    scale = 1.0 / math.sqrt(max(pivot, PIVOT_FLOOR * gram_row[j], 1e-300))
    row = factor[j]
    combine(factor, j, short, j, row)
    for i in range(0, j + 1, WIDTH):
        store(row, i, first(repeat(-scale) * load(row, i), j - i))
    row[j] = scale
    return pivot


@kernel
def factorise(gram: Floats, count: int, factor: Floats, short: Floats) -> None:
    for j in range(count):
        extend_factor(factor, j, gram[j], short)


@kernel
def solve_factored(factor: Floats, count: int, vector: Floats, short: Floats, out: Floats) -> None:
    """`out = inverse(gram) @ vector`."""
    project(factor, count, vector, 0, count, short)
    combine(factor, count, short, count, out)


@inlined
def list_bits(bits: int, block: int, count: int, out: Ints) -> int:
    """Add the rows from `block` on whose bits are set to a list of `count` rows, and return its length."""
    while bits:
        out[count] = block + lowest_bit(bits)
        count += 1
        bits &= bits - 1
    return count


@kernel
def find_crossings(side: Floats, residual: Floats, step: float, change: Floats, n: int, out: Ints) -> int:
    """List the rows where `residual - step * change` has the opposite sign to `side`; return how many."""
    count = 0
    for block in range(0, n, 64):
        bits = 0
        for i in range(block, min(block + 64, n), WIDTH):
            moved = load(residual, i) - repeat(step) * load(change, i)
            bits |= negative_bits(load(side, i) * moved) << (i - block)
        if n - block < 64:
            bits &= (1 << (n - block)) - 1
        count = list_bits(bits, block, count, out)
    return count
