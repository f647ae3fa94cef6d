"""Dates as numbers."""

import numpy as np
import pandas as pd

from .clock import _share_of_year


def calendar_terms(times: pd.Series) -> pd.DataFrame:
    """A column of dates as numbers for a model that takes rows in any order. A missing date gives gaps.

    The columns are always the same, so a caller leaves out those that are constant in its training rows.
    """
    clock = times.dt.tz_localize(None).to_numpy("datetime64[us]")
    days = (clock - np.datetime64(0, "us")) / np.timedelta64(1, "D")
    angle = 2 * np.pi * _share_of_year(clock, monthly=False)
    terms = {
        "trend": days,
        "time of year (cosine)": np.cos(angle),
        "time of year (sine)": np.sin(angle),
        "weekday": (days + 3) // 1 % 7,
        "weekend": (days + 3) % 7 // 5,
        "hour": 24 * (days % 1),
    }
    return pd.DataFrame(terms, times.index)
