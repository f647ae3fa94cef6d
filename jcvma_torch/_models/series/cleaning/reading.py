"""All that is unusual in the rows up to one step, the *end*. Each fold of validation finds it anew."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..grid import Grid
from ..plan import Plan
from .calendar_effects import CalendarEffects, find_calendar_effects
from .jumps import LARGEST_FACTOR, are_outdated
from .robust import RobustFit, robust_fit
from .shocks import EDGE, find_shocks

# Waves can pass through much of a long feast, and so hide it until its clearest days have been set aside.
_REFITS = 3


class Reading(NamedTuple):
    """The series as the members should see them. Rows after the end lose only their calendar effects."""

    y: Tensor  # (S, n): without the calendar effects
    weight: Tensor  # (S, n): 0 at a shock, and wherever a row tells nothing of the usual level
    shocks: Tensor  # (S, n) bool. One in the last row keeps its weight, and is made smaller in `y`
    calendar: CalendarEffects
    effects: Tensor  # (S, K): of the terms, on the logarithm; 0 for a series that has been negative
    information: Tensor  # (S, K): how much each term has varied; NaN for such a series


def read_folds(plan: Plan, grid: Grid, ends: list[int]) -> list[Reading]:
    """One reading for each fold. Folds within the last tenth of the rows share the earliest one's."""
    if len(ends) > 2 and 10 * plan.folds * plan.horizon <= plan.span:
        return [read(plan, grid, ends[0])] + [read(plan, grid, ends[-1])] * (len(ends) - 1)
    return [read(plan, grid, end) for end in ends]


def read(plan: Plan, grid: Grid, end: int) -> Reading:
    known = slice(end + 1)
    later = slice(end + 1, None)
    columns = grid.columns[:, known]
    phases = grid.clock.phases[:, known].expand(len(grid.y), -1, -1)

    y = grid.y[:, known]
    weight = grid.weight[:, known]
    weight = weight.masked_fill(are_outdated(plan, y, weight > 0, grid.terms.effects(columns)), 0)
    present = weight > 0
    fit, calendar = _with_calendar_effects(plan, grid, y, present, phases)
    # A promotion may well be far off its usual effect, and the band must know that.
    has_cause = (calendar.factor(phases) != 1) | (grid.terms.lines(columns).abs() > grid.terms.rare).any(-1)
    shocks = find_shocks(plan, y, fit.score(y).where(present & ~has_cause, torch.nan))

    # A shock in the last row may be a mistake or the start of a change, so it counts as a modest one.
    is_last = shocks & (torch.arange(end + 1, device=y.device) == end)
    y = y.where(~is_last, fit.at_score(EDGE * fit.score(y).sign()))
    weight = weight.where(is_last | ~shocks, 0)

    factor = calendar.factor(grid.clock.phases.expand(len(y), -1, -1))
    return Reading(
        y=calendar.removed(torch.cat([y, grid.y[:, later]], 1), factor),
        weight=torch.cat([weight, grid.weight[:, later]], 1).where(factor >= 1 / LARGEST_FACTOR, 0),
        shocks=pad(shocks, (0, grid.y.shape[1] - 1 - end)),
        calendar=calendar,
        **_effects(fit, y, present, columns),
    )


def _with_calendar_effects(
    plan: Plan, grid: Grid, y: Tensor, present: Tensor, phases: Tensor
) -> tuple[RobustFit, CalendarEffects]:
    """The effects, and a fit of the rows that have none."""
    fit = robust_fit(plan, grid, y, present, present)
    calendar = find_calendar_effects(plan.step, fit, y, present, phases)
    usual = present
    for _ in range(_REFITS):
        before = usual
        usual = present & (calendar.factor(phases) == 1)
        if (usual == before).all():
            break
        fit = robust_fit(plan, grid, y, present, usual)
        calendar = find_calendar_effects(plan.step, fit, y, present, phases)
    return fit, calendar


def _effects(fit: RobustFit, y: Tensor, present: Tensor, columns: Tensor) -> dict[str, Tensor]:
    rows = present.sum(1, keepdim=True).clamp(min=1)
    mean = y.sum(1, keepdim=True) / rows
    informs = ~fit.is_signed & (mean > 0)
    counted = present.to(y.dtype)[:, None]
    information = (counted @ columns.square())[:, 0] - (counted @ columns)[:, 0].square() / rows
    return {
        "effects": (fit.coef * (1 + fit.offset / mean)).where(informs, 0),  # the offset made them smaller
        "information": information.where(informs, torch.nan),
    }
