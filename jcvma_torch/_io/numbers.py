"""A whole column's cells as numbers, under either decimal mark."""

import re
from collections import Counter
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from .cells import GAPS, is_word, label, read_number
from .frames import as_objects, as_text

SAMPLE = 200
_PLAIN = r"^-?[0-9]+(\.[0-9]+)?([eE][-+]?[0-9]+)?$"
_ONE_GROUP = r"^-?[1-9][0-9]{0,2}\.[0-9]{3}$"  # 1.234: the only plain form that has two readings
_PLAIN_GAPS = pa.array(sorted({spelt for gap in GAPS for spelt in (gap, gap.upper())} | {"NaN", "None"}))
# A unit stands after a space, or is a common one: "1Fam" and "2Story" are categories, as is "1. Married".
_WITH_UNIT = re.compile(
    r"\s*([-+]?(?:[0-9][0-9.,]*)?[0-9])(?:\s+|(?=(?:[km]?g|[kcm]m|ml|lbs?|kWh|°[CF]?)\s*$))"
    r"((?:[^\W\d]|°)[^\s0-9]*)\s*"
)
_BAND = re.compile(r"(?:[<>≤≥]=? ?)\d[\d.,]*|\d[\d.,]* ?(?:\+|[-\u2013] ?\d[\d.,]*)")  # <18, 18-24, 65+
_LONG = 20_000  # cells, from which reading each as a number takes noticeable time
_FEW = 12  # a scale with no more steps than this is a set of labels, such as "3 stars"
_SYMBOL_LENGTH = 3  # a longer unit is a word


class Readings(NamedTuple):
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

    def under(self, mark: str) -> np.ndarray:
        return self.comma if mark == "," else self.point

    def marks(self) -> set[str]:
        """The decimal marks that some cell needs."""
        pairs = {".": self.comma, ",": self.point}
        return {mark for mark, other in pairs.items() if (self.numeric & np.isnan(other)).any()}

    def is_ungrouped(self) -> bool:
        """Whether large amounts show without thousands marks; codes and counters do not count."""
        amounts = self.point[(self.point == self.comma) & (self.point >= 1_000)]
        lengths = np.unique(np.floor(np.log10(amounts)))
        return len(lengths) > 1 and bool((np.diff(amounts) < 0).any())


def clean_numbers(
    column: pd.Series, gaps: frozenset[str] = frozenset(), room: np.ndarray | None = None, mark: str = "."
) -> np.ndarray | None:
    """The column under this decimal mark, at Arrow's speed, if it has only finite bare numbers and gaps.

    Numbers that were text are put into `room`, if that is given.
    """
    if (numbers := _stored(column)) is None:
        text = as_text(column)
        if text is None or (mark == "," and (gaps or pc.any(pc.match_substring(text, ".")).as_py())):
            return None
        numbers, start, has_gaps = np.empty(len(text)) if room is None else room, 0, False
        try:
            # A cast takes long over each cell that fails, so the first few go ahead, and gaps are expected.
            for chunk in chain(text[:SAMPLE].chunks, text[SAMPLE:].chunks):
                cast = _cast(chunk, mark, has_gaps)
                numbers[start : (start := start + len(chunk))] = cast.to_numpy(zero_copy_only=False)
                has_gaps |= bool(cast.null_count)
        except pa.ArrowInvalid:
            return None
    if np.isinf(numbers).any():
        return None
    codes = [read_number(gap).point for gap in gaps]  # such as -999
    return np.where(np.isin(numbers, codes), np.nan, numbers) if codes else numbers


def shown_mark(column: pd.Series, gaps: frozenset[str] = frozenset()) -> str:
    """The decimal mark that one of a column's first cells needs; empty if none does."""
    if column.dtype.kind not in "OU":
        return ""
    cells = (
        cell for cell in as_objects(column.iloc[:SAMPLE]) if isinstance(cell, str) and {".", ","} & {*cell}
    )
    codes = set(map(read_number, gaps))
    for point, comma, _ in map(read_number, cells):
        if np.isnan(point) != np.isnan(comma) and not any(
            point == code.point or comma == code.comma for code in codes
        ):
            return "," if np.isnan(point) else "."
    return ""


def read_numbers(column: pd.Series, gaps: frozenset[str] = frozenset()) -> Readings:
    """Every reading of every cell. `gaps` are further spellings of a gap, folded."""
    unit = np.full(len(column), "", dtype=object)
    if (stored := _stored(column)) is not None:
        point, comma, gap = stored.copy(), stored.copy(), np.isnan(stored)
    else:
        point, comma = _plain_numbers(column)
        gap = column.isna().to_numpy(copy=True)
        rest = np.isnan(point) & ~gap
        codes, cells = pd.factorize(column[rest])
        if len(cells):
            word = unit_of(column)
            read = zip(*(read_number(_without(word, cell)) for cell in cells), strict=True)
            point[rest], comma[rest], unit[rest] = (np.array(part)[codes] for part in read)
            spellings = GAPS | gaps
            gap[rest] = np.array([label(cell).casefold() in spellings for cell in cells])[codes]
    for code in map(read_number, gaps):
        gap |= (point == code.point) | (np.isnan(point) & (comma == code.comma))
    point[gap] = comma[gap] = np.nan
    return Readings(point, comma, unit, gap)


def unit_of(column: pd.Series) -> str:
    """The word that follows the number in most cells, as "kg" in "12 kg"; empty if there is none."""
    if column.dtype.kind not in "OU":
        return ""
    sample = Counter(column.iloc[:SAMPLE].dropna().tolist())
    cells = {cell: times for cell, times in sample.items() if label(cell).casefold() not in GAPS}
    matches = (_WITH_UNIT.fullmatch(cell) for cell in cells if isinstance(cell, str))
    found = [match for match in matches if match and is_word(match[0])]
    units = Counter(match[2] for match in found for _ in range(cells[match[0]]))
    unit, times = max(units.items(), key=lambda item: item[1], default=("", 0))
    total = sum(cells.values())
    # In "1 Low, 2 Mid, 2 Mid, 3 High" the word names its number.
    names_number = times < total and len({match[1] for match in found if match[2] == unit}) == 1
    return unit if 2 * times > total and not names_number else ""


def holds_many_words(column: pd.Series) -> bool:
    """Whether a spread of a long column's cells is many different words, which settles it unread."""
    spread = column.iloc[:: len(column) // (10 * SAMPLE) + 1]
    if len(column) < _LONG or unit_of(column) or spread.nunique() < SAMPLE:
        return False
    return not read_numbers(spread).numeric.any()


def holds_labels(column: pd.Series, readings: Readings) -> bool:
    """Whether a column of unknown kind is categories, although some cells may read as numbers."""
    numeric, words = readings.numeric, readings.words
    unit = unit_of(column)
    if len(unit) > _SYMBOL_LENGTH and unit.isalpha() and column[~readings.gap].nunique() <= _FEW:
        return True
    if not words.any() or not numeric.any():
        return bool(words.any())
    numbers, texts = column[numeric].unique(), column[words].unique()
    if len(numbers) + len(texts) <= _FEW and all(_BAND.fullmatch(label(text)) for text in texts):
        return True
    return bool(numeric.sum() < words.sum() and len(numbers) < len(texts))


def _without(unit: str, cell: object) -> object:
    """The cell without its unit, which may be in the singular."""
    if not unit or not isinstance(cell, str):
        return cell
    cell = cell.strip()
    return cell.removesuffix(unit if cell.endswith(unit) or len(unit) <= _SYMBOL_LENGTH else unit.rstrip("s"))


def _stored(column: pd.Series) -> np.ndarray | None:
    """The values of a column whose dtype, or whose every cell, is a number or a duration."""
    if column.dtype.kind == "m":
        return column.to_numpy() / np.timedelta64(1, "D")
    if column.dtype == np.float64:
        return column.to_numpy()
    if column.dtype.kind in "biuf" or (
        column.dtype == object
        and pd.api.types.infer_dtype(column) in ("floating", "integer", "mixed-integer-float")
    ):
        return column.to_numpy(dtype=float, na_value=np.nan)
    return None


def _cast(text: pa.Array, mark: str, has_gaps: bool) -> pa.Array:
    if has_gaps:
        text = pc.if_else(pc.is_in(text, _PLAIN_GAPS.cast(text.type)), pa.scalar(None, text.type), text)
    try:
        return (pc.replace_substring(text, ",", ".") if mark == "," else text).cast(pa.float64())
    except pa.ArrowInvalid:
        if has_gaps:
            raise
        return _cast(text, mark, True)


def _plain_numbers(column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """`read_number` for the cells that are bare digits in a column of text, at Arrow's speed."""
    point = np.full(len(column), np.nan)
    if (text := as_text(column)) is None:
        return point, point.copy()
    text = pc.utf8_trim_whitespace(text.fill_null(""))
    plain = pc.match_substring_regex(text, _PLAIN)
    text, places = text.filter(plain), np.flatnonzero(np.asarray(plain))
    if not len(places):
        return point, point.copy()
    point[places] = np.asarray(text.cast(pa.float64()))
    comma = point.copy()
    comma[places[np.asarray(pc.match_substring(text, "."))]] = np.nan
    grouped = places[np.asarray(pc.match_substring_regex(text, _ONE_GROUP))]
    comma[grouped] = np.round(point[grouped] * 1000)
    return point, comma
