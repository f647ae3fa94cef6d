"""Later rows for a fitted forecaster: the members' states move on, and the weights and the bands stay."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .batch import moved_on
from .batches import Workers, batches_of
from .evidence import MIN_ROWS
from .fit import fit_members
from .fitted import FittedSeries
from .folds import Shared
from .forecaster import SeriesForecaster
from .observations import Observations
from .plan import Plan
from .short import fit_short


class Updated(NamedTuple):
    forecaster: SeriesForecaster
    order: Tensor  # the series of the observations, as the new forecaster numbers them
    shocks: Tensor  # (rows, 2): the series and the positions of the rows that were taken as shocks


def update_series(
    plan: Plan, forecaster: SeriesForecaster, observations: Observations, workers: Workers
) -> Updated:
    """The `observations` hold all rows: of the forecaster's series, in its order, and then of new ones.

    A series that has only now enough rows gets weights of its own, starting from those that all share.
    """
    old = forecaster.fitted
    shared = forecaster.shared
    assert shared is not None
    everyone = torch.arange(len(observations.last), device=observations.y.device)
    had_candidates = everyone < len(forecaster.size)
    is_short = (observations.counts < MIN_ROWS) & ~had_candidates

    batches = batches_of(plan, observations, everyone[had_candidates], old.blend.weights.shape[-1])
    moved = workers.map(partial(_moved_on, plan, shared), batches, observations, old)
    fitted = FittedSeries.joined([each for each, _ in moved]).take(torch.cat(batches).argsort())
    shocks = torch.cat([each for _, each in moved])
    order = everyone[had_candidates]

    if len(grown := everyone[~had_candidates & ~is_short]):
        kinds = [type(member) for member in old.members]
        new = fit_members(plan, kinds, observations, grown, workers, shared)
        fitted = FittedSeries.joined([fitted, new.fitted])
        shocks = torch.cat([shocks, new.shocks])
        order = torch.cat([order, new.series])

    order = torch.cat([order, everyone[is_short]])
    in_order = observations.take(order)
    constants = fit_short(plan, in_order, fitted.terms, shared)
    return Updated(forecaster.replace(fitted=fitted, observations=in_order, **constants), order, shocks)


def _moved_on(
    plan: Plan, shared: Shared, series: Tensor, observations: Observations, fitted: FittedSeries
) -> tuple[FittedSeries, Tensor]:
    fitted, shocks = moved_on(plan, observations, fitted, shared)
    return fitted, torch.stack([series[shocks[:, 0]], shocks[:, 1]], 1)
