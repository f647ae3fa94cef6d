"""Fitting every series: first a sample, which shows what they share, and then the rest, a batch at a time."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.batching import chunk_size
from ..._solvers import run_on
from ..._solvers.problem import Engine
from ..averaging import location
from ..context import plain_torch
from .adjustment import borrowed_factor
from .batch import BatchFit, Shared, Validation, fit_batch
from .forecaster import FittedSeries, SeriesForecaster
from .members import KINDS
from .members.member import Traits
from .plan import Plan
from .rows import Rows

MIN_ROWS = 6  # of a series that gets candidates: fewer leave no errors to weigh them by
_LATEST_ROWS = 12  # of each series, from which the forecasts of short and unseen series are made
_COPIES = 8  # of its largest array that a batch holds at once, roughly
_MOST_THREADS = 8  # each holds a batch, of some hundred megabytes
# The sample's largest array holds this many floats, on any device, unless that leaves too few series.
_SAMPLE_FLOATS, _LEAST_SAMPLE = 8_000_000, 20


class SeriesFit(NamedTuple):
    forecaster: SeriesForecaster
    order: Tensor  # the series, as the forecaster numbers them
    traits: list[Traits]  # of each candidate
    weights: Tensor  # (T, M): the mean over the series
    validation: Validation  # with the candidates' forecasts only if the sample held all series
    losses: Tensor  # (T, 1 + rules + M): the means over its rows
    shocked: Tensor  # the numbers of the rows that were left out as shocks
    converged: Tensor  # (T,)


def fit_series(plan: Plan, rows: Rows, progress: Callable[[int], object]) -> SeriesFit:
    """Fit all series, of which one at least has `MIN_ROWS` rows. `progress` counts those that are done."""
    traits = [each for kind in KINDS for each in kind.traits(plan)]
    short = (rows.counts < MIN_ROWS).nonzero()[:, 0]
    batches = _batches(plan, rows, len(traits))

    def fit(series: Tensor, shared: Shared | None = None) -> BatchFit:
        with plain_torch(series.device.type):
            found = fit_batch(plan, rows.grid(series), shared)
        progress(len(series))
        if len(batches) == 1:
            return found
        without_candidates = found.validation.forecasts[..., : -len(traits)].clone()  # they would fill memory
        return found._replace(validation=found.validation._replace(forecasts=without_candidates))

    fits = [fit(batches[0])]
    shared = fits[0].shared
    fits += _on_threads(lambda series: fit(series, shared), batches[1:])
    fitted = FittedSeries.joined([each.fitted for each in fits])
    validation = Validation(*map(torch.cat, zip(*(each.validation for each in fits), strict=True)))
    seasons = shared.effects[0, 0, : plan.seasonal_terms]
    if plan.bounds not in (None, (0, torch.inf)) or rows.y.min() < 0:  # a factor would break the bounds
        seasons = torch.zeros_like(seasons)
    constants = _constants(
        plan, rows, short, lambda at: borrowed_factor(seasons, fitted.terms.seasons(plan.clock(at)))
    )
    return SeriesFit(
        SeriesForecaster(levels=plan.levels, fitted=fitted, constants=constants, common_seasons=seasons),
        torch.cat([*batches, short]),
        traits,
        fitted.blend.weights.mean(0),
        validation,
        torch.stack([each.losses for each in fits]).sum(0) / rows.weight[validation.rows].sum(),
        torch.cat([each.shocked for each in fits]),
        torch.stack([each.converged for each in fits]).all(0),
    )


def _on_threads(fit: Callable[[Tensor], BatchFit], batches: list[Tensor]) -> list[BatchFit]:
    """A batch's operations are too small to share among threads, so each thread takes whole batches."""
    threads = min(torch.get_num_threads(), len(batches), _MOST_THREADS)

    def on_engine(engine: Engine) -> list[BatchFit]:
        if threads > 1 and engine.shortcuts:
            return engine.shortcuts.map_on_threads(fit, batches, threads)
        return list(map(fit, batches))

    return run_on(batches[0].device, on_engine) if batches else []


def _batches(plan: Plan, rows: Rows, candidates: int) -> list[Tensor]:
    """The sample, which is spread evenly over the series, and then like series together."""
    device = rows.y.device
    width = plan.seasonal_terms + plan.clock(rows.last[:1]).events.shape[-1] + 6 * rows.X.shape[1]

    def floats_each(n: int) -> int:
        pairs = sum(len(each(n, device).origin) for each in (plan.evidence, plan.held_out, plan.paths))
        return max(pairs * (candidates + 3 * len(plan.levels)), candidates * width**2 // 2, n * width)

    long = (rows.counts >= MIN_ROWS).nonzero()[:, 0]
    size = min(len(long), max(_LEAST_SAMPLE, _SAMPLE_FLOATS // floats_each(plan.span)))
    batches = [long[torch.arange(size, device=device) * len(long) // size]]
    rest = long[~torch.isin(long, batches[0])]
    rest = rest[rows.last[rest].argsort(stable=True)]
    rest = rest[rows.spans[rest].argsort(descending=True, stable=True)]
    while len(rest):
        size = chunk_size(_COPIES * floats_each(int(rows.spans[rest[0]])), device)
        batches.append(rest[:size])
        rest = rest[size:]
    return batches


def _constants(plan: Plan, rows: Rows, short: Tensor, seasons: Callable[[Tensor], Tensor]) -> Tensor:
    """`(T, short series + 1)`: the forecasts of the short series, and then of any unseen one."""
    latest = rows.position > rows.last[rows.series] - _LATEST_ROWS
    series, weight = rows.series[latest], rows.weight[latest]
    y = rows.y[latest] / seasons(rows.position[latest])
    mean, size = (series.bincount(weight * each) / series.bincount(weight) for each in (y, y.abs()))
    relative = (y - mean[series]) / size.where(size > 0, 1)[series]
    around_mean, overall = location(torch.stack([relative, y]), weight, plan.levels, plan.p)[..., None]
    constants = torch.cat([mean[short] + size[short] * around_mean, overall], 1)
    if plan.bounds is not None:
        return constants.clamp(*plan.bounds)
    is_signed = series.bincount((y < 0).to(y.dtype))[short] > 0
    return constants.where(torch.cat([is_signed, y.min()[None] < 0]), constants.clamp(min=0))
