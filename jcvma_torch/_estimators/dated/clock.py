"""A calendar as the series model takes it: numbers in place of dates."""

import numpy as np
import torch
from torch import Tensor

from ..._models.series.clock import Clock, Step
from .calendar import DAY, WEEK, YEAR, Calendar


def step_of(calendar: Calendar) -> Step:
    length = calendar.length
    return Step((YEAR / length, WEEK / length, DAY / length), calendar.season)


def clock_at(calendar: Calendar, position: Tensor) -> Clock:
    distinct, place = position.unique(return_inverse=True)
    times = calendar.times(distinct.numpy())
    ticks = times.astype(np.int64)
    shares = np.stack([_share_of_year(times, calendar.monthly), ticks % WEEK / WEEK, ticks % DAY / DAY], -1)
    return Clock(*(torch.from_numpy(field)[place] for field in (shares, ticks // DAY % 7)))


def _share_of_year(times: np.ndarray, monthly: bool) -> np.ndarray:
    """From 0 to 1 in every year, leap or not. Monthly steps are twelfths, whatever their days."""
    if monthly:
        return times.astype("datetime64[M]").astype(np.int64) % 12 / 12
    year = times.astype("datetime64[Y]")
    start, end = (each.astype(times.dtype) for each in (year, year + 1))
    return (times - start) / (end - start)
