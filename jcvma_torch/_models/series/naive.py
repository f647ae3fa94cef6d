"""The forecasts to beat: an earlier season again, with a normal band from the changes between seasons."""

from collections.abc import Sequence
from functools import cache
from statistics import NormalDist

import torch
from scipy.optimize import brentq
from torch import Tensor

from .plan import Pairs


@cache
def normal_location(tau: float, p: int) -> float:
    """The quantile or expectile of the standard normal distribution."""
    law = NormalDist()
    if p == 1:
        return law.inv_cdf(tau)

    def imbalance(point: float) -> float:
        excess = law.pdf(point) - point * (1 - law.cdf(point))
        return tau * excess - (1 - tau) * (excess + point)

    return brentq(imbalance, -10, 10)


def gamma_levels(mean: Tensor, deviation: Tensor, normal: Tensor, p: int) -> Tensor:
    """From the `normal` law's, by Wilson and Hilferty's cube. Where the mean is not positive, those stay."""
    third = (deviation / mean / 3).clamp(max=0.9)  # beyond this the cube falls as the deviation grows
    middle = 1 - third.square() if p == 1 else 1.0  # the median lies below the mean, the 0.5 expectile on it
    skewed = mean * (middle + normal * third).clamp(min=0) ** 3
    return torch.where(mean > 0, skewed, mean + normal * deviation)


def simple_rules(y: Tensor, lags: Sequence[int], pairs: Pairs, levels: Sequence[float], p: int) -> Tensor:
    """`(rules, T, S, P)`: the `seasonal_naive` forecasts for seasons of each of these lengths."""
    return torch.stack([seasonal_naive(y, min(lag, y.shape[1]), pairs, levels, p) for lag in lags])


def seasonal_naive(y: Tensor, season: int, pairs: Pairs, levels: Sequence[float], p: int) -> Tensor:
    """`(T, S, P)` forecasts of series `(S, n)`.

    A gap is a NaN. It takes the value of an earlier season, or failing that the origin's latest value.
    """
    same_phase, latest = _carried(y, season), _carried(y, 1)
    seasons = -(-pairs.lead // season)
    source = pairs.target - seasons * season
    repeated = same_phase[:, source.clamp(min=0)].where(source >= 0, torch.nan)
    point = torch.where(repeated.isnan(), latest[:, pairs.origin], repeated)
    seasonal = _mean_square_so_far(y - _delayed(same_phase, season))[:, pairs.origin]
    stepwise = _mean_square_so_far(y - _delayed(latest, 1))[:, pairs.origin]
    deviation = (torch.where(seasonal.isnan(), stepwise.nan_to_num(), seasonal) * seasons).sqrt()
    return torch.stack([point + normal_location(tau, p) * deviation for tau in levels])


def _carried(y: Tensor, season: int) -> Tensor:
    """Each gap filled by the latest value at the same phase of the season."""
    n = y.shape[1]
    by_phase = torch.nn.functional.pad(y, (0, -n % season), value=torch.nan).unflatten(1, (-1, season))
    cycle = torch.arange(by_phase.shape[1], device=y.device)[:, None]
    latest = torch.where(by_phase.isnan(), 0, cycle).cummax(1).values
    return by_phase.gather(1, latest).flatten(1)[:, :n]


def _delayed(y: Tensor, steps: int) -> Tensor:
    return torch.nn.functional.pad(y, (steps, 0), value=torch.nan)[:, :-steps]


def _mean_square_so_far(changes: Tensor) -> Tensor:
    return changes.square().nan_to_num().cumsum(1) / (~changes.isnan()).cumsum(1)
