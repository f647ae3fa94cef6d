"""Whether rows in time order have validated each other, which flatters the criterion."""

import numpy as np

from .errors import notify
from .names import advice

# The correlation of neighbours must be this many standard errors above 0, which chance gives once in 4,000.
LEAST_Z_SCORE = 3.5
# On many rows even a harmless correlation is significant. Below this one it explains under 4% of the errors.
LEAST_CORRELATION = 0.2
# More rows would not change the verdict.
MOST_ROWS = 5_000


def _correlation(values: np.ndarray, apart: np.ndarray) -> float:
    """Of each value with the next, over the pairs that are `apart`."""
    centred = values - values.mean()
    if not (peak := np.abs(centred).max()) > 0:
        return 0.0
    centred /= peak
    covariance = (centred[1:] * apart) @ centred[:-1] / np.count_nonzero(apart)
    return covariance / (centred @ centred / len(values))


def neighbours_correlation(y: np.ndarray, errors: np.ndarray, fold: np.ndarray) -> float:
    """That of the `errors` of neighbouring rows in different folds, if they clearly go together; else 0.

    All three are `(n,)`, in the rows' own order, and hold only tested rows that have weight.
    """
    errors = errors[:MOST_ROWS]
    fold = fold[:MOST_ROWS]
    apart = fold[1:] != fold[:-1]
    pairs = np.count_nonzero(apart)
    if 3 * pairs <= len(apart):  # the folds are blocks already: even two random ones part half the pairs
        return 0.0
    least = max(LEAST_CORRELATION, LEAST_Z_SCORE / np.sqrt(pairs))
    if (correlation := _correlation(errors, apart)) < least:
        return 0.0
    ranks = np.sort(errors).searchsorted(errors)
    if _correlation(ranks, apart) < least:  # a few outliers that happen to be neighbours
        return 0.0
    steps = np.diff(y)
    if (steps >= 0).all() or (steps <= 0).all():  # a table that was sorted by its target
        return 0.0
    return min(correlation, 1.0)


def warn_of_dependent_rows(y: np.ndarray, errors: np.ndarray, fold: np.ndarray) -> None:
    """Warn if held-out `errors` go together. The arguments are those of `neighbours_correlation`."""
    if not (correlation := neighbours_correlation(y, errors, fold)):
        return
    remedy = advice(
        "--gap H, which takes BlockedFolds", "jt.BlockedFolds(5, gap=H) in place of a number of folds"
    )
    notify(
        f"the held-out errors of neighbouring rows go together (correlation {correlation:.2f}), so "
        "random folds let them validate each other: the CV loss is too low, and bands are too narrow. "
        f"For rows in time order use {remedy}, where H is how many steps the target spans; "
        "for rows that come in groups, hold each group out whole"
    )
