"""The phases by which a version 3 model finds its recurring peaks. They must never change."""

import numpy as np
import pandas as pd

from .calendar import DAY, WEEK

Way = tuple[np.ndarray | pd.Index, int]  # to count steps: each one's place, and how many places there are


def phases(times: np.ndarray, length: int) -> np.ndarray:
    """(n, J): the ways in which days or weeks recur, each with numbers of its own.

    Waves can follow every month of a year, and a repeated season every hour, so other steps need none.
    """
    if length not in (DAY, WEEK):
        return np.zeros((len(times), 0), np.int64)
    ways = _ways_of_days(times) if length == DAY else _ways_of_weeks(times)
    first_numbers = np.cumsum([0, *(count for _, count in ways[:-1])])
    return np.column_stack([place for place, _ in ways]).astype(np.int64) + first_numbers


def _ways_of_weeks(times: np.ndarray) -> list[Way]:
    dates = pd.DatetimeIndex(times)
    return [
        (dates.isocalendar()["week"].to_numpy(np.int64) - 1, 53),
        ((dates.day_of_year - 1) // 7, 53),
        (times.astype(np.int64) // WEEK % 52, 52),
    ]


def _ways_of_days(times: np.ndarray) -> list[Way]:
    dates = pd.DatetimeIndex(times)
    days, months = times.astype("datetime64[D]"), times.astype("datetime64[M]")
    gone, left = dates.day - 1, dates.days_in_month - dates.day  # the month's days before and after
    month, weekday = dates.month - 1, dates.day_of_week
    week = dates.isocalendar()["week"].to_numpy(np.int64) - 1
    worked, to_work = np.busday_count(months, days), np.busday_count(days + 1, months + 1)
    working_day = np.where(to_work < worked, 22 - to_work, worked)
    return [
        (np.where(left == 0, 30, gone), 31),  # the 15th, or the month's last day
        (np.where(left < 13, 30 - left, gone), 31),  # the third day from the month's end
        (np.where(np.is_busday(days), working_day, 23), 24),  # the month's first or last working day
        (7 * (gone // 7) + weekday, 35),  # its first Monday
        (7 * (left // 7) + weekday, 35),  # its last Friday
        (31 * month + gone, 12 * 31),  # 24 December
        (7 * week + weekday, 53 * 7),  # the Saturday of week 51
        (35 * month + 7 * (gone // 7) + weekday, 12 * 35),  # the second Sunday in May
    ]
