"""The bands and the weights of each fold, from the rows that it knows."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from ..part import Part
from .bands import fit_bands
from .blend import Blend
from .by_predictors import fit_by_predictors, with_predictors
from .candidates import Candidates
from .cleaning.versions import Versions
from .grid import Grid
from .members.member import Kinds
from .plan import Plan
from .weighing import Pool, fit_own, fit_pool


class Shared(Part):
    """What a sample of the series shows in each fold, and last what is assumed before any: `F` in all."""

    effects: Tensor  # (F, 2, K): the `common_effects`
    by_predictors: Tensor  # (F, T, 1 + 2 C): from `fit_by_predictors`
    prior: Tensor  # (F, M): the fields of a `Pool`
    weights: Tensor  # (F, T, M)
    correlation: Tensor | None = None  # (H,): of the errors within sums of each length, in fold 0

    @classmethod
    def assumed(cls, plan: Plan, kinds: Kinds, effects: list[Tensor]) -> Self:
        """With the first folds' common effects, and all else yet to be fitted."""
        count = plan.folds + 2
        nothing = torch.zeros_like(effects[0])
        prior = nothing.new_tensor([each for kind in kinds for each in kind.prior(plan)])
        return cls(
            effects=torch.stack(effects + [nothing] * (count - len(effects))),
            by_predictors=nothing.new_zeros(count, len(plan.levels), 1 + 2 * plan.predictors.known),
            prior=(prior / prior.sum()).repeat(count, 1),
            weights=nothing.new_zeros(count, len(plan.levels), len(prior)),
        )

    def known_to(self, plan: Plan, last: Tensor, fold: int) -> Tensor:
        """`(S,)`: the entry that each series may know in its fold: earlier if the series ended early."""
        if fold == 0:
            return torch.zeros_like(last)
        horizons_early = -((last - plan.last) // plan.horizon)
        return (fold + horizons_early).clamp(max=len(self.effects) - 1)


class Fold(NamedTuple):
    number: int
    series: Tensor  # those that it forecasts
    blend: Blend  # theirs


def weigh_folds(
    plan: Plan,
    grid: Grid,
    versions: Versions,
    candidates: Candidates,
    past: Tensor,
    shared: Shared,
    is_sample: bool,
) -> tuple[list[Fold], Shared, bool]:
    """The folds, the earliest first; what they share, which a sample fits; and whether all converged."""
    shared = shared.replace()  # a copy, for a sample to write in
    ends = plan.ends(grid.y.shape[1])
    everyone = torch.arange(len(grid.y), device=grid.y.device)
    seen = (grid.weight > 0).cumsum(1)
    # Where all folds together are short beside the weights' memory, a series keeps those of its first one.
    keeps = not is_sample and plan.folds * plan.horizon <= plan.half_life / 2
    is_done = torch.zeros_like(everyone, dtype=torch.bool)
    folds: list[Fold] = []
    converged = True
    for number, end in reversed(list(enumerate(ends))):
        has_half = 2 * seen[:, end] >= seen[:, -1]  # of its rows before the fold, or else it is not scored
        series = everyone[has_half & ~is_done] if number else everyone
        if not len(series):
            continue
        used = everyone if is_sample else series
        evidence = candidates.evidence(plan, past, used, versions.of_fold[number][used], end)
        entry = shared.known_to(plan, grid.observations.last, number)
        blend = fit_bands(plan, evidence, grid.y[used, : end + 1])
        evidence = evidence._replace(forecasts=blend.at_slots(evidence.forecasts, evidence.slots))
        if is_sample:
            pool, solved = fit_pool(plan, blend, evidence, shared.prior[-1])
            shared.prior[number], shared.weights[number] = pool
            converged &= solved
        if len(series) < len(used):
            blend = blend.take(series)
            evidence = evidence.of(series)
        blend, solved = fit_own(
            plan, blend, evidence, Pool(shared.prior[entry[series]], shared.weights[entry[series]])
        )
        converged &= solved
        if is_sample:
            shared.by_predictors[number] = fit_by_predictors(plan, blend, evidence)
        blend = with_predictors(blend, evidence, shared.by_predictors[entry[series]])
        served = range(number, 0, -1) if keeps and number else [number]
        folds += [Fold(each, series, blend) for each in served]
        is_done[series] = keeps
    return folds, shared, converged
