"""The exact minimum of check losses plus a quadratic penalty, from any start.

This is the simplex method with long steps, extended as by Beale (1959): a step that the penalty stops before
it reaches a row leaves a curved edge behind. It serves ridge quantile fits, and every lasso.
"""

import math
from typing import NamedTuple

from ..problem import FRESH_PIVOTS, SLOPE_TOLERANCE
from .curved_line import search_curved_line
from .edges import (
    CURVED,
    PINNED,
    Slots,
    add_edges,
    hold_row,
    make_conjugate,
    new_slots,
    rebuild_edges,
    rescale,
)
from .linalg import Floats, add_scaled, clear, combine, copy, dot, padded_zeros, project
from .pivoting import ENDLESS, add_row
from .quantile import rounding, row_scores
from .runtime.jit import inlined, kernel
from .scratch import Sample, Scratch

# The penalty's gradient is known to this share of the summed sizes of its parts.
ROUNDING = 1e-15
# The held rows must balance the gradient to within this many times its rounding, or the edges have drifted.
BALANCE = 1e4


class ActiveSet(NamedTuple):
    coef: Floats
    linear: Floats  # the objective falls by `linear @ coef`
    gradient: Floats  # minus the objective's gradient, counting the held rows as above the fit
    duals: Floats  # the gradient along each edge; at the optimum, from 0 to the weight of the slot's row
    bend: Floats  # the penalty's Hessian times the direction
    slots: Slots
    residual: Floats
    pull: Floats  # the row's weight, negative below the fit; 0 if the row is held
    spacing: Floats  # (1,): as in `Vertex`


def new_active_set(n: int, k: int) -> ActiveSet:
    coef, linear, gradient, duals, bend, spacing = padded_zeros(6, k)
    residual, pull = padded_zeros(2, n)
    return ActiveSet(coef, linear, gradient, duals, bend, new_slots(k), residual, pull, spacing)


@kernel
def move_onto_rows(y: Floats, q: Floats, state: ActiveSet, k: int, out: Floats, scratch: Scratch) -> None:
    """Put in `out` the fit that passes through `y` at the held rows."""
    for slot in range(k):
        i = state.slots.row[slot]
        rise = 0.0
        if i >= 0:
            rise = y[i]
            for j in range(k):
                rise -= q[j, i] * state.coef[j]
        scratch.short[slot] = rise
    combine(state.slots.edges, k, scratch.short, k, scratch.other)
    add_scaled(state.coef, 1.0, scratch.other, k, out)


@kernel
def _refresh(sample: Sample, n: int, state: ActiveSet, k: int, noise: float, scratch: Scratch) -> bool:
    """Compute residuals, sides and gradient afresh. A row within `noise` of the fit keeps its side.

    Returns whether the held rows are that near.
    """
    move_onto_rows(sample.nudged, sample.q, state, k, state.coef, scratch)
    combine(sample.q, k, state.coef, n, scratch.change)
    add_scaled(sample.nudged, -1.0, scratch.change, n, state.residual)
    weight = sample.weight
    residual = state.residual
    pull = state.pull
    for i in range(n):
        pull[i] = weight[i] if residual[i] + math.copysign(noise, pull[i]) >= 0.0 else -weight[i]
    is_steady = True
    for slot in range(k):
        held = state.slots.row[slot]
        if held >= 0:
            pull[held] = 0.0
            is_steady &= abs(residual[held]) <= noise
    row_scores(weight, sample.level, pull, n, scratch.scores)
    project(sample.q, k, scratch.scores, 0, n, state.gradient)
    combine(sample.penalty, k, state.coef, k, state.bend)
    for j in range(k):
        state.gradient[j] += state.linear[j] - state.bend[j]
    return is_steady


@inlined
def _newton_direction(state: ActiveSet, k: int, flat: float, scratch: Scratch) -> bool:
    """Put in `scratch.direction` the way to the minimum among the curved edges; false if the fit is there."""
    slots = state.slots
    is_away = False
    clear(scratch.direction, 0, k)
    for slot in range(k):
        if slots.row[slot] == CURVED:
            edge, dual = slots.edges[slot], state.duals[slot]
            is_away |= dual * dual > flat * flat * dot(edge, edge, k)
            add_scaled(scratch.direction, dual, edge, k, scratch.direction)
    return is_away


@inlined
def _steepest_slot(state: ActiveSet, k: int, weight: Floats, flat: float) -> int:
    """The slot whose release lowers the objective fastest; -1 at the optimum."""
    slots = state.slots
    chosen = -1
    steepest = flat * flat
    for slot in range(k):
        i, dual = slots.row[slot], state.duals[slot]
        descent = max(dual - weight[i], -dual) if i >= 0 else abs(dual)
        if descent > 0.0 and i != CURVED:
            steepness = descent * descent / dot(slots.edges[slot], slots.edges[slot], k)
            if steepness > steepest:
                chosen = slot
                steepest = steepness
    return chosen


@inlined
def _release(sample: Sample, state: ActiveSet, k: int, slot: int, scratch: Scratch) -> None:
    """Let go of the slot's row, and put its edge in `scratch.direction`, pointing downhill."""
    slots = state.slots
    i = slots.row[slot]
    is_rising = state.duals[slot] > 0.0
    make_conjugate(slots, k, slot, sample.penalty, scratch)
    rescale(slots.edges[slot], 1.0 if is_rising else -1.0, k)
    copy(slots.edges[slot], k, scratch.direction)
    slots.row[slot] = PINNED
    if i >= 0:
        state.pull[i] = -sample.weight[i] if is_rising else sample.weight[i]
        add_row(state.gradient, min(state.pull[i], 0.0), sample.q, k, i)


@inlined
def _descend(
    sample: Sample, n: int, state: ActiveSet, k: int, released: int, flat: float, scratch: Scratch
) -> bool:
    """Go to the minimum along `scratch.direction`; false if there is none."""
    direction = scratch.direction
    length = math.sqrt(dot(direction, direction, k))
    descent = max(dot(state.gradient, direction, k), 0.0)
    combine(sample.penalty, k, direction, k, state.bend)
    curvature = max(dot(direction, state.bend, k), 0.0)
    if released >= 0:  # rounding must not carry the step past a stretch where the loss is level
        descent = max(descent - 0.5 * flat * length, 0.0)
    combine(sample.q, k, direction, n, scratch.change)
    step, reached, passed = search_curved_line(
        state.pull, state.residual, n, descent, curvature, length, state.spacing, scratch
    )
    if not step < ENDLESS:
        return False

    add_scaled(state.coef, step, direction, k, state.coef)
    add_scaled(state.residual, -step, scratch.change, n, state.residual)
    add_scaled(state.gradient, -step, state.bend, k, state.gradient)
    for position in range(passed):
        i = scratch.rows[position]
        add_row(state.gradient, -state.pull[i], sample.q, k, i)
        state.pull[i] = -state.pull[i]
    if reached >= 0:
        add_row(state.gradient, max(-state.pull[reached], 0.0), sample.q, k, reached)
        state.pull[reached] = 0.0
        hold_row(state.slots, k, sample.q, reached, released, curvature, scratch)
    elif released >= 0 and curvature > 0.0:
        rescale(state.slots.edges[released], 1.0 / math.sqrt(curvature), k)
        state.slots.row[released] = CURVED
    return True


@kernel
def _walk(
    sample: Sample, n: int, state: ActiveSet, k: int, flat: float, limit: int, scratch: Scratch
) -> tuple[bool, int]:
    """Take steps until none helps. Returns whether that was so, and the number of steps."""
    for steps in range(limit):
        project(state.slots.edges, k, state.gradient, 0, k, state.duals)
        released = -1
        if not _newton_direction(state, k, flat, scratch):
            released = _steepest_slot(state, k, sample.weight, flat)
            if released < 0:
                return True, steps
            _release(sample, state, k, released, scratch)
        if scratch.stop[0] or not _descend(sample, n, state, k, released, flat, scratch):
            return False, steps
    return False, limit


@inlined
def _gradient_rounding(sample: Sample, state: ActiveSet, k: int, mass: float) -> float:
    largest = 0.0
    total = 0.0
    for j in range(k):
        largest = max(largest, sample.penalty[j, j])
        total += abs(state.coef[j]) * math.sqrt(sample.penalty[j, j])
    return SLOPE_TOLERANCE * mass + ROUNDING * math.sqrt(largest) * total


@inlined
def _imbalance(sample: Sample, state: ActiveSet, k: int, scratch: Scratch) -> float:
    """The length of the gradient that the held rows' duals leave. The edges play no part in this proof."""
    copy(state.gradient, k, scratch.other)
    for slot in range(k):
        if state.slots.row[slot] >= 0:
            add_row(scratch.other, -state.duals[slot], sample.q, k, state.slots.row[slot])
    return math.sqrt(dot(scratch.other, scratch.other, k))


@kernel
def solve_active_set(
    sample: Sample,
    n: int,
    state: ActiveSet,
    listed: int,
    known: int,
    k: int,
    mass: float,
    limit: int,
    out: Floats,
    scratch: Scratch,
) -> bool:
    """Go from `state.coef` and the rows of its first `listed` slots to the optimum, and put that in `out`.

    If the state has just been solved on the first `known` columns, its edges are kept. `mass` is the total
    weight of the data's rows, which sets the size of rounding. Returns whether the optimum is proven.
    """
    if known > 0:
        add_edges(state.slots, known, k, sample.q, scratch)
    else:
        rebuild_edges(state.slots, k, sample, listed, scratch)
    failures = 0
    is_optimal = False
    is_proven = False
    while limit > 0 and not scratch.stop[0]:
        # An ill-conditioned basis can fail a tight check for ever, so each failure allows more rounding.
        allowance = 1 << min(failures // 2, 10)
        is_steady = _refresh(sample, n, state, k, allowance * rounding(state.coef, k), scratch)
        flat = allowance * _gradient_rounding(sample, state, k, mass)
        was_optimal = is_optimal
        is_optimal, steps = _walk(sample, n, state, k, flat, min(limit, FRESH_PIVOTS * (k + 5)), scratch)
        limit -= steps + 10
        if is_optimal and steps > 0:  # only a walk that has nothing to do from a fresh start proves it
            failures += was_optimal
            continue
        is_proven = is_optimal and is_steady and _imbalance(sample, state, k, scratch) <= BALANCE * flat
        if is_proven:
            break
        failures += 1
        is_optimal = False
        rebuild_edges(state.slots, k, sample, k, scratch)
    move_onto_rows(sample.y, sample.q, state, k, out, scratch)
    return is_proven
