"""All that the series model knows of dates: how long a step is, and where each lies in its cycles."""

from typing import NamedTuple

import torch
from torch import Tensor

YEAR, WEEK, DAY = range(3)  # the cycles, in the order of `Clock.shares`
PHASES = 1_319  # the places of a day in its month and its year, in all the ways that they are counted
SLOTS = 7 + 24 + 12  # the weekdays, the hours and the months
# Series with shorter steps change less in a step, but far from in proportion. Chosen on 112 public series.
_PACE_EXPONENT = 0.37


class Clock(NamedTuple):
    """The calendar at some steps, which may have any shape."""

    shares: Tensor  # (..., 3): how much of the year, the week and the day has gone, from 0 to 1
    weekday: Tensor  # (...)
    phases: Tensor  # (..., J): its place in the month and the year, counted in J ways; all below PHASES
    events: Tensor  # (..., E): how many days of the step are each holiday, or lie near it


class Step(NamedTuple):
    """The time from one row of a series to the next."""

    per_cycle: tuple[float, float, float]  # how many make a year, a week and a day
    season: int  # the steps in the shortest cycle, less those that are always closed; 1 if there is none
    week: int = 1  # the same for the week, and for the year
    year: int = 1

    @property
    def lags(self) -> tuple[int, ...]:
        """The steps after which a simple rule might repeat a value."""
        return tuple(dict.fromkeys([self.season, 1, self.week, self.year]))

    @property
    def pace(self) -> float:
        """How much happens in one step: 1 for a month or more, 0.28 for a day, 0.09 for an hour."""
        return min(1.0, 12 / self.per_cycle[YEAR]) ** _PACE_EXPONENT


def slots_of(clock: Clock, step: Step) -> Tensor:
    """`(..., 3)`: the weekday, the hour and the month, by which errors may differ, as numbers below SLOTS."""
    hour, month = (
        (clock.shares[..., cycle] * parts + 1e-6).long() for cycle, parts in ((DAY, 24), (YEAR, 12))
    )
    # With short steps the rows of a month share their errors, and with long ones a weekday means nothing.
    weekday, unused = clock.weekday, torch.zeros_like(month)
    if step.per_cycle[DAY] >= 1:
        month = unused
    else:
        weekday = hour = unused
    return torch.stack([weekday, 7 + hour, 7 + 24 + month], -1)
