"""The design in the solvers' units: rows sorted by fold, columns made orthonormal one at a time.

Columns have weighted mean square 1, so the intercept's column is exactly 1. A ridge penalty counts towards
that square, so that the rows and the penalty are orthonormal together.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._core.whitening import RANK_ROUNDINGS, RANK_TOLERANCE
from .linalg import (
    ROW_BLOCK,
    Floats,
    Ints,
    add_scaled,
    add_up,
    clear,
    combine_from,
    dot,
    extend_factor,
    largest_size,
    multiply,
    padded_zeros,
    project,
    solve_factored,
)
from .runtime.jit import inlined, kernel
from .runtime.lanes import WIDTH
from .scratch import Sample, Scratch
from .selection import median, power_of_two, typical_size

# A fold shares the design of all rows only while its own rows hold this share of each new column.
# Below it the fold may have lost rank or precision, and is fitted again in a design of its own.
FOLD_SHARE = 1e-3
# In place of a fold: the fit is on every row of the design.
ALL_ROWS = -1


class Design(NamedTuple):
    source: Ints  # (n,): each row's number in the user's data
    place: Ints  # where each row of the user's data is in the sample; just past its end if absent
    fold_start: Ints  # (J + 1,): the rows of a fold are contiguous
    column: Ints  # (k,): the design column that each orthonormal one came from
    recipe: Floats  # (k, K + 1): each orthonormal column as a combination of the design's
    weight: Floats  # (n,): the sample's weights, kept while a fold's are zeroed there
    tilt: Floats  # (n,): each row's random number for `tilted`
    size: Floats  # (K + 1,): the rounding of each design column, from its root mean square
    ridge: Floats  # (K + 1,): what a penalty adds to each design column's mean square
    shrinkage: Floats  # (K + 1,): room for `ridge` times a recipe
    fold_factors: Floats  # (folds, k, k): the inverse Cholesky factor of each training fold's Gram matrix


def new_design(n: int, k: int, width: int, folds: int, factored_folds: int) -> Design:
    source, place, fold_start, column = (np.zeros(size, np.int64) for size in (n, n, folds + 1, k))
    recipe, factors = padded_zeros(k, width), padded_zeros(factored_folds, k, k)
    weight, tilt = padded_zeros(2, n)
    size, ridge, shrinkage = padded_zeros(3, width)
    return Design(source, place, fold_start, column, recipe, weight, tilt, size, ridge, shrinkage, factors)


@kernel
def standardise_rows(
    sample: Sample, n: int, design: Design, centred: bool, scratch: Scratch
) -> tuple[float, float, float]:
    """Bring `y` and the weights to the solvers' units; return y's centre and scale, and the mean weight."""
    mass = add_up(sample.weight, n)
    centre = median(sample.y, 1.0, -math.inf, sample.weight, n, scratch) if centred else 0.0
    for i in range(n):
        sample.y[i] -= centre
        sample.weight[i] = design.weight[i] = sample.weight[i] / (mass / n)
    scale = typical_size(sample.y, 0.0, sample.weight, n, scratch)
    for i in range(n if scale > 0.0 else 0):
        sample.y[i] /= scale
    return centre, scale, mass / n


@inlined
def _sum_of_squares(values: Floats, weight: Floats, n: int, weighted: Floats) -> float:
    multiply(values, weight, 0, n, weighted)
    return dot(values, weighted, n)


@kernel
def _update_penalty(sample: Sample, n: int, design: Design, k: int) -> float:
    """Bring a penalty's Hessian up to date with column `k`, and return its part in that column's square."""
    if not len(sample.penalty):
        return 0.0
    width = len(design.ridge) - WIDTH
    multiply(design.ridge, design.recipe[k], 0, width, design.shrinkage)
    project(design.recipe, k + 1, design.shrinkage, 0, width, sample.penalty[k])
    for j in range(k + 1):
        sample.penalty[k, j] *= n
        sample.penalty[j, k] = sample.penalty[k, j]
    return sample.penalty[k, k]


@kernel
def _remove_span(sample: Sample, n: int, design: Design, k: int, count: int, scratch: Scratch) -> float:
    """One Gram-Schmidt pass of column `k` against the first `count`.

    The column times the weights is in `scratch.scores`, before and after.
    """
    width = design.recipe.shape[1]
    project(sample.q, count, scratch.scores, 0, n, scratch.short)
    for j in range(count if len(sample.penalty) else 0):
        scratch.short[j] += sample.penalty[k, j]
    squares = 0.0
    for low in range(0, n, ROW_BLOCK):
        size, values = min(ROW_BLOCK, n - low), sample.q[k, low:]
        combine_from(sample.q, count, scratch.short, low, size, scratch.change)
        add_scaled(values, -1.0 / n, scratch.change, size, values)
        squares += _sum_of_squares(values, sample.weight[low:], size, scratch.scores[low:])
    for j in range(count):
        add_scaled(design.recipe[k], -scratch.short[j] / n, design.recipe[j], width, design.recipe[k])
    return math.sqrt((squares + _update_penalty(sample, n, design, k)) / n)


@kernel
def append_column(
    X: Floats,
    column: int,
    precision: Floats,
    sample: Sample,
    n: int,
    design: Design,
    k: int,
    scratch: Scratch,
) -> bool:
    """Make design column `column` the orthonormal column `k`; false if the first `k` already span it."""
    values, recipe = sample.q[k], design.recipe[k]
    clear(recipe, 0, len(recipe))
    design.column[k] = column
    if column == 0:
        for i in range(n):
            values[i] = 1.0
        clear(values, n, n + 1)
        recipe[0] = 1.0
        _update_penalty(sample, n, design, k)
        return True

    given = X[:, column - 1]
    for i in range(len(given)):  # in the data's order, which is the one that memory can stream
        values[np.uint64(design.place[i])] = given[i]
    clear(values, n, n + 1)
    recipe[column] = unit = 1.0 / power_of_two(max(largest_size(values, n), math.sqrt(design.ridge[column])))
    for i in range(n):
        values[i] *= unit
    squares = _sum_of_squares(values, sample.weight, n, scratch.scores)
    spread = math.sqrt((squares + _update_penalty(sample, n, design, k)) / n)
    design.size[column] = precision[column - 1] * spread / unit
    if k > 0 and design.column[0] == 0:
        spread = _remove_span(sample, n, design, k, 1, scratch)
    remainder = _remove_span(sample, n, design, k, k, scratch)
    if remainder < 0.7 * spread:  # cancellation has cost orthogonality; twice is enough (Kahan and Parlett)
        remainder = _remove_span(sample, n, design, k, k, scratch)
    terms = 0.0
    for j in range(len(recipe)):
        terms += (recipe[j] * design.size[j]) ** 2
    if not remainder > max(RANK_TOLERANCE * spread, RANK_ROUNDINGS * math.sqrt(terms)):
        return False
    for vector, length in ((values, n), (recipe, len(recipe))):
        for i in range(length):
            vector[i] *= 1.0 / remainder
    _update_penalty(sample, n, design, k)
    return True


@kernel
def update_leverage(sample: Sample, n: int, known: int, k: int) -> None:
    """Extend the rows' squared lengths from `known` columns to `k`."""
    if known == 0:
        clear(sample.leverage, 0, n)
    for j in range(known, k):
        for i in range(n):
            sample.leverage[i] += sample.q[j, i] ** 2


@kernel
def fold_keeps_column(
    sample: Sample, n: int, low: int, high: int, k: int, factor: Floats, scratch: Scratch
) -> bool:
    """Extend a fold's factor by column `k`, and say whether the fold can go on sharing the design."""
    gram_row = scratch.other
    multiply(sample.q[k], sample.weight, low, high, scratch.scores)
    project(sample.q, k + 1, scratch.scores, low, high, gram_row)
    for j in range(k + 1):
        gram_row[j] = n * (j == k) - gram_row[j]
    return extend_factor(factor, k, gram_row, scratch.short) > FOLD_SHARE * n


@inlined
def factor_index(design: Design, fold: int) -> int:
    """A task's folds are consecutive and no more than its factors, so each has one to itself."""
    return fold % len(design.fold_factors)


@kernel
def solve_training_gram(sample: Sample, n: int, design: Design, fold: int, k: int, scratch: Scratch) -> None:
    """Put in `scratch.direction` the inverse of a training fold's Gram matrix times `scratch.other`."""
    vector, out = scratch.other, scratch.direction
    if fold != ALL_ROWS and len(design.fold_factors):
        solve_factored(design.fold_factors[factor_index(design, fold)], k, vector, scratch.short, out)
        return
    for j in range(k):
        out[j] = vector[j] / n
    if fold != ALL_ROWS and design.fold_start[fold + 1] > design.fold_start[fold]:
        i, along = design.fold_start[fold], 0.0  # the fold is this one row: Sherman and Morrison's formula
        for j in range(k):
            along += sample.q[j, i] * out[j]
        along *= design.weight[i] / (n - design.weight[i] * sample.leverage[i])
        for j in range(k):
            out[j] += along * sample.q[j, i]
