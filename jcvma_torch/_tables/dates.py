"""Recognising a column of dates, and reading it as days."""

import re

import numpy as np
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
_SAMPLE = 200
_EPOCH = pd.Timestamp("1970-01-01", tz="UTC")


def holds_dates(column: pd.Series) -> bool:
    """Whether most of a column that is not numbers looks like dates."""
    sample = column.dropna().iloc[:_SAMPLE]
    return 2 * sum(bool(_DATE.fullmatch(label(cell))) for cell in sample) > len(sample)


def read_days(column: pd.Series, order: str) -> np.ndarray:
    """Days since 1970-01-01 (UTC) with day and month in this order; NaN where that gives no date."""
    moments = column
    if not pd.api.types.is_datetime64_any_dtype(column):
        parts = column.astype(object).map(label).astype(object).str.extract(f"(?i)^{_DATE.pattern}$")
        day = parts["day"].fillna("").str.replace(r"[-/., ]+", "-", regex=True)
        day = day.str.replace(r"([A-Za-z]{3})[A-Za-z]*", r"\1", regex=True)
        iso = pd.Series(None, index=column.index, dtype=object)
        for form in _FORMATS[order] + _UNAMBIGUOUS:
            iso = iso.where(iso.notna(), pd.to_datetime(day, format=form, errors="coerce").dt.strftime("%F"))
        moments = (iso.fillna("no date") + " " + parts["time"].fillna("00:00")).astype(object)
    moments = pd.to_datetime(moments, format="mixed", errors="coerce", utc=True)
    return ((moments - _EPOCH) / pd.Timedelta(days=1)).to_numpy(dtype=float, na_value=np.nan)
