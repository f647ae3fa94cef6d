"""All that the series model knows of dates: how long a step is, and where each lies in its cycles."""

from typing import NamedTuple

import torch
from torch import Tensor

YEAR, WEEK, DAY = range(3)  # the cycles, in the order of `Clock.shares`
# Series with shorter steps change less in a step, but far from in proportion. Chosen on 112 public series.
_PACE_EXPONENT = 0.37


class Clock(NamedTuple):
    """The calendar at some steps, which may have any shape."""

    shares: Tensor  # (..., 3): how much of the year, the week and the day has gone, from 0 to 1
    weekday: Tensor  # (...)
    phases: Tensor  # (..., J): its place in J ways of counting days, each with numbers of its own; 0 for none
    events: Tensor  # (..., E): how many days of the step are each holiday, or lie near it
    day_mix: Tensor  # (..., 7 or 0): for steps of months, how many more of each weekday it has than usual
    facts: Tensor  # (..., F): the calendar as plain numbers, for trees

    def at(self, index: Tensor | tuple[slice | Tensor, ...]) -> "Clock":
        return Clock(*(field[index] for field in self))


class Step(NamedTuple):
    """The time from one row of a series to the next."""

    per_cycle: tuple[float, float, float]  # how many make a year, a week and a day
    season: int  # the steps in the shortest cycle, less those that are always closed; 1 if there is none
    week: int = 1  # the same for the week
    year: int = 1  # and for the year

    @property
    def lags(self) -> tuple[int, ...]:
        """The steps after which a simple rule might repeat a value."""
        return tuple(dict.fromkeys([self.season, 1, self.week, self.year]))

    @property
    def pace(self) -> float:
        """How much happens in one step: 1 for a month or more, 0.28 for a day, 0.09 for an hour."""
        return min(1.0, 12 / self.per_cycle[YEAR]) ** _PACE_EXPONENT

    @property
    def in_a_day(self) -> int:
        """The open steps of a day; 1 for steps of a day or more."""
        return self.season if self.per_cycle[DAY] > 1 else 1


def slots_of(clock: Clock, step: Step) -> Tensor:
    """`(..., 3)`: the weekday, the hour and the month, by which errors may differ, numbered in one run."""
    hour = (clock.shares[..., DAY] * 24 + 1e-6).long()
    month = (clock.shares[..., YEAR] * 12 + 1e-6).long()
    unused = torch.zeros_like(month)
    # With short steps the rows of a month share their errors, and with long ones a weekday means nothing.
    if step.per_cycle[DAY] >= 1:
        return torch.stack([clock.weekday, 7 + hour, 7 + 24 + unused], -1)
    return torch.stack([unused, 7 + unused, 7 + 24 + month], -1)
