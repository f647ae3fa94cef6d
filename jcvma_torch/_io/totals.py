"""Rows that add up other rows: totals and subtotals, known by their sums in any language.

Numbers add up by chance too, as 1, 2, 3 do. So the sums must account for every row of the table, and the
less a row's labels set it apart, the more different numbers it must add up.
"""

import re
from collections.abc import Iterator
from enum import IntEnum

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from .._core.errors import notify
from .._core.names import count, quote
from .cells import is_blank, label
from .edges import TOP, TOTAL, Kinds
from .frames import as_objects, as_text, plain
from .numbers import clean_numbers, read_numbers, shown_mark
from .rows import Row

_ROUNDING = 1e-3  # of a total: what rounding its terms for display may leave
_LEVELS = 3  # of totals within totals
_WINDOW = 2_000  # rows at a table's end, which are tried before a whole column is read
_FEW_TERMS, _MANY_TERMS = 3, 5  # different numbers to add up, with and without a word that stands out
_FURTHER_ROWS = 2  # such as a mean, that may follow a total
_SUBTOTAL = r"\b(sub-?)?total\b"


class _Label(IntEnum):
    """How a row's labels differ from those of the other rows."""

    ORDINARY = 0
    BLANK = 1
    ODD = 2  # a word among numbers or dates, or a word for a total


def without_totals(cells: pd.DataFrame) -> pd.DataFrame:
    """The table without its totals, of which there is a notice."""
    unit = cells.index.name
    if totals := sorted(_find(cells, _LEVELS, needed=1)):
        notify(
            f"skipped {count(len(totals), unit)} of totals, known by their sums, from {unit} {totals[0]}: "
            f"{quote(_row(cells, cells.index.get_loc(totals[0])).text())}; --keep-totals keeps them"
        )
        cells = cells.drop(index=totals)
    if len(named := np.flatnonzero(_says_total(cells.iloc[:, 0]))):
        first = _row(cells, named[0])
        notify(
            f"kept {count(len(named), unit)} that may be subtotals, first {unit} {first.number}: "
            f"{quote(first.text())} (--skip-rows)"
        )
    return cells


def _says_total(column: pd.Series) -> np.ndarray:
    if (text := as_text(column)) is not None:
        return np.asarray(pc.match_substring_regex(text, _SUBTOTAL, ignore_case=True).fill_null(False))
    codes, cells = pd.factorize(plain(column) if column.dtype.kind == "O" else column[:0])
    return np.array([*(bool(re.search(_SUBTOTAL, str(cell), re.IGNORECASE)) for cell in cells), False])[codes]


def _row(cells: pd.DataFrame, place: int) -> Row:
    return _rows(cells.iloc[place : place + 1])[0]


def _rows(cells: pd.DataFrame) -> list[Row]:
    lists = (as_objects(column) for _, column in cells.items())
    return [Row(number, list(row)) for number, *row in zip(cells.index, *lists, strict=True)]


def _find(cells: pd.DataFrame, levels: int, needed: int) -> list[int]:
    """The index labels of all totals, if there are at least `needed` levels of them."""
    if len(cells) <= _FEW_TERMS or not levels:
        return []
    table = _Table(cells)
    for places, times in table.proposals(range(needed, levels + 1)):
        inner = _find(cells.drop(index=cells.index[places]), levels - 1, max(times - 1, 1))
        if inner or times == 1:
            return [*cells.index[places], *inner]
    return []


class _Table:
    def __init__(self, cells: pd.DataFrame) -> None:
        self.cells, sample = cells, _rows(cells.iloc[:TOP])
        self.kinds = Kinds(sample)
        self.texts = sorted(self.kinds.used - self.kinds.numbers - self.kinds.dates)
        naming = {0} | (self.kinds.used - self.kinds.numbers)
        self.naming = [
            p for p in naming if 2 * sum(not is_blank(row.cells[p]) for row in sample) > len(sample)
        ]

    def label(self, place: int) -> _Label:
        row = _row(self.cells, place)
        if self.kinds.misfits(row) or any(TOTAL.fullmatch(label(row.cells[each])) for each in self.texts):
            return _Label.ODD
        return _Label.BLANK if any(is_blank(row.cells[each]) for each in self.naming) else _Label.ORDINARY

    def proposals(self, multiples: range) -> Iterator[tuple[np.ndarray, int]]:
        """The places of credible totals, and how many times each is counted in the rows that it closes."""
        rows = np.arange(len(self.cells))
        orders = [rows, rows[::-1]]  # totals stand below their rows, or above them
        for further in range(1, min(_FURTHER_ROWS, len(rows) - _FEW_TERMS - 1) + 1):
            if self.label(len(rows) - further) < _Label.ODD:
                break
            orders.append(rows[:-further])
        for order in orders:
            if self.kinds.dates and not self.texts and not self.label(order[-1]):
                continue  # a row with a date of its own is no total
            for times, totals, agreeing, terms in self._sums(order, multiples):
                if self._is_credible(order[totals], agreeing, terms):
                    yield np.append(order[totals], rows[len(order) :]), times

    def _sums(
        self, order: np.ndarray, multiples: range
    ) -> Iterator[tuple[int, np.ndarray, float, np.ndarray]]:
        """Totals that some column shows; the share of the filled columns that agree; and its terms."""
        found: dict[tuple[int, bytes], dict[int, np.ndarray]] = {}
        end, is_marked = order[-_WINDOW:], self.label(order[-1])
        last = self.cells.iloc[end.min() : end.max() + 1]
        windows = {place: _readings(last.iloc[:, place], end - end.min()) for place in self.kinds.numbers}
        signed = {place for place, window in windows.items() if window[0].min() < 0}
        for place in sorted(windows, key=signed.__contains__):
            if place in signed and not found and not is_marked:
                break  # sums of both signs meet by chance, so they can only confirm others
            for times in multiples:
                if any(_may_close(values, times, len(end) < len(order)) for values in windows[place]):
                    for values in _readings(self.cells.iloc[:, place], order):
                        if (totals := _tiling(values, times)) is not None:
                            found.setdefault((times, totals.tobytes()), {})[place] = np.delete(values, totals)
        filled = sum(any(values[-1] for values in window) for window in windows.values())
        for (times, key), columns in found.items():
            terms = max(columns.values(), key=lambda each: len(np.unique(each)))
            yield times, np.frombuffer(key, dtype=int), len(columns) / filled, terms

    def _is_credible(self, totals: np.ndarray, agreeing: float, terms: np.ndarray) -> bool:
        different = len(np.unique(terms[terms != 0]))
        if 2 * np.count_nonzero(terms) < 3 * len(totals):  # mere pairs of equal rows
            return False
        if mark := min(map(self.label, totals[:_MANY_TERMS])):
            enough = _FEW_TERMS if mark == _Label.ODD else _MANY_TERMS
            return different >= enough and 3 * agreeing >= 1  # the other columns may hold means
        is_doubling = len(totals) == 1 and abs(terms[:-1].sum() - terms[-1]) <= abs(terms[-1]) / 10
        if different < _MANY_TERMS * min(len(totals), 2) or is_doubling or 2 * agreeing < 1:
            return False
        if not self.texts:
            return agreeing == 1
        codes = (pd.factorize(plain(self.cells.iloc[:, place]))[0] for place in self.texts)
        return any(not np.isin(each[totals], np.delete(each, totals)).any() for each in codes)


def _readings(column: pd.Series, order: np.ndarray) -> list[np.ndarray]:
    """The column's numbers in this order, with 0 for any other cell, under each possible decimal mark."""
    column = plain(column)
    mark = shown_mark(column)
    numbers = clean_numbers(column, mark=mark or ".")
    if numbers is not None and (mark or as_text(column) is None or not (numbers % 1 > 0).any()):
        both = [numbers]
    else:
        readings = read_numbers(column)
        both = [
            readings.under(mark) for mark in readings.marks() or (".," if readings.doubtful.any() else ".")
        ]
    return [np.nan_to_num(values[order], posinf=0, neginf=0) for values in both]


def _may_close(values: np.ndarray, times: int, has_more: bool) -> bool:
    """Whether the last value may be the total of the run before it, which may start before these values."""
    sums, total = np.cumsum(values[-2::-1]), times * values[-1]
    is_longer = has_more and abs(values[-1]) > np.abs(values[:-1]).max() and total / (sums[-1] or total) > 1
    return bool(total) and bool(is_longer or (np.abs(sums - total) <= _ROUNDING * abs(total)).any())


def _tiling(values: np.ndarray, times: int) -> np.ndarray | None:
    """The places of totals, if the values are runs that each add up to `times` the value that ends them."""
    before = np.append(0, np.cumsum(values))
    ranking = np.argsort(before, kind="stable")
    ranked, totals, end = before[ranking], [], len(values)
    while end:
        total = times * values[end - 1]
        wanted, slack = before[end - 1] - total, _ROUNDING * abs(total)
        starts = ranking[ranked.searchsorted(wanted - slack) : ranked.searchsorted(wanted + slack, "right")]
        if not len(starts := starts[starts < end - 1]):
            return None
        totals.append(end - 1)
        end = 0 if 0 in starts else int(starts[np.abs(before[starts] - wanted).argmin()])
    return np.array(totals, dtype=int)
