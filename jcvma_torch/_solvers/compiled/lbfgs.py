"""The smoothed fit: L-BFGS from the exact one, seeded with the Hessian there (Nocedal and Wright, 7.2)."""

import math
from typing import NamedTuple

from ..problem import GRADIENT_TOLERANCE, HISTORY, INTERPOLATED, RIDGE, SCORE_ROUNDING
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
from .runtime.jit import inlined, kernel
from .scratch import Sample, Scratch
from .smooth_loss import Loss, compute_curvatures, compute_scores, search_smooth_line

# For this many iterations a step may pass the line's minimum by a little, which saves a trial.
BOLD_STEPS = 20
OVERSHOOT = 0.2


class Lbfgs(NamedTuple):
    residual: Floats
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
    return Lbfgs(padded_zeros(n), padded_zeros(k), hessian, factor, moves, turns, inverse_curvatures, shares)


@inlined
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
def minimise(
    loss: Loss,
    q: Floats,
    weight: Floats,
    n: int,
    coef: Floats,
    k: int,
    limit: int,
    state: Lbfgs,
    scratch: Scratch,
) -> bool:
    """Move `coef` from the fit whose residuals are loaded to the smoothed one, and say if it converged."""
    residual, gradient, direction = state.residual, state.gradient, scratch.direction
    compute_scores(loss, residual, 0.0, scratch.change, weight, n, scratch.scores)
    project(q, k, scratch.scores, 0, n, gradient)
    squared_tolerance = GRADIENT_TOLERANCE**2 * n * dot(scratch.scores, scratch.scores, n)
    squared_tolerance += (SCORE_ROUNDING * n) ** 2 if loss.p == 1 else 0.0
    stored = HISTORY
    for iteration in range(limit):
        if dot(gradient, gradient, k) <= squared_tolerance:
            return True
        if scratch.stop[0]:
            break
        if stored == HISTORY:
            compute_curvatures(loss, residual, weight, n, scratch.masses)
            set_diagonal(state.hessian, k, RIDGE / loss.reach if loss.p == 1 else 0.0)
            add_gram(state.hessian, q, k, 1.0, scratch.masses, 0, n, scratch.keys, scratch.short)
            factorise(state.hessian, k, state.factor, scratch.short)
            stored = 0
        _two_loop_direction(state, k, stored, scratch)
        combine(q, k, direction, n, scratch.change)
        overshoot = OVERSHOOT if iteration < BOLD_STEPS else 0.0
        step = search_smooth_line(
            loss, residual, weight, n, dot(gradient, direction, k), math.inf, overshoot, scratch
        )
        add_scaled(coef, step, direction, k, coef)
        add_scaled(residual, -step, scratch.change, n, residual)

        move, turn = state.moves[stored], state.turns[stored]
        copy(gradient, k, turn)
        project(q, k, scratch.scores, 0, n, gradient)
        for j in range(k):
            move[j], turn[j] = step * direction[j], turn[j] - gradient[j]
        curvature = dot(move, turn, k)
        state.inverse_curvatures[stored] = 1.0 / curvature
        stored = stored + 1 if curvature > 0.0 else HISTORY
    return False
