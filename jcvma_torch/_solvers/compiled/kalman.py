"""Kalman's filter, one recipe at a time, so that its covariance stays in the cache."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..problem import FilterProblem
from .linalg import Floats, Ints, add_outer, add_scaled, clear, combine, copy_exactly, dot, padded_zeros
from .runtime.jit import entry, inlined, kernel
from .runtime.threads import item_ranges, run_tasks

# Series with equal rows and row weights form a *group*, which shares one covariance. Past this many series
# that saves no more time, and their coefficients would leave the cache.
GROUP_SERIES = 64


class Filter(NamedTuple):
    """The fields of a `FilterProblem` as arrays, how its work is ordered, and what is found."""

    rows: Floats
    weight: Floats
    y: Floats
    kept: Floats
    variance: Floats
    drift: Floats
    origin: Ints
    target: Ints
    loadings: Floats
    limit: Floats
    memory: Floats
    rows_before_outliers: int
    by_origin: Ints  # (P,): the pairs, the earliest origin first
    by_group: Ints  # (S,): the series, one group after another
    group_start: Ints  # (groups + 1,): places in `by_group`
    forecasts: Floats  # (R, scales, S, P)
    last_coef: Floats  # (R, scales, S, D)


class State(NamedTuple):
    """A *response* is one series of the group on one scale."""

    covariance: Floats  # (D, D)
    coef: Floats  # (responses, D)
    mean_error: Floats  # (responses,)
    row: Floats  # (D,)
    with_row: Floats  # (D,): the covariance of the coefficients with the row's fitted value


def run_filter(problem: FilterProblem) -> tuple[Tensor, Tensor]:
    arrays: dict[str, Any] = {
        name: value.contiguous().numpy() if isinstance(value, Tensor) else value
        for name, value in problem._asdict().items()
    }
    (scales, count, n), (recipes, width) = problem.y.shape, problem.variance.shape
    groups = _groups(arrays["weight"], share_rows=len(problem.rows) == 1)
    given = Filter(
        **arrays,
        by_origin=arrays["origin"].argsort(kind="stable"),
        by_group=np.concatenate(groups),
        group_start=np.cumsum([0, *map(len, groups)]),
        forecasts=np.empty((recipes, scales, count, len(problem.origin))),
        last_coef=np.empty((recipes, scales, count, width)),
    )
    work = 4 * recipes * n * width * (len(groups) * width + scales * count)
    run_tasks(filter_groups, [given], (_state, (width, scales)), item_ranges(len(groups), work), work)
    return torch.from_numpy(given.forecasts).movedim(0, -1), torch.from_numpy(given.last_coef).movedim(0, -1)


def _groups(weight: Floats, share_rows: bool) -> list[list[int]]:
    alike: dict[bytes | int, list[int]] = {}
    for series, own in enumerate(weight):
        alike.setdefault(own.tobytes() if share_rows else series, []).append(series)
    return [each[i : i + GROUP_SERIES] for each in alike.values() for i in range(0, len(each), GROUP_SERIES)]


def _state(width: int, scales: int, stop: Ints) -> list[State]:
    responses = scales * GROUP_SERIES
    matrices = padded_zeros(width, width), padded_zeros(responses, width)
    return [State(*matrices, np.zeros(responses), *padded_zeros(2, width))]


@entry
def filter_groups(given: Filter, state: State, first: int, last: int) -> None:
    for group in range(first, last):
        members = given.by_group[given.group_start[group] : given.group_start[group + 1]]
        for recipe in range(len(given.kept)):
            _filter(given, state, recipe, members)


@kernel
def _filter(given: Filter, state: State, recipe: int, members: Ints) -> None:
    scales, width, pairs = len(given.y), given.variance.shape[1], len(given.origin)
    rows, weight = given.rows[min(members[0], len(given.rows) - 1)], given.weight[members[0]]
    for response in range(scales * len(members)):
        clear(state.coef[response], 0, width)
        state.mean_error[response] = 0.0
    seen = done = 0
    for step in range(len(weight)):
        if seen > 0:
            _advance(given, state, recipe, scales * len(members))
        if weight[step] > 0:
            if seen == 0:
                _start(given.variance[recipe], state.covariance)
            copy_exactly(rows[step], width, state.row)
            _observe(given, state, members, step, seen)
            seen += 1
        while done < pairs and given.origin[given.by_origin[done]] == step:
            pair = given.by_origin[done]
            copy_exactly(rows[given.target[pair]], width, state.row)
            _forecast(given, state, recipe, members, pair)
            done += 1
    for place in range(len(members)):
        for scale in range(scales):
            last_coef = given.last_coef[recipe, scale, members[place]]
            copy_exactly(state.coef[scales * place + scale], width, last_coef)


@inlined
def _start(variance: Floats, covariance: Floats) -> None:
    for j in range(len(variance)):
        clear(covariance[j], 0, len(variance))
        covariance[j, j] = variance[j]


@inlined
def _carry(matrix: Floats, count: int, kept: Floats) -> None:
    """Move each row's baseline a step on: the slope adds to the level, and then it and the swing fade."""
    for j in range(count):
        matrix[j, 0] += matrix[j, 1]
        matrix[j, 1] *= kept[0]
        matrix[j, 2] *= kept[1]


@kernel
def _advance(given: Filter, state: State, recipe: int, responses: int) -> None:
    covariance, kept, width = state.covariance, given.kept[recipe], given.variance.shape[1]
    _carry(state.coef, responses, kept)
    _carry(covariance, width, kept)
    for j in range(width):  # the same for the columns, and then the drift
        covariance[0, j] += covariance[1, j]
        covariance[1, j] *= kept[0]
        covariance[2, j] *= kept[1]
    for j in range(width):
        covariance[j, j] += given.drift[recipe, j]


@kernel
def _observe(given: Filter, state: State, members: Ints, step: int, seen: int) -> None:
    """Take in the step's row, which `seen` rows came before."""
    scales, width, weight = len(given.y), given.variance.shape[1], given.weight[members[0], step]
    combine(state.covariance, width, state.row, width, state.with_row)
    precision = weight / (1 + weight * dot(state.with_row, state.row, width))
    add_outer(state.covariance, width, -precision, state.with_row, state.with_row)

    root = math.sqrt(precision)
    for scale in range(scales):
        share = 1 / min(seen + 1.0, given.memory[scale])
        for place in range(len(members)):
            response = scales * place + scale
            coef, mean = state.coef[response], state.mean_error[response]
            error = given.y[scale, members[place], step] - dot(state.row, coef, width)
            size, limit = abs(error) * root, given.limit[scale] * mean
            is_outlier = seen >= given.rows_before_outliers and 0 < limit < size
            counted = error * limit / size if is_outlier else error
            add_scaled(coef, precision * counted, state.with_row, width, coef)
            state.mean_error[response] = mean + share * (size - mean)


@kernel
def _forecast(given: Filter, state: State, recipe: int, members: Ints, pair: int) -> None:
    scales, width = len(given.y), given.variance.shape[1]
    for j in range(given.loadings.shape[2]):
        state.row[j] = given.loadings[pair, recipe, j]
    for place in range(len(members)):
        for scale in range(scales):
            coef = state.coef[scales * place + scale]
            given.forecasts[recipe, scale, members[place], pair] = dot(state.row, coef, width)
