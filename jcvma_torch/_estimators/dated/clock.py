"""A calendar as the series model takes it: numbers in place of dates."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..._models.series.clock import Clock, Step
from .calendar import DAY, WEEK, YEAR, Calendar
from .holidays import Holidays
from .phases import phases


def step_of(calendar: Calendar) -> Step:
    length = calendar.length
    week = len(calendar.open) or (WEEK // length if WEEK % length == 0 else 1)
    year = 52 * week if WEEK % length == 0 else max(1, round(YEAR / length))
    return Step((YEAR / length, WEEK / length, DAY / length), calendar.season, week, year)


def clock_at(calendar: Calendar, holidays: Holidays, position: Tensor) -> Clock:
    distinct, place = position.unique(return_inverse=True)
    steps = distinct.numpy()
    times = calendar.times(steps)
    ticks = times.astype(np.int64)
    shares = np.stack([_share_of_year(times, calendar.monthly), ticks % WEEK / WEEK, ticks % DAY / DAY], -1)
    if calendar.days or calendar.quarter:  # uneven dates drift through the year, but each keeps its place
        shares[:, 0] = steps % calendar.season / calendar.season
    fields = (
        shares,
        ticks // DAY % 7,
        phases(times, calendar.length, holidays),
        holidays.terms(calendar, steps),
        _day_mix(times, calendar),
        np.column_stack([shares[:, ::2], _facts(times, holidays)]).astype(np.float32),
    )
    return Clock(*map(torch.from_numpy, fields)).at(place)


def _day_mix(times: np.ndarray, calendar: Calendar) -> np.ndarray:
    """(n, 7) for steps of a month or a quarter: each weekday's count, less its mean for that time of year."""
    if not calendar.monthly or calendar.size > 3:
        return np.zeros((len(times), 0))
    first = times.astype("datetime64[M]").astype(np.int64) // calendar.size * calendar.size

    def day(months: np.ndarray) -> np.ndarray:
        return months.astype("datetime64[M]").astype("datetime64[D]")

    weekdays = np.eye(7, dtype=bool)
    counts = [np.busday_count(day(first), day(first + calendar.size), each) for each in weekdays]
    in_four_years = first % 12 + 12 * np.arange(4)[:, None]
    usual = (day(in_four_years + calendar.size) - day(in_four_years)).astype(int).mean(0) / 7
    return (np.column_stack(counts) - usual[:, None]) / calendar.size


def _facts(times: np.ndarray, holidays: Holidays) -> np.ndarray:
    dates = pd.DatetimeIndex(times)
    days = times.astype("datetime64[D]").astype(np.int64)
    week = (days - dates.day_of_week) // 7
    facts = [dates.day_of_week, dates.day, dates.days_in_month - dates.day, week % 2, week % 4]
    if holidays.days:
        distances = holidays.distances(days)
        nearest = np.abs(distances).argmin(1)
        facts += [nearest, distances[np.arange(len(days)), nearest], np.abs(distances).min(1)]
    return np.column_stack(facts)


def _share_of_year(times: np.ndarray, monthly: bool) -> np.ndarray:
    """From 0 to 1 in every year, leap or not. Monthly steps are twelfths, whatever their days."""
    if monthly:
        return times.astype("datetime64[M]").astype(np.int64) % 12 / 12
    year = times.astype("datetime64[Y]")
    start, end = (each.astype(times.dtype) for each in (year, year + 1))
    return (times - start) / (end - start)
