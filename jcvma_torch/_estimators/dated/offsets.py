"""Times that are written with offsets from UTC, such as -05:00, which name no time zone."""

import zoneinfo
from datetime import datetime

import numpy as np
import pandas as pd

from ..._core.names import quote
from ..._io.frames import plain

Offsets = list[list[int]]  # pairs of an instant, in seconds from 1970, and its offset in seconds


def offsets_of(cells: pd.Series) -> Offsets:
    """The first and the last instant of each stretch with one offset; none if no offset is written."""
    first = plain(cells).dropna()[:1]
    try:
        if first.empty or pd.Timestamp(first.iloc[0]).tz is None:
            return []
        moments = [pd.Timestamp(each) for each in plain(cells).dropna().unique()]
        pairs = np.array(
            sorted([each.timestamp(), each.utcoffset().total_seconds()] for each in moments), int
        )
    except (ValueError, TypeError, AttributeError):  # the reader of dates has the better message
        return []
    changes = np.diff(pairs[:, 1]) != 0
    return pairs[np.r_[True, changes] | np.r_[changes, True]].tolist()


def refuse_other_clock(trained: Offsets, given: Offsets, name: str) -> None:
    """The seasons follow the training rows' clock, so one time zone must explain both sets of offsets."""
    if not trained or not given or len({offset for _, offset in trained + given}) == 1:
        return

    def explains(zone: zoneinfo.ZoneInfo, pairs: Offsets) -> bool:
        return all(datetime.fromtimestamp(at, zone).utcoffset() == pd.Timedelta(by, "s") for at, by in pairs)

    if not any(explains(zoneinfo.ZoneInfo(each), trained + given) for each in zoneinfo.available_timezones()):
        hours = [" and ".join(sorted({f"{by / 3600:+g}" for _, by in each})) for each in (given, trained)]
        raise ValueError(
            f"the times in {quote(name)} are at {hours[0]} hours from UTC, and the training rows were at "
            f"{hours[1]}: write them by the training rows' clock, or fit on times with a named zone"
        )
