"""Exact expectile regression: Newton's method on the pattern of the residuals' signs.

The loss is one quadratic for each pattern, so a full step that changes no sign ends at the optimum.
Only the rows that change sign change the Gram matrix and the gradient.
"""

from typing import NamedTuple

from ..problem import BOLD_NEWTON_STEPS, STEP_TOLERANCE
from .linalg import (
    Floats,
    add_gram,
    add_outer,
    add_scaled,
    clear,
    combine,
    copy,
    copy_square,
    dot,
    factorise,
    find_crossings,
    multiply,
    padded_zeros,
    project,
    set_diagonal,
    solve_factored,
)
from .runtime.jit import inlined, kernel
from .scratch import Sample, Scratch
from .smooth_loss import (
    Loss,
    add_penalty,
    compute_curvatures,
    penalty_along,
    search_smooth_line,
    shrink_gradient,
)


class Newton(NamedTuple):
    coef: Floats
    gradient: Floats  # minus the loss's gradient
    gram: Floats  # lower triangle
    factor: Floats
    residual: Floats
    side: Floats  # the row's weight, negative below the fit


class Expectile(NamedTuple):
    full: Newton
    fold: Newton
    curvatures: Floats  # each row's part in the Gram matrix and the gradient of `full`
    scores: Floats


def new_newton(n: int, k: int) -> Newton:
    coef, gradient = padded_zeros(2, k)
    gram, factor = padded_zeros(2, k, k)
    residual, side = padded_zeros(2, n)
    return Newton(coef, gradient, gram, factor, residual, side)


def new_expectile(n: int, k: int) -> Expectile:
    return Expectile(new_newton(n, k), new_newton(n, k), *padded_zeros(2, n))


@kernel
def _iterate(sample: Sample, n: int, state: Newton, k: int, tau: float, limit: int, scratch: Scratch) -> bool:
    direction, change, row = scratch.direction, scratch.change, scratch.other
    for iteration in range(limit):
        factorise(state.gram, k, state.factor, scratch.short)
        solve_factored(state.factor, k, state.gradient, scratch.short, direction)
        combine(sample.q, k, direction, n, change)
        step = 1.0
        flips = find_crossings(state.side, state.residual, step, change, n, scratch.rows)
        done = flips == 0 or dot(direction, direction, k) <= STEP_TOLERANCE**2 * (
            1.0 + dot(state.coef, state.coef, k)
        )
        if iteration >= BOLD_NEWTON_STEPS and not done:
            descent = dot(state.gradient, direction, k)
            parabola = penalty_along(sample.penalty, state.coef, k, scratch)
            step = search_smooth_line(
                Loss(tau, 2, 0.0), state.residual, sample.weight, n, descent, 1.0, 0.0, parabola, scratch
            )
            flips = find_crossings(state.side, state.residual, step, change, n, scratch.rows)
        add_scaled(state.coef, step, direction, k, state.coef)
        add_scaled(state.residual, -step, change, n, state.residual)
        if done or scratch.stop[0]:
            return done
        add_scaled(state.gradient, -step, state.gradient, k, state.gradient)
        for position in range(flips):
            i = scratch.rows[position]
            for j in range(k):
                row[j] = sample.q[j, i]
            gained = state.side[i] * (1.0 - 2.0 * tau)
            add_outer(state.gram, k, gained, row, row)
            add_scaled(state.gradient, gained * state.residual[i], row, k, state.gradient)
            state.side[i] = -state.side[i]
    return False


@kernel
def solve_expectile(
    sample: Sample, n: int, k: int, tau: float, limit: int, work: Expectile, scratch: Scratch
) -> bool:
    """Go from `work.full.coef` to the optimum on all rows."""
    state, curvatures, scores = work.full, work.curvatures, work.scores
    loss = Loss(tau, 2, 0.0)
    combine(sample.q, k, state.coef, n, scratch.change)
    add_scaled(sample.y, -1.0, scratch.change, n, state.residual)
    for i in range(n):
        state.side[i] = sample.weight[i] if state.residual[i] > 0.0 else -sample.weight[i]
    compute_curvatures(loss, state.side, sample.weight, n, curvatures)
    multiply(curvatures, state.residual, 0, n, scores)
    project(sample.q, k, scores, 0, n, state.gradient)
    shrink_gradient(sample.penalty, state.coef, k, state.gradient, scratch)
    set_diagonal(state.gram, k, 0.0)
    add_penalty(sample.penalty, k, state.gram)
    add_gram(state.gram, sample.q, k, 1.0, curvatures, 0, n, scratch.keys, scratch.short)
    converged = _iterate(sample, n, state, k, tau, limit, scratch)
    compute_curvatures(loss, state.side, sample.weight, n, curvatures)
    multiply(curvatures, state.residual, 0, n, scores)
    return converged


@inlined
def _refit_keeping_signs(sample: Sample, n: int, k: int, row: int, work: Expectile, scratch: Scratch) -> bool:
    """Leave out one row by Sherman and Morrison's formula; false if that changes the sign of another."""
    full, values, direction = work.full, scratch.other, scratch.direction
    for j in range(k):
        values[j] = sample.q[j, row]
    solve_factored(full.factor, k, values, scratch.short, direction)
    step = -work.scores[row] / (1.0 - work.curvatures[row] * dot(values, direction, k))
    add_scaled(full.coef, step, direction, k, work.fold.coef)
    combine(sample.q, k, direction, n, scratch.change)
    flips = find_crossings(full.side, full.residual, step, scratch.change, n, scratch.rows)
    return flips == 0 or (flips == 1 and scratch.rows[0] == row)


@kernel
def refit_expectile(
    sample: Sample,
    n: int,
    k: int,
    low: int,
    high: int,
    tau: float,
    limit: int,
    work: Expectile,
    scratch: Scratch,
) -> bool:
    """Fit `work.fold` without the rows from `low` to `high`, starting from the fit on all rows."""
    full, fold, curvatures, scores = work.full, work.fold, work.curvatures, work.scores
    if high - low == 1 and _refit_keeping_signs(sample, n, k, low, work, scratch):
        return True
    copy(full.coef, k, fold.coef)
    project(sample.q, k, scores, low, high, scratch.short)
    clear(fold.gradient, 0, k)
    add_scaled(fold.gradient, -1.0, scratch.short, k, fold.gradient)
    copy_square(full.gram, k, fold.gram)
    add_gram(fold.gram, sample.q, k, -1.0, curvatures, low, high, scratch.keys, scratch.short)
    copy(full.residual, n, fold.residual)
    copy(full.side, n, fold.side)
    fold.side[low:high] = 0.0
    return _iterate(sample, n, fold, k, tau, limit, scratch)
