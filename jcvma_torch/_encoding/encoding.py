"""From columns of numbers and text to a matrix, by rules learned from the training rows."""

import math
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from .._core.errors import NoPredictorWarning, notify, tally, warn
from .._core.names import advice, distinct, find, listing, option, quote
from .._io.dates import as_numbers, holds_dates
from .._io.settings import MAX_CELLS, MAX_COLUMNS
from .._io.values import Kind, Table
from . import notices
from .relations import Relations, sample_rows
from .vectors import whole_name, with_vectors_spread
from .words import Words, holds_sentences

MAX_CATEGORIES = 100  # in a column that was not declared categorical
MAX_ENTRIES = MAX_CELLS  # of the matrix
_CODE = re.compile(r"-?[0-9]{1,25}(\.[0-9]{1,25})?")
_TRUTH = {"false": Decimal(0), "true": Decimal(1)}
_CACHED_ROWS = 4_096  # of the matrix, which stay in the cache while one column after another is written
_FAR = 2  # a new value is far outside if it lies this many times the training range beyond that range


@dataclass(frozen=True)
class Column:
    """One column of the table, and what was learned about it."""

    name: str
    kind: Kind
    fill: float = 0.0  # for a gap among numbers or dates: the training median
    categories: tuple[str | None, ...] = ()  # the commonest first, as the baseline; None is a gap
    span: tuple[float, float] = (-math.inf, math.inf)  # of the training numbers
    coded: bool = False  # a category that is one column of `codes`, for a model that shrinks its effects
    words: Words | None = None  # for free text, which has no place in the matrix

    def is_far(self, cells: np.ndarray) -> np.ndarray:
        low, high = self.span
        return (cells < low - _FAR * (high - low)) | (cells > high + _FAR * (high - low))

    @property
    def terms(self) -> list[str]:
        """The names of its columns in the matrix."""
        if self.words:
            return []
        if self.kind != "category" or self.coded:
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
    relations: Relations | None = None

    @classmethod
    def learn(
        cls,
        values: pd.DataFrame,
        kinds: Mapping[str, Kind | None],
        coded: bool = False,
        with_text: bool = False,
        wide: bool = False,
    ) -> Self:
        """Learn fill values and categories from the result of `Table.values(kinds)`. Free text comes last.

        A `wide` model is one that can fit more terms than `MAX_COLUMNS`.
        """
        columns, texts, left_out = [], [], dict[str, list[str]]()
        for name, column in values.items():
            if with_text and not kinds[name] and _may_be_text(column) and (words := Words.learn(column)):
                texts.append(Column(name, "category", words=words))
            elif reason := _reason_to_leave_out(column, bool(kinds[name]), coded):
                left_out.setdefault(reason, []).append(name)
            elif column.dtype.kind == "M":
                columns.append(Column(name, "date", float(as_numbers(column).median())))
            elif column.dtype.kind == "f":
                known = column.dropna().to_numpy() if column.hasnans else column.to_numpy()
                span = float(known.min()), float(known.max())
                columns.append(Column(name, "number", float(np.median(known)), span=span))
            else:
                columns.append(
                    Column(name, "category", categories=_categories(column, bool(kinds[name])), coded=coded)
                )
        for reason, names in left_out.items():
            notify(f"left out {listing(names)}: {reason}")
        columns += texts
        if left_out and not columns:
            warn(
                "no predictor is left, so every prediction will be the same number: name dates as a trend "
                f"({option('trend')}) or texts as categorical ({option('categorical')}), or add columns",
                NoPredictorWarning,
            )
        gapped = (column.name for column in columns if None in column.categories)
        tally(notices.own_category, Counter({name: int(values[name].isna().sum()) for name in gapped}))
        encoding = cls(tuple(columns))
        if len(encoding.terms) > MAX_COLUMNS and not (with_text or wide):
            raise ValueError(_too_many_terms(encoding))
        sample = encoding._unfilled(values.iloc[sample_rows(len(values))])
        if coded:  # the codes' sizes mean nothing
            sample[:, ~encoding.numeric] = 0
        encoding = encoding._ignoring_dead(sample)
        if len(encoding.terms) > MAX_COLUMNS:  # among so many, no gap is filled from the others
            return replace(encoding, columns=tuple(replace(each, span=Column.span) for each in columns))
        return replace(encoding, relations=Relations.learn(sample, encoding.numeric))

    def _ignoring_dead(self, sample: np.ndarray) -> Self:
        """A fit leaves out an embedding's dead dimensions, so no new value there is far off or unrelated."""
        import torch  # only a fit waits for it

        from .._core.noise import dead_columns

        dead = dead_columns(torch.from_numpy(sample)).numpy() & self.numeric
        sample[:, dead] = 0
        columns = list(self.columns)
        for place in self.groups[dead]:
            columns[place] = replace(columns[place], span=Column.span)
        return replace(self, columns=tuple(columns))

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    @cached_property
    def terms(self) -> list[str]:
        """(K,) names of the matrix's columns."""
        return distinct(term for column in self.columns for term in column.terms)

    @cached_property
    def groups(self) -> np.ndarray:
        """(K,) for each column of the matrix, the number of the table column that it comes from."""
        return np.repeat(np.arange(len(self.columns)), [len(column.terms) for column in self.columns])

    @cached_property
    def numeric(self) -> np.ndarray:
        """(K,) bool: the columns of the matrix that are numbers or dates, and so can have a gap."""
        return np.array([column.kind != "category" for column in self.columns], dtype=bool)[self.groups]

    def select(self, table: Table) -> pd.DataFrame:
        """The values of these columns in a new table, matched by name and read as they were learned."""
        values = self.values_in(table)
        self._notify_of_far_rows(values)
        return values

    def values_in(self, table: Table) -> pd.DataFrame:
        """As `select`, without a look for rows that are unlike the training ones."""
        vectors = set(map(whole_name, self.names)) - set(self.names)
        table = replace(table, cells=with_vectors_spread(table.cells, vectors))
        exact = set(table.names)
        found = {
            each.name if each.name in exact else find(each.name, table.names): each.kind
            for each in self.columns
        }
        if len(found) < len(self.columns):
            raise ValueError(f"there is no column {listing(n for n in self.names if n not in exact)}")
        return table.values(found).set_axis(self.names, axis="columns")

    def matrix(self, values: pd.DataFrame) -> np.ndarray:
        """(n, K) finite floats. Filled gaps and new categories are counted in a notice."""
        X = self._unfilled(values)
        gaps = Counter(dict(zip(self.terms, self._fill(X).tolist(), strict=True)))
        linked = set(np.array(self.terms)[self.relations.linked]) if self.relations else set()
        tally(notices.filled_by_median, Counter({name: gaps[name] for name in gaps if name not in linked}))
        tally(notices.filled_from_row, Counter({name: gaps[name] for name in gaps if name in linked}))
        unseen: Counter[tuple[str, str]] = Counter()
        for column in (column for column in self.columns if column.categories):
            cells = values[column.name]
            unseen.update((column.name, each or "") for each in cells[column.codes(cells) < 0].fillna(""))
        tally(
            notices.took_average if any(each.coded for each in self.columns) else notices.took_commonest,
            unseen,
        )
        return X

    def _unfilled(self, values: pd.DataFrame) -> np.ndarray:
        """(n, K) with NaN for a gap among numbers."""
        groups = self.groups
        if len(values) * len(groups) > MAX_ENTRIES:
            raise ValueError(
                f"{len(values):,} rows by {len(groups):,} coefficients is past the limit of "
                f"{MAX_ENTRIES:,} numbers: use fewer rows or categories at a time"
            )
        X = np.empty((len(values), len(groups)))
        starts = groups.searchsorted(np.arange(len(self.columns)))
        cells = [
            column.codes(values[column.name])
            if column.kind == "category"
            else as_numbers(values[column.name]).to_numpy()
            for column in self.columns
        ]
        for first in range(0, len(X), _CACHED_ROWS):
            rows = slice(first, first + _CACHED_ROWS)
            for column, start, each in zip(self.columns, starts, cells, strict=True):
                if column.kind == "category" and not column.coded:
                    terms = np.arange(1, len(column.categories))
                    X[rows, start : start + len(terms)] = each[rows, None] == terms
                else:
                    X[rows, start] = each[rows]
        return X

    def _fill(self, X: np.ndarray) -> np.ndarray:
        """Fill the gaps of `X` in place, and count them for each term."""
        if not (gaps := np.isnan(X)).any():
            return np.zeros(X.shape[1], dtype=int)
        np.copyto(X, np.array([column.fill for column in self.columns])[self.groups], where=gaps)
        if self.relations:
            self.relations.fill(X, gaps)
        return gaps.sum(axis=0)

    def _notify_of_far_rows(self, values: pd.DataFrame) -> None:
        far: Counter[str] = Counter()
        for column in (column for column in self.columns if np.isfinite(column.span).all()):
            where = f"{quote(column.name)} (trained on {column.span[0]:g} to {column.span[1]:g})"
            far[where] = int(column.is_far(values[column.name].to_numpy()).sum())
        tally(notices.far_outside, far)
        if self.relations:
            self._fill(X := self._unfilled(values))
            rows, terms = self.relations.broken(X)
            names = dict.fromkeys(self.names[place] for place in self.groups[terms])
            tally(notices.unrelated, Counter({tuple(names): int(rows.sum())}))


def _too_many_terms(encoding: Encoding) -> str:
    total = len(encoding.terms)
    message = f"the model would have {total:,} coefficients, and the limit is {MAX_COLUMNS:,}"
    widest = max(encoding.columns, key=lambda column: len(column.terms))
    if 10 * len(widest.terms) > total:
        message += f"; the column {quote(widest.name)} alone has {len(widest.terms):,}"
    remedy = advice("--candidates auto", 'candidates="auto"')
    return f"{message}. With {remedy}, the linear average takes any number"


def _key(category: str | None) -> str | Decimal | None:
    """What "North" and "north", "020" and "20", or "True" and "1" have in common."""
    if category is None:
        return None
    return (
        Decimal(category)
        if _CODE.fullmatch(category)
        else _TRUTH.get(category.casefold(), category.casefold())
    )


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
                f"case; naming the column as categorical ({option('categorical')}) keeps them apart"
            )
    if gaps := int(labels.isna().sum()):
        counts[None] = gaps
    return tuple(sorted(counts, key=lambda text: (-counts[text], (text or "").casefold(), text)))


def _may_be_text(column: pd.Series) -> bool:
    """Whether texts are too varied to be categories."""
    if column.dtype.kind in "fM" or holds_dates(column):
        return False
    different = column.nunique()
    if 2 * different > len(column):
        return True
    is_varied = different > MAX_CATEGORIES or 2 * different > column.count()  # gaps do not make texts recur
    return is_varied and holds_sentences(column)


def _reason_to_leave_out(column: pd.Series, declared: bool, coded: bool) -> str | None:
    known = int(column.count())
    if not known:
        return "no values"
    if column.dtype.kind == "f" or (declared and column.dtype.kind == "M"):
        return None
    if not declared and holds_dates(column):
        return f"dates are used only when named as a trend ({option('trend')})"
    if column.nunique(dropna=False) == 1:
        return "the same text in every row"
    different, remedy = column.nunique(), f"naming a column as categorical ({option('categorical')}) keeps it"
    if not declared and different > 2 and 2 * different > len(column):
        return f"too many different texts, as in an identifier; {remedy}"
    if not (declared or coded) and different > MAX_CATEGORIES:
        return f"more than {MAX_CATEGORIES} categories, which make a slow fit; {remedy}"
    return None
