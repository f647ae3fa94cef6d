"""Notes on the rows of a dated table that a user should look at."""

import numpy as np
import pandas as pd

from ..._core.errors import notify
from ..._core.names import advice, count, listing, quote
from ..._models.series.fit import MIN_ROWS
from .calendar import WEEK
from .panel import Panel, key_label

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


def notify_of_shocks(panel: Panel, rows: np.ndarray) -> None:
    is_last = panel.position[rows] == panel.last[panel.series[rows]]
    _notify_of_passed_shocks(panel, rows[~is_last])
    if names := [key_label(panel.keys[each]) for each in panel.series[rows[is_last]]]:
        where = f" of {listing(names, 3)}" if len(panel.keys) > 1 else ""
        notify(
            f"the last row{where} lies far from the earlier ones, and counts only in part: one row cannot "
            "tell a mistake from a lasting change, so check it"
        )


def _notify_of_passed_shocks(panel: Panel, rows: np.ndarray) -> None:
    """Name the longest runs of dates that were left out, in the series that had most of them."""
    if not len(rows):
        return
    series = np.flatnonzero(counts := np.bincount(panel.series[rows]))
    worst = series[np.argsort(-counts[series], kind="stable")]
    steps, label = np.unique(panel.position[rows[panel.series[rows] == worst[0]]]), panel.calendar.label
    runs = np.split(steps, np.flatnonzero(np.diff(steps) > 1) + 1)
    runs.sort(key=len, reverse=True)
    dates = [f"{label(run[0])} to {label(run[-1])}" if len(run) > 1 else label(run[0]) for run in runs]
    where = f" in {quote(key_label(panel.keys[worst[0]]))}" if len(panel.keys) > 1 else ""
    if len(worst) > 1:
        where += f", and {count(len(rows) - counts[worst[0]], 'row')} in {len(worst) - 1:,} other series"
    notify(
        f"kept a shock that has passed out of the seasons and the bands: {listing(dates, 3, spell=str)}"
        f"{where}; if such rows will come again, mark them with a predictor"
    )
