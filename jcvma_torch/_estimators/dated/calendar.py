"""The regular steps on which a column's dates lie. All times here are those of the clock on the wall."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from ..._core.errors import notify
from ..._core.names import count, find, option, quote
from ..._io.clocks import on_local_clocks, zone_of
from ..._io.frames import plain
from ..._io.values import Table
from .offsets import offsets_of

SECOND = 10**6  # lengths of time are in microseconds
MINUTE, HOUR, DAY, WEEK = 60 * SECOND, 3600 * SECOND, 86_400 * SECOND, 604_800 * SECOND
YEAR = 31_556_952 * SECOND
UNITS = {"week": WEEK, "day": DAY, "hour": HOUR, "minute": MINUTE, "second": SECOND, "microsecond": 1}
MONTHS = {"year": 12, "quarter": 3, "month": 1}

_JITTER = 0.2  # of a step: a report due on Friday may come on Thursday
_REGULAR_SHARE = 0.8  # of the gaps between rows must be whole steps, give or take that
_SPARSEST = 64  # steps in the typical gap; beyond this the rows are events, not a series with missing dates
# Hours or days that never occur count as closed, once this many weeks hold this share of all the others.
_WEEKS_TO_CLOSE, _FULL_SHARE = 3, 0.8
_FISCAL_WEEKS = [4, 4, 5]  # in the months of a quarter, in some order


def clock_times(table: Table, name: str, zone: str | None = None) -> np.ndarray:
    """A column's dates by their own clocks, so that 9:00 stays 9:00 when daylight saving begins.

    A column that has a time zone or offsets is first moved to `zone`, if that is given.
    """
    name = find(name, table.names)
    cells = plain(table.cells[name])
    if zone and cells.dtype.kind != "M" and offsets_of(cells):
        cells = pd.to_datetime(cells, utc=True, format="mixed")
    local = on_local_clocks(replace(table, cells=cells.to_frame(name)), {name: zone})
    times = local.values({name: "date"})[name]
    if times.isna().any():
        where = f"{times.index.name or 'row'} {times.index[times.isna().argmax()]}"
        raise ValueError(f"column {quote(name)}, {where}: the date is missing, and a forecast needs it")
    return times.dt.tz_localize(None).to_numpy("datetime64[us]")


def local_dates(table: Table, name: str) -> np.ndarray | pd.api.extensions.ExtensionArray:
    """The same for a frame of values, in which a column keeps a time zone that has a name."""
    cells = plain(table.cells[name])
    return cells.array if zone_of(cells) else clock_times(table, name)


@dataclass(frozen=True)
class Calendar:
    """Numbers the steps, so that consecutive rows of a complete series have consecutive positions."""

    monthly: bool  # whether `size` and `anchor` count months, or else microseconds
    size: int
    anchor: int  # where the steps lie, from the start of 1970
    day: int = 1  # of the month, for monthly steps; 31 is the last
    open: tuple[int, ...] = ()  # the steps of the week that count, if not all do
    summed: bool = False  # whether a step holds the times from its own to the next, or those nearest to it
    days: tuple[int, ...] = ()  # of the month, for two steps in each
    quarter: tuple[int, ...] = ()  # the times of the last three steps, if they are months of 4, 4 and 5 weeks

    @classmethod
    def learn(cls, times: np.ndarray, series: np.ndarray, name: str) -> Self:
        """Find the step of distinct `times`, which are sorted within each of the sorted `series`."""
        within = np.diff(series) == 0
        for calendar in cls._guesses(times, within):
            slots = calendar._slots(times)
            if np.diff(slots)[within].all():
                is_by_month = calendar.monthly or calendar.quarter
                if not is_by_month and (moved := int((calendar.times(slots) != times).sum())):
                    notify(f"moved {count(moved, 'date')} of {quote(name)} to the nearest {calendar.step}")
                return calendar._with_closed_steps(np.unique(slots))
        raise ValueError(
            f"the dates in {quote(name)} keep to no regular step: if the rows are receipts, "
            f"name the step to sum them by, such as day ({option('step')})"
        )

    @property
    def length(self) -> int:
        """The length of a step."""
        return self.size * YEAR // 12 if self.monthly else self.size

    @property
    def step(self) -> str:
        """The step in words, such as "month" or "15 minutes"."""
        if self.days or self.quarter:
            return "half month" if self.days else "fiscal month"
        units = MONTHS if self.monthly else UNITS
        name = next(name for name, size in units.items() if self.size % size == 0)
        return count(self.size // units[name], name).removeprefix("1 ")

    @property
    def season(self) -> int:
        """The steps in the shortest cycle: a day, a week or a year. It is 1 if there is none."""
        if self.length < DAY and self.open:
            days = np.unique(self.times(np.arange(len(self.open))).astype("datetime64[D]").astype(int) % 7)
            return round(len(self.open) / len(days))
        if self.length == DAY:
            return len(self.open) or 7
        return max(1, round((DAY if self.length < DAY else YEAR) / self.length))

    def positions(self, times: np.ndarray) -> np.ndarray:
        """The number of each time's step. A closed step counts as the next open one."""
        slots = self._slots(times)
        if not self.open:
            return slots
        week, slot = np.divmod(slots, WEEK // self.size)
        return week * len(self.open) + np.searchsorted(self.open, slot)

    def times(self, positions: np.ndarray) -> np.ndarray:
        """The time of each numbered step."""
        if self.quarter:
            quarters, place = np.divmod(
                positions - self._slots(np.array(self.quarter[0], "datetime64[us]")), 3
            )
            return (np.array(self.quarter)[place] + quarters * 13 * WEEK).astype("datetime64[us]")
        if self.days:
            months, place = np.divmod(positions - self._slots(_days_of(np.array(0), self.days[0])), 2)
            return _days_of(months, np.array(self.days)[place])
        if self.open:
            week, place = np.divmod(positions, len(self.open))
            positions = week * (WEEK // self.size) + np.array(self.open)[place]
        ticks = positions * self.size + self.anchor
        return _days_of(ticks, self.day) if self.monthly else ticks.astype("datetime64[us]")

    def label(self, position: int) -> str:
        """A step's date, with its time of day if it has one."""
        return str(pd.Timestamp(self.times(np.array([position]))[0])).removesuffix(" 00:00:00")

    def is_closed(self, times: np.ndarray) -> np.ndarray:
        return (self._slots(self.times(self.positions(times))) != self._slots(times)) & bool(self.open)

    def _slots(self, times: np.ndarray) -> np.ndarray:
        if self.monthly:
            return times.astype("datetime64[M]").astype(np.int64) // self.size
        return (times.astype(np.int64) - self.anchor + (0 if self.summed else self.size // 2)) // self.size

    @classmethod
    def _guesses(cls, times: np.ndarray, within: np.ndarray) -> Iterator[Self]:
        """Months, the typical gap, and what divides every gap."""
        ticks, dates = times.astype(np.int64), pd.DatetimeIndex(times)
        gaps = np.diff(ticks)[within]
        typical, divisor = int(np.quantile(gaps, 0.5, method="lower")), int(np.gcd.reduce(gaps))
        day = 31 if dates.is_month_end.mean() > 0.5 else _commonest(dates.day)
        keeps_its_day = (dates.day == np.minimum(day, dates.days_in_month)).all()
        yield from cls._uneven(np.unique(times))
        if typical >= 27 * DAY and (keeps_its_day or divisor < typical):
            months = times.astype("datetime64[M]").astype(np.int64)
            size = max(1, int(np.gcd.reduce(np.diff(months)[within])))
            yield cls(True, size, _commonest(months % size), day)
        unit = next(u for u in UNITS.values() if abs(typical / u - max(1, round(typical / u))) < _JITTER / 4)
        size = round(typical / unit) * unit
        if (np.abs(gaps / size - np.round(gaps / size)) <= _JITTER).mean() >= _REGULAR_SHARE:
            yield cls(False, size, _commonest(ticks % size))
        if divisor * _SPARSEST >= typical:
            yield cls(False, divisor, _commonest(ticks % divisor))

    @classmethod
    def _uneven(cls, times: np.ndarray) -> Iterator[Self]:
        """Two dates in each month, or fiscal months of whole weeks. Each is numbered by its mean step."""
        dates, ticks = pd.DatetimeIndex(times), times.astype(np.int64)
        weeks, days = np.diff(ticks) / WEEK, np.unique(np.where(dates.is_month_end, 31, dates.day)).tolist()
        if len(times) >= 6 and len(days) == 2 and 13 <= days[1] - days[0] <= 17:
            yield cls(False, YEAR // 24, int(ticks[-1] % (YEAR // 24)), days=tuple(days))
        elif len(times) >= 6 and {4, 5} <= set(weeks) <= {4, 5, 6}:
            # A year of 53 weeks has one longer month, which must not be repeated.
            usual = [round(np.median(weeks[::-1][k::3])) for k in range(3)]
            others = (weeks[::-1] != np.resize(usual, len(weeks))).sum()
            if sorted(usual) == _FISCAL_WEEKS and others <= 1 + len(weeks) // 60:
                last = ticks[-1] - WEEK * np.array([usual[0] + usual[1], usual[0], 0])
                anchor = np.mean(ticks - np.arange(len(ticks)) * (YEAR // 12))
                yield cls(False, YEAR // 12, int(anchor) % (YEAR // 12), quarter=tuple(last.tolist()))

    def _with_closed_steps(self, slots: np.ndarray) -> Self:
        """Leave out the steps of the week that never have a row, such as weekends and nights."""
        if self.monthly or WEEK % self.size:
            return self
        seen, weeks = np.unique(slots % (WEEK // self.size)), (np.ptp(slots) + 1) * self.size / WEEK
        enough = round(weeks) >= _WEEKS_TO_CLOSE and len(slots) >= _FULL_SHARE * weeks * len(seen)
        return replace(self, open=tuple(seen.tolist())) if enough and len(seen) < WEEK // self.size else self


def _days_of(months: np.ndarray, day: np.ndarray | int) -> np.ndarray:
    """That day of months counted from 1970, or their last."""
    first, following = ((months + k).astype("datetime64[M]").astype("datetime64[D]") for k in (0, 1))
    return np.minimum(first + (day - 1), following - 1).astype("datetime64[us]")


def _commonest(values: np.ndarray) -> int:
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()])
