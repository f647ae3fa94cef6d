"""Terms made from dates: waves over the day, the week and the year."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .calendar import DAY, WEEK, YEAR, Calendar

_SMOOTHNESS = 1.5  # the j-th wave of a cycle is expected to have j ** -1.5 of the first one's variance
_LEAST_YEARLY_VARIANCE = 0.003


class Terms(NamedTuple):
    """Columns of a regression, and how large and how changeable each coefficient is expected to be."""

    values: np.ndarray  # (..., K)
    variance: np.ndarray  # (K,)
    drift: np.ndarray  # (K,): the variance of the change in one step

    @classmethod
    def join(cls, parts: "list[Terms]") -> "Terms":
        return cls(*(np.concatenate(field, axis=-1) for field in zip(*parts, strict=True)))


def pace(calendar: Calendar) -> float:
    """How much happens in one step: 1 for a month or more, 0.28 for a day, 0.09 for an hour."""
    return float(min(1.0, 12 * calendar.length / YEAR) ** 0.37)


def seasonal_terms(calendar: Calendar, times: np.ndarray) -> Terms:
    """The waves that the step allows, at these times."""
    step, ticks = calendar.length, times.astype(np.int64)

    def waves(phase: np.ndarray, period: int, most: int, variance: float, drift: float) -> Terms:
        """A cycle's sines and cosines, whose sum has this variance, and this drift in one cycle."""
        order = np.arange(1, min(most, period // (2 * step)) + 1)
        angle, share = 2 * np.pi * phase[..., None] * order, order**-_SMOOTHNESS
        share = np.tile(share / share.sum(), 2)
        values = np.concatenate([np.cos(angle), np.sin(angle)], axis=-1)
        return Terms(values, variance * share, drift * step / period * share)

    # With short steps a few years hold many rows, and a passing swing is easily taken for a season.
    yearly = max(pace(calendar) ** 4.5, _LEAST_YEARLY_VARIANCE), pace(calendar) ** 2
    parts = [waves(_share_of_year(times, calendar.monthly), YEAR, 12 if step >= DAY else 3, *yearly)]
    if step >= DAY:
        parts.append(waves(ticks % WEEK / WEEK, WEEK, 3, 1.0, 0.05))
    else:
        hour, weekday = ticks % DAY / DAY, ticks // DAY % 7
        parts += [waves(ticks % WEEK / WEEK, WEEK, 6, 0.1, 0.1), waves(hour, DAY, 12, 1.0, 0.15)]
        own = waves(hour, DAY, 4, 0.03, 0.0)  # how each day of the week departs from the common profile
        parts += [own._replace(values=own.values * (weekday == day)[..., None]) for day in range(7)]
    return Terms.join(parts)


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


def _share_of_year(times: np.ndarray, monthly: bool) -> np.ndarray:
    """From 0 to 1 in every year, leap or not. Monthly steps are twelfths, whatever their days."""
    if monthly:
        return times.astype("datetime64[M]").astype(np.int64) % 12 / 12
    year = times.astype("datetime64[Y]")
    start, end = (each.astype(times.dtype) for each in (year, year + 1))
    return (times - start) / (end - start)
