"""The warnings that a fit can give. Bad input is a plain `ValueError` or `TypeError`."""

import sys
import warnings
from types import FrameType


class ConvergenceWarning(UserWarning):
    """A solver stopped before it could prove its answer optimal; `converged` marks the items."""


class RankWarning(UserWarning):
    """A column adds nothing to the columns before it, and got coefficient 0."""


class TableWarning(UserWarning):
    """A stated rule was applied to a table: a gap was filled, or a row or a column was left out."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn, and blame the nearest line outside this package and torch."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in (
        "jcvma_torch",
        "torch",
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def notify(message: str) -> None:
    """Tell the user what was done to their table."""
    warn(message, TableWarning)
