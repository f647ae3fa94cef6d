"""From columns of cells to columns of numbers, dates or text, without guessing in silence."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from .._core.errors import notify
from .._core.names import advice, fold, option, quote
from .cells import GAPS, label
from .dates import DAY_ZERO, are_months, form_of, has_short_year, read_dates, safer_form
from .frames import as_objects, as_text, period_starts, plain
from .numbers import (
    SAMPLE,
    Readings,
    clean_numbers,
    holds_labels,
    holds_many_words,
    read_numbers,
    shown_mark,
    unit_of,
)
from .settings import ReadOptions
from .written import Writing

Kind = Literal["number", "date", "category"]

_ZERO_PADDED = re.compile(r"0[0-9]{2,}")
_CATEGORY_GAPS = GAPS - {"none"}  # among categories, "None" is usually one of them
_POINT_BY_DEFAULT = (None, ",", " ")  # the delimiters that go with a decimal point


@dataclass(frozen=True)
class Table:
    """Cells as they were written. The index, and its name, say where each row is in its source."""

    cells: pd.DataFrame
    options: ReadOptions = field(default_factory=ReadOptions)
    delimiter: str | None = None
    day_zero: str = DAY_ZERO
    # How the training table wrote each column, which settles what these cells leave open.
    remembered: Mapping[str, Writing] = field(default_factory=dict)
    # What `values` has found so far. The pieces of a file share it, so that all are read alike.
    found: dict[str, Writing] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        return list(self.cells.columns)

    def values(self, kinds: Mapping[str, Kind | None]) -> pd.DataFrame:
        """The named columns: floats, dates in UTC, or text. None infers the kind from the cells."""
        columns = {}
        # One allocation goes back to the system when it is freed, unlike many. Unused rows cost nothing.
        block = np.empty((len(kinds), len(self.cells)))
        for (name, kind), row in zip(kinds.items(), block, strict=True):
            columns[name] = self._column(name, kind, row)
        names = pd.Index(list(columns), dtype=object)
        return pd.DataFrame(columns, index=self.cells.index, copy=False).set_axis(names, axis="columns")

    def labels(self, name: str) -> pd.Series:
        """A column of names, in which "NA" is a name too: only an empty cell or a declared gap is None."""
        return self._labels(plain(self.cells[name]), frozenset({""}))

    def written(self, names: Sequence[str]) -> dict[str, Writing]:
        """What a model should remember of these columns, once their values have been read."""
        # Whole numbers show no decimal mark, so they take the one that the rest of the table has.
        usual = self.options.decimal or min({each.mark for each in self.found.values()} - {""}, default=".")
        found = {name: self.found[name] for name in names if name in self.found}
        return {
            name: each if each.year or each.mark else replace(each, mark=usual)
            for name, each in found.items()
        }

    def with_gaps(self, missing: Sequence[str]) -> "Table":
        """The same table, with further spellings of a gap."""
        return replace(self, options=replace(self.options, missing=(*self.options.missing, *missing)))

    def remembering(self, written: Mapping[str, Writing]) -> "Table":
        """The same table, to be read like the one whose columns were `written` so."""
        return replace(self, remembered={fold(name): each for name, each in written.items()} | dict(written))

    def _column(self, name: str, kind: Kind | None, room: np.ndarray) -> np.ndarray | pd.Series:
        column = plain(self.cells[name])
        if kind == "date" or (kind is None and column.dtype.kind == "M"):
            return self._dates(name, period_starts(column))
        if kind == "category" or (kind is None and isinstance(self.cells[name].dtype, pd.CategoricalDtype)):
            return self._labels(column)
        mark = self._given_mark(name) or shown_mark(column, self._declared_gaps)
        numbers = clean_numbers(column, self._declared_gaps, room, mark or ".")
        if numbers is not None and (mark or self._has_decimal_point(name, column)):
            is_whole = not any((np.floor(part) < part).any() for part in (numbers[:SAMPLE], numbers))
            mark, unit = mark or ("" if is_whole else "."), ""
        elif kind is None and holds_many_words(column):
            return self._labels(column)
        else:
            readings = read_numbers(column, self._declared_gaps)
            if kind is None and holds_labels(column, readings):
                return self._labels(column)
            self._check_words(name, readings, kind)
            unit, mark = self._unit(name, column, readings), self._decimal_mark(name, readings)
            numbers = readings.under(mark)
            self._refuse(name, np.isnan(numbers) & ~readings.gap, "has another decimal mark than its column")
            self._refuse(name, np.isinf(numbers), f"is infinite: correct it, or use {option('missing')}")
        self._record(name, column, numbers, mark, unit)
        is_written = column.dtype.kind not in "biuf"
        if (
            kind is None
            and is_written
            and any(_ZERO_PADDED.fullmatch(str(cell)) for cell in as_objects(column.iloc[:SAMPLE]))
        ):
            notify(
                f"read {quote(name)} as numbers, though leading zeros suggest codes ({option('categorical')})"
            )
        return numbers

    def _place(self, name: str, marked: np.ndarray | pd.Series) -> str:
        """The first marked cell, for a message."""
        first, index = int(marked.argmax()), self.cells.index
        where = f"{index.name or 'row'} {index[first]}"
        return f"column {quote(name)}, {where}: {quote(self.cells[name].iloc[first])}"

    def _refuse(self, name: str, marked: np.ndarray | pd.Series, fault: str) -> None:
        if marked.any():
            raise ValueError(f"{self._place(name, marked)} {fault}")

    def _remembered(self, name: str) -> Writing:
        return self.remembered.get(name) or self.remembered.get(fold(name), Writing())

    @cached_property
    def _declared_gaps(self) -> frozenset[str]:
        return frozenset(map(fold, self.options.missing))

    def _labels(self, column: pd.Series, gaps: frozenset[str] = _CATEGORY_GAPS) -> pd.Series:
        gaps |= self._declared_gaps
        codes, cells = pd.factorize(column)
        labels = [None if text.casefold() in gaps else text for text in map(label, cells.tolist())]
        return pd.Series(np.array([*labels, None], dtype=object)[codes], column.index, dtype=object)

    def _check_words(self, name: str, readings: Readings, kind: Kind | None) -> None:
        skip = advice(f"leave the row out ({option('skip_rows')})", "leave the row out")
        remedy = f"correct it, declare it a gap ({option('missing')}), or {skip}"
        if kind is None:
            remedy += f"; if the column holds codes, name it as categorical ({option('categorical')})"
        self._refuse(name, readings.words, f"is not a number: {remedy}")

    def _unit(self, name: str, column: pd.Series, readings: Readings) -> str:
        """The column's one unit: 5% beside 5, and $5 beside €5, are refused."""
        if word := unit_of(column):
            notify(f"read {quote(name)} as numbers of {quote(word)}")
        sized = readings.numeric & (readings.point != 0) & (readings.comma != 0)
        if "%" in readings.unit:  # a workbook stores a cell that shows 50% as the number 0.5
            stored = np.array([not isinstance(cell, str) for cell in column.tolist()])
            sized &= ~(stored & (abs(readings.point) <= 1))
        if not (marked := sized & (readings.unit != "")).any():
            return word
        usual = Counter(readings.unit[marked]).most_common(1)[0][0]
        odd = sized & (readings.unit != usual) & (marked | (usual == "%"))
        self._refuse(name, odd, f"stands among values in {usual}: give the column one unit")
        return str(usual)

    def _record(self, name: str, column: pd.Series, numbers: np.ndarray, mark: str, unit: str) -> None:
        """Note how a column of numbers is written, and compare that with the training table."""
        size = float(max(np.fmax.reduce(numbers, initial=0.0), -np.fmin.reduce(numbers, initial=0.0)))
        single = column.dtype.kind == "f" and column.dtype.itemsize < 8
        now, before = Writing(mark, unit, size, single), self._remembered(name)
        earlier = self.found.get(name, Writing())
        if fault := now.conflict(before, stored=as_text(column) is None):
            self._refuse(name, abs(numbers) == size, fault)
        if size and before.size and (unit == "%") != (before.unit == "%"):
            notify(f"took 1 as 100% in {quote(name)}: only one of this table and the training table writes %")
        self.found[name] = replace(now, mark=mark or earlier.mark)

    def _given_mark(self, name: str) -> str:
        return self.options.decimal or self.found.get(name, Writing()).mark

    def _has_decimal_point(self, name: str, column: pd.Series) -> bool:
        """Whether bare numbers that show no mark read as in Python, which `_decimal_mark` would find too."""
        if (text := as_text(column)) is None or not pc.any(pc.match_substring(text, ".")).as_py():
            return True
        return (
            self.delimiter in _POINT_BY_DEFAULT and self._remembered(name).mark != "," and self._lacks_commas
        )

    @cached_property
    def _lacks_commas(self) -> bool:
        texts = (as_text(plain(column)) for _, column in self.cells.items() if column.dtype.kind in "OU")
        return all(text is not None and not pc.any(pc.match_substring(text, ",")).as_py() for text in texts)

    def _decimal_mark(self, name: str, readings: Readings) -> str:
        """The flag decides; else the column's own cells; else the other columns; else the training table."""
        if given := self._given_mark(name):
            return given
        if readings.marks():
            return "," if np.isnan(readings.comma).sum() < np.isnan(readings.point).sum() else "."
        if not readings.doubtful.any():
            return ""
        before, shown = self._remembered(name), self._shown_marks
        is_usual = not shown and self.delimiter in _POINT_BY_DEFAULT and not _has_commas(readings)
        if not before.mark or shown == {before.mark} or (is_usual and before.mark == "."):
            return self._table_mark
        mark = min(shown) if len(shown) == 1 else before.mark
        meant, other = (
            abs(readings.under(each)[readings.doubtful]).max() for each in sorted(".,", key=mark.__ne__)
        )
        if not before.suits(meant, other):
            raise ValueError(f"{self._doubt(name, readings)}: {_ask_for_mark()}")
        if mark == before.mark:
            read = "1234 and 1,234 as 1.234" if mark == "," else "1.234 and 1,234 as 1234"
            notify(f"read cells like 1.234 as {read}, as in the training table")
            return mark
        return self._table_mark

    @cached_property
    def _number_columns(self) -> dict[str, Readings]:
        texts = {name: column for name, column in self.cells.items() if column.dtype.kind in "OU"}
        every = {name: read_numbers(plain(column), self._declared_gaps) for name, column in texts.items()}
        return {name: each for name, each in every.items() if each.numeric.sum() > each.words.sum()}

    @cached_property
    def _shown_marks(self) -> set[str]:
        return set().union(*(each.marks() for each in self._number_columns.values()))

    @cached_property
    def _table_mark(self) -> str:
        """The decimal mark for columns whose cells all look like 1.234 or 1,234."""
        every, marks = self._number_columns, self._shown_marks
        doubtful = {name: each for name, each in every.items() if each.doubtful.any() and not each.marks()}
        commas = [name for name, each in doubtful.items() if _has_commas(each)]
        if marks == {"."} or (not commas and marks != {","} and self.delimiter in _POINT_BY_DEFAULT):
            return "."
        name = (commas or list(doubtful))[0]
        doubt, cells = self._doubt(name, doubtful[name]), doubtful[name].doubtful
        point, comma = doubtful[name].point[cells][0], doubtful[name].comma[cells][0]
        if marks == {","}:
            notify(f"{doubt}, and was read as {comma:g}, since other columns have decimal commas")
            return ","
        if self.delimiter == "," or (not commas and any(each.is_ungrouped() for each in every.values())):
            notify(f"{doubt}, and was read as {point:g}; --decimal comma gives the other reading")
            return "."
        raise ValueError(f"{doubt}: {_ask_for_mark()}")

    def _doubt(self, name: str, readings: Readings) -> str:
        cells = readings.doubtful
        return (
            f"{self._place(name, cells)} can be {readings.point[cells][0]:g} or {readings.comma[cells][0]:g}"
        )

    def _dates(self, name: str, column: pd.Series) -> pd.Series:
        earlier = self.found.get(name, Writing())
        order, form = earlier.order, earlier.form
        if column.dtype.kind == "M":
            moments = pd.to_datetime(column, utc=True)
        else:
            moments, order = self._written_dates(name, labels := self._labels(column), earlier)
            form = form or (order and form_of(labels))
        if moments.count():
            middle = (moments.min().year + moments.max().year) // 2
            self.found[name] = Writing(order=order, form=form, year=earlier.year or middle)
        return moments

    def _written_dates(self, name: str, labels: pd.Series, earlier: Writing) -> tuple[pd.Series, str]:
        """The moments, and the order of day and month if that mattered."""
        before, known = self._remembered(name), labels.notna()
        given, near = self.options.date_order or earlier.order, before.year or earlier.year
        readings = {
            order: read_dates(labels, order, near=near, day_zero=self.day_zero)
            for order in ([given] if given else sorted(["dmy", "mdy"], key=before.order.__ne__))
        }
        order, *others = sorted(readings, key=lambda order: -readings[order].count())
        best, other = readings[order], readings[others[0] if others else order]
        if (unread := known & best.isna()).any():
            self._refuse(name, unread, f"is not a date; {safer_form(labels[unread].iloc[0])}")
        if other.count() == best.count() and (doubtful := known & (best != other)).any():
            doubt = f"{self._place(name, doubtful)} can have the day or the month first"
            if before.lends_order_to(form_of(labels)):
                reason = "as in the training table"
            elif are_months(best) != are_months(other):
                reason = "since the dates are then whole months apart"
                if are_months(other):
                    order, best, other = others[0], other, best
            else:
                ask = advice(
                    "give --date-order dmy or --date-order mdy", "convert it with pandas.to_datetime"
                )
                raise ValueError(f"{doubt}: {ask}")
            notify(f"{doubt}, and was read as {best[doubtful].iloc[0]:%Y-%m-%d}, {reason}")
        early = known & (best.dt.year < 2000)
        if early.any() and not earlier.year and has_short_year(labels[early].iloc[0]):
            notify(f"{self._place(name, early)} was read as a date in {best[early].iloc[0].year}")
        return best, given or ("" if best.equals(other) else order)


def _has_commas(readings: Readings) -> bool:
    return bool((abs(readings.point) > abs(readings.comma)).any())


def _ask_for_mark() -> str:
    return advice(
        "give the decimal mark, --decimal point or --decimal comma", "convert the column to numbers"
    )
