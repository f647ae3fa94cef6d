"""A calendar as the series model takes it: numbers in place of dates."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..._models.series.clock import Clock, Step
from .calendar import DAY, WEEK, YEAR, Calendar
from .holidays import Holidays


def step_of(calendar: Calendar) -> Step:
    length = calendar.length
    week = len(calendar.open) or (WEEK // length if WEEK % length == 0 else 1)
    year = 52 * week if WEEK % length == 0 else max(1, round(YEAR / length))
    return Step((YEAR / length, WEEK / length, DAY / length), calendar.season, week, year)


def clock_at(calendar: Calendar, holidays: Holidays, position: Tensor) -> Clock:
    distinct, place = position.unique(return_inverse=True)
    times = calendar.times(distinct.numpy())
    ticks = times.astype(np.int64)
    shares = np.stack([_share_of_year(times, calendar.monthly), ticks % WEEK / WEEK, ticks % DAY / DAY], -1)
    if calendar.days or calendar.quarter:  # uneven dates drift through the year, but each keeps its place
        shares[:, 0] = distinct.numpy() % calendar.season / calendar.season
    fields = (
        shares,
        ticks // DAY % 7,
        _phases(times, calendar.length),
        holidays.terms(calendar, distinct.numpy()),
    )
    return Clock(*(torch.from_numpy(field)[place] for field in fields))


def _phases(times: np.ndarray, length: int) -> np.ndarray:
    """(n, J): the ways in which days or weeks recur, each with numbers of its own.

    Waves can follow every month of a year, and a repeated season every hour, so other steps need none.
    """
    if length not in (DAY, WEEK):
        return np.zeros((len(times), 0), np.int64)
    dates = pd.DatetimeIndex(times)
    day, month, week = dates.day, dates.month, dates.isocalendar()["week"].to_numpy(np.int64) - 1
    if length == WEEK:
        return np.column_stack(
            [week, 53 + (dates.day_of_year - 1) // 7, 106 + times.astype(np.int64) // WEEK % 52]
        )
    left = dates.days_in_month - day
    from_start, from_nearest_end = np.where(left == 0, 30, day - 1), np.where(left < 13, 30 - left, day - 1)
    ways = [
        from_start,
        31 + from_nearest_end,
        62 + 31 * (month - 1) + day - 1,
        434 + 7 * week + dates.day_of_week,
    ]
    return np.column_stack(ways).astype(np.int64)


def _share_of_year(times: np.ndarray, monthly: bool) -> np.ndarray:
    """From 0 to 1 in every year, leap or not. Monthly steps are twelfths, whatever their days."""
    if monthly:
        return times.astype("datetime64[M]").astype(np.int64) % 12 / 12
    year = times.astype("datetime64[Y]")
    start, end = (each.astype(times.dtype) for each in (year, year + 1))
    return (times - start) / (end - start)
