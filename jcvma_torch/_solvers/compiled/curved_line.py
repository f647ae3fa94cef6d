"""The minimum along a line of check losses plus a parabola."""

from ..problem import PIVOT_TOLERANCE
from .linalg import Floats, find_crossings
from .pivoting import ENDLESS, LOOK_AHEAD
from .runtime.jit import inlined
from .scratch import Scratch


@inlined
def _list_kinks(
    pull: Floats, residual: Floats, n: int, horizon: float, length: float, scratch: Scratch
) -> tuple[int, float]:
    """List the rows that the fit passes before `horizon`. Returns their number, and their summed gains.

    A row's gain is how much the slope of the loss rises there. `scratch.scores` gets the steps to the rows.
    """
    count = 0
    total = 0.0
    for position in range(find_crossings(pull, residual, horizon, scratch.change, n, scratch.rows)):
        i = scratch.rows[position]
        gain = pull[i] * scratch.change[i]
        step = max(residual[i] / scratch.change[i], 0.0)
        scratch.rows[count] = i
        scratch.scores[count] = step
        scratch.keys[count] = step
        scratch.masses[count] = gain
        approaching = gain > PIVOT_TOLERANCE * length * abs(pull[i])
        total += gain * approaching
        count += approaching
    return count, total


@inlined
def _level_step(steps: Floats, gains: Floats, count: int, descent: float, curvature: float) -> float:
    """Where the gains and the curvature have used up the descent, by Hoare's selection. Spoils the lists."""
    passed = 0.0
    while count > 0:
        pivot = steps[count >> 1]
        before = 0.0
        through = 0.0
        for i in range(count):
            before += gains[i] * (steps[i] < pivot)
            through += gains[i] * (steps[i] <= pivot)
        if before + curvature * pivot > descent:
            side = -1.0
        elif through + curvature * pivot >= descent:
            return pivot
        else:
            side = 1.0
            descent -= through
            passed = pivot
        kept = 0
        for i in range(count):
            step = steps[i]
            steps[kept] = step
            gains[kept] = gains[i]
            kept += side * step > side * pivot
        count = kept
    return descent / curvature if curvature > 0.0 else passed


@inlined
def search_curved_line(
    pull: Floats,
    residual: Floats,
    n: int,
    descent: float,
    curvature: float,
    length: float,
    spacing: Floats,
    scratch: Scratch,
) -> tuple[float, int, int]:
    """The best step along `scratch.change`, the row at which it ends or -1, and how many it passes.

    Those are listed in `scratch.rows`. The step is `ENDLESS` if the loss falls for ever. As in `search_line`,
    only rows within a horizon are looked at, and `spacing` learns how far that must be.
    """
    expected = (descent / length + 1.5) / length
    farthest = min(descent / curvature, ENDLESS) if curvature > 0.0 else ENDLESS
    horizon = min(LOOK_AHEAD * expected * spacing[0], farthest)
    growth = 3.0
    while True:
        count, gain = _list_kinks(pull, residual, n, horizon, length, scratch)
        if gain + curvature * horizon >= descent or not horizon < farthest:
            break
        horizon = min(horizon * growth, farthest)
        growth *= growth
    if gain < descent and not farthest < ENDLESS:
        return ENDLESS, -1, 0

    step = _level_step(scratch.keys, scratch.masses, count, descent, curvature)
    reached = -1
    passed = 0
    for position in range(count):
        i = scratch.rows[position]
        scratch.rows[passed] = i
        reached = i if scratch.scores[position] == step else reached
        passed += scratch.scores[position] < step
    if reached >= 0:
        spacing[0] = max(0.7 * spacing[0] + 0.3 * min(step / expected, 1e3 * spacing[0]), 1e-30)
    return step, reached, passed
