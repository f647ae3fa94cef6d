"""A date that is spread over several columns, such as a year and a month."""

import re
from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from .._core.errors import notify
from .._core.names import find_all, fold, listing
from .dates import month_number
from .values import Table

# What the column of each part is called, in the order in which parts follow each other.
_NAMES = {
    "year": "year|yr|jahr|année|annee|año|ano|anno|jaar",
    "quarter": "quarter|qtr|quartal|trimestre",
    "month": "month|mnth|mon|mo|monat|mois|mes|mês|mese|maand",
    "week": "week|wk|woche|kw|semaine|semana|settimana",
    "day": "day|tag|jour|día|dia|giorno|dag",
    "hour": "hour|hr|stunde|heure|hora|ora|uur",
}
_FORMS = {
    ("year", "quarter"): "{}-Q{}",
    ("year", "week"): "{}-W{}",
    ("year", "month"): "{}-{:0>2}",
    ("year", "month", "day"): "{}-{}-{}",
    ("year", "month", "day", "hour"): "{}-{}-{} {}:00",
}


def with_whole_dates(table: Table, time: str, series: Sequence[str] = ()) -> tuple[Table, str]:
    """The table with one column for the date that `time` names, and that column's name.

    `time` is a column, or the columns of a date's parts with commas between them, such as "year,month". One
    part stands for all if it is not enough alone. The name that is returned finds the same parts in new rows.
    """
    columns = find_all([time], table.names)
    parts = _parts(columns) if columns[1:] else _parts_beside(table, columns[0], series)
    if not parts and not columns[1:]:
        return table, columns[0]
    if tuple(parts) not in _FORMS or len(parts) < len(columns):
        forms = listing((",".join(form) for form in _FORMS), spell=repr)
        raise ValueError(f"the columns {listing(columns)} make no date: they must be called as in {forms}")
    if not columns[1:]:
        notify(f"took the dates from {listing(parts.values())} together")
    numbers = (table.labels(column).map(_number, na_action="ignore") for column in parts.values())
    form, name = _FORMS[tuple(parts)], ",".join(parts.values())
    dates = [
        form.format(*row) if pd.notna(row).all() else None for row in map(list, zip(*numbers, strict=True))
    ]
    return replace(table, cells=table.cells.drop(columns=[*parts.values()]).assign(**{name: dates})), name


def _parts(columns: Sequence[str]) -> dict[str, str]:
    """The column of each part that just one of these is named for, as "Fiscal year" is for the year."""
    words = {column: re.findall(r"[^\W\d_]+", fold(column)) for column in columns}
    named = {
        part: [c for c in columns if {*words[c]} & {*names.split("|")}] for part, names in _NAMES.items()
    }
    return {part: found[0] for part, found in named.items() if len(found) == 1}


def _parts_beside(table: Table, column: str, series: Sequence[str]) -> dict[str, str]:
    """The fewest parts, with `column` among them, that give each row of a series a date of its own."""
    found = _parts([name for name in table.names if name not in series])
    if column not in found.values() or not _is_part(table.labels(column)):
        return {}
    keys, is_year = list(series), found.get("year") == column
    best, most = {}, len(table.cells.drop_duplicates([*keys, column])) if is_year else 0
    for form in (form for form in _FORMS if {*form} <= found.keys()):
        parts = {part: found[part] for part in form}
        dates = len(table.cells.drop_duplicates([*keys, *parts.values()]))
        if column in parts.values() and dates > most:
            best, most = parts, dates
    return best


def _is_part(labels: pd.Series) -> bool:
    """Whether these are small numbers or months' names, and not whole dates such as "2024-03"."""
    return all(re.fullmatch(r"\d{1,4}", _number(text)) for text in labels.dropna().unique())


def _number(text: str) -> str:
    """3 for "March", "Q3", "W3" or "M3"."""
    return str(month_number(text) or text.lstrip("QqWwMm"))
