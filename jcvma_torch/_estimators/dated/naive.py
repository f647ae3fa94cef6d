"""The forecast to beat: the last season again, with a normal band from the past changes between seasons."""

from statistics import NormalDist

import numpy as np
import pandas as pd
import torch

from ..._models.averaging import location

_NORMAL_POINTS = 20_001


def normal_location(tau: float, p: int) -> float:
    """The quantile or expectile of the standard normal distribution."""
    if p == 1:
        return NormalDist().inv_cdf(tau)
    shares = (np.arange(_NORMAL_POINTS) + 0.5) / _NORMAL_POINTS
    return float(location(torch.special.ndtri(torch.from_numpy(shares)), None, tau, p))


def seasonal_naive(
    y: np.ndarray, season: int, origin: np.ndarray, target: np.ndarray, levels: list[float], p: int
) -> np.ndarray:
    """`(T, S, P)` forecasts of the steps `target` of `y` `(S, n)`, from the steps up to `origin`.

    A gap is a NaN. It takes the value of an earlier season, or failing that the origin's latest value.
    """
    steps = pd.DataFrame(y.T)
    same_phase = steps.groupby(np.arange(len(steps)) % season).ffill()
    seasons = -((origin - target) // season)
    repeated = same_phase.reindex(target - seasons * season).to_numpy()
    point = np.where(np.isnan(repeated), steps.ffill().to_numpy()[origin], repeated)
    changes = (steps - same_phase.shift(season), steps - steps.ffill().shift(1))
    seasonal, stepwise = (np.square(each).expanding().mean().to_numpy()[origin] for each in changes)
    spread = np.sqrt(np.where(np.isnan(seasonal), np.nan_to_num(stepwise), seasonal) * seasons[:, None])
    return np.stack([(point + normal_location(tau, p) * spread).T for tau in levels])
