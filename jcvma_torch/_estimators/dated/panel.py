"""A table's rows, each placed in its series and on its step."""

from dataclasses import dataclass
from itertools import combinations
from typing import Self

import numpy as np
import pandas as pd

from ..._core.errors import notify
from ..._core.names import advice, count, listing, option, quote
from ..._io.values import Table
from .calendar import HOUR, Calendar, clock_times

MAX_STEPS = 20_000  # of a series: a pass over more is slow, and the members have forgotten the earlier ones
_CLOCK_CHANGE_HOURS = (23, 0, 1, 2, 3)
_SUGGESTED_AMONG = 12  # columns, of which every pair is tried

Key = tuple[str | None, ...]


@dataclass(frozen=True)
class Panel:
    """Arrays have one entry for each of the table's rows, or for each series."""

    calendar: Calendar
    keys: list[Key]  # (S,): the labels in the series' columns
    series: np.ndarray  # each row's
    times: np.ndarray
    position: np.ndarray
    used: np.ndarray  # False for a row without weight, or too old
    first: np.ndarray  # (S,) positions
    last: np.ndarray
    rows: np.ndarray  # (S,): the steps that have a row

    @classmethod
    def learn(
        cls,
        values: pd.DataFrame,
        time: str,
        by: list[str],
        counted: np.ndarray,
        calendar: Calendar | None,
        absent: str | None,
    ) -> Self:
        """Find the series from the `counted` rows, and their step too if no `calendar` is given."""
        times, labels = clock_times(Table(values), time), values[by].reset_index(drop=True)
        series = np.where(counted, 0, -1)
        keys: list[Key] = [()]
        if by:
            groups = labels[counted].groupby(by, dropna=False).ngroup()
            series[counted] = groups
            firsts = labels[counted].iloc[np.unique(groups, return_index=True)[1]]
            keys = [tuple(None if pd.isna(each) else each for each in row) for row in firsts.to_numpy()]
        placed = pd.DataFrame({"series": series, "time": times})[counted]
        repeated = placed.duplicated().to_numpy()
        if repeated.any():
            explain_repeats(values[counted], placed, time, by)
        distinct = placed[~repeated].sort_values(["series", "time"])
        if len(distinct) == len(keys):
            raise ValueError(f"no series has two dates in {quote(time)}, so there is no step to forecast by")
        calendar = calendar or Calendar.learn(
            distinct["time"].to_numpy(), distinct["series"].to_numpy(), time
        )

        position = calendar.positions(times)
        last = pd.Series(position[counted]).groupby(series[counted]).max().to_numpy()
        used = counted & (position > last[series] - MAX_STEPS)
        if old := int((counted & ~used).sum()):
            notify(f"left out {count(old, 'row')} from more than {MAX_STEPS:,} steps before the last")
        steps = pd.Series(position[used]).groupby(series[used])
        first, rows = steps.min().to_numpy(), steps.nunique().to_numpy()
        if absent is None and (early := int((last < last.max()).sum())):
            notify(
                f"{early:,} of the series end before {calendar.label(last.max())}, and their later steps are "
                f"taken as unknown; if they stand for zeros, {_say_zero()}"
            )
        if absent is None and (gaps := int((last - first + 1 - rows).sum())):
            notify(
                f"{quote(time)} skips {count(gaps, 'step')} ({calendar.step}), taken as unknown; "
                f"if they stand for zeros, {_say_zero()}"
            )
        return cls(calendar, keys, series, times, position, used, first, last, rows)


def _say_zero() -> str:
    return "say so with " + advice("--absent zero", 'absent="zero"')


def key_label(key: Key) -> str:
    return ", ".join("(missing)" if each is None else each for each in key)


def natural_order(key: Key) -> list[tuple[int, str]]:
    """A key to sort by, so that shop 2 comes before shop 10."""
    return [(len(label) if label and label.isdigit() else 0, label or "") for label in key]


def explain_repeats(cells: pd.DataFrame, placed: pd.DataFrame, time: str, by: list[str]) -> None:
    """Let pass the hour that comes twice when clocks go back; refuse other repeats, with a remedy."""
    repeats = placed[placed.duplicated()]
    again, gaps = repeats["time"].dt, np.diff(np.unique(placed["time"].to_numpy()).astype(np.int64))
    hours = repeats["time"].dt.floor("h").groupby([repeats["series"], again.year]).nunique()
    at_night = len(gaps) and gaps.min() <= HOUR and again.hour.isin(_CLOCK_CHANGE_HOURS).all()
    if at_night and hours.max() == 1 and not repeats.duplicated().any():
        notify(f"averaged {count(len(repeats), 'pair')} of rows at the same time, as when clocks go back")
        return
    first = int(placed.duplicated().argmax())
    date = str(placed["time"].iloc[first]).removesuffix(" 00:00:00")
    problem = (
        f"{quote(time)} repeats {count(len(repeats), 'date')}{' within a series' * bool(by)}, first "
        f"{date} in {cells.index.name or 'row'} {cells.index[first]}"
    )
    if names := _telling_apart(cells.drop(columns=[time, *by]), placed):
        raise ValueError(
            f"{problem}: name {listing(by + names)} as the series ({option('series')}), "
            f"or sum the rows of each day, week or month ({option('step')})"
        )
    raise ValueError(
        f"{problem}: sum or remove the repeated rows ({option('step')} sums them by day, week or month), "
        f"or name the columns that tell the series apart ({option('series')})"
    )


def _telling_apart(cells: pd.DataFrame, placed: pd.DataFrame) -> list[str]:
    """One column, or two, that leave no date repeated, and that split the rows least."""
    codes = {name: pd.factorize(column)[0] for name, column in cells.items()}
    sizes = {name: len(np.unique(each)) for name, each in codes.items()}
    names = sorted((name for name in codes if 1 < sizes[name] <= len(cells) / 3), key=sizes.__getitem__)
    choices = [group for size in (1, 2) for group in combinations(names[:_SUGGESTED_AMONG], size)]
    for group in sorted(choices, key=lambda group: np.prod([sizes[name] for name in group])):
        split = placed.assign(**{f"column {k}": codes[name] for k, name in enumerate(group)})
        if not split.duplicated().any():
            return list(group)
    return []
