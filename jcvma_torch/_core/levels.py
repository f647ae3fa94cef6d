"""The grid of levels that `tau="all"` stands for, and the few that stand for many in a summary."""

from collections.abc import Sequence
from typing import Any

# About evenly spaced as normal quantiles, the scale on which other levels are read between them.
ALL_LEVELS = (0.01, 0.025, 0.05, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.95, 0.975, 0.99)
# More columns than these do not fit a terminal's line.
_SHOWN = (0.05, 0.1, 0.5, 0.9, 0.95)


def spelt_out(tau: Any) -> Any:
    return list(ALL_LEVELS) if isinstance(tau, str) and tau == "all" else tau


def shown_places(levels: Sequence[float]) -> list[int]:
    """Where the levels that a summary shows stand among all: if there are many, those nearest the usual."""
    if len(levels) <= len(_SHOWN):
        return list(range(len(levels)))
    nearest = (min(range(len(levels)), key=lambda place: abs(levels[place] - usual)) for usual in _SHOWN)
    return list(dict.fromkeys(nearest))
