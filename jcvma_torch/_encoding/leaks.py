"""Notices about numbers that mislead a fit: copies of the target, row numbers, codes and marks for gaps."""

import re

import numpy as np
import pandas as pd

from .._core.errors import notify
from .._core.names import advice, count, listing, option, quote
from .encoding import MAX_CATEGORIES, Encoding
from .relations import sample_rows

_UNEXPLAINED = 1e-4  # of the target's spread: what rounding a copy to a few digits leaves
_UNEXPLAINED_PRODUCT = 3e-3  # more, since a price or a revenue is rounded to cents
_SPARE_ROWS = 10  # with fewer rows to spare, an exact fit is no surprise
_SAMPLE_ROWS = 5_000
_DATE = re.compile(r"(.*[ _.-])?(date|datum|day|month|period|yyyymm(dd)?)", re.IGNORECASE)
_LEAST_DATE = 10_000  # below a spreadsheet's count of days, and below 202401
_IDENTIFIER = re.compile(r"(?i:(.*[ _.-])?(id|no\.?|nr\.?|key))|.*[a-zA-Z]ID|.*[a-z]Id|Unnamed: 0")
_NINES = re.compile(r"-?9{2,}(\.9+)?")
_LEAST_VALUES = 3  # that the rest of a column must have, for its extreme to stand apart from them
_MANY_VALUES = 10  # beside which a column's one negative value is suspect, however near it is
_LEAST_REPEATS = 3  # of each value, on average, in a column of codes
# Codes are suspected if their groups explain this much more of the target's variance than a slope does,
# and this many times more than chance would (the F statistic for lack of fit).
_CODE_GAIN, _CODE_F = 0.2, 10


def notify_leaks(X: np.ndarray, y: np.ndarray, encoding: Encoding) -> None:
    """Name the number columns that give the target away, and those that only label rows."""
    numbers = [place for place, column in enumerate(encoding.columns) if column.kind == "number"]
    names = np.array(encoding.names, dtype=object)[numbers]
    step = len(y) // _SAMPLE_ROWS + 1
    X, y = X[::step, encoding.groups.searchsorted(numbers)], y[::step]
    if len(y) <= _SPARE_ROWS or not numbers:
        return
    if (copies := names[_reproducing(X, y) | _multiplying(X, y)]).size:
        notify(
            f"the target can be computed exactly from {listing(copies)}: "
            f"drop what will not be known when you forecast{advice(' (--drop)', '')}"
        )
    labels = [name for name, column in zip(names, X.T, strict=True) if _labels_rows(name, column, step)]
    if labels:
        notify(
            f"kept {listing(labels)} as numbers, though they look like "
            f"row numbers, identifiers or dates{advice(' (--drop)', '')}"
        )


def notify_of_codes(values: pd.DataFrame, y: np.ndarray, target: str | None) -> None:
    """Name the numbers that may stand for a gap, and the number columns that may stand for categories."""
    numbers = {name: column.to_numpy() for name, column in values.items() if column.dtype.kind == "f"}
    remedy = f"if it marks a gap, declare it ({option('missing')})"
    marks = [f"{mark} in {quote(name)}" for name, column in numbers.items() if (mark := _gap_mark(column))]
    if marks:
        notify(f"kept a value that lies far from all others: {listing(marks, spell=str)}; {remedy}")
    if mark := _gap_mark(y):
        remedy = advice(remedy, "if it marks a missing value, leave those rows out")
        notify(f"kept a value that lies far from all others: {mark} in {quote(target or 'y')}; {remedy}")
    rows = sample_rows(len(y), _SAMPLE_ROWS)
    if codes := [name for name, column in numbers.items() if _holds_codes(name, column[rows], y[rows])]:
        notify(
            f"fitted a slope to {listing(codes)}, whose numbers look like codes: "
            f"name such a column as categorical ({option('categorical')})"
        )


def _gap_mark(column: np.ndarray) -> str | None:
    """An extreme such as -999, with its count, if it stands apart and is repeated or is all nines."""
    for extreme in (np.fmin.reduce(column), np.fmax.reduce(column)):
        is_nines = bool(_NINES.fullmatch(f"{extreme:.15g}"))
        if not extreme or not (is_nines or extreme % 1 == 0):  # zero is an ordinary extreme
            continue
        rest = column[(column != extreme) & ~np.isnan(column)]
        times, different = int((column == extreme).sum()), len(np.unique(rest[:_SAMPLE_ROWS]))
        if different < _LEAST_VALUES or not (is_nines or times > 1):
            continue
        low, high = rest.min(), rest.max()
        is_apart = max(low - extreme, extreme - high) > (high - low) * (1 if is_nines or extreme < 0 else 10)
        is_lone_negative = extreme < 0 <= low and (extreme < -1 or times > _LEAST_REPEATS)
        if is_apart or (is_lone_negative and different > _MANY_VALUES):
            return f"{extreme:.15g} ({count(times, 'time')})"
    return None


def _holds_codes(name: str, column: np.ndarray, y: np.ndarray) -> bool:
    """Whether repeated whole numbers are named like codes, or their groups' targets jump about."""
    known = ~np.isnan(column)
    if (column[known] % 1).any():
        return False
    levels, group, sizes = np.unique(column[known], return_inverse=True, return_counts=True)
    if not 2 < len(levels) <= min(len(group) / _LEAST_REPEATS, 10 * MAX_CATEGORIES):
        return False
    if _IDENTIFIER.fullmatch(name):
        return True
    y = y[known] / max(np.abs(y).max(), np.finfo(float).tiny)
    y, place = y - y.mean(), levels - sizes @ levels / len(group)
    means = np.bincount(group, y) / sizes
    misfit = means - place * (sizes @ (place * means)) / (sizes @ place**2)
    gain, within = sizes @ misfit**2, ((y - means[group]) ** 2).sum()
    is_real = gain * (len(y) - len(levels)) > _CODE_F * within * (len(levels) - 2)
    # Unrelated groups differ from their neighbours by twice their variance, and a smooth curve by far less.
    return bool(is_real and gain > _CODE_GAIN * (y @ y) and np.mean(np.diff(misfit) ** 2) > misfit.var())


def _reproducing(X: np.ndarray, y: np.ndarray, unexplained: float = _UNEXPLAINED) -> np.ndarray:
    """(K,) bool: single columns that match the target up to units, or else a sum of several."""
    both = np.column_stack([X, y])
    both = both / np.maximum(np.abs(both).max(axis=0), np.finfo(float).tiny)
    both -= both.mean(axis=0)
    both /= np.maximum(np.linalg.norm(both, axis=0), np.finfo(float).eps ** 0.5)
    X, y = both[:, :-1], both[:, -1]
    alone = 1 - (y @ X) ** 2 < unexplained**2
    if alone.any() or len(y) < X.shape[1] + _SPARE_ROWS:
        return alone
    coefficients = np.linalg.lstsq(X, y)[0]
    return (np.abs(coefficients) > 10 * unexplained) & (np.linalg.norm(y - X @ coefficients) < unexplained)


def _multiplying(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The same for a product or a ratio, such as units from a revenue and a price."""
    rows, found = y > 0, np.zeros(X.shape[1], dtype=bool)
    positive = (X[rows] > 0).all(axis=0)
    if rows.sum() > _SPARE_ROWS and positive.any():
        found[positive] = _reproducing(np.log(X[rows][:, positive]), np.log(y[rows]), _UNEXPLAINED_PRODUCT)
    return found


def _labels_rows(name: str, column: np.ndarray, step: int) -> bool:
    if column[0] in (0, 1) and (np.diff(column) == step).all():
        return True
    if _DATE.fullmatch(name):
        return bool(column.min() > _LEAST_DATE)
    return bool(_IDENTIFIER.fullmatch(name)) and np.unique(column).size == column.size
