"""The warnings that a fit can give. Bad input is a plain `ValueError` or `TypeError`."""

import sys
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any

Sentence = Callable[[Counter[Any]], str]
_TALLIES: ContextVar[dict[Sentence, Counter[Any]] | None] = ContextVar("tallies", default=None)
_SILENCED: ContextVar[tuple[type[Warning], ...]] = ContextVar("silenced", default=())


class ConvergenceWarning(UserWarning):
    """A solver stopped before it could prove its answer optimal; `converged` marks the items.

    >>> warnings.simplefilter("error", jt.ConvergenceWarning)  # make it an exception
    """


class RankWarning(UserWarning):
    """A column adds nothing to the columns before it, and got coefficient 0.

    >>> warnings.simplefilter("ignore", jt.RankWarning)  # as for a network's redundant features
    """


class TableWarning(UserWarning):
    """A stated rule was applied to a table: a gap was filled, or a row or a column was left out.

    >>> warnings.simplefilter("error", jt.TableWarning)  # refuse a table that needs any such rule
    """


class NoPredictorWarning(TableWarning):
    """Every column of a table was left out, so the model is a constant."""


@contextmanager
def silenced(*categories: type[Warning]) -> Iterator[None]:
    """Hold back this package's warnings of these kinds, in this thread alone.

    `warnings.catch_warnings` changes the whole process's filters, and two threads can leave them changed.
    """
    token = _SILENCED.set(_SILENCED.get() + categories)
    try:
        yield
    finally:
        _SILENCED.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Warn, and blame the nearest line outside this package and torch."""
    if issubclass(category, _SILENCED.get()):
        return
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


def tally(sentence: Sentence, counts: Counter[Any]) -> None:
    """Notify of these counts, if there are any. Within `summed_tallies` they wait for the end."""
    if counts := +counts:
        if (tallies := _TALLIES.get()) is None:
            notify(sentence(counts))
        else:
            tallies.setdefault(sentence, Counter()).update(counts)


@contextmanager
def summed_tallies() -> Iterator[None]:
    """Give one notice of each kind for a table that is worked through in pieces."""
    tallies: dict[Sentence, Counter[Any]] = {}
    token = _TALLIES.set(tallies)
    try:
        yield
    finally:
        _TALLIES.reset(token)
    for sentence, counts in tallies.items():
        tally(sentence, counts)
