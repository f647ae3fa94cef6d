"""The smoothed fit: L-BFGS from the exact one, seeded with the Hessian there (Nocedal and Wright, 7.2)."""

import math
from typing import NamedTuple

from ..problem import GRADIENT_TOLERANCE, HISTORY, INTERPOLATED, RIDGE, SCORE_ROUNDING
from .band import gather
from .linalg import (
    Floats,
    add_gram,
    add_scaled,
    combine,
    copy,
    dot,
    factorise,
    padded_zeros,
    project,
    set_diagonal,
    solve_factored,
)
from .pivoting import ENDLESS, Rows
from .runtime.jit import inlined, kernel
from .scratch import Sample, Scratch
from .selection import list_between
from .smooth_loss import (
    Loss,
    add_penalty,
    compute_curvatures,
    compute_scores,
    penalty_along,
    search_smooth_line,
    shrink_gradient,
)

# For this many iterations a step may pass the line's minimum by a little, which saves a trial.
BOLD_STEPS = 20
OVERSHOOT = 0.2
# A Hessian under which one round of steps left at most this share of the gradient serves for the next round.
GOOD_ROUND = 1e-6
# A row beyond the kernel's reach has a constant score in the quantile loss. So the steps first look only at a
# band of rows within this many reaches of the fit, if those are at most this share of the rows.
BAND_REACHES = 2.2
BAND_SHARE = 0.5


class Lbfgs(NamedTuple):
    residual: Floats
    start: Floats  # the coefficients of the exact fit
    gradient: Floats  # minus the loss's gradient
    hessian: Floats
    factor: Floats
    moves: Floats  # (HISTORY, k): the last steps
    turns: Floats  # (HISTORY, k): what each did to the gradient
    inverse_curvatures: Floats  # (HISTORY,): 1 / (move @ turn)
    shares: Floats  # (HISTORY,)


def new_lbfgs(n: int, k: int) -> Lbfgs:
    hessian, factor = padded_zeros(2, k, k)
    moves, turns = padded_zeros(2, HISTORY, k)
    inverse_curvatures, shares = padded_zeros(2, HISTORY)
    start, gradient = padded_zeros(2, k)
    return Lbfgs(padded_zeros(n), start, gradient, hessian, factor, moves, turns, inverse_curvatures, shares)


@kernel
def load_residuals(sample: Sample, n: int, coef: Floats, k: int, state: Lbfgs, scratch: Scratch) -> float:
    """Start from the exact fit `coef`. Returns the size below which a residual has been taken as 0."""
    combine(sample.q, k, coef, n, scratch.change)
    zero = INTERPOLATED + 1e-14 * math.sqrt(dot(coef, coef, k))
    for i in range(n):
        residual = sample.y[i] - scratch.change[i]
        state.residual[i] = residual if abs(residual) > zero else 0.0
    return zero


@inlined
def _two_loop_direction(state: Lbfgs, k: int, stored: int, scratch: Scratch) -> None:
    vector, direction = scratch.other, scratch.direction
    copy(state.gradient, k, vector)
    for h in range(stored - 1, -1, -1):
        state.shares[h] = state.inverse_curvatures[h] * dot(state.moves[h], vector, k)
        add_scaled(vector, -state.shares[h], state.turns[h], k, vector)
    solve_factored(state.factor, k, vector, scratch.short, direction)
    for h in range(stored):
        share = state.shares[h] - state.inverse_curvatures[h] * dot(state.turns[h], direction, k)
        add_scaled(direction, share, state.moves[h], k, direction)


@kernel
def _minimise(
    loss: Loss,
    q: Floats,
    penalty: Floats,
    weight: Floats,
    residual: Floats,
    n: int,
    coef: Floats,
    k: int,
    squared_tolerance: float,
    limit: int,
    state: Lbfgs,
    scratch: Scratch,
) -> bool:
    """Iterate from `coef`, whose gradient without the penalty is in `state`."""
    gradient, direction = state.gradient, scratch.direction
    shrink_gradient(penalty, coef, k, gradient, scratch)
    stored, seeded_at = HISTORY, 0.0
    for iteration in range(limit):
        squared_length = dot(gradient, gradient, k)
        if squared_length <= squared_tolerance:
            return True
        if scratch.stop[0]:
            break
        if stored == HISTORY and squared_length < GOOD_ROUND**2 * seeded_at:
            stored, seeded_at = 0, squared_length
        elif stored == HISTORY:
            compute_curvatures(loss, residual, weight, n, scratch.masses)
            set_diagonal(state.hessian, k, RIDGE / loss.reach if loss.p == 1 else 0.0)
            add_penalty(penalty, k, state.hessian)
            add_gram(state.hessian, q, k, 1.0, scratch.masses, 0, n, scratch.keys, scratch.short)
            factorise(state.hessian, k, state.factor, scratch.short)
            stored, seeded_at = 0, squared_length
        _two_loop_direction(state, k, stored, scratch)
        combine(q, k, direction, n, scratch.change)
        overshoot = OVERSHOOT if iteration < BOLD_STEPS else 0.0
        descent = dot(gradient, direction, k)
        parabola = penalty_along(penalty, coef, k, scratch)
        step = search_smooth_line(loss, residual, weight, n, descent, math.inf, overshoot, parabola, scratch)
        add_scaled(coef, step, direction, k, coef)
        add_scaled(residual, -step, scratch.change, n, residual)

        move, turn = state.moves[stored], state.turns[stored]
        copy(gradient, k, turn)
        project(q, k, scratch.scores, 0, n, gradient)
        shrink_gradient(penalty, coef, k, gradient, scratch)
        for j in range(k):
            move[j], turn[j] = step * direction[j], turn[j] - gradient[j]
        curvature = dot(move, turn, k)
        state.inverse_curvatures[stored] = 1.0 / curvature
        stored = stored + 1 if curvature > 0.0 else HISTORY
    return False


@inlined
def _load_band(
    loss: Loss, sample: Sample, k: int, band: Rows, count: int, state: Lbfgs, scratch: Scratch
) -> None:
    """Copy the listed rows, and add one far above the fit that stands for the pull of all the others."""
    gather(state.residual, band, count, band.residual)
    gather(sample.weight, band, count, band.pull)
    gather(scratch.scores, band, count, scratch.change)
    for j in range(k):
        gather(sample.q[j], band, count, band.q[j])
    project(band.q, k, scratch.change, 0, count, scratch.short)
    band.residual[count], band.pull[count] = ENDLESS, 1.0
    for j in range(k):
        band.q[j, count] = (state.gradient[j] - scratch.short[j]) / loss.tau


@kernel
def minimise(
    loss: Loss,
    sample: Sample,
    n: int,
    coef: Floats,
    k: int,
    limit: int,
    band: Rows,
    state: Lbfgs,
    scratch: Scratch,
) -> bool:
    """Move `coef` from the fit whose residuals are loaded to the smoothed one, and say if it converged."""
    q, weight, residual, scores = sample.q, sample.weight, state.residual, scratch.scores
    compute_scores(loss, residual, 0.0, scratch.change, weight, n, scores)
    project(q, k, scores, 0, n, state.gradient)
    tolerance = GRADIENT_TOLERANCE**2 * n * dot(scores, scores, n)
    if loss.p == 1:
        tolerance += (SCORE_ROUNDING * n) ** 2
        margin = BAND_REACHES * loss.reach
        count = list_between(residual, 1.0, -margin, margin, weight, n, band.origin)
        if count <= BAND_SHARE * n:
            copy(coef, k, state.start)
            _load_band(loss, sample, k, band, count, state, scratch)
            # All the rows then finish, or only confirm.
            steps, closer = min(limit, BOLD_STEPS), 0.5 * tolerance
            _minimise(
                loss,
                band.q,
                sample.penalty,
                band.pull,
                band.residual,
                count + 1,
                coef,
                k,
                closer,
                steps,
                state,
                scratch,
            )
            add_scaled(coef, -1.0, state.start, k, scratch.direction)
            combine(q, k, scratch.direction, n, scratch.change)
            add_scaled(residual, -1.0, scratch.change, n, residual)
            compute_scores(loss, residual, 0.0, scratch.change, weight, n, scores)
            project(q, k, scores, 0, n, state.gradient)
    return _minimise(loss, q, sample.penalty, weight, residual, n, coef, k, tolerance, limit, state, scratch)
