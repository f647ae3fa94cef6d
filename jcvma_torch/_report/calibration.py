"""How held-out forecasts did: the share that should equal their level, and their errors' size."""

from typing import NamedTuple, Self

import numpy as np


class Errors(NamedTuple):
    """In the target's units, for the level nearest the middle and the band nearest to 0.1 and 0.9."""

    level: float
    typical: float  # the median size of its errors
    band: tuple[float, float] | None
    width: float  # the band's median width
    cover: float

    @classmethod
    def of(
        cls, y: np.ndarray, forecasts: np.ndarray, levels: list[float], weight: np.ndarray | None
    ) -> Self | None:
        """From `forecasts` `(n, T)`, which are NaN for a row that was not tested."""
        weight = np.ones(len(y)) if weight is None else weight
        if not (tested := ~np.isnan(forecasts).any(axis=1) & (weight > 0)).any():
            return None
        places = [int(np.abs(np.subtract(levels, usual)).argmin()) for usual in (0.1, 0.5, 0.9)]
        if places[0] == places[2]:  # all levels lie on one side
            places[::2] = int(np.argmin(levels)), int(np.argmax(levels))
        y, weight, (low, middle, high) = y[tested], weight[tested], forecasts[tested][:, places].T
        typical, width = np.quantile(
            [abs(y - middle), high - low], 0.5, 1, method="inverted_cdf", weights=weight
        )
        band = (levels[places[0]], levels[places[2]]) if len(set(levels)) > 1 else None
        return cls(
            levels[places[1]], typical, band, width, np.average((low <= y) & (y <= high), weights=weight)
        )


def share_below(y: np.ndarray, prediction: np.ndarray, p: int, weight: np.ndarray | None = None) -> float:
    """The share of rows (`p=1`), or of absolute error (`p=2`), at or below the prediction."""
    tested = ~np.isnan(prediction)
    residual = (y - prediction)[tested]
    size = np.abs(residual) ** (p - 1) * (1 if weight is None else weight[tested])
    return float(size[residual <= 0].sum() / size.sum()) if size.any() else float("nan")
