"""Public holidays as terms of the regressions. A model holds their dates, so its forecasts never change."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from ..._core.config import suggest
from ..._core.names import option
from .calendar import DAY, WEEK, Calendar

YEARS_AHEAD = 30  # for which a model holds the dates
# The days from a holiday that each of its terms covers: the day, its eve, the day after, and the week before.
_WINDOWS: tuple[tuple[int, int], ...] = ((0, 0), (-1, -1), (1, 1), (-7, -2))


@dataclass(frozen=True)
class Holidays:
    days: dict[str, list[int]] = field(default_factory=dict)  # of each holiday, counted from 1970

    @classmethod
    def of(cls, place: str | None, calendar: Calendar, first: int, last: int) -> Self:
        """Those of a country, "DE", or of a region, "US-CA", around the steps from `first` to `last`."""
        if place is None:
            return cls()
        import holidays

        country, _, region = place.upper().partition("-")
        known = holidays.list_supported_countries()
        places = [*known, *(f"{code}-{each}" for code in known for each in known[code])]
        spelled = next((each for each in places if each.upper() == place.upper()), None)
        if spelled is None:
            near = [each for each in places if each.startswith(f"{country}-")] if region else list(known)
            raise ValueError(
                f"there are no holidays for {place!r} ({option('holidays')}): give a country's code, as in "
                f"'DE', or a region's, as in 'US-CA'; {suggest(place.upper(), near or list(known))}"
            )
        start, end = calendar.times(np.array([first, last])).astype("datetime64[Y]").astype(int) + 1970
        years = range(start - 1, min(end + YEARS_AHEAD, 9998) + 1)
        listed = holidays.country_holidays(
            country, spelled.partition("-")[2] or None, years, language="en_US"
        )
        days: dict[str, list[int]] = {}
        for date in sorted(listed):
            for name in listed.get_list(date):
                # A day off in place of a holiday that fell on a weekend is too rare for terms of its own.
                name = "A day off in lieu" if "observed" in name or "substituted" in name else name
                days.setdefault(name, []).append(int(np.datetime64(date, "D").astype(int)))
        return cls(days)

    def distances(self, days: np.ndarray) -> np.ndarray:
        """(n, holidays): the days since each one's nearest date; negative if that is yet to come."""
        columns = [np.zeros((len(days), 0), np.int64)]
        for dates in map(np.array, self.days.values()):
            following = dates.searchsorted(days).clip(max=len(dates) - 1)
            until = days - dates[following]
            since = days - dates[(following - 1).clip(min=0)]
            columns.append(np.where(np.abs(until) <= np.abs(since), until, since)[:, None])
        return np.hstack(columns)

    def terms(self, calendar: Calendar, position: np.ndarray) -> np.ndarray:
        """(n, E): how many days of each step lie in each window around each holiday."""
        start = calendar.times(position).astype("datetime64[D]").astype(np.int64)
        stop, windows = start + max(1, calendar.length // DAY), _WINDOWS
        if calendar.monthly:  # waves follow a fixed date's month already, so only a moving feast adds much
            month = calendar.times(position).astype("datetime64[M]")
            start, stop = ((month + k).astype("datetime64[D]").astype(np.int64) for k in (0, calendar.size))
            windows = ((-7, 0),)
        elif calendar.length >= WEEK:  # a week's date may be its first day or its last
            windows = ((0, 0), (-7, -7), (7, 7))
        columns = [np.zeros((len(start), 0))]
        for days in map(np.array, self.days.values()):
            for low, high in windows:
                near = np.unique(days[:, None] + np.arange(low, high + 1))
                inside = (near.searchsorted(stop) - near.searchsorted(start)) / (8 if calendar.monthly else 1)
                columns.append(inside[:, None])
        return np.hstack(columns)
