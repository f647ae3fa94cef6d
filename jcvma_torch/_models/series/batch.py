"""Fitting one batch of series, with forward validation.

Everything is set once from all rows, for use, and once before each of the last few horizons, to be scored
there. *Fold* `k` knows all but the last `k` horizons of a series, so fold 0 is the one for use.
"""

from functools import partial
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
    run = _Run(plan, grid, shared)
    seen, unfitted = (~grid.y.isnan()).cumsum(1), torch.ones_like(grid.y[:, 0], dtype=torch.bool)
    # Where all folds together are short beside the weights' memory, a series keeps those of its first one.
    keeps = shared is not None and plan.folds * plan.horizon <= plan.half_life / 2
    for fold in range(len(run.ends) - 1, 0, -1):
        # A fold is scored if half of the series came before it.
        own = ((2 * seen[:, run.ends[fold]] >= seen[:, -1]) & unfitted).nonzero()[:, 0]
        if len(own):
            blend, correction = run.fit_fold(fold, own)
            for scored in range(fold, 0, -1) if keeps else [fold]:
                run.score_fold(scored, own, blend, correction)
            unfitted[own] = not keeps
    blend, correction = run.fit_fold(0, run.series)
    return run.result(blend.replace(correction=blend.correction + correction))


class _Run:
    """The candidates' forecasts for one batch, and what its folds have shown so far."""

    def __init__(self, plan: Plan, grid: Grid, shared: Shared | None) -> None:
        (count, n), device = grid.y.shape, grid.y.device
        self.plan, self.grid, self.series = plan, grid, torch.arange(count, device=device)
        self.terms, clock, given = _as_given(plan, grid, ~grid.y.isnan())
        self.y, self.ends = given.y, list(range(n - 1, -1, -plan.horizon))[: plan.folds + 1]
        self.readings = [read(plan, *given[:3], given.prior.variance, clock.phases, end) for end in self.ends]
        self.is_sample, self.shared = shared is None, shared or _assumed(plan, self.readings)
        # A series that ended early takes what was shared by then.
        late = -((grid.position[:, -1] - plan.last) // plan.horizon)
        self.sharing = [(fold + late).clamp(max=plan.folds + 1) for fold in range(len(self.ends))]
        self.sharing[0] = torch.zeros_like(late)  # the fit for use may know all
        effects = [self.shared.effects[each] for each in self.sharing]
        self.versions = _versions(plan, given, self.readings, self.ends, effects)
        self.slots, self.phases, self.columns = (
            each.expand(count, -1, -1) for each in (slots_of(clock, plan.step), clock.phases, given.terms)
        )

        self.past, self.tested, self.paths = (
            f(n, device) for f in (plan.evidence, plan.held_out, plan.paths)
        )
        pairs = Pairs(*map(torch.cat, zip(self.past, self.tested, self.paths, strict=True)))
        kinds, batch = [kind for kind in KINDS if kind.traits(plan)], self.versions.batch
        self.members, by_member = zip(*(kind.fit(plan, batch, pairs) for kind in kinds), strict=True)
        self.sizes = [each.points.shape[-1] for each in by_member]
        self.stand_ins = stand_ins_of([trait for kind in kinds for trait in kind.traits(plan)])
        rare = self.terms.are_rare(batch.terms)[:, pairs.target]
        self.forecasts = side_by_side(by_member).where_rare(rare, self.stand_ins)

        self.rules = simple_rules(grid.y, plan.step.lags, self.tested, plan.levels, plan.p)
        shape = count, len(self.tested.target), len(plan.levels), 1 + len(self.rules) + sum(self.sizes)
        self.found, self.is_scored = grid.y.new_zeros(shape), torch.zeros_like(grid.y, dtype=torch.bool)
        self.converged = torch.ones(len(plan.levels), dtype=torch.bool, device=device)
        self.held_out: list[HeldOut] = []

    def fit_fold(self, fold: int, own: Tensor) -> tuple[Blend, Tensor]:
        """The blend of the series `own`, and the pool's correction to it. The sample fits the pool first."""
        plan, end, used = self.plan, self.ends[fold], self.series if self.is_sample else own
        version, y = self.versions.of_fold[fold][used], self.y[used, : end + 1]
        evidence = _evidence(
            plan, self.versions.batch, version, self.forecasts, self.past, self.slots[used], end
        )
        blend = fit_bands(plan, evidence, _bounds(plan, y))
        evidence = evidence._replace(forecasts=blend.at_slots(evidence.forecasts, evidence.slots))
        if plan.p == 1:
            blend = blend.replace(rounded_below=torch.where((y % 1 == 0).all(1), _SMALL_COUNT, 0))
        if self.is_sample:
            pool, solved = fit_pool(plan, blend, evidence, self.held_out)
            self.converged &= solved
            for field, value in zip(self.shared.pool, pool, strict=True):
                field[fold] = value
        if len(own) < len(used):
            blend, evidence = blend.take(own), evidence.of(own)
        pool = Pool(*(field[self.sharing[fold][own]] for field in self.shared.pool))
        blend, solved = fit_own(plan, blend, evidence, pool)
        self.converged &= solved
        return blend, pool.correction

    def score_fold(self, fold: int, own: Tensor, blend: Blend, correction: Tensor) -> None:
        """Forecast the horizon after the fold's end: by the average, the simple rules and each candidate."""
        places = (self.tested.origin == self.ends[fold]).nonzero()[:, 0]
        steps, version = (own[:, None], self.tested.target[places]), self.versions.of_fold[fold][own, None]
        ahead = blend.at_slots(self.forecasts.at(version, len(self.past.origin) + places), self.slots[steps])
        adjusted = partial(
            self.versions.adjustments[fold].take(own), terms=self.columns[steps], phases=self.phases[steps]
        )
        if self.is_sample:  # the next fold knows these rows, and may find a shock among them
            width = torch.stack([blend.width(ahead, weights) for weights in blend.weights.unbind(1)])
            errors = self.y[steps] - adjusted(blend(ahead))
            self.held_out.append(HeldOut(errors, width, self.readings[fold - 1].weight[steps]))
        average = uncrossed(blend.replace(correction=blend.correction + correction)(ahead), self.plan.levels)
        candidates = torch.stack([blend.candidates(ahead, level) for level in range(len(average))], 0)
        by_rule, by_candidate = self.rules[:, :, own[:, None], places], adjusted(candidates.movedim(-1, 0))
        found = torch.cat([blend.finished(adjusted(average))[None], by_rule, by_candidate])
        self.found[own[:, None], places] = found.clamp(*blend.bounds.T[..., None]).permute(2, 3, 1, 0)
        self.is_scored[steps] = True

    def result(self, blend: Blend) -> BatchFit:
        plan, grid, batch, last = self.plan, self.grid, self.versions.batch, self.ends[0]
        scored = self.is_scored[grid.series, grid.step]
        series, step = grid.series[scored], grid.step[scored]
        validation = Validation(
            grid.rows[scored], self.tested.lead[last - step], self.found[series, last - step]
        )
        errors = grid.y[series, step, None, None] - validation.forecasts
        losses = elementwise_loss(errors, errors.new_tensor(plan.levels)[:, None], plan.p)
        losses = (grid.weight[series, step, None, None] * losses).sum(0)

        first_path = len(self.past.origin) + len(self.tested.origin)
        of_paths = self.forecasts.at(slice(None), slice(first_path, None))
        sums = _evidence(plan, batch, self.series, of_paths, self.paths, self.slots, last)
        totals, correlation = fit_totals(plan, blend, sums, self.shared.correlation)
        used = (blend.weights > 0).any(1)
        used[:, [other for place, other in enumerate(self.stand_ins) if other != place]] = True
        by_member = zip(self.members, used.split(self.sizes, -1), strict=True)
        fitted = FittedSeries(
            terms=self.terms,
            history=torch.stack(batch.history.at(self.series, -1), 1),
            members=[member.take(self.series).only(own) for member, own in by_member],
            blend=blend,
            adjustment=self.versions.adjustments[0],
            totals=totals,
            stand_ins=self.stand_ins,
        )
        shocked = grid.rows[self.readings[0].shocks[grid.series, grid.step]]
        shared = self.shared._replace(correlation=correlation)
        return BatchFit(fitted, validation, losses, shocked, self.converged, shared)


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
    history = History.of(y, present, plan.recent)
    return terms, clock, Batch(y, weight, columns, terms.prior(plan.step), history)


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
