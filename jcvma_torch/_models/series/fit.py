"""From the rows of all series to the fitted forecaster, step by step."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .batch import fit_batch
from .batches import Workers, batches_of, sample_of
from .boosting.model import fit_trees
from .evidence import MIN_ROWS
from .fitted import FittedSeries
from .folds import Shared
from .forecaster import Ask, SeriesForecaster
from .held_out import HeldOut
from .members.member import Kinds, Traits
from .observations import Observations
from .plan import Plan
from .rivals import outside_held_out, trees_held_out
from .short import fit_short
from .stack import fit_stack, validate_stack


class SeriesFit(NamedTuple):
    forecaster: SeriesForecaster
    order: Tensor  # the given series, as the forecaster numbers them
    traits: list[Traits]  # of each candidate
    weights: Tensor  # (T, M): the mean over the series
    candidate_losses: Tensor  # (T, M): the sums over the held-out rows
    held_out: HeldOut  # by the given numbers of the series; with the candidates only if one batch held all
    average: Tensor  # (P, T): the whole model's forecasts of those rows
    shocks: Tensor  # (rows, 2): the given series and the positions of the rows that were taken as shocks
    converged: bool


class Members(NamedTuple):
    """The fits of some batches, joined."""

    series: Tensor  # their given numbers, in the order of `fitted`
    fitted: FittedSeries
    held_out: HeldOut
    losses: Tensor  # (T, M): of each candidate, summed over the held-out rows
    shocks: Tensor
    converged: bool
    shared: Shared


def fit_series(
    plan: Plan, observations: Observations, kinds: Kinds, outside: Mapping[str, Ask], workers: Workers
) -> SeriesFit:
    """Fit all series, of which one at least has `MIN_ROWS` rows."""
    kinds = [kind for kind in kinds if kind.traits(plan)]
    members = fit_members(
        plan, kinds, observations, (observations.counts >= MIN_ROWS).nonzero()[:, 0], workers
    )
    held_out = members.held_out
    order = torch.cat([members.series, (observations.counts < MIN_ROWS).nonzero()[:, 0]])
    in_order = observations.take(order)

    renumbered = held_out._replace(series=order.argsort()[held_out.series])
    by_trees = trees_held_out(plan, in_order, renumbered)
    by_outside = [outside_held_out(plan, observations, held_out, ask) for ask in outside.values()]
    forecasts = torch.stack([held_out.average, by_trees, *by_outside], -1)
    average = validate_stack(plan, renumbered, forecasts)
    stack, converged = fit_stack(plan, renumbered, forecasts)

    # That was the trees' trial. They learn from all rows only if they have earned weight in it.
    trees = fit_trees(plan, in_order, plan.last) if stack.weights[:, 1].any() else None
    kept = [place for place in range(forecasts.shape[-1]) if place != 1 or trees is not None]
    forecaster = SeriesForecaster(
        levels=plan.levels,
        fitted=members.fitted,
        observations=in_order,
        shared=members.shared,
        predictors=tuple(plan.predictors),
        trees=trees,
        stack=stack.only(kept),
        **fit_short(plan, in_order, members.fitted.terms, members.shared),
    )

    names = ["", "boosted trees over all series", *outside]
    others = forecasts.where(~forecasts.isnan(), forecasts[..., :1])[..., kept[1:]]
    if held_out.candidates.shape[-1]:
        held_out = held_out._replace(candidates=torch.cat([held_out.candidates, others], -1))
    return SeriesFit(
        forecaster=forecaster,
        order=order,
        traits=[*_traits(plan, kinds), *((names[place],) for place in kept[1:])],
        weights=forecaster.mean_weights,
        candidate_losses=torch.cat([members.losses, held_out.summed_losses(plan, others)], -1),
        held_out=held_out,
        average=average,
        shocks=members.shocks,
        converged=members.converged and converged,
    )


def fit_members(
    plan: Plan,
    kinds: Kinds,
    observations: Observations,
    series: Tensor,
    workers: Workers,
    shared: Shared | None = None,
) -> Members:
    """First a sample of these series, which shows what they share unless that is given; then the rest."""
    candidates = len(_traits(plan, kinds))
    fits = []
    if shared is None:
        sample = sample_of(plan, observations, series, candidates)
        series = series[~torch.isin(series, sample)]
        fits.append(_fit_some(plan, kinds, None, not len(series), sample, observations.take(sample)))
        workers.progress(len(sample))
        shared = fits[0].shared
    batches = batches_of(plan, observations, series, candidates)
    fits += workers.map(partial(_fit_some, plan, kinds, shared, False), batches, observations)
    return Members(
        series=torch.cat([each.series for each in fits]),
        fitted=FittedSeries.joined([each.fitted for each in fits]),
        held_out=HeldOut.joined([each.held_out for each in fits]),
        losses=torch.stack([each.losses for each in fits]).sum(0),
        shocks=torch.cat([each.shocks for each in fits]),
        converged=all(each.converged for each in fits),
        shared=shared,
    )


def _fit_some(
    plan: Plan, kinds: Kinds, shared: Shared | None, is_all: bool, series: Tensor, observations: Observations
) -> Members:
    fit = fit_batch(plan, kinds, observations, shared)
    held_out = fit.held_out._replace(series=series[fit.held_out.series])
    losses = held_out.summed_losses(plan, held_out.candidates)
    if not is_all:  # the candidates' forecasts of many series would fill the memory
        held_out = held_out._replace(candidates=held_out.candidates[..., :0].clone())
    shocks = torch.stack([series[fit.shocks[:, 0]], fit.shocks[:, 1]], 1)
    return Members(series, fit.fitted, held_out, losses, shocks, fit.converged, fit.shared)


def _traits(plan: Plan, kinds: Kinds) -> list[Traits]:
    return [each for kind in kinds for each in kind.traits(plan)]
