"""The candidates' forward errors, and how much each counts."""

from typing import NamedTuple

import torch
from torch import Tensor

from .members.member import Forecasts
from .plan import Pairs, Plan

MIN_ROWS = 6  # of a series that gets candidates: fewer leave no errors to weigh them by


class Evidence(NamedTuple):
    """Forecasts of earlier rows, as they count when the rows up to some step are known."""

    forecasts: Forecasts  # (S, P, M)
    y: Tensor  # (S, P)
    weight: Tensor  # (S, P): the row weights of the criterion
    slots: Tensor  # (S, P, 3)
    lines: Tensor  # (S, P, C)
    pairs: Pairs

    def independent_errors(self) -> Tensor:
        """`(S,)`: forecasts of one row, and of nearby rows from far back, make much the same error."""
        by_row = self.weight.new_zeros(len(self.y), int(self.pairs.target.max()) + 1)
        by_row.index_add_(1, self.pairs.target, self.weight)
        rows = by_row.sum(1).square() / by_row.square().sum(1)
        mean_lead = (self.weight * self.pairs.lead).sum(1) / by_row.sum(1)
        return (rows / mean_lead.sqrt()).nan_to_num()

    def of(self, series: Tensor) -> "Evidence":
        own = self.y[series], self.weight[series], self.slots[series], self.lines[series]
        return Evidence(self.forecasts.at(series), *own, self.pairs)


def criterion_weights(plan: Plan, end: int, pairs: Pairs, seen: Tensor, size: Tensor) -> Tensor:
    """`(S, P)`: each forecast's row weight, when the steps up to `end` are known.

    `seen` `(S, n)` counts each series' rows so far, and `size` is its recent size. Forecasts from the first
    two seasons, or the first third of a shorter series, come too early to count, as do those before its first
    sale. Errors grow with the root of the lead, so dividing by that keeps the far ones from deciding alone.
    """
    age = (end - pairs.target).to(size.dtype)
    recency = (0.5 ** (age / plan.half_life)).where((age >= 0) & (age < plan.memory), 0)
    known = seen[:, pairs.origin]
    warm_up = (seen[:, end, None] // 3).clamp(1, max(2 * plan.step.season, MIN_ROWS))
    counts = (known >= warm_up) & (size[:, pairs.origin] > 0)
    return torch.where(counts, recency / pairs.lead.to(size).sqrt(), 0)
