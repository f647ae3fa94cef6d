"""A batch of series side by side, each ending at the last of `n` steps, with the terms of every step."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from .clock import Clock
from .observations import Observations
from .plan import Pairs, Plan
from .predictors import recorded_steps
from .terms import Terms

_HEAVIEST = 1e4  # a row with more than this times the usual weight is fitted no better, and costs digits


class Grid(NamedTuple):
    """`G` is `S`, or 1 if the series share their dates and have no predictors."""

    observations: Observations
    position: Tensor  # (S, n)
    y: Tensor  # (S, n), with 0 at a gap
    weight: Tensor  # (S, n): relative to the series' usual one, with 0 at a gap
    clock: Clock  # (G, n)
    terms: Terms
    columns: Tensor  # (G, n, K): the values of the terms

    @classmethod
    def of(cls, plan: Plan, observations: Observations, terms: Terms | None = None) -> Self:
        """The `terms` are learned here unless they are given."""
        device = observations.y.device
        series = torch.arange(len(observations.last), device=device)[:, None]
        position = observations.last[:, None] + torch.arange(
            1 - int(observations.spans.max()), 1, device=device
        )
        weight = observations.weight_at(series, position)
        X = observations.predictors_at(series, position)

        # Units come from the first half of a series, so that no scored forecast has seen a later row.
        seen = (weight > 0).cumsum(1)
        early = (weight > 0) & (seen <= (seen[:, -1:] + 1) // 2)
        usual_weight = weight.where(early, torch.nan).nanmean(1, keepdim=True)

        are_alike = not X.shape[-1] and bool((position == position[0]).all())
        distinct = position[:1] if are_alike else position
        clock = plan.clock(distinct)
        if terms is None:
            terms = Terms.learn(plan.step, plan.predictors, clock, X, early)
        own = series[: len(distinct)].expand_as(distinct)
        return cls(
            observations=observations,
            position=position,
            y=observations.y_at(series, position).nan_to_num(),
            weight=(weight / usual_weight).clamp(max=_HEAVIEST),
            clock=clock,
            terms=terms,
            columns=terms(recorded_steps(observations, plan.predictors, own, distinct, distinct, clock)),
        )

    def columns_ahead(self, plan: Plan, pairs: Pairs) -> Tensor:
        """`(G, P, K)`: the terms of each target, as far as they are known at its origin."""
        if not plan.predictors.has_past_only:
            return self.columns[:, pairs.target]
        origin = self.position[:, pairs.origin]
        series = torch.arange(len(origin), device=origin.device)[:, None].expand_as(origin)
        target = self.position[:, pairs.target]
        clock = self.clock.at((slice(None), pairs.target))
        return self.terms(recorded_steps(self.observations, plan.predictors, series, origin, target, clock))
