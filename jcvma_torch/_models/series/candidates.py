"""The members of one batch, and their forecasts from every origin that validation needs."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from .cleaning.versions import Versions
from .clock import slots_of
from .evidence import Evidence, criterion_weights
from .grid import Grid
from .members.member import Batch, Forecasts, Kinds, Member, side_by_side, stand_ins_of
from .plan import Pairs, Plan
from .scales import History


class Candidates(NamedTuple):
    """Tensors have the `V` versions of the series on their first axis, unless they say otherwise."""

    members: list[Member]
    sizes: list[int]  # how many candidates each makes
    stand_ins: tuple[int, ...]
    batch: Batch
    pairs: Pairs
    forecasts: Forecasts  # (V, P, M)
    slots: Tensor  # (S, P, 3): of the targets
    lines: Tensor  # (S, P, C): their standardised predictors

    @classmethod
    def of(cls, plan: Plan, kinds: Kinds, grid: Grid, versions: Versions, pairs: Pairs) -> Self:
        ahead = grid.columns_ahead(plan, pairs)
        own = versions.series if len(grid.columns) > 1 else slice(None)
        batch = batch_of(plan, grid, versions, ahead[own] if plan.predictors.has_past_only else None)
        fits = [kind.fit(plan, batch, pairs) for kind in kinds]
        stand_ins = stand_ins_of(plan, kinds)
        forecasts = side_by_side([forecasts for _, forecasts in fits])
        return cls(
            members=[member for member, _ in fits],
            sizes=[len(kind.traits(plan)) for kind in kinds],
            stand_ins=stand_ins,
            batch=batch,
            pairs=pairs,
            forecasts=forecasts.where_rare(grid.terms.are_rare(ahead)[own], stand_ins),
            slots=slots_of(grid.clock, plan.step)[:, pairs.target].expand(len(grid.y), -1, -1),
            lines=grid.terms.lines(ahead).expand(len(grid.y), -1, -1).clone(),
        )

    def evidence(self, plan: Plan, places: Tensor, series: Tensor, version: Tensor, end: int) -> Evidence:
        """The forecasts at these `places` among the pairs, as far as they count at the `end`."""
        pairs = self.pairs.at(places)
        row_weight = self.batch.weight[version]
        seen = (row_weight > 0).cumsum(1)
        weight = criterion_weights(plan, end, pairs, seen, self.batch.history.size[version])
        weight = weight * row_weight[:, pairs.target]
        counts = weight.any(0)
        counts[0] |= ~counts.any()  # the solvers need a row
        places = places[counts]
        return Evidence(
            forecasts=self.forecasts.at(version[:, None], places),
            y=self.batch.y[version[:, None], self.pairs.target[places]],
            weight=weight[:, counts],
            slots=self.slots[series[:, None], places],
            lines=self.lines[series[:, None], places],
            pairs=self.pairs.at(places),
        )

    def for_use(self, weights: Tensor) -> list[Member]:
        """The members of fold 0, without the candidates that have none of these weights `(S, T, M)`."""
        series = torch.arange(len(weights), device=weights.device)
        in_use = zip(self.members, used_candidates(weights, self.stand_ins, self.sizes), strict=True)
        return [member.take(series).only(used) for member, used in in_use]


def batch_of(plan: Plan, grid: Grid, versions: Versions, terms_ahead: Tensor | None) -> Batch:
    return Batch(
        y=versions.y,
        weight=versions.weight,
        terms=grid.columns[versions.series] if len(grid.columns) > 1 else grid.columns,
        terms_ahead=terms_ahead,
        prior=grid.terms.prior(plan.step),
        history=History.of(versions.y, versions.weight > 0, plan.recent),
    )


def used_candidates(weights: Tensor, stand_ins: tuple[int, ...], sizes: list[int]) -> tuple[Tensor, ...]:
    """For each member, which of its candidates `(S, size)` have weight `(S, T, M)`, or are stand-ins."""
    used = (weights > 0).any(1)
    used[:, [other for place, other in enumerate(stand_ins) if other != place]] = True
    return used.split(sizes, -1)
