"""All that the series model knows of dates: how long a step is, and where each lies in its cycles."""

from typing import NamedTuple

from torch import Tensor

YEAR, WEEK, DAY = range(3)  # the cycles, in the order of `Clock.shares`
# Series with shorter steps change less in a step, but far from in proportion. Chosen on 112 public series.
_PACE_EXPONENT = 0.37


class Clock(NamedTuple):
    """The calendar at some steps, which may have any shape."""

    shares: Tensor  # (..., 3): how much of the year, the week and the day has gone, from 0 to 1
    weekday: Tensor  # (...)


class Step(NamedTuple):
    """The time from one row of a series to the next."""

    per_cycle: tuple[float, float, float]  # how many make a year, a week and a day
    season: int  # the steps in the shortest cycle, less those that are always closed; 1 if there is none

    @property
    def pace(self) -> float:
        """How much happens in one step: 1 for a month or more, 0.28 for a day, 0.09 for an hour."""
        return min(1.0, 12 / self.per_cycle[YEAR]) ** _PACE_EXPONENT
