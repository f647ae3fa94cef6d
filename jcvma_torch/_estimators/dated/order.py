"""Dated rows in a fit that was not told of the dates: what its validation then means."""

from typing import Any

import numpy as np
import pandas as pd

from ..._core.errors import notify
from ..._core.names import advice, quote
from ..._io.cells import label
from ..._io.dates import holds_dates, read_dates

_GLANCE = 20  # cells that spare most columns a closer look


def date_columns(cells: pd.DataFrame) -> list[str]:
    """The columns that hold dates, as such or as text."""
    others = ((name, column) for name, column in cells.items() if column.dtype.kind not in "biuf")
    return [name for name, column in others if holds_dates(column.dropna()[:_GLANCE]) and holds_dates(column)]


def ignored_dates(dates: pd.DataFrame, folds: Any) -> str | None:
    """The first of these date columns, if the folds mix earlier and later rows.

    Folds that run forward through the rows get a note if the dates do not.
    """
    dates = dates.loc[:, dates.nunique() > 1]
    if dates.empty:
        return None
    if isinstance(folds, int) or not all(_is_before(*fold) for fold in folds):
        return str(dates.columns[0])
    notify_of_disorder(dates, f"sort the rows, or forecast with {advice('--time', 'JCVMAForecaster')}")
    return None


def notify_of_disorder(dates: pd.DataFrame, remedy: str) -> None:
    """A file with its newest row first would be forecast backwards."""
    columns = (column.dropna() for _, column in dates.items())
    readings = (
        column if column.dtype.kind == "M" else read_dates(column.map(label), order)
        for column in columns
        for order in ("dmy", "mdy")
    )
    if not dates.empty and not any(each.is_monotonic_increasing for each in readings):
        notify(
            f"rows are taken as oldest first, but {quote(dates.columns[0])} is not in that order; {remedy}"
        )


def _is_before(train: Any, test: Any) -> bool:
    train, test = (
        np.flatnonzero(rows) if rows.dtype == bool else rows for rows in map(np.asarray, (train, test))
    )
    return not (len(train) and len(test)) or train.max() < test.min()
