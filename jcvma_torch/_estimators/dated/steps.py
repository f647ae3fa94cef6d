"""From receipts, or from rows without their zeros, to one row for each series and step."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from ..._core.errors import notify
from ..._core.names import count, listing, option, quote
from ..base import Training
from .calendar import DAY, MONTHS, UNITS, WEEK, Calendar

MAX_ROWS = 50_000_000  # once the absent steps have theirs
_FIRST_MONDAY = 4 * DAY
_STRAY_TIME, _STRAY_GAPS = 300 * DAY, 20  # a mistyped year is further off than this, and than so many gaps
_PART_MISSING = 0.1  # of a step: the first or last is a part if its rows span this much less than is usual


def calendar_of(step: str) -> Calendar:
    """The calendar of "day", "15 minutes" and so on. A week begins on Monday."""
    match = (
        re.fullmatch(r"([1-9]\d{0,3})? ?([a-z]+?)s?", step.strip().lower()) if isinstance(step, str) else None
    )
    if not match or match[2] not in (*MONTHS, *list(UNITS)[:-1]):
        raise ValueError(
            f"the step ({option('step')}) must be minute, hour, day, week, month, quarter or year, or a "
            f"number of them, as in '15 minutes'; got {step!r}"
        )
    size, is_monthly = int(match[1] or 1) * (MONTHS | UNITS)[match[2]], match[2] in MONTHS
    return Calendar(is_monthly, size, _FIRST_MONDAY if size % WEEK == 0 else 0, summed=True)


def summed(training: Training, calendar: Calendar, times: np.ndarray) -> tuple[Training, np.ndarray]:
    """The sum of each series' rows in each whole step, and for each given row its sum's number, or -1."""
    time, by = training.settings["time"], training.settings["series"]
    position = calendar.positions(times)
    whole = in_whole_steps(calendar, times, position)
    values = training.values.assign(**{time: calendar.times(position)})[whole].reset_index(drop=True)
    groups = values.groupby([*by, time], dropna=False)
    varies = groups.nunique().max() > 1
    if varies.any():
        notify(f"left out {listing(varies.index[varies])}: not the same in all rows of a {calendar.step}")
    source = np.full(len(times), -1)
    source[whole] = group = groups.ngroup().to_numpy()
    values = values.iloc[np.unique(group, return_index=True)[1]].drop(columns=varies.index[varies])
    weight = training.weight
    if weight is not None:  # a sum is only as sound as its weakest row
        weight = pd.Series(weight[whole]).groupby(group).min().to_numpy()
    y = np.bincount(group, training.y[whole])
    return replace(training, values=values.reset_index(drop=True), y=y, weight=weight), source


def in_whole_steps(calendar: Calendar, times: np.ndarray, position: np.ndarray) -> np.ndarray:
    """False for the rows of a first or last step that the table covers only in part."""
    start = calendar.times(position)
    shares = pd.Series((times - start) / (calendar.times(position + 1) - start)).groupby(position)
    whole = np.ones(len(times), dtype=bool)
    for margins, end, which in ((shares.min(), 0, "first"), (1 - shares.max(), -1, "last")):
        if len(margins) > 3 and margins.iloc[end] > margins.iloc[1:-1].quantile(0.95) + _PART_MISSING:
            whole &= position != margins.index[end]
            label = calendar.label(margins.index[end])
            notify(f"left out the {which} {calendar.step}, from {label}: the rows cover only a part of it")
    return whole


def with_zeros(training: Training, calendar: Calendar, times: np.ndarray) -> Training:
    """The rows, and after them a zero for each absent step from a series' first row to the table's last."""
    time, by, position = training.settings["time"], training.settings["series"], calendar.positions(times)
    values = training.values.assign(**{time: times})
    series = (
        values.reset_index(drop=True).groupby(by, dropna=False).ngroup().to_numpy() if by else 0 * position
    )
    first = pd.Series(position).groupby(series).min().to_numpy()
    spans = position.max() + 1 - first
    if spans.sum() > MAX_ROWS:
        raise ValueError(
            f"with a zero for each absent {calendar.step} there would be {spans.sum():,} rows, and the limit "
            f"is {MAX_ROWS:,}: take a longer step ({option('step')})"
        )
    offset = spans.cumsum() - spans - first
    row = np.full(spans.sum(), -1)  # of each series' steps, one series after another
    row[offset[series] + position] = np.arange(len(values))
    absent = np.flatnonzero(row < 0)
    if not len(absent):
        return training
    given = np.flatnonzero(row >= 0)
    before, after = (row[given[(given.searchsorted(absent) + k).clip(max=len(given) - 1)]] for k in (-1, 0))
    added = values.iloc[before].assign(**{time: calendar.times(absent - offset[series[before]])})
    predictors = [name for name in values if name not in (time, *by)]
    carried = f", with the values of {listing(predictors)} from the row before" if predictors else ""
    notify(f"took {count(len(absent), 'step')} ({calendar.step}) without a row as zero{carried}")
    weight = training.weight
    if weight is not None:  # between two rows that do not count, a zero does not either
        after = np.where(series[after] == series[before], after, before)
        weight = np.r_[weight, np.maximum(weight[before], weight[after])]
    y = np.r_[training.y, np.zeros(len(absent))]
    return replace(training, values=pd.concat([values, added], ignore_index=True), y=y, weight=weight)


def refuse_stray_date(times: np.ndarray, rows: pd.Index, name: str) -> None:
    """A mistyped year lies alone, far from all other dates. Forecasts would start from it."""
    dates = np.unique(times)
    gaps = np.diff(dates).astype(np.int64)
    if len(gaps) < 5:
        return
    place, (second, widest) = int(gaps.argmax()), np.sort(gaps)[-2:]
    is_late = place >= len(gaps) / 2
    stray = times > dates[place] if is_late else times <= dates[place]
    is_alone = len(np.unique(times[stray])) <= min(2, len(dates) // 6)
    if is_alone and widest > max(_STRAY_TIME, _STRAY_GAPS * second):
        beside = dates[place] if is_late else dates[place + 1]
        own, nearest = (pd.Timestamp(each).date() for each in (times[stray][0], beside))
        raise ValueError(
            f"column {quote(name)}, {rows.name or 'row'} {rows[stray.argmax()]}: {own} lies far "
            f"{'after' if is_late else 'before'} all other dates, of which the nearest is {nearest}: "
            "correct it, or leave the row out"
        )
