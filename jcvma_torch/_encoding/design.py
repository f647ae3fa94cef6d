"""A file's target and predictors, ready for a fit."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import notify
from .._core.names import count, find, find_all, quote
from .._io.reading import read_table
from .._io.settings import MAX_COLUMNS, ReadOptions
from .._io.values import Kind, Table
from .._io.written import Writing
from .encoding import Encoding
from .leaks import notify_leaks, notify_of_codes
from .vectors import with_vectors_spread


@dataclass(frozen=True)
class Selection:
    """The rows that have a target, and the columns that the user chose."""

    values: pd.DataFrame
    target: pd.Series
    kinds: dict[str, Kind | None]
    weight: pd.Series | None
    group: pd.Series | None
    written: dict[str, Writing]


@dataclass(frozen=True)
class Design:
    """A table as numbers, in the file's order of rows."""

    X: np.ndarray  # (n, K), with gaps filled from all n rows
    y: np.ndarray  # (n,)
    target: str
    encoding: Encoding
    values: pd.DataFrame  # before filling and expanding; the index is the line in the file
    written: dict[str, Writing]

    @property
    def names(self) -> list[str]:
        return self.encoding.terms

    @property
    def groups(self) -> np.ndarray:
        return self.encoding.groups

    @property
    def frame(self) -> pd.DataFrame:
        return as_frame(self.X, self.encoding, self.written).set_axis(self.values.index)

    @property
    def gaps(self) -> np.ndarray:
        """(n, K) bool: the entries of `X` that were filled."""
        return (
            self.values[self.encoding.names].isna().to_numpy(dtype=bool)[:, self.groups]
            & self.encoding.numeric
        )


def as_frame(matrix: np.ndarray, encoding: Encoding, written: Mapping[str, Writing]) -> pd.DataFrame:
    """An encoding's matrix under its terms' names, each column in the precision that it was `written` in."""
    single = np.array([written.get(name, Writing()).single for name in encoding.names], dtype=bool)
    frame = pd.DataFrame(matrix, columns=encoding.terms, copy=False)
    return (
        frame.astype(dict.fromkeys(frame.columns[single[encoding.groups]], np.float32))
        if single.any()
        else frame
    )


def kinds_of(cells: pd.DataFrame, categorical: Sequence[str], trend: Sequence[str]) -> dict[str, Kind | None]:
    """What the user, or a category dtype, declared each column to be; None leaves it to the cells."""
    for name in set(categorical) & set(trend):
        raise ValueError(f"the column {quote(name)} cannot be both categorical and a trend")
    typed = [name for name, dtype in cells.dtypes.items() if isinstance(dtype, pd.CategoricalDtype)]
    declared = {*categorical, *(name for name in typed if cells[name].nunique() <= MAX_COLUMNS)}
    return {name: "date" if name in trend else "category" if name in declared else None for name in cells}


def select(
    table: Table,
    target: str,
    *,
    columns: Sequence[str] = (),
    drop: Sequence[str] = (),
    categorical: Sequence[str] = (),
    trend: Sequence[str] = (),
    weight: str | None = None,
    group: str | None = None,
) -> Selection:
    """Split a table into target, row weights and predictors. Rows without a target are left out."""
    target = find(target, table.names)
    weight = None if weight is None else find(weight, table.names)
    group = None if group is None else find(group, table.names)
    categorical, trend = find_all(categorical, table.names), find_all(trend, table.names)
    excluded = {target, weight, group, *find_all(drop, table.names)}
    chosen = find_all(columns, table.names) + categorical + trend if columns else table.names
    names = [name for name in dict.fromkeys(chosen) if name not in excluded]

    y = table.values({target: "number"})[target]
    known = y.notna()
    if not known.any():
        raise ValueError(f"the target {quote(target)} has no values")
    if not known.all():
        notify(
            f"left out {count(int((~known).sum()), 'row')} with no value of {quote(target)}, "
            f"first {known.index.name} {known.idxmin()}"
        )

    def complete(name: str | None, kind: Kind, need: str) -> pd.Series | None:
        if name is None:
            return None
        column = table.values({name: kind})[name][known]
        if not (valid := column >= 0 if kind == "number" else column.notna()).all():
            raise ValueError(f"column {quote(name)}, {valid.index.name} {valid.idxmin()}: expected {need}")
        return column

    predictors = with_vectors_spread(table.cells[names])
    kinds, names = kinds_of(predictors, categorical, trend), list(predictors.columns)
    weights = complete(weight, "number", "a row weight of 0 or more")
    groups = complete(group, "category", "the name of a group")
    values = replace(table, cells=predictors).values(kinds)
    return Selection(
        values if known.all() else values[known], y[known], kinds, weights, groups, table.written(names)
    )


def load_design(
    source: str | os.PathLike[str] | Table,
    target: str,
    *,
    reading: ReadOptions | None = None,
    wide: bool = False,
    **choices: Any,
) -> Design:
    """Read a file and encode it, learning from all of its rows. The `choices` are those of `select`."""
    chosen = select(source if isinstance(source, Table) else read_table(source, reading), target, **choices)
    encoding = Encoding.learn(chosen.values, chosen.kinds, wide=wide)
    X, y = encoding.matrix(chosen.values), chosen.target.to_numpy(copy=True)
    notify_leaks(X, y, encoding)
    notify_of_codes(chosen.values, y, chosen.target.name)
    return Design(X, y, chosen.target.name, encoding, chosen.values, chosen.written)
