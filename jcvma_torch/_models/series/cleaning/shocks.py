"""Runs of rows that lie far from the others, and have passed."""

from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from ..clock import DAY
from ..plan import Plan

SHOCK = 6.0  # deviations, at its worst
EDGE = 2.5  # and where it begins and ends
_MOST_SHOCKS = 3  # more of them are the series' nature
_MOST_SHOCKED = 0.25  # and so is a larger share of its rows
LEAST_ROWS = 16  # fewer do not show what is usual


def find_shocks(plan: Plan, y: Tensor, score: Tensor) -> Tensor:
    """`(S, n)` from the residuals in deviations, which are NaN where there is no row to judge."""
    present = ~score.isnan()
    size = score.abs().nan_to_num()
    is_extreme = size > SHOCK
    if not is_extreme.any():
        return is_extreme

    # A run goes on through a gap, and through a day on which it hardly shows.
    half = plan.step.season // 2 if plan.step.per_cycle[DAY] >= 1 else 0
    run = (present & ~_any_near(size > EDGE, half, half)).cumsum(1)
    extremes = run.new_zeros(len(run), run.shape[1] + 1).scatter_add_(1, run, is_extreme.long())
    shocks = (extremes.gather(1, run) > 0) & (size > EDGE)
    shocks |= _any_near(shocks, half, 0) & _any_near(shocks, 0, half)

    # A run has passed once two usual rows follow it. One row by itself is no change of level in any case.
    is_spike = is_extreme & (extremes.gather(1, run) == 1)
    shocks &= present & (is_spike | (run[:, -1:] - run >= 2))

    rows = present.sum(1)
    are_few = ((extremes > 0).sum(1) <= _MOST_SHOCKS) & (shocks.sum(1) <= _MOST_SHOCKED * rows)
    sells_often = ((y == 0) & present).sum(1) <= _MOST_SHOCKED * rows  # else a sale is no shock
    return shocks & (are_few & sells_often & (rows >= LEAST_ROWS))[:, None]


def _any_near(marks: Tensor, before: int, after: int) -> Tensor:
    padded = pad(marks.float(), (before, after))
    return max_pool1d(padded[:, None], before + after + 1, 1)[:, 0] > 0
