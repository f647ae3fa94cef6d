"""Rows that only repeat others, as after a join or overlapping exports.

A copy in another fold would let a flexible member look up a row's answer, and the forecasts would be far too
sure. But rows that are equal only because the columns are coarse, such as a line and a shift, are separate
cases, which must teach each other.
"""

import math
from typing import NamedTuple

import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from torch import Tensor

from .rows import CHUNK_ROWS

# Equal rows may be chance, unless a number takes this many values or tells all different rows apart, or the
# columns' values could combine in `SPARE_COMBINATIONS` times as many ways as they do.
MANY_VALUES, SPARE_COMBINATIONS = 50, 3
# Cross-validation needs this many different rows.
FEWEST_CELLS = 3
# A target that is this rarely the same in two different rows identifies its row.
DISTINCT_TARGETS = 0.9

# Near copies are looked for among the neighbours of some rows, in at most this many random directions.
QUERY_ROWS, NEIGHBOURS, DIRECTIONS = 256, 24, 32
# A row's near copies lie within this share of the distance to the next row, and within this many standard
# deviations in the mean column. Repeated measurements of one subject, which are no copies, differ by more.
NEAR_SHARE, NEAR_DISTANCE = 0.5, 0.3
# Their targets differ by at most this share of what the next row's does.
TARGET_SHARE = 0.3
# A table has near copies if this share of its rows do, beyond twice what chance gives.
ROWS_WITH_NEAR_COPIES = 0.25
# The odd multipliers of SplitMix64 (Steele, Lea and Flood, 2014), as signed integers.
_GOLDEN, _FIRST_MIX, _SECOND_MIX = -0x61C8864680B583EB, -0x40A7B892E31B1A47, -0x6B2FB644ECCEEE15


class Cases(NamedTuple):
    """A *case* is a row together with its copies."""

    number: Tensor  # (n,): each row's case, from 0 up in an order that does not depend on the rows'
    are_copies: bool  # False if equal rows are separate observations


def _hashes(table: Tensor) -> Tensor:
    """A 64-bit number for each row, from its bits. Integer arithmetic wraps around, as hashing wants."""
    found = []
    offset = torch.arange(1, table.shape[1] + 1) * _GOLDEN
    for chunk in table.split(CHUNK_ROWS):
        bits = (chunk.double() + 0.0).view(torch.int64) + offset  # adding 0 turns -0 into 0
        for multiplier in (_FIRST_MIX, _SECOND_MIX, 1):
            bits = (bits ^ ((bits >> 32) & 0xFFFFFFFF)) * multiplier
        found.append(bits.sum(1))
    return torch.cat(found)


def find_cases(table: Tensor, y: Tensor, repeats: Tensor, is_number: list[bool]) -> Cases:
    """For variables `(n, V)` and their target. A row stands for as many equal ones as its `repeats` say."""
    if (key := _key_of_copies(table, y)) is not None:
        table = table[:, key]
        is_number = [is_number[variable] for variable in key]
    cell = _hashes(table).unique(return_inverse=True)[1]  # rows with equal variables share a cell
    target = y.unique(return_inverse=True)[1]
    pairs, number = (target * len(y) + cell).unique(return_inverse=True)
    first = first_of_each(number)
    cells = int(cell.max()) + 1
    targets = int(target.max()) + 1
    if not _is_fine(table[first[_spread_out(len(first), CHUNK_ROWS)]], cells, is_number):
        return Cases(
            number,
            targets >= DISTINCT_TARGETS * len(pairs)
            and len(pairs) > 1.5 * cells
            and _is_worth_merging(number),
        )

    if len(pairs) >= MANY_VALUES and (near := _near_cases(table, y, first, is_number)) is not None:
        return Cases(near[number], True)
    # Where the variables are equal, copies agree on the target too, and separate cases only by chance.
    is_shared = torch.zeros(cells, dtype=repeats.dtype).index_add_(0, cell, repeats) > 1
    agrees = cell[first].bincount()[is_shared] == 1
    chance = (target[first].bincount() / len(first)).square().sum()
    do_agree = bool(agrees.sum() >= len(agrees) * (1 + chance) / 2)
    return Cases(number, do_agree and _is_worth_merging(number))


def _is_worth_merging(case: Tensor) -> bool:
    """Few cases count as copies only if one really stands in several rows, and not for their weights."""
    cases = int(case.max()) + 1
    return cases >= MANY_VALUES or FEWEST_CELLS <= cases < len(case)


def _key_of_copies(table: Tensor, y: Tensor) -> list[int] | None:
    """The variables that copies share, if they differ in others, such as those that a join has added.

    The target then identifies a case: rows with equal targets agree in most variables, and no others do.
    """
    ordered, order = y.sort(stable=True)
    tied = (ordered.diff() == 0).nonzero()[:, 0]
    targets = len(y) - len(tied)
    if min(len(tied), targets) < MANY_VALUES:
        return None
    some = tied[_spread_out(len(tied), CHUNK_ROWS)]
    agreement = (table[order[some]] == table[order[some + 1]]).double().mean(0)
    key = (agreement >= DISTINCT_TARGETS).nonzero()[:, 0].tolist()
    if not table.shape[1] / 2 <= len(key) < table.shape[1]:
        return None
    cell = _hashes(table[:, key])
    cells = len(cell.unique())
    cases = len((cell + _hashes(y[:, None])).unique())
    return key if min(cells, targets) >= DISTINCT_TARGETS * cases else None


def first_of_each(number: Tensor) -> Tensor:
    """The first row that has each of the numbers 0, 1 and so on."""
    rows = torch.arange(len(number))
    return rows.new_zeros(int(number.max()) + 1).scatter_reduce(0, number, rows, "amin", include_self=False)


def _spread_out(count: int, most: int) -> Tensor:
    return torch.arange(min(count, most)) * count // min(count, most)


def _is_fine(some_rows: Tensor, cells: int, is_number: list[bool]) -> bool:
    """Whether the variables tell rows apart so well that equal ones would be a coincidence."""
    values = (1 + (some_rows.sort(0).values.diff(dim=0) != 0).sum(0)).tolist()
    enough = min(MANY_VALUES, cells)
    has_fine_number = any(size >= enough for size, own in zip(values, is_number, strict=True) if own)
    if cells < MANY_VALUES:  # the dummies of a few categories would seem to leave room
        values = [size for size in values if size > 2]
    has_room = sum(map(math.log, values)) >= math.log(SPARE_COMBINATIONS * cells)
    return cells >= FEWEST_CELLS and (has_fine_number or has_room)


def _near_cases(table: Tensor, y: Tensor, rows: Tensor, is_number: list[bool]) -> Tensor | None:
    """The case of each of these distinct `rows`, or None if they have no near copies."""
    points = _coordinates(table, rows, is_number)
    y = y[rows]
    queries = _spread_out(len(rows), QUERY_ROWS)
    nearest = [
        torch.cdist(some, points).topk(NEIGHBOURS + 1, largest=False) for some in points[queries].split(16)
    ]
    neighbours = torch.cat([each.indices for each in nearest])
    # `cdist` loses the digits of small distances, so these are measured again. The first is the row itself.
    distance, order = (points[neighbours] - points[queries, None]).norm(dim=-1).sort()
    distance = distance[:, 1:]
    apart = (y[neighbours.gather(1, order)] - y[queries, None]).abs()[:, 1:]

    # The farthest neighbour that is near, and after which comes a gap.
    is_last = (distance[:, :-1] < NEAR_SHARE * distance[:, 1:]) & (distance[:, :-1] < NEAR_DISTANCE)
    has_copies = is_last.any(1)
    last = (is_last * torch.arange(1, NEIGHBOURS)).argmax(1, keepdim=True)
    # Among rows scattered at random, a gap after k neighbours has the chance NEAR_SHARE ** (k * dimension).
    growth = _median((distance[:, -1] / distance[:, NEIGHBOURS // 2 - 1]).nan_to_num(1)).clamp(1.01, 2)
    chance = NEAR_SHARE ** (math.log(2) / math.log(growth))
    if has_copies.double().mean() < ROWS_WITH_NEAR_COPIES + min(2 * chance, 0.5):
        return None

    def at(values: Tensor, step: int) -> Tensor:
        return values.gather(1, last + step)[has_copies, 0]

    usual_change = at(apart, 0).mean()
    next_change = at(apart, 1).mean()
    if usual_change >= TARGET_SHARE * next_change:
        return None
    radius = (_median(at(distance, 0)) * _median(at(distance, 1))).sqrt().clamp(min=1e-5)
    # The target joins as one more coordinate, on which copies may differ by what unrelated neighbours do.
    return _linked(torch.cat([points, (y / next_change * radius)[:, None]], 1), float(radius))


def _median(values: Tensor) -> Tensor:
    return values.sort().values[len(values) // 2]


def _coordinates(table: Tensor, rows: Tensor, is_number: list[bool]) -> Tensor:
    """Points whose distance is the root mean square of the columns' standardised differences."""
    some = table[rows[_spread_out(len(rows), CHUNK_ROWS)]].double()
    peak = some.abs().amax(0).clamp(min=1e-300)  # taken out first, since a square might overflow
    centre = some.mean(0)
    spread = (some / peak).std(0, correction=0) * peak
    width = table.shape[1]
    # Rows in different categories are never near, however close their codes.
    scale = torch.where(torch.tensor(is_number), 1 / spread, width**0.5).nan_to_num(0, 0, 0)
    directions = torch.eye(width) if width <= DIRECTIONS else None
    if directions is None:
        drawn = torch.randn(
            width, DIRECTIONS, generator=torch.Generator().manual_seed(0), dtype=torch.float32, device="cpu"
        )
        directions = drawn.to(table.device) / DIRECTIONS**0.5
    projection = directions.float() / width**0.5
    return torch.cat(
        [
            ((table[each] - centre) * scale).clamp(-1e6, 1e6).float() @ projection
            for each in rows.split(CHUNK_ROWS)
        ]
    )


def _linked(points: Tensor, radius: float) -> Tensor:
    """Number the groups of points that steps of at most `radius` connect."""
    array = points.numpy(force=True)
    n = len(points)
    neighbours = KDTree(array).query(array, NEIGHBOURS, distance_upper_bound=radius)[1]  # n stands for none
    row, place = (neighbours < n).nonzero()
    links = coo_array((row >= 0, (row, neighbours[row, place])), (n, n))
    return torch.from_numpy(connected_components(links, directed=False)[1]).to(points.device, torch.int64)
