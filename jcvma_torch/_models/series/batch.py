"""Fitting the members of one batch of series, with forward validation.

Everything is set once from all rows, for use, and once before each of the last few horizons, to be scored
there. *Fold* `k` knows all but the last `k` horizons of a series, so fold 0 is the one for use.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .bands import limits_of
from .candidates import Candidates, batch_of, used_candidates
from .cleaning.effects import common_effects
from .cleaning.reading import read, read_folds
from .cleaning.versions import Versions
from .fitted import FittedSeries
from .folds import Shared, weigh_folds
from .grid import Grid
from .held_out import HeldOut, held_out_forecasts
from .members.member import Kinds
from .observations import Observations
from .plan import Pairs, Plan
from .totals import fit_totals


class BatchFit(NamedTuple):
    fitted: FittedSeries
    held_out: HeldOut
    shocks: Tensor  # (rows, 2): the series and the positions of the rows that were taken as shocks
    converged: bool
    shared: Shared


def fit_batch(plan: Plan, kinds: Kinds, observations: Observations, shared: Shared | None) -> BatchFit:
    """Without `shared`, this batch is the sample from which that is learned."""
    is_sample = shared is None
    grid = Grid.of(plan, observations)
    ends = plan.ends(grid.y.shape[1])

    readings = read_folds(plan, grid, ends)
    if shared is None:
        shared = Shared.assumed(plan, kinds, [common_effects(each) for each in readings])
    common = [shared.effects[shared.known_to(plan, observations.last, fold)] for fold in range(len(ends))]
    versions = Versions.of(grid, readings, ends, common)

    pairs, (past, tested, paths) = _all_pairs(plan, grid.y)
    candidates = Candidates.of(plan, kinds, grid, versions, pairs)
    folds, shared, converged = weigh_folds(plan, grid, versions, candidates, past, shared, is_sample)
    held_out = held_out_forecasts(plan, grid, readings, versions, candidates, tested, folds)

    everyone, blend = folds[-1].series, folds[-1].blend
    sums = candidates.evidence(plan, paths, everyone, everyone, ends[0])
    totals, correlation = fit_totals(plan, blend, sums, shared.correlation)
    fitted = FittedSeries(
        terms=grid.terms,
        history=candidates.batch.last_history(len(everyone)),
        members=candidates.for_use(blend.weights),
        blend=blend,
        adjustment=versions.effects[0],
        totals=totals,
        stand_ins=candidates.stand_ins,
        predictor_range=_predictor_range(plan, grid),
    )
    return BatchFit(
        fitted,
        held_out,
        _places(grid, readings[0].shocks),
        converged,
        shared.replace(correlation=correlation),
    )


def moved_on(
    plan: Plan, observations: Observations, fitted: FittedSeries, shared: Shared
) -> tuple[FittedSeries, Tensor]:
    """The fit with its members run through later rows, and the shocks. Its weights and its bands stay."""
    grid = Grid.of(plan, observations, fitted.terms)
    end = grid.y.shape[1] - 1
    reading = read(plan, grid, end)
    versions = Versions.of(grid, [reading], [end], [shared.effects[:1].expand(len(grid.y), -1, -1)])
    batch = batch_of(plan, grid, versions, None)
    sizes = [len(member.traits(plan)) for member in fitted.members]
    in_use = zip(fitted.members, used_candidates(fitted.blend.weights, fitted.stand_ins, sizes), strict=True)
    fitted = fitted.replace(
        history=batch.last_history(len(grid.y)),
        members=[member.moved_on(plan, batch, used) for member, used in in_use],
        blend=fitted.blend.replace(**limits_of(plan, grid.y)),
        adjustment=versions.effects[0],
        predictor_range=_predictor_range(plan, grid),
    )
    return fitted, _places(grid, reading.shocks)


def _all_pairs(plan: Plan, y: Tensor) -> tuple[Pairs, tuple[Tensor, ...]]:
    """The forecasts that set the weights, that are scored, and that are summed; and each kind's places."""
    kinds = [pairs_of(y.shape[1], y.device) for pairs_of in (plan.evidence, plan.held_out, plan.paths)]
    pairs = Pairs(torch.cat([each.origin for each in kinds]), torch.cat([each.target for each in kinds]))
    places = torch.arange(len(pairs.origin), device=y.device)
    return pairs, places.split([len(each.origin) for each in kinds])


def _predictor_range(plan: Plan, grid: Grid) -> Tensor:
    """`(S, C, 2)`: the least and the largest value of each known predictor; infinite if it has had none."""
    series = torch.arange(len(grid.y), device=grid.y.device)[:, None]
    X = grid.observations.predictors_at(series, grid.position)[..., : plan.predictors.known]
    return torch.stack([X.nan_to_num(torch.inf).amin(1), X.nan_to_num(-torch.inf).amax(1)], -1)


def _places(grid: Grid, marks: Tensor) -> Tensor:
    return torch.stack([marks.nonzero()[:, 0], grid.position[marks]], 1)
