"""The rows being fitted, and the temporary arrays that any kernel may overwrite."""

from typing import NamedTuple

import numpy as np

from .linalg import Floats, Ints, padded_zeros

# The updates of a wide vertex's edges that are made in one pass.
DELAYED_UPDATES = 8


class Sample(NamedTuple):
    """A regression in the solvers' own units: responses of scale 1, row weights of mean 1."""

    q: Floats  # (k, n): the columns
    y: Floats
    weight: Floats
    nudged: Floats  # y, moved off its ties
    level: Floats  # tau, tilted for each row
    leverage: Floats  # each row's squared length in q
    penalty: Floats  # (k, k): the Hessian of a ridge penalty; without one, it has no rows


class Scratch(NamedTuple):
    change: Floats  # (n,): how fast each fitted value moves along `direction`
    scores: Floats  # (n,)
    keys: Floats  # (n,): `keys` and `masses` are the list that `select` works on
    masses: Floats  # (n,)
    rows: Ints  # (n,)
    direction: Floats  # (k,)
    short: Floats  # (k,)
    other: Floats  # (k,)
    updates: Floats  # (4, DELAYED_UPDATES, k): for `walk` alone
    stop: Ints  # (1,): another thread sets this to end the work early


def new_sample(n: int, k: int, penalised: bool = False) -> Sample:
    y, weight, nudged, level, leverage = (padded_zeros(n) for _ in range(5))
    return Sample(padded_zeros(k, n), y, weight, nudged, level, leverage, padded_zeros(k * penalised, k))


def new_scratch(n: int, k: int, stop: Ints) -> Scratch:
    change, scores, keys, masses = padded_zeros(4, n)
    direction, short, other = padded_zeros(3, k)
    updates = padded_zeros(4, DELAYED_UPDATES, k)
    return Scratch(
        change, scores, keys, masses, np.zeros(n, np.int64), direction, short, other, updates, stop
    )
