"""The share that equals `tau` when predictions are the `tau` quantile or expectile."""

import numpy as np


def share_below(y: np.ndarray, prediction: np.ndarray, p: int, weight: np.ndarray | None = None) -> float:
    """The share of rows (`p=1`), or of absolute error (`p=2`), at or below the prediction."""
    tested = ~np.isnan(prediction)
    residual = (y - prediction)[tested]
    size = np.abs(residual) ** (p - 1) * (1 if weight is None else weight[tested])
    return float(size[residual <= 0].sum() / size.sum()) if size.any() else float("nan")
