"""The forecasts of the last horizons, each from the rows before it."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.loss import elementwise_loss
from .candidates import Candidates
from .cleaning.reading import Reading
from .cleaning.versions import Versions
from .fitted import middle_and_width
from .folds import Fold
from .grid import Grid
from .naive import simple_rules
from .plan import Plan


class HeldOut(NamedTuple):
    """`P` rows, of any series."""

    series: Tensor  # (P,)
    origin: Tensor  # (P,): positions, like the next
    position: Tensor  # (P,)
    y: Tensor  # (P,)
    weight: Tensor  # (P,): as the user gave it
    criterion_weight: Tensor  # (P,): relative to its series, and 0 for a shock that the next fold found
    average: Tensor  # (P, T): of the members, before it is calibrated over all series or rounded
    width: Tensor  # (P,): its typical error
    lines: Tensor  # (P, C): its standardised predictors
    limits: Tensor  # (P, 3): those of its `Blend`
    has_calendar_effect: Tensor  # (P,): whether those `matter` at the row
    rules: Tensor  # (P, T, rules): the simple rules' forecasts
    candidates: Tensor  # (P, T, M), or with no candidates once their losses are known

    def at(self, rows: Tensor) -> "HeldOut":
        return HeldOut(*(field[rows] for field in self))

    @classmethod
    def joined(cls, parts: Sequence["HeldOut"]) -> "HeldOut":
        return cls(*map(torch.cat, zip(*parts, strict=True)))

    def summed_losses(self, plan: Plan, forecasts: Tensor) -> Tensor:
        """`(T, M)` from forecasts `(P, T, M)` of these rows."""
        errors = self.y[:, None, None] - forecasts
        losses = elementwise_loss(errors, errors.new_tensor(plan.levels)[:, None], plan.p)
        return (self.weight[:, None, None] * losses).sum(0)


def held_out_forecasts(
    plan: Plan,
    grid: Grid,
    readings: list[Reading],
    versions: Versions,
    candidates: Candidates,
    tested: Tensor,
    folds: list[Fold],
) -> HeldOut:
    """Each fold's next horizon. `tested` are the places of those forecasts among the candidates' pairs."""
    pairs = candidates.pairs.at(tested)
    ends = plan.ends(grid.y.shape[1])
    count = len(grid.y)
    columns = grid.columns_ahead(plan, pairs).expand(count, -1, -1)
    phases = grid.clock.phases[:, pairs.target].expand(count, -1, -1)
    rules = simple_rules(grid.y.where(grid.weight > 0, torch.nan), plan.step.lags, pairs, plan.levels, plan.p)

    def of_fold(fold: Fold, own: Tensor) -> HeldOut:
        series = fold.series[:, None]
        version = versions.of_fold[fold.number][series]
        places = tested[own]
        target = pairs.target[own]
        blend = fold.blend
        effects = versions.effects[fold.number].take(fold.series)

        def adjusted(forecasts: Tensor) -> Tensor:
            return effects(forecasts, columns[series, own], phases[series, own])

        ahead = candidates.forecasts.at(version, places)
        ahead = blend.at_slots(ahead, candidates.slots[series, places])
        by_candidate = torch.stack([blend.candidates(ahead, level) for level in range(len(plan.levels))])
        low, high = blend.bounds.T[..., None]
        position = grid.position[series, target]
        found = HeldOut(
            series=series.expand_as(position),
            origin=grid.position[series, pairs.origin[own]],
            position=position,
            y=grid.y[series, target],
            weight=grid.observations.weight_at(series, position),
            criterion_weight=readings[max(fold.number - 1, 0)].weight[series, target],
            average=adjusted(blend(ahead, candidates.lines[series, places])).movedim(0, -1),
            width=middle_and_width(blend, ahead, adjusted, blend.weights.mean(1))[1],
            lines=candidates.lines[series, places],
            limits=blend.limits[:, None].expand(-1, len(own), -1),
            has_calendar_effect=effects.calendar.matter(phases[series, own]),
            rules=rules[:, :, series, own].clamp(low, high).permute(2, 3, 1, 0),
            candidates=adjusted(by_candidate.movedim(-1, 0)).clamp(low, high).permute(2, 3, 1, 0),
        )
        return found.at(found.weight > 0)

    *scored, for_use = folds
    parts = [of_fold(fold, (pairs.origin == ends[fold.number]).nonzero()[:, 0]) for fold in scored]
    return HeldOut.joined(parts or [of_fold(for_use, tested[:0])])  # without folds, it has no rows
