"""The ways in which days and weeks recur. Stored models hold these numbers, so they must not change.

Of two ways that have picked the same days so far, the earlier one is believed.
"""

import numpy as np
import pandas as pd

from .calendar import DAY, WEEK
from .holidays import Holidays

# A way to count steps: each one's place, or -1 if it has none; and how many places there are.
Way = tuple[np.ndarray | pd.Index, int]

_CYCLES = range(2, 7)  # of whole weeks, as for pay days and rotas
_BEFORE, _AFTER = 35, 14  # the days around a holiday, enough for a month of fasting or of shopping
# A holiday changes nothing on a day that is free already. These are the world's weekends, from Monday as 0.
_WEEKENDS = ((), (6,), (5, 6), (4,), (4, 5))


def phases(times: np.ndarray, length: int, holidays: Holidays) -> np.ndarray:
    """(n, J) for steps of this `length`. Each way has numbers of its own, and 0 stands for no place.

    Waves can follow every month of a year, so longer steps need none.
    """
    if length == WEEK:
        ways = _of_weeks(times, holidays)
    elif length <= DAY:
        ways = _of_holidays(times, holidays) + _of_days(times)
    else:
        return np.zeros((len(times), 0), np.int64)
    places = np.column_stack([place for place, _ in ways]).astype(np.int64)
    first_numbers = np.cumsum([1, *(count for _, count in ways[:-1])])
    return np.where(places < 0, 0, places + first_numbers)


def _of_days(times: np.ndarray) -> list[Way]:
    dates = pd.DatetimeIndex(times)
    days = times.astype("datetime64[D]")
    months = times.astype("datetime64[M]")
    gone = dates.day - 1
    left = dates.days_in_month - dates.day
    month = dates.month - 1
    weekday = dates.day_of_week
    week = dates.isocalendar()["week"].to_numpy(np.int64) - 1
    is_worked = np.is_busday(days)
    return [
        (left, 31),  # a month's last day
        (gone, 31),  # its 15th
        (np.where(is_worked, np.busday_count(months, days), -1), 23),  # its first working day
        (np.where(is_worked, np.busday_count(days + 1, months + 1), -1), 23),  # its last one
        (7 * (gone // 7) + weekday, 35),  # its first Monday
        (7 * (left // 7) + weekday, 35),  # its last Friday
        (31 * month + gone, 12 * 31),  # 24 December
        (7 * week + weekday, 53 * 7),  # the Saturday of week 51
        (35 * month + 7 * (gone // 7) + weekday, 12 * 35),  # the second Sunday in May
        *((days.astype(np.int64) % (7 * weeks), 7 * weeks) for weeks in _CYCLES),
    ]


def _of_holidays(times: np.ndarray, holidays: Holidays) -> list[Way]:
    if not holidays.days:
        return []
    distances = holidays.distances(times.astype("datetime64[D]").astype(np.int64))
    is_holiday = (distances == 0).any(1)
    weekday = pd.DatetimeIndex(times).day_of_week
    on_working_days: list[Way] = [
        (np.where(is_holiday & ~weekday.isin(free), 0, -1), 1) for free in _WEEKENDS
    ]
    return on_working_days + [(place, _BEFORE + _AFTER + 1) for place in _around(distances)]


def _of_weeks(times: np.ndarray, holidays: Holidays) -> list[Way]:
    """A week's date may be its first day or its last."""
    dates = pd.DatetimeIndex(times)
    first_days = [dates, dates - pd.Timedelta(days=6)]
    number = times.astype(np.int64) // WEEK
    distances = holidays.distances(times.astype("datetime64[D]").astype(np.int64))
    return [
        *((place // 7, (_BEFORE + _AFTER) // 7 + 1) for place in _around(distances)),
        (dates.isocalendar()["week"].to_numpy(np.int64) - 1, 53),
        ((dates.day_of_year - 1) // 7, 53),
        *(((each.days_in_month - each.day) // 7, 5) for each in first_days),
        ((dates.day - 1) // 7, 5),
        *((number % weeks, weeks) for weeks in (*_CYCLES, 52)),
    ]


def _around(distances: np.ndarray) -> np.ndarray:
    """(holidays, n): each day's place among those around each holiday."""
    return np.where((distances >= -_BEFORE) & (distances <= _AFTER), distances + _BEFORE, -1).T
