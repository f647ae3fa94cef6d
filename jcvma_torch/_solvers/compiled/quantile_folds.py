"""The quantile fits of the folds and of the next level, each a few pivots away from the fit on all rows.

They all start from the same vertex and pivot on the same band of rows.
"""

import math
from typing import NamedTuple

from ..problem import FRESH_PIVOTS
from .band import choose_band
from .linalg import Floats, add_scaled, combine, copy, copy_square, dot, padded_zeros, project
from .pivoting import Rows, Vertex, new_vertex
from .quantile import (
    BAND_PER_COEFFICIENT,
    Simplex,
    finish,
    fit_at_slots,
    new_band,
    on_their_sides,
    remove_drift,
    rounding,
    row_scores,
)
from .runtime.jit import inlined, kernel
from .scratch import Sample, Scratch
from .walk import walk

# Wider than for one solve: all the folds share the cost of choosing it, and each that leaves it pays in full.
FOLD_BAND_PER_GRADIENT = 6.5
PROOF_PER_GRADIENT = 4.0
PROVING_SHARE = 0.03


class SharedStart(NamedTuple):
    """The fit on all rows, laid out for the folds."""

    vertex: Vertex
    band: Rows
    scores: Floats  # each row's part in the gradient
    outside: Floats  # the pull of the rows outside the band
    fold_vertex: Vertex  # these two are the copies that a fold changes
    fold_band: Rows


def new_shared_start(n: int, k: int) -> SharedStart:
    band = new_band(n, k)
    scores, outside, residual, pull = padded_zeros(4, n)
    return SharedStart(
        new_vertex(k), band, scores, outside, new_vertex(k), Rows(band.q, residual, pull, band.origin)
    )


@kernel
def share_start(
    sample: Sample,
    n: int,
    k: int,
    tau: float,
    fold_rows: int,
    simplex: Simplex,
    start: SharedStart,
    scratch: Scratch,
) -> tuple[int, float]:
    """Choose a band for folds of up to `fold_rows` rows, and return its size and radius."""
    gradient = math.sqrt(k * tau * (1.0 - tau) * fold_rows) * n / max(n - fold_rows, 1)
    # On many rows it pays to make the band so wide that its radius proves a fit, with no pass over the rest.
    proving = PROOF_PER_GRADIENT * math.sqrt(k) * gradient
    size = (
        max(FOLD_BAND_PER_GRADIENT * gradient, min(proving, PROVING_SHARE * n)) + BAND_PER_COEFFICIENT * k + 8
    )
    count, radius = choose_band(
        sample.q, sample.leverage, n, simplex.everything, start.vertex, k, size, start.band, scratch
    )
    row_scores(sample.weight, sample.level, simplex.everything.pull, n, start.scores)
    copy(simplex.everything.pull, n, start.outside)
    for position in range(count):
        start.outside[start.band.origin[position]] = 0.0
    return count, radius


@inlined
def _leave_out(
    q: Floats, k: int, low: int, high: int, start: SharedStart, count: int, scratch: Scratch
) -> None:
    """Copy the shared start without the rows from `low` to `high`."""
    full, fold, band = start.vertex, start.fold_vertex, start.band
    copy_square(full.inverse, k, fold.inverse)
    copy(full.coef, k, fold.coef)
    project(q, k, start.scores, low, high, scratch.short)
    add_scaled(full.gradient, -1.0, scratch.short, k, fold.gradient)
    fold.spacing[0] = full.spacing[0]
    for slot in range(k):
        i = full.row[slot]
        fold.row[slot], fold.place[slot] = i, full.place[slot]
        fold.weight[slot] = full.weight[slot] * ((i < low) | (i >= high))
    copy(band.residual, count, start.fold_band.residual)
    for position in range(count):
        i = band.origin[position]
        start.fold_band.pull[position] = band.pull[position] * ((i < low) | (i >= high))


@kernel
def refit_in_band(
    sample: Sample,
    n: int,
    k: int,
    low: int,
    high: int,
    start: SharedStart,
    count: int,
    radius: float,
    limit: int,
    out: Floats,
    scratch: Scratch,
) -> bool:
    """Fit without the rows from `low` to `high`. If the band was too narrow, go on from `fold_vertex`."""
    _leave_out(sample.q, k, low, high, start, count, scratch)
    vertex = start.fold_vertex
    optimal, _ = walk(start.fold_band, count, 0, vertex, k, n, limit, scratch)
    if not optimal:
        return False
    add_scaled(vertex.coef, -1.0, start.vertex.coef, k, scratch.short)
    within_radius = dot(scratch.short, scratch.short, k) < radius * radius
    if within_radius:
        fit_at_slots(sample.q, vertex, k, scratch.change)
    else:
        combine(sample.q, k, vertex.coef, n, scratch.change)
    noise = rounding(vertex.coef, k)
    return finish(sample, vertex, k, noise, out, scratch) and (
        within_radius or on_their_sides(sample, n, start.outside, noise, scratch)
    )


@kernel
def follow_level(
    sample: Sample,
    n: int,
    k: int,
    start: SharedStart,
    count: int,
    limit: int,
    everything: Rows,
    out: Floats,
    scratch: Scratch,
) -> bool:
    """Move the shared start to the sample's new level. If that fails, `solve_quantile` can go on."""
    vertex, band = start.vertex, start.band
    row_scores(sample.weight, sample.level, start.outside, n, start.scores)
    for position in range(count):
        start.scores[band.origin[position]] += min(band.pull[position], 0.0)
    project(sample.q, k, start.scores, 0, n, vertex.gradient)
    optimal, pivots = walk(band, count, 0, vertex, k, n, limit, scratch)
    vertex.age[0] += pivots
    combine(sample.q, k, vertex.coef, n, scratch.change)
    noise = rounding(vertex.coef, k)
    if not (optimal and vertex.age[0] < FRESH_PIVOTS * k and finish(sample, vertex, k, noise, out, scratch)):
        vertex.age[0] = FRESH_PIVOTS * k  # so the next solve builds it afresh
        return False
    remove_drift(sample, vertex, k, scratch)
    copy(start.outside, n, everything.pull)
    for position in range(count):
        everything.pull[band.origin[position]] = band.pull[position]
    add_scaled(sample.nudged, -1.0, scratch.change, n, everything.residual)
    return on_their_sides(sample, n, everything.pull, noise, scratch)
