"""Notes on the rows of a dated table that a user should look at."""

import numpy as np
import pandas as pd

from ..._core.errors import notify
from ..._core.names import advice, count, listing, quote
from ..._models.series.evidence import MIN_ROWS
from .calendar import WEEK, Calendar
from .panel import Key, Panel, key_label

_PART = 0.9  # of the least of its neighbours, less their noise: a step below that may be incomplete


def notify_of_parts(panel: Panel, y: np.ndarray) -> None:
    """A sum over a week or more that is far below its neighbours, at either end, may be of a part of it."""
    if panel.calendar.length < WEEK or panel.calendar.summed or y.min() < 0:
        return
    means = pd.Series(y[panel.used]).groupby(panel.position[panel.used]).mean()
    if len(means) < MIN_ROWS:
        return
    for own in (means, means[::-1]):
        near = own.iloc[1 : 2 + max(panel.calendar.season, 4)]
        if own.iloc[0] < _PART * near.min() - 2 * near.diff().abs().median():
            notify(
                f"the {panel.calendar.step} of {panel.calendar.label(own.index[0])} is far below those "
                f"beside it: if the rows cover only a part of it, leave it out{advice(' (--exclude)', '')}"
            )


def notify_of_shocks(calendar: Calendar, keys: list[Key], last: np.ndarray, shocks: np.ndarray) -> None:
    """`shocks` (rows, 2) holds their series and their positions, and `last` each series' last position."""
    series, position = shocks.T
    is_last = position == last[series]
    if not is_last.all():
        _notify_of_passed_shocks(calendar, keys, series[~is_last], position[~is_last])
    if names := [key_label(keys[each]) for each in series[is_last]]:
        where = f" of {listing(names, 3)}" if len(keys) > 1 else ""
        notify(
            f"the last row{where} lies far from the earlier ones, and counts only in part: one row cannot "
            "tell a mistake from a lasting change, so check it"
        )


def _notify_of_passed_shocks(
    calendar: Calendar, keys: list[Key], series: np.ndarray, position: np.ndarray
) -> None:
    """Name the longest runs of dates that were left out, in the series that had most of them."""
    counts = np.bincount(series)
    worst = counts.argmax()
    steps = np.sort(position[series == worst])
    runs = sorted(np.split(steps, np.flatnonzero(np.diff(steps) > 1) + 1), key=len, reverse=True)
    dates = [" to ".join(map(calendar.label, np.unique(run[[0, -1]]))) for run in runs]
    where = f" in {quote(key_label(keys[worst]))}" if len(keys) > 1 else ""
    if others := np.count_nonzero(counts) - 1:
        where += f", and {count(len(series) - counts[worst], 'row')} in {others:,} other series"
    notify(
        f"kept a shock that has passed out of the seasons and the bands: {listing(dates, 3, spell=str)}"
        f"{where}; if such rows will come again, mark them with a predictor"
    )


def notify_of_short_series(keys: list[Key], rows: np.ndarray) -> None:
    if short := [key_label(keys[each]) for each in np.flatnonzero(rows < MIN_ROWS)]:
        notify(
            f"the series {listing(short, 3)} had fewer than {MIN_ROWS} rows, so the forecast is a constant: "
            "the series' mean, with the band that the latest rows of all series have around theirs"
        )
