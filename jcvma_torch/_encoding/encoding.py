"""From columns of numbers and text to a matrix, by rules learned from the training rows."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Self

import numpy as np
import pandas as pd

from .._core.errors import notify
from .._core.names import count, distinct, find, listing, quote
from .._io.dates import as_numbers, holds_dates
from .._io.settings import MAX_CELLS, MAX_COLUMNS
from .._io.values import Kind, Table

MAX_CATEGORIES = 100  # in a column that was not declared categorical
MAX_ENTRIES = 4 * MAX_CELLS  # of the matrix: 800 MB
_CODE = re.compile(r"-?[0-9]{1,25}(\.[0-9]{1,25})?")


@dataclass(frozen=True)
class Column:
    """One column of the table, and what was learned about it."""

    name: str
    kind: Kind
    fill: float = 0.0  # for a gap among numbers or dates: the training median
    categories: tuple[str | None, ...] = ()  # the commonest first, as the baseline; None is a gap

    @property
    def terms(self) -> list[str]:
        """The names of its columns in the matrix."""
        if self.kind != "category":
            return [self.name]
        return [f"{self.name}={'(missing)' if each is None else each}" for each in self.categories[1:]]

    def codes(self, labels: pd.Series) -> np.ndarray:
        """Each label's place among the categories, or -1. An exact spelling goes first."""
        exact = {category: place for place, category in enumerate(self.categories)}
        loose = {_key(category): place for category, place in reversed(exact.items())}
        codes, seen = pd.factorize(labels)
        return np.array([exact.get(each, loose.get(_key(each), -1)) for each in [*seen, None]])[codes]


@dataclass(frozen=True)
class Encoding:
    """The columns that a model uses, and how each becomes numbers."""

    columns: tuple[Column, ...]

    @classmethod
    def learn(cls, values: pd.DataFrame, kinds: Mapping[str, Kind | None]) -> Self:
        """Learn fill values and categories from the result of `Table.values(kinds)`."""
        columns, left_out = [], dict[str, list[str]]()
        for name, column in values.items():
            if reason := _reason_to_leave_out(column, bool(kinds[name])):
                left_out.setdefault(reason, []).append(name)
            elif column.dtype.kind in "fM":
                columns.append(Column(name, kinds[name] or "number", float(as_numbers(column).median())))
            else:
                columns.append(Column(name, "category", categories=_categories(column, bool(kinds[name]))))
        for reason, names in left_out.items():
            notify(f"left out {listing(names)}: {reason}")
        encoding = cls(tuple(columns))
        if len(encoding.terms) > MAX_COLUMNS:
            widest = max(columns, key=lambda column: len(column.terms))
            raise ValueError(
                f"the model would have {len(encoding.terms):,} coefficients, and the limit is "
                f"{MAX_COLUMNS:,}; the column {quote(widest.name)} alone has {len(widest.terms):,}"
            )
        return encoding

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    @property
    def terms(self) -> list[str]:
        """(K,) names of the matrix's columns."""
        return distinct(term for column in self.columns for term in column.terms)

    @property
    def groups(self) -> np.ndarray:
        """(K,) for each column of the matrix, the number of the table column that it comes from."""
        return np.repeat(np.arange(len(self.columns)), [len(column.terms) for column in self.columns])

    def select(self, table: Table) -> pd.DataFrame:
        """The values of these columns in a new table, matched by name and read as they were learned."""
        found = {find(column.name, table.names): column.kind for column in self.columns}
        if len(found) < len(self.columns):
            exact = set(table.names)
            raise ValueError(f"there is no column {listing(n for n in self.names if n not in exact)}")
        return table.values(found).set_axis(self.names, axis="columns")

    def matrix(self, values: pd.DataFrame) -> np.ndarray:
        """(n, K) finite floats. Filled gaps and new categories are counted in a notice."""
        groups = self.groups
        if len(values) * len(groups) > MAX_ENTRIES:
            raise ValueError(
                f"{len(values):,} rows by {len(groups):,} coefficients is past the limit of "
                f"{MAX_ENTRIES:,} numbers: use fewer rows or categories at a time"
            )
        X = np.empty((len(values), len(groups)))
        filled, unseen = {}, {}
        for place, column in enumerate(self.columns):
            cells = values[column.name]
            if column.kind == "category":
                codes = column.codes(cells)
                X[:, groups == place] = codes[:, None] == np.arange(1, len(column.categories))
                if (new := cells[codes < 0]).size:
                    unseen[f"{quote(column.name)} ({listing(new.fillna('').unique(), 3)})"] = new.size
            else:
                X[:, groups.searchsorted(place)] = as_numbers(cells).fillna(column.fill)
                if gaps := int(cells.isna().sum()):
                    filled[quote(column.name)] = gaps
        if filled:
            notify(f"filled {count(sum(filled.values()), 'gap')} with the training median: {_tally(filled)}")
        if unseen:
            notify(
                f"took the commonest training category for {count(sum(unseen.values()), 'cell')} "
                f"with a category not seen in training: {_tally(unseen)}"
            )
        return X


def _tally(counts: dict[str, int], most: int = 6) -> str:
    parts = [f"{number:,} in {where}" for where, number in Counter(counts).most_common(most)]
    return ", ".join(parts) + (
        f" and {count(len(counts) - most, 'more column')}" if len(counts) > most else ""
    )


def _key(category: str | None) -> str | Decimal | None:
    """What "North" and "north", or "020" and "20", have in common."""
    if category is None:
        return None
    return Decimal(category) if _CODE.fullmatch(category) else category.casefold()


def _categories(labels: pd.Series, declared: bool) -> tuple[str | None, ...]:
    counts = Counter(labels.dropna())
    if not declared:
        spellings: dict[object, str] = {}
        for text in sorted(counts, key=lambda text: (-counts[text], text)):
            if (usual := spellings.setdefault(_key(text), text)) != text:
                counts[usual] += counts.pop(text)
        if merged := sorted(set(labels.dropna()) - set(counts)):
            notify(
                f"in {quote(labels.name)}, merged {listing(merged, 3)} with the same words in another letter "
                "case; naming the column as categorical (--categorical) keeps them apart"
            )
    if gaps := int(labels.isna().sum()):
        counts[None] = gaps
    return tuple(sorted(counts, key=lambda text: (-counts[text], (text or "").casefold(), text)))


def _reason_to_leave_out(column: pd.Series, declared: bool) -> str | None:
    known = int(column.count())
    if not known:
        return "no values"
    if column.dtype == float or (declared and column.dtype.kind == "M"):
        return None
    if not declared and holds_dates(column):
        return "dates are used only when named as a trend (--trend)"
    if column.nunique(dropna=False) == 1:
        return "the same text in every row"
    different = column.nunique()
    if not declared and (different > MAX_CATEGORIES or (different > 2 and 2 * different > len(column))):
        return (
            "too many different texts, as in an identifier; "
            "naming a column as categorical (--categorical) keeps it"
        )
    return None
