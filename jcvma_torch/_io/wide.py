"""Wide tables, with a column for each series or for each date, as one row for each series and date."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._core.errors import notify
from .._core.names import count, distinct, find_all, fold, listing, option, quote
from .date_parts import with_whole_dates
from .dates import holds_dates, month_number, period_of
from .edges import TOTAL
from .frames import plain
from .series_names import series_names
from .values import Table

_FEWEST = 3  # columns named for dates that make a table wide; two may be "before" and "after"
_ROUNDING = 1e-3  # of a total: what rounding its terms for display may leave
_GLANCE = 50  # rows that show what a column holds
_TOTAL = re.compile(rf"{TOTAL.pattern}|.*\btotals?\b.*", re.IGNORECASE)


class LongRows(NamedTuple):
    """A table of dated rows, and the names of its columns."""

    table: Table
    time: str
    series: list[str]
    target: str


def wide_layout(table: Table) -> str | None:
    """What a table has a column for, "date" or "series", if it looks wide. A long one may look so too."""
    if _dated_columns(table) or _month_columns(table):
        return "date"
    top = replace(table, cells=table.cells[:_GLANCE])
    if len(table.names) <= _FEWEST or not _holds_dates(dates := top.cells.iloc[:, 0]):
        return None
    texts = (top.labels(name).str.fullmatch(r"\D{4,}").any() for name in table.names[1:])
    return "series" if dates.is_unique and not any(texts) else None


def long_rows(
    table: Table,
    *,
    time: str | None = None,
    series: Sequence[str] = (),
    target: str | None = None,
    drop: Sequence[str] = (),
) -> LongRows:
    """One row for each filled cell of a table that was read with `ReadOptions(wide=True)`.

    `time` and `series` name the table's own columns of dates and of names, which are otherwise worked out.
    `target` is what the values are to be called.
    """
    table = replace(table, cells=table.cells.drop(columns=find_all(drop, table.names)))
    series = find_all(series, table.names)
    if columns := _dated_columns(table):
        series = series or table.names[: table.names.index(columns[0])]
        dates = np.array(columns, dtype=object)
    elif (columns := _month_columns(table)) and (before := table.names[: table.names.index(columns[0])]):
        series, years = series or before[:-1], table.labels(before[-1])
        dates = np.array([[f"{year}-{month_number(name):02}" for name in columns] for year in years])
        table = replace(table, cells=table.cells.drop(columns=before[-1]))
    else:
        return _of_series(*with_whole_dates(table, time or _first_dates(table), series), series, target)
    if others := [name for name in table.names if name not in (*series, *columns)]:
        notify(f"left out {listing(others)}: not one of the columns of dates, such as {quote(columns[0])}")
    values = table.values(dict.fromkeys(columns, "number"))
    names = {name: column.to_numpy()[:, None] for name, column in series_names(table, series).items()}
    if not series and dates.ndim == 1 and len(values) > 1:
        names = {"series": np.array([f"{values.index.name} {line}" for line in values.index])[:, None]}
    return _stacked(table, values, names, {time or "date": dates}, target)


def _of_series(table: Table, time: str, series: list[str], target: str | None) -> LongRows:
    """The long rows of a table that has a column for each series."""
    values = table.values({name: None for name in table.names if name not in (time, *series)})
    texts = [name for name, dtype in values.dtypes.items() if dtype.kind != "f"]
    if table.cells.duplicated([time, *series]).any():  # such as a block of dates for each region
        series = series + texts
    elif texts:
        notify(f"left out {listing(texts)}: a series must be a column of numbers")
    values = values.drop(columns=texts)
    values = values if table.options.keep_totals else _without_totals(values)
    names = {name: column.to_numpy()[:, None] for name, column in series_names(table, series).items()}
    names[distinct([*series, time, "series"])[-1]] = values.columns.to_numpy()
    return _stacked(table, values, names, {time: plain(table.cells[time]).to_numpy()[:, None]}, target)


def _stacked(
    table: Table,
    values: pd.DataFrame,
    names: dict[str, np.ndarray],
    dates: dict[str, np.ndarray],
    target: str | None,
) -> LongRows:
    """A row for each number among the `values`. The `names` and the `dates` broadcast over them."""
    filled = values.notna().to_numpy()
    if not filled.any():
        raise ValueError("the wide table has no numbers beside its names and dates")
    if empty := int((~filled).sum()):
        notify(f"took {count(empty, 'empty cell')} of the wide table as dates without a row")
    columns = [
        np.broadcast_to(each, filled.shape)[filled] for each in (*names.values(), *dates.values(), values)
    ]
    *series, time, target = headers = distinct([*names, *dates, target or "value"])
    cells = pd.DataFrame(dict(zip(headers, columns, strict=True)))
    cells.index = pd.RangeIndex(1, len(cells) + 1, name="value number")
    return LongRows(replace(table, cells=cells, found={}), time, series, target)


def _month_columns(table: Table) -> list[str]:
    """January to December, in a table that has a row for each year."""
    months = [name for name in table.names if month_number(name)]
    return months if len(months) == 12 else []


def _dated_columns(table: Table) -> list[str]:
    """The columns whose names are dates, if most are. Among months, a quarter or a year is a subtotal."""
    periods = {name: period_of(name) for name in table.names}
    usual = Counter(periods.values()).most_common(1)[0][0]
    dated = [name for name in table.names if usual and periods[name] == usual]
    if all(map(str.isdigit, dated)):  # these may as well be the numbers of items
        others = (table.cells[name] for name in table.names if name not in dated)
        if not all(name.startswith(("18", "19", "20")) for name in dated) or any(map(_holds_dates, others)):
            return []
    return dated if len(dated) >= _FEWEST else []


def _holds_dates(column: pd.Series) -> bool:
    return holds_dates(plain(column.dropna()[:_GLANCE]))


def _first_dates(table: Table) -> str:
    for place, name in enumerate(table.names):
        is_named = re.search("date|year|month|week|period|time", fold(name)) or name == "column1"
        if (not place and is_named) or _holds_dates(table.cells[name]):
            return name
    raise ValueError(
        "a wide table needs dates, as the names of its columns or in a column of their own: "
        f"add them, or name that column ({option('time')})"
    )


def _without_totals(values: pd.DataFrame) -> pd.DataFrame:
    """A column of totals says so, or stands at either end and adds up all the others."""
    totals = [name for name in values if _TOTAL.fullmatch(name)]
    if not totals and values.shape[1] >= _FEWEST:
        sums, ends = values.sum(axis=1), values.iloc[:, [-1, 0]].fillna(0).items()
        totals = [
            name for name, end in ends if end.nunique() > _FEWEST and np.allclose(2 * end, sums, _ROUNDING)
        ]
    if not 0 < len(totals) < values.shape[1]:
        return values
    notify(f"left out {listing(totals)} as totals of the other columns; --keep-totals keeps them")
    return values.drop(columns=totals)
