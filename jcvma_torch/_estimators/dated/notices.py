"""The sentences of the notes on rows that are to be forecast, each from its counts."""

from collections import Counter

import numpy as np
import pandas as pd

from ..._core.names import count, listing, option, quote
from ..._encoding.encoding import Column

NAMED = 3  # of the series that a note is about
_NEAR_RANGE = 0.1  # of a predictor's range: a new record by less than this is not worth a note


def count_outside(column: Column, values: pd.DataFrame) -> int:
    """The rows that lie well outside a predictor's range, but not so far that the encoding has noted them."""
    low, high = column.span
    if not np.isfinite(column.span).all():
        return 0
    cells = values[column.name].to_numpy()
    margin = _NEAR_RANGE * (high - low)
    return int((((cells < low - margin) | (cells > high + margin)) & ~column.is_far(cells)).sum())


def outside_range(counts: Counter[Column]) -> str:
    names = (f"{quote(each.name)} (trained on {each.span[0]:g} to {each.span[1]:g})" for each in counts)
    return (
        f"{count(counts.total(), 'value')} of {listing(names, 3, str)} lay outside the training range, "
        "where no row has shown the effect: the band widens, and the middle may be far off"
    )


def traced_back(counts: Counter[str]) -> str:
    return (
        f"traced the last fit back for {count(counts.total(), 'row')} dated no later than the training rows; "
        "these are not forecasts, and show nothing of how well the model forecasts"
    )


def unvalidated(counts: Counter[str]) -> str:
    return (
        f"the model was validated only {next(iter(counts))} ahead ({option('horizon')}), and "
        f"{count(counts.total(), 'row')} of the forecast went further"
    )


def moved_to_open(counts: Counter[str]) -> str:
    return f"took the next open step for {count(counts.total(), 'row')} at a time of week that had no rows"


def unseen(counts: Counter[str]) -> str:
    return (
        f"the series {listing(counts, NAMED, str)} had no training rows, so the forecast is "
        "that of the latest rows of all series together"
    )
