"""Constants for the series that are too short for candidates, and for those that were never seen."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..averaging import location
from .cleaning.effects import borrowed_factor
from .evidence import MIN_ROWS
from .folds import Shared
from .observations import Observations
from .plan import Plan
from .terms import Terms, seasonal_terms


def fit_short(plan: Plan, observations: Observations, terms: Terms, shared: Shared) -> dict[str, Tensor]:
    """The `constants` and the `common_seasons` of a forecaster."""
    seasons = shared.effects[0, 0, : seasonal_terms(plan.step)]
    if plan.bounds not in (None, (0, torch.inf)) or observations.y.min() < 0:  # a factor would break them
        seasons = torch.zeros_like(seasons)

    def factor(position: Tensor) -> Tensor:
        return borrowed_factor(seasons, terms.seasons(plan.clock(position)))

    return {"constants": _constants(plan, observations, factor), "common_seasons": seasons}


def _constants(plan: Plan, observations: Observations, seasons: Callable[[Tensor], Tensor]) -> Tensor:
    """`(T, short series + 1)`, from the latest dozen steps of every series."""
    short = (observations.counts < MIN_ROWS).nonzero()[:, 0]
    position = observations.last[:, None] - torch.arange(2 * MIN_ROWS, device=short.device)
    everyone = torch.arange(len(position), device=short.device)[:, None]
    weight = observations.weight_at(everyone, position)
    present = weight > 0
    y = observations.y_at(everyone, position).nan_to_num()
    y[present] /= seasons(position[present])

    mean = (weight * y).sum(1) / weight.sum(1)
    size = (weight * y.abs()).sum(1) / weight.sum(1)
    relative = (y - mean[:, None]) / size.where(size > 0, 1)[:, None]
    around_mean = location(relative[present], weight[present], plan.levels, plan.p)[:, None]
    overall = location(y[present], weight[present], plan.levels, plan.p)[:, None]
    constants = torch.cat([mean[short] + size[short] * around_mean, overall], 1)
    if plan.bounds is not None:
        return constants.clamp(*plan.bounds)
    is_signed = torch.cat([(y[short] < 0).any(1), (y < 0).any()[None]])
    return constants.where(is_signed, constants.clamp(min=0))
