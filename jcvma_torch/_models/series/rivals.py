"""The held-out rows as the forecasters of the whole table forecast them: `(P, T)`, with NaN for the rest."""

from collections.abc import Iterator

import torch
from torch import Tensor

from .boosting.model import fit_trees
from .forecaster import Ask
from .held_out import HeldOut
from .observations import Observations
from .plan import Plan
from .predictors import Steps, recorded_steps

_TRIAL_SHARE = 0.7  # of the rows: trees that had learned from fewer would do much worse than the final ones


def trees_held_out(plan: Plan, observations: Observations, held_out: HeldOut) -> Tensor:
    """The trees grow once, at the first origin that has enough rows before it. Later they read newer rows."""
    forecasts = torch.full_like(held_out.average, torch.nan)
    position = observations.places()[1]
    trees = None
    for origin, rows, steps in _horizons(plan, observations, held_out):
        if trees is None and (position <= origin).double().mean() >= _TRIAL_SHARE:
            trees = fit_trees(plan, observations, origin)
        if trees is not None:
            forecasts[rows] = trees(observations, steps, plan.levels)
    return _bounded(forecasts, held_out).masked_fill(held_out.has_calendar_effect[:, None], torch.nan)


def outside_held_out(plan: Plan, observations: Observations, held_out: HeldOut, ask: Ask) -> Tensor:
    forecasts = torch.full_like(held_out.average, torch.nan)
    for _, rows, steps in _horizons(plan, observations, held_out):
        forecasts[rows] = ask(steps, plan.levels)
    return _bounded(forecasts, held_out)


def _horizons(
    plan: Plan, observations: Observations, held_out: HeldOut
) -> Iterator[tuple[int, Tensor, Steps]]:
    """The table's last horizons, the earliest first: each one's origin, held-out rows, and steps."""
    for back in range(plan.folds, 0, -1):
        origin = plan.last - back * plan.horizon
        rows = (held_out.origin == origin).nonzero()[:, 0]
        if len(rows):
            position = held_out.position[rows]
            at = held_out.series[rows], held_out.origin[rows], position
            yield origin, rows, recorded_steps(observations, plan.predictors, *at, plan.clock(position))


def _bounded(forecasts: Tensor, held_out: HeldOut) -> Tensor:
    return forecasts.clamp(held_out.limits[:, :1], held_out.limits[:, 1:2])
