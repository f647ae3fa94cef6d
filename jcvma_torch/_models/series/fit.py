"""Fitting every series, a batch at a time, with forward validation.

The bands and the weights are set once from all rows, for use, and once before each of the last few horizons,
to be scored there.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.batching import chunk_size
from ..._core.loss import mean_loss
from ..averaging import location, uncrossed
from .blend import Evidence, criterion_weights, fit_blend
from .forecaster import FittedSeries, SeriesForecaster, side_by_side
from .members import KINDS
from .members.member import Batch, Forecasts, Traits
from .naive import seasonal_naive
from .plan import Pairs, Plan
from .rows import Grid, Rows
from .scales import History
from .terms import Terms

MIN_ROWS = 6  # of a series that gets candidates: fewer leave no errors to weigh them by
_LATEST_ROWS = 12  # of each series, from which the forecasts of short and unseen series are made
_COPIES = 4  # of its largest array that a batch holds at once
_HEAVIEST = 1e4  # a row with more than this times the usual weight is fitted no better, and costs digits


class Validation(NamedTuple):
    """Forecasts of the last rows, each from earlier rows alone."""

    rows: Tensor  # (P,): their numbers
    forecasts: Tensor  # (T, P, 2 + M): of the average, of the seasonal naive rule, and of each candidate


class SeriesFit(NamedTuple):
    forecaster: SeriesForecaster
    order: Tensor  # the series, as the forecaster numbers them
    traits: list[Traits]  # of each candidate
    weights: Tensor  # (T, M): the mean over the series
    validation: Validation
    losses: Tensor  # (T, 2 + M): of its forecasts
    converged: Tensor  # (T,)


def fit_series(plan: Plan, rows: Rows, progress: Callable[[int], object]) -> SeriesFit:
    """Fit all series, of which one at least has `MIN_ROWS` rows. `progress` counts those that are done."""
    by_last = rows.last.argsort(stable=True)
    order = by_last[rows.spans[by_last].argsort(descending=True, stable=True)]  # like series stand together
    long, short = order[rows.counts[order] >= MIN_ROWS], (rows.counts < MIN_ROWS).nonzero()[:, 0]
    traits = [each for kind in KINDS for each in kind.traits(plan)]
    batches = []
    for chosen in _batches(plan, rows, long, len(traits)):
        batches.append(_fit_batch(plan, rows.grid(chosen), rows.curved))
        progress(len(chosen))
    parts, validations, converged = zip(*batches, strict=True)
    fitted = FittedSeries.joined(parts)
    scored, forecasts = zip(*validations, strict=True)
    validation = Validation(torch.cat(scored), torch.cat(forecasts, 1))
    y, weight = rows.y[validation.rows], rows.weight[validation.rows]
    return SeriesFit(
        SeriesForecaster(levels=plan.levels, fitted=fitted, constants=_constants(plan, rows, short)),
        torch.cat([long, short]),
        traits,
        fitted.blend.weights.mean(0),
        validation,
        mean_loss(validation.forecasts, y, weight, plan.levels, plan.p),
        torch.stack(converged).all(0),
    )


def _batches(plan: Plan, rows: Rows, series: Tensor, candidates: int) -> Iterator[Tensor]:
    width = _batch(plan, rows.grid(series[-1:]), rows.curved)[1].terms.shape[-1]
    while len(series):
        n = int(rows.spans[series[0]])
        weighing = (1 + plan.folds) * len(plan.evidence(n, series.device).origin) * candidates
        size = chunk_size(_COPIES * max(weighing, candidates * width**2 // 2, n * width), series.device)
        yield series[:size]
        series = series[size:]


def _batch(plan: Plan, grid: Grid, curved: tuple[int, ...]) -> tuple[Terms, Batch]:
    present = ~grid.y.isnan()
    # Units come from the first half of a series, so that no scored forecast has seen a later row.
    early = present & (present.cumsum(1) <= (present.sum(1, keepdim=True) + 1) // 2)
    usual_weight = grid.weight.where(early, torch.nan).nanmean(1, keepdim=True)
    weight = (grid.weight / usual_weight).nan_to_num().clamp(max=_HEAVIEST)
    terms = Terms.learn(plan.step, curved, grid.X, early)
    alike = not grid.X.shape[-1] and (grid.position == grid.position[0]).all() and (weight == weight[0]).all()
    own = torch.arange(1 if alike else len(weight), device=weight.device)
    columns = terms(own[:, None], plan.clock(grid.position[own]), grid.X[own])
    y = grid.y.nan_to_num()
    history = History.of(y, present, max(plan.step.season, plan.horizon, 4))
    return terms, Batch(y, weight[own], columns, terms.prior(plan.step), history)


def _fit_batch(plan: Plan, grid: Grid, curved: tuple[int, ...]) -> tuple[FittedSeries, Validation, Tensor]:
    terms, batch = _batch(plan, grid, curved)
    n, present = grid.y.shape[1], ~grid.y.isnan()
    past, tested = plan.evidence(n, grid.y.device), plan.held_out(n, grid.y.device)
    pairs = Pairs(*map(torch.cat, zip(past, tested, strict=True)))
    members, by_member = zip(*(kind.fit(plan, batch, pairs) for kind in KINDS), strict=True)
    forecasts, seen = side_by_side(by_member), present.cumsum(1)
    of_past = Forecasts(*(field[:, : len(past.origin)] for field in forecasts))

    def evidence(end: int) -> Evidence:
        weight = criterion_weights(plan, end, past, seen, batch.history.size) * batch.weight[:, past.target]
        return Evidence(of_past, batch.y[:, past.target], weight)

    blend, converged = fit_blend(plan, evidence(n - 1))
    averages, candidates = [], []
    for end in tested.origin.unique_consecutive().tolist():
        earlier, solved = fit_blend(plan, evidence(end))
        places = len(past.origin) + (tested.origin == end).nonzero()[:, 0]
        of_fold = Forecasts(*(field[:, places] for field in forecasts))
        averages.append(uncrossed(earlier(of_fold), plan.levels))
        candidates.append(
            torch.stack([earlier.candidates(of_fold, each) for each in range(len(plan.levels))])
        )
        converged &= solved
    naive = seasonal_naive(grid.y, plan.step.season, tested, plan.levels, plan.p).clamp(*plan.bounds)
    every = torch.cat([torch.cat(averages, 2)[..., None], naive[..., None], torch.cat(candidates, 2)], -1)

    # A row is scored if half of its series came before its origin.
    pair = (n - 1 - grid.step).clamp(max=len(tested.target) - 1)
    has_half = 2 * seen[grid.series, tested.origin[pair]] >= seen[grid.series, -1]
    scored = (tested.target[pair] == grid.step) & has_half
    validation = Validation(grid.rows[scored], every[:, grid.series[scored], pair[scored]])

    used = (blend.weights > 0).any(1).split([each.points.shape[-1] for each in by_member], -1)
    fitted = FittedSeries(
        terms=terms,
        history=torch.stack(batch.history.at(slice(None), -1), 1),
        members=[member.only(own) for member, own in zip(members, used, strict=True)],
        blend=blend,
    )
    return fitted, validation, converged


def _constants(plan: Plan, rows: Rows, short: Tensor) -> Tensor:
    """`(T, short series + 1)`: the forecasts of the short series, and then of any unseen one."""
    latest = rows.position > rows.last[rows.series] - _LATEST_ROWS
    series, y, weight = rows.series[latest], rows.y[latest], rows.weight[latest]
    mean, size = (series.bincount(weight * each) / series.bincount(weight) for each in (y, y.abs()))
    relative = (y - mean[series]) / size.where(size > 0, 1)[series]
    around_mean, overall = location(torch.stack([relative, y]), weight, plan.levels, plan.p)[..., None]
    return torch.cat([mean[short] + size[short] * around_mean, overall], 1).clamp(*plan.bounds)
