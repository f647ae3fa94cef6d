"""Recognising a column of dates, and reading it."""

import re

import pandas as pd

from .cells import label

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(?P<day>\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d\d){1,2}|(?:18|19|20)\d\d[-/][01]\d"
    rf"|\d\d?\.?[- ]{_MONTH},?[- ](?:\d\d){{1,2}}|{_MONTH}[- ](?:\d\d?,? )?\d{{4}})"
    r"(?:(?:T|,? )(?P<time>\d\d?:\d\d.*))?",
    re.IGNORECASE,
)
_UNAMBIGUOUS = ["%Y-%m-%d", "%Y-%m", "%d-%b-%Y", "%d-%b-%y", "%b-%d-%Y", "%b-%Y"]
_FORMATS = {"dmy": ["%d-%m-%Y", "%d-%m-%y"], "mdy": ["%m-%d-%Y", "%m-%d-%y"]}
_SERIAL = r"[1-7]\d{4}(?:\.\d+)?"  # a spreadsheet's own count of days, for 1927 to 2119
_SERIAL_ZERO = pd.Timestamp("1899-12-30", tz="UTC")
_SAMPLE = 200
_EPOCH = pd.Timestamp("1970-01-01", tz="UTC")


def holds_dates(column: pd.Series) -> bool:
    """Whether most of a column that is not numbers looks like dates."""
    sample = column.dropna().iloc[:_SAMPLE]
    return 2 * sum(bool(_DATE.fullmatch(label(cell))) for cell in sample) > len(sample)


def read_dates(labels: pd.Series, order: str) -> pd.Series:
    """Moments in UTC, with day and month in this order; NaT where that gives no date."""
    text = labels.fillna("").astype(object).str.replace(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", regex=True)
    parts = text.str.extract(f"^{_DATE.pattern}$", re.IGNORECASE).fillna("").astype(object)
    day = parts["day"].str.replace(r"[-/., ]+", "-", regex=True)
    day = day.str.replace(r"([A-Za-z]{3})[A-Za-z]*", r"\1", regex=True)
    iso = pd.Series(None, index=labels.index, dtype=object)
    for form in _FORMATS[order] + _UNAMBIGUOUS:
        iso = iso.where(
            iso.notna(), pd.to_datetime(day, format=form, errors="coerce").dt.strftime("%Y-%m-%d")
        )
    text = (iso.fillna("no date").astype(object) + " " + parts["time"]).str.strip()
    moments = pd.to_datetime(text, format="mixed", errors="coerce", utc=True).dt.as_unit("us")
    serials = labels.where(labels.fillna("").astype(object).str.fullmatch(_SERIAL)).astype(float)
    return moments.fillna(_SERIAL_ZERO + pd.to_timedelta(serials, unit="D").dt.round("s").dt.as_unit("us"))


def as_numbers(column: pd.Series) -> pd.Series:
    """Dates as days since 1970-01-01; numbers as they are."""
    return (column - _EPOCH) / pd.Timedelta(days=1) if column.dtype.kind == "M" else column
