"""What forward validation showed."""

from typing import NamedTuple

import numpy as np


class Validation(NamedTuple):
    """A fit's forecasts of `P` of its last rows, which are summed and with zeros if asked."""

    series: np.ndarray  # (P,): places among the model's keys
    position: np.ndarray  # (P,)
    lead: np.ndarray  # (P,)
    y: np.ndarray  # (P,)
    weight: np.ndarray  # (P,)
    average: np.ndarray  # (T, P)
    naive: np.ndarray  # (T, P)
    candidates: np.ndarray  # (T, P, M); with none for a table of very many series


def shares_below(y: np.ndarray, forecasts: np.ndarray, weight: np.ndarray, p: int) -> np.ndarray:
    """(T, 2): the shares of rows, or for expectiles of the error, below each forecast, and at or below it."""
    size = weight * np.abs(y - forecasts) ** (p - 1)
    below = np.column_stack([(size * (y < forecasts)).sum(1), (size * (y <= forecasts)).sum(1)])
    total = size.sum(1, keepdims=True)
    return np.where(total > 0, below / np.where(total > 0, total, 1), [0, 1])
