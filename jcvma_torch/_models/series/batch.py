"""Fitting one batch of series, with forward validation.

Everything is set once from all rows, for use, and once before each of the last few horizons, to be scored
there. *Fold* `k` knows all but the last `k` horizons of a series, so fold 0 is the one for use.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.loss import elementwise_loss
from ..averaging import uncrossed
from .adjustment import Adjustment, borrowed_effects, borrowed_factor, common_effects
from .blend import Blend
from .clock import Clock, slots_of
from .evidence import Evidence, criterion_weights, fit_bands
from .forecaster import FittedSeries, side_by_side
from .members import KINDS
from .members.member import Batch, Forecasts, stand_ins_of
from .naive import simple_rules
from .plan import Pairs, Plan
from .rows import Grid
from .scales import PLAIN, History
from .terms import Terms
from .totals import fit_totals
from .unusual import Reading, read
from .weighing import HeldOut, Pool, fit_own, fit_pool

_SMALL_COUNT = 5  # a quantile of whole numbers is whole; above this, rounding it gains nothing
_HEAVIEST = 1e4  # a row with more than this times the usual weight is fitted no better, and costs digits


class Shared(NamedTuple):
    """What a sample of the series shows in each of the `F` folds, and last what is assumed before any."""

    effects: Tensor  # (F, 2, K): the `common_effects`
    pool: Pool  # with a first axis of F
    correlation: Tensor | None  # (H,): of the errors within sums of each length, in fold 0


class Validation(NamedTuple):
    """Forecasts of the last rows, each from earlier rows alone."""

    rows: Tensor  # (P,): their numbers
    lead: Tensor  # (P,)
    forecasts: Tensor  # (P, T, 1 + rules + M): of the average, of the simple rules, and of each candidate


class BatchFit(NamedTuple):
    fitted: FittedSeries
    validation: Validation
    losses: Tensor  # (T, 1 + rules + M): the sums over the validation's rows
    shocked: Tensor  # the numbers of the rows that were left out as shocks
    converged: Tensor  # (T,)
    shared: Shared


class _Versions(NamedTuple):
    """The series as the candidates see them. One that a fold reads in another way stands once more."""

    batch: Batch
    of_fold: list[Tensor]  # (S,) for each fold: the version that it takes of each series
    adjustments: list[Adjustment]


def fit_batch(plan: Plan, grid: Grid, shared: Shared | None) -> BatchFit:
    """Without `shared`, this batch is the sample from which that is learned."""
    (count, n), device, present = grid.y.shape, grid.y.device, ~grid.y.isnan()
    terms, clock, batch = _as_given(plan, grid, present)
    ends = [n - 1 - fold * plan.horizon for fold in range(plan.folds + 1) if fold * plan.horizon < n]
    readings = [read(plan, *batch[:3], batch.prior.variance, clock.phases, end) for end in ends]
    is_sample, shared = shared is None, shared or _assumed(plan, readings)
    # A series that ended early takes what was shared by then.
    late = -((grid.position[:, -1] - plan.last) // plan.horizon)
    sharing = [(fold + late).clamp(max=plan.folds + 1) * (fold > 0) for fold in range(len(ends))]
    versions = _versions(plan, batch, readings, ends, [shared.effects[each] for each in sharing])

    past, tested, paths = plan.evidence(n, device), plan.held_out(n, device), plan.paths(n, device)
    pairs = Pairs(*map(torch.cat, zip(past, tested, paths, strict=True)))
    kinds = [kind for kind in KINDS if kind.traits(plan)]
    members, by_member = zip(*(kind.fit(plan, versions.batch, pairs) for kind in kinds), strict=True)
    forecasts, sizes = side_by_side(by_member), [each.points.shape[-1] for each in by_member]
    del by_member
    stand_ins = stand_ins_of([trait for kind in kinds for trait in kind.traits(plan)])
    forecasts = forecasts.where_rare(terms.are_rare(versions.batch.terms)[:, pairs.target], stand_ins)
    slots, phases, columns = (
        each.expand(count, -1, -1) for each in (slots_of(clock, plan.step), clock.phases, batch.terms)
    )
    seen, converged = present.cumsum(1), torch.ones(len(plan.levels), dtype=torch.bool, device=device)
    rules = simple_rules(grid.y, plan.step.lags, tested, plan.levels, plan.p)
    every = grid.y.new_zeros(count, len(tested.target), len(plan.levels), 1 + len(rules) + sum(sizes))
    is_scored, held_out = torch.zeros_like(present), list[HeldOut]()

    for fold, end in reversed(list(enumerate(ends))):
        # A fold is scored if half of the series came before it.
        scored = 2 * seen[:, end] >= seen[:, -1]
        own = (scored | is_sample).nonzero()[:, 0]
        if not scored.any():
            continue
        version, bounds = versions.of_fold[fold][own], _bounds(plan, batch.y[own, : end + 1])
        evidence = _evidence(plan, versions.batch, version, forecasts, past, slots[own], end)
        blend, evidence = fit_bands(plan, evidence, bounds)
        if is_sample:
            pool, solved = fit_pool(plan, blend, evidence, held_out)
            converged &= solved
            for field, value in zip(shared.pool, pool, strict=True):
                field[fold] = value
        if not scored[own].all():
            kept = scored[own].nonzero()[:, 0]
            blend, evidence, own, version = blend.take(kept), evidence.of(kept), own[kept], version[kept]
        pool = Pool(*(field[sharing[fold][own]] for field in shared.pool))
        alone, solved = fit_own(plan, blend, evidence, pool)
        is_count = (batch.y[own, : end + 1] % 1 == 0).all(1) & (plan.p == 1)
        blend = alone.replace(
            correction=alone.correction + pool.correction, rounded_below=_SMALL_COUNT * is_count
        )
        converged &= solved
        if fold:
            places = (tested.origin == end).nonzero()[:, 0]
            steps = own[:, None], tested.target[places]
            ahead = blend.at_slots(forecasts.at(version[:, None], len(past.origin) + places), slots[steps])
            if is_sample:  # the next fold knows these rows, and reads them in its own way
                width = torch.stack([alone.width(ahead, weights) for weights in alone.weights.unbind(1)])
                adjusted = versions.adjustments[fold].take(own)(alone(ahead), columns[steps], phases[steps])
                held_out.append(HeldOut(batch.y[steps] - adjusted, width, readings[fold - 1].weight[steps]))
            by_level = _by_level(plan, blend, ahead)
            adjusted = versions.adjustments[fold].take(own)(by_level, columns[steps], phases[steps])
            by_rule = rules[:, :, own[:, None], places]
            found = torch.cat([blend.finished(adjusted[:1]), by_rule, adjusted[1:]]).clamp(
                *blend.bounds.T[..., None]
            )
            every[own[:, None], places], is_scored[steps] = found.permute(2, 3, 1, 0), True

    scored = is_scored[grid.series, grid.step]
    series, step = grid.series[scored], grid.step[scored]
    validation = Validation(grid.rows[scored], tested.lead[n - 1 - step], every[series, n - 1 - step])
    errors = grid.y[series, step, None, None] - validation.forecasts
    losses = elementwise_loss(errors, errors.new_tensor(plan.levels)[:, None], plan.p)
    of_paths = forecasts.at(slice(None), slice(len(past.origin) + len(tested.origin), None))
    sums = _evidence(plan, versions.batch, version, of_paths, paths, slots, n - 1)
    totals, correlation = fit_totals(plan, blend, sums, shared.correlation)
    used = (blend.weights > 0).any(1)
    used[:, [other for place, other in enumerate(stand_ins) if other != place]] = True
    first = torch.arange(count, device=device)
    fitted = FittedSeries(
        terms=terms,
        history=torch.stack(versions.batch.history.at(first, -1), 1),
        members=[
            member.take(first).only(each) for member, each in zip(members, used.split(sizes, -1), strict=True)
        ],
        blend=blend,
        adjustment=versions.adjustments[0],
        totals=totals,
        stand_ins=stand_ins,
    )
    shocked = grid.rows[readings[0].shocks[grid.series, grid.step]]
    losses = (grid.weight[series, step, None, None] * losses).sum(0)
    return BatchFit(fitted, validation, losses, shocked, converged, shared._replace(correlation=correlation))


def _as_given(plan: Plan, grid: Grid, present: Tensor) -> tuple[Terms, Clock, Batch]:
    # Units come from the first half of a series, so that no scored forecast has seen a later row.
    early = present & (present.cumsum(1) <= (present.sum(1, keepdim=True) + 1) // 2)
    usual_weight = grid.weight.where(early, torch.nan).nanmean(1, keepdim=True)
    weight = (grid.weight / usual_weight).nan_to_num().clamp(max=_HEAVIEST)
    alike = not grid.X.shape[-1] and (grid.position == grid.position[0]).all()
    own = torch.arange(1 if alike else len(weight), device=weight.device)
    clock, y = plan.clock(grid.position[own]), grid.y.nan_to_num()
    terms = Terms.learn(plan.step, plan.predictors, clock, grid.X, early)
    columns = terms(own[:, None], clock, grid.X[own])
    return (
        terms,
        clock,
        Batch(y, weight, columns, terms.prior(plan.step), History.of(y, present, plan.recent)),
    )


def _assumed(plan: Plan, readings: list[Reading]) -> Shared:
    """The common effects, and weights that are yet to be fitted."""
    effects = readings[0].effects.new_zeros(plan.folds + 2, 2, readings[0].effects.shape[1])
    effects[: len(readings)] = torch.stack([common_effects(each) for each in readings])
    shape = (len(effects), len(plan.levels), sum(len(kind.traits(plan)) for kind in KINDS))
    nothing = effects.new_zeros(shape)
    return Shared(effects, Pool(nothing[:, 0] + 1 / shape[-1], nothing, nothing[..., 0].clone()), None)


def _versions(
    plan: Plan, given: Batch, readings: list[Reading], ends: list[int], common: list[Tensor]
) -> _Versions:
    series = torch.arange(len(given.y), device=given.y.device)
    sources, rows = series[:0], torch.stack([given.y, given.weight], 1)[:0]
    of_fold, adjustments = list[Tensor](), list[Adjustment]()
    version = series
    for reading, end, effects in zip(readings, ends, common, strict=True):
        borrowed = borrowed_effects(reading, effects)
        y = (reading.y / borrowed_factor(borrowed, given.terms)).where(reading.weight > 0, 0)
        own = torch.stack([y, reading.weight], 1)
        is_new = (own != rows[version])[..., : end + 1].flatten(1).any(1) if of_fold else series >= 0
        version = torch.where(is_new, len(rows) + is_new.cumsum(0) - 1, version)
        sources, rows = torch.cat([sources, series[is_new]]), torch.cat([rows, own[is_new]])
        of_fold.append(version)
        signed = given.history.power[:, end] == PLAIN
        adjustments.append(Adjustment(borrowed=borrowed, peaks=reading.peaks, signed=signed))
    y, weight = (each.contiguous() for each in rows.unbind(1))
    terms = given.terms if len(given.terms) == 1 else given.terms[sources]
    batch = Batch(y, weight, terms, given.prior, History.of(y, weight > 0, plan.recent))
    return _Versions(batch, of_fold, adjustments)


def _bounds(plan: Plan, y: Tensor) -> Tensor:
    """`(S, 2)`. Without bounds from the user, a series that has never been negative stays so."""
    if plan.bounds is not None:
        return y.new_tensor(plan.bounds).expand(len(y), 2)
    low = torch.zeros_like(y[:, 0]).where((y >= 0).all(1), -torch.inf)
    return torch.stack([low, torch.full_like(low, torch.inf)], 1)


def _evidence(
    plan: Plan, batch: Batch, version: Tensor, forecasts: Forecasts, past: Pairs, slots: Tensor, end: int
) -> Evidence:
    row_weight = batch.weight[version]
    weight = criterion_weights(plan, end, past, (row_weight > 0).cumsum(1), batch.history.size[version])
    weight = weight * row_weight[:, past.target]
    counted = weight.any(0)
    counted[0] |= ~counted.any()  # the solvers need a row
    places = counted.nonzero()[:, 0]
    target = past.target[places]
    return Evidence(
        forecasts.at(version[:, None], places),
        batch.y[version[:, None], target],
        weight[:, places],
        slots[:, target],
        Pairs(past.origin[places], target),
    )


def _by_level(plan: Plan, blend: Blend, forecasts: Forecasts) -> Tensor:
    """`(1 + M, T, S, P)`: the average and each candidate."""
    candidates = torch.stack([blend.candidates(forecasts, level) for level in range(len(plan.levels))])
    return torch.cat([uncrossed(blend(forecasts), plan.levels)[None], candidates.movedim(-1, 0)])
