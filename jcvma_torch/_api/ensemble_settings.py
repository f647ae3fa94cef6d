"""The settings that `EnsembleHead` and `JCVMAEnsemble` share, checked, and what they mean for given rows."""

import math
from numbers import Real
from typing import Any

import numpy as np
from torch import Tensor

from .._core.config import suggest
from .._core.errors import notify
from .._core.names import count
from .._models.averaging import Bounds
from .._models.ensemble.families import FAMILIES, Family

# A level needs about this many training rows beyond it, or its forecast is a guess.
ROWS_BEYOND_A_LEVEL = 2


def is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def listed_members(members: Any) -> list[Any]:
    listed = list(members) if isinstance(members, list | tuple) else [members]
    if not listed:
        raise ValueError(f"members must not be empty; {suggest('', ['auto', *FAMILIES])}")
    return listed


def named_families(names: list[str]) -> dict[str, Family]:
    """A family that is named is fitted to all rows, and kept. One that "auto" stands for must earn that."""
    found: dict[str, Family] = {}
    for name in names:
        if is_auto(name):
            found = FAMILIES | found
        elif name in FAMILIES:
            found[name] = FAMILIES[name]._replace(on_trial=False, least_rows=0, is_named=True)
        else:
            raise ValueError(f"there is no family of members {name!r}; {suggest(name, FAMILIES)}")
    return found


def check_bounds(bounds: Any) -> str | list[float | None]:
    """The bounds as JSON can hold them: "auto", or a pair in which None is an open end."""
    if is_auto(bounds):
        return bounds
    pair = [None, None] if bounds is None else list(bounds) if np.iterable(bounds) else []
    if len(pair) == 2 and all(each is None or isinstance(each, Real) for each in pair):
        low, high = _closed(pair)
        if low < high:
            return [each if math.isfinite(each) else None for each in (low, high)]
    raise ValueError(
        f'bounds must be "auto" or (low, high) with low below high, either may be None; got {bounds!r}'
    )


def bounds_for(y: Tensor | np.ndarray, bounds: Any) -> Bounds:
    """The limits of the forecasts, from checked `bounds` and the targets that have weight."""
    low, high = _closed([0.0 if y.min() >= 0 else None, None] if is_auto(bounds) else bounds)
    if beyond := int(((y < low) | (y > high)).sum()):
        notify(
            f"the target is outside the bounds in {count(beyond, 'row')}; the forecasts keep to the bounds"
        )
    return low, high


def _closed(pair: list[Any]) -> Bounds:
    low, high = pair
    return -math.inf if low is None else float(low), math.inf if high is None else float(high)


def notify_of_thin_tails(levels: list[float], rows: int) -> None:
    """Of the levels that need more rows, only the most extreme on each side is named."""
    for tau in sorted({min(levels), max(levels)}):
        if rows < (wanted := round(ROWS_BEYOND_A_LEVEL / min(tau, 1 - tau))):
            notify(
                f"{count(rows, 'row')} are too few for the level {tau:g}, which needs about {wanted:,}: "
                "its forecast will be passed more often than the level says"
            )
