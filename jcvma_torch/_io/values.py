"""From columns of cells to columns of numbers or of text, without guessing in silence."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from operator import itemgetter
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from .._core.errors import notify
from .._core.names import fold, quote
from .cells import GAPS, is_word, label, read_number
from .dates import read_dates
from .settings import ReadOptions

Kind = Literal["number", "date", "category"]

_PLAIN = r"^-?[0-9]+(\.[0-9]+)?([eE][-+]?[0-9]+)?$"
_ONE_GROUP = r"^-?[1-9][0-9]{0,2}\.[0-9]{3}$"  # 1.234: the only plain form that has two readings
# A unit stands after a space, or is a common one: "1Fam" and "2Story" are categories.
_WITH_UNIT = re.compile(
    r"\s*[-+]?[0-9][0-9.,]*(?:\s+|(?=(?:[km]?g|[kcm]m|ml|lbs?|kWh|°[CF]?)\s*$))((?:[^\W\d]|°)[^\s0-9]*)\s*"
)
_ZERO_PADDED = re.compile(r"0[0-9]{2,}")
_SAMPLE = 200


class _Readings(NamedTuple):
    """For each cell: its value under either decimal mark, its unit, and whether it is a gap."""

    point: np.ndarray
    comma: np.ndarray
    unit: np.ndarray
    gap: np.ndarray

    @property
    def numeric(self) -> np.ndarray:
        return ~(np.isnan(self.point) & np.isnan(self.comma))

    @property
    def words(self) -> np.ndarray:
        return ~self.numeric & ~self.gap

    @property
    def doubtful(self) -> np.ndarray:
        return self.numeric & (self.point != self.comma)

    def marks(self) -> set[str]:
        """The decimal marks that some cell needs."""
        pairs = {".": self.comma, ",": self.point}
        return {mark for mark, other in pairs.items() if (self.numeric & np.isnan(other)).any()}


@dataclass(frozen=True)
class Table:
    """Cells as they were written. The index, and its name, say where each row is in its source."""

    cells: pd.DataFrame
    options: ReadOptions = field(default_factory=ReadOptions)
    delimiter: str | None = None

    @property
    def names(self) -> list[str]:
        return list(self.cells.columns)

    def values(self, kinds: Mapping[str, Kind | None]) -> pd.DataFrame:
        """The named columns: floats, dates in UTC, or text. None infers the kind from the cells."""
        columns = {name: self._column(name, kind) for name, kind in kinds.items()}
        return pd.DataFrame(columns, index=self.cells.index, columns=pd.Index(list(columns), dtype=object))

    def with_gaps(self, missing: Sequence[str]) -> "Table":
        """The same table, with further spellings of a gap."""
        return replace(self, options=replace(self.options, missing=(*self.options.missing, *missing)))

    def _column(self, name: str, kind: Kind | None) -> np.ndarray | pd.Series:
        column = self.cells[name]
        if kind in ("date", None) and column.dtype.kind == "M":
            return pd.to_datetime(column, utc=True)
        if kind == "date":
            return self._dates(name)
        if kind == "category" or (kind is None and isinstance(column.dtype, pd.CategoricalDtype)):
            return self._labels(column)
        readings = self._readings(_without_unit(column))
        words = readings.words
        if words.any():
            if kind is None and not _mostly_numbers(column, readings.numeric, words):
                return self._labels(column)
            remedy = "correct it, declare it a gap (--missing), or leave the row out (--skip-rows)"
            if kind is None:
                remedy += "; if the column holds codes, name it as categorical (--categorical)"
            raise ValueError(f"{self._place(name, words)} is not a number: {remedy}")
        self._check_units(name, readings)
        numbers = readings.comma if self._decimal_mark(readings) == "," else readings.point
        if (unread := np.isnan(numbers) & ~readings.gap).any():
            raise ValueError(
                f"{self._place(name, unread)} has another decimal mark than its column or --decimal"
            )
        if (infinite := np.isinf(numbers)).any():
            raise ValueError(f"{self._place(name, infinite)} is infinite: correct it, or use --missing")
        if unit := _unit(column):
            notify(f"read {quote(name)} as numbers of {quote(unit)}")
        if kind is None and any(_ZERO_PADDED.fullmatch(str(cell)) for cell in column.iloc[:_SAMPLE]):
            notify(f"read {quote(name)} as numbers, though leading zeros suggest codes (--categorical)")
        return numbers

    def _place(self, name: str, marked: np.ndarray) -> str:
        """The first marked cell, for a message."""
        first, index = int(marked.argmax()), self.cells.index
        where = f"{index.name or 'row'} {index[first]}"
        return f"column {quote(name)}, {where}: {quote(self.cells[name].iloc[first])}"

    @cached_property
    def _declared_gaps(self) -> frozenset[str]:
        return frozenset(map(fold, self.options.missing))

    def _labels(self, column: pd.Series) -> pd.Series:
        gaps = (GAPS - {"none"}) | self._declared_gaps  # among categories, "None" is usually one of them
        codes, cells = pd.factorize(column)
        labels = [None if text.casefold() in gaps else text for text in map(label, cells)]
        return pd.Series(np.array([*labels, None], dtype=object)[codes], column.index, dtype=object)

    def _readings(self, column: pd.Series) -> _Readings:
        unit = np.full(len(column), "", dtype=object)
        gap = column.isna().to_numpy(copy=True)
        if column.dtype.kind in "biuf":
            point = column.to_numpy(dtype=float, na_value=np.nan, copy=True)
            comma = point.copy()
        else:
            point, comma = _plain_numbers(column)
            rest = np.isnan(point) & ~gap
            codes, cells = pd.factorize(column[rest])
            if len(cells):
                read = zip(*map(read_number, cells), strict=True)
                point[rest], comma[rest], unit[rest] = (np.array(part)[codes] for part in read)
                gaps = GAPS | self._declared_gaps
                gap[rest] = np.array([label(cell).casefold() in gaps for cell in cells])[codes]
        for code in map(read_number, self._declared_gaps):  # such as -999
            gap |= (point == code.point) | (np.isnan(point) & (comma == code.comma))
        point[gap] = comma[gap] = np.nan
        return _Readings(point, comma, unit, gap)

    def _check_units(self, name: str, readings: _Readings) -> None:
        """Refuse 5% beside 5, and $5 beside €5."""
        sized = readings.numeric & (readings.point != 0) & (readings.comma != 0)
        if "%" in readings.unit:  # a workbook stores a cell that shows 50% as the number 0.5
            stored = np.array([not isinstance(cell, str) for cell in self.cells[name]])
            sized &= ~(stored & (abs(readings.point) <= 1))
        units = set(readings.unit[sized])
        if len(units if "%" in units else units - {""}) > 1:
            usual = pd.Series(readings.unit[sized & (readings.unit != "")]).mode()[0]
            odd = sized & (readings.unit != usual) & ((readings.unit != "") | (usual == "%"))
            raise ValueError(
                f"{self._place(name, odd)} stands among values in {usual}: give the column one unit"
            )

    def _decimal_mark(self, readings: _Readings) -> str:
        """The flag decides; else the column's own cells; else the table as a whole."""
        if self.options.decimal:
            return self.options.decimal
        if readings.marks():
            return "," if np.isnan(readings.comma).sum() < np.isnan(readings.point).sum() else "."
        return self._table_mark if readings.doubtful.any() else "."

    @cached_property
    def _table_mark(self) -> str:
        """The decimal mark for columns whose cells all look like 1.234 or 1,234."""
        every = {name: self._readings(_without_unit(self.cells[name])) for name in self.names}
        every = {name: each for name, each in every.items() if each.numeric.sum() > each.words.sum()}
        marks = set().union(*(each.marks() for each in every.values()))
        if marks == {"."}:
            return "."
        doubtful = {name: each for name, each in every.items() if each.doubtful.any() and not each.marks()}
        commas = [name for name, each in doubtful.items() if (abs(each.point) > abs(each.comma)).any()]
        if not commas and marks != {","} and self.delimiter in (None, ",", " "):
            return "."
        name = (commas or list(doubtful))[0]
        cells = doubtful[name].doubtful
        point, comma = doubtful[name].point[cells][0], doubtful[name].comma[cells][0]
        doubt = f"{self._place(name, cells)} can be {point:g} or {comma:g}"
        if marks == {","}:
            notify(f"{doubt}, and was read as {comma:g}, since other columns have decimal commas")
            return ","
        if self.delimiter == "," or (not commas and any(map(_is_ungrouped, every.values()))):
            notify(f"{doubt}, and was read as {point:g}; --decimal comma gives the other reading")
            return "."
        raise ValueError(f"{doubt}: give the decimal mark, --decimal point or --decimal comma")

    def _dates(self, name: str) -> pd.Series:
        labels = self._labels(self.cells[name])
        known = labels.notna()
        orders = [self.options.date_order] if self.options.date_order else ["dmy", "mdy"]
        readings = sorted((read_dates(labels, order) for order in orders), key=lambda each: -each.count())
        best, other = readings[0], readings[-1]
        if (unread := known & best.isna()).any():
            raise ValueError(f"{self._place(name, unread)} is not a date; 2024-01-31 is the safest form")
        if other.count() == best.count() and (doubtful := known & (best != other)).any():
            raise ValueError(
                f"{self._place(name, doubtful)} can have the day or the month first: "
                "give --date-order dmy or --date-order mdy"
            )
        return best


def _unit(column: pd.Series) -> str:
    """The word that follows the number in most cells, as "kg" in "12 kg"; empty if there is none."""
    if column.dtype.kind != "O":
        return ""
    cells = [cell for cell in column.iloc[:_SAMPLE] if pd.notna(cell) and label(cell).casefold() not in GAPS]
    found = (_WITH_UNIT.fullmatch(cell) for cell in cells if isinstance(cell, str) and is_word(cell))
    unit, times = max(
        Counter(match[1] for match in found if match).items(), key=itemgetter(1), default=("", 0)
    )
    return unit if 2 * times > len(cells) else ""


def _without_unit(column: pd.Series) -> pd.Series:
    if unit := _unit(column):
        return column.astype(object).map(
            lambda cell: cell.strip().removesuffix(unit) if isinstance(cell, str) else cell
        )
    return column


def _plain_numbers(column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """`read_number` for the cells that are bare digits in a column of text, at Arrow's speed."""
    point = np.full(len(column), np.nan)
    if pd.api.types.infer_dtype(column) != "string":
        return point, point.copy()
    text = pc.utf8_trim_whitespace(pa.array(column, type=pa.large_string(), from_pandas=True).fill_null(""))
    plain = pc.match_substring_regex(text, _PLAIN)
    text, places = text.filter(plain), np.flatnonzero(np.asarray(plain))
    point[places] = np.asarray(text.cast(pa.float64()))
    comma = point.copy()
    comma[places[np.asarray(pc.match_substring(text, "."))]] = np.nan
    grouped = places[np.asarray(pc.match_substring_regex(text, _ONE_GROUP))]
    comma[grouped] = np.round(point[grouped] * 1000)
    return point, comma


def _mostly_numbers(column: pd.Series, numeric: np.ndarray, words: np.ndarray) -> bool:
    """Whether numbers are at least half of the cells, or of the distinct values."""
    if not numeric.any():
        return False
    return bool(numeric.sum() >= words.sum() or column[numeric].nunique() >= column[words].nunique())


def _is_ungrouped(readings: _Readings) -> bool:
    """Whether a column shows large amounts without thousands marks; codes and counters do not count."""
    amounts = readings.point[(readings.point == readings.comma) & (readings.point >= 1_000)]
    lengths = np.unique(np.floor(np.log10(amounts)))
    return len(lengths) > 1 and bool((np.diff(amounts) < 0).any())
