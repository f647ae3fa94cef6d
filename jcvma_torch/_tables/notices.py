"""Telling the user what was done to their table."""

from .._errors import warn


class TableWarning(UserWarning):
    """A stated rule was applied to a table: a gap was filled, or a row or a column was left out."""


def notify(message: str) -> None:
    warn(message, TableWarning)
