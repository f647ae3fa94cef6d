"""Notices about columns that flatter a fit: copies of the target, and row numbers."""

import re

import numpy as np

from .._core.errors import notify
from .._core.names import listing
from .encoding import Encoding

_UNEXPLAINED = 1e-4  # of the target's spread: what rounding a copy to a few digits leaves
_SPARE_ROWS = 10  # with fewer rows to spare, an exact fit is no surprise
_SAMPLE_ROWS = 5_000
_DATE = re.compile(r"(.*[ _.-])?(date|datum|day|month|period|yyyymm(dd)?)", re.IGNORECASE)
_LEAST_DATE = 10_000  # below a spreadsheet's count of days, and below 202401
_IDENTIFIER = re.compile(r"(?i:(.*[ _.-])?(id|no\.?|nr\.?|key))|.*[a-zA-Z]ID|.*[a-z]Id|Unnamed: 0")


def notify_leaks(X: np.ndarray, y: np.ndarray, encoding: Encoding) -> None:
    """Name the number columns that give the target away, and those that only label rows."""
    numbers = [place for place, column in enumerate(encoding.columns) if column.kind == "number"]
    names = np.array(encoding.names, dtype=object)[numbers]
    step = len(y) // _SAMPLE_ROWS + 1
    X, y = X[::step, encoding.groups.searchsorted(numbers)], y[::step]
    if len(y) <= _SPARE_ROWS or not numbers:
        return
    if (copies := names[_reproducing(X, y)]).size:
        notify(
            f"the target can be computed exactly from {listing(copies)}: "
            "drop what will not be known when you forecast (--drop)"
        )
    labels = [name for name, column in zip(names, X.T, strict=True) if _labels_rows(name, column, step)]
    if labels:
        notify(
            f"kept {listing(labels)} as numbers, though they look like "
            "row numbers, identifiers or dates (--drop)"
        )


def _reproducing(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    """(K,) bool: single columns that match the target up to units, or else a sum of several."""
    both = np.column_stack([X, y])
    both = both / np.maximum(np.abs(both).max(axis=0), np.finfo(float).tiny)
    both -= both.mean(axis=0)
    both /= np.maximum(np.linalg.norm(both, axis=0), np.finfo(float).eps ** 0.5)
    X, y = both[:, :-1], both[:, -1]
    alone = 1 - (y @ X) ** 2 < _UNEXPLAINED**2
    if alone.any() or len(y) < X.shape[1] + _SPARE_ROWS:
        return alone
    coefficients = np.linalg.lstsq(X, y)[0]
    return (np.abs(coefficients) > 10 * _UNEXPLAINED) & (np.linalg.norm(y - X @ coefficients) < _UNEXPLAINED)


def _labels_rows(name: str, column: np.ndarray, step: int) -> bool:
    if column[0] in (0, 1) and (np.diff(column) == step).all():
        return True
    if _DATE.fullmatch(name):
        return bool(column.min() > _LEAST_DATE)
    return bool(_IDENTIFIER.fullmatch(name)) and np.unique(column).size == column.size
