"""The columns that tell a table's series apart."""

from collections.abc import Sequence
from unicodedata import normalize

import numpy as np
import pandas as pd

from .._core.errors import notify
from .._core.names import advice, fold, listing, quote
from .values import Table


def series_names(table: Table, columns: Sequence[str]) -> pd.DataFrame:
    """The columns as text, with None for a gap. "NA" is a name like another, as for North America."""
    names = pd.DataFrame(
        {column: table.labels(column) for column in columns}, table.cells.index, dtype=object
    )
    for column, named in names.notna().items():
        # Each name stands once, above the empty cells of its block.
        is_mostly_empty = named.iloc[0] and named.mean() <= 0.5
        if is_mostly_empty and not names.astype("string").ffill()[named].duplicated().any():
            raise ValueError(
                f"column {quote(column)}, {named.index.name or 'row'} {named.idxmin()}: the cell is empty, "
                "as if a name stood only on the first row of its block. Give every row its name "
                + advice("(in a spreadsheet, fill down)", f"with X[{column!r}].ffill()")
            )
    return names


def merge_spellings(names: pd.DataFrame, times: np.ndarray | None = None) -> pd.DataFrame:
    """Give names that differ only in letter case, width or a final full stop their commonest spelling.

    If that would give a series two rows at one of the rows' `times`, they are different series, and stay so.
    """
    for column in names:
        spellings = names[column].value_counts().index  # the commonest first
        usual = {_plain(each): each for each in reversed(spellings)}
        if not (changes := {each: usual[_plain(each)] for each in spellings if usual[_plain(each)] != each}):
            continue
        merged = names.assign(**{column: names[column].replace(changes).astype(object)})
        if times is None or _repeats(merged, times) == _repeats(names, times):
            pairs = (f"{quote(each)} with {quote(other)}" for each, other in changes.items())
            notify(f"in {quote(column)}, merged {listing(pairs, 3, str)}: they are spelled nearly alike")
            names = merged
    return names


def _plain(name: str) -> str:
    return fold(normalize("NFKC", name)).removesuffix(".")


def _repeats(names: pd.DataFrame, times: np.ndarray) -> int:
    return int(names.set_axis(times).reset_index(allow_duplicates=True).duplicated().sum())
