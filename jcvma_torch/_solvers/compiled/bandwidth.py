"""The automatic bandwidth of one fit, from its exact residuals. It is 0 where smoothing would do harm."""

import math

import numpy as np

from ..._core.smooth_loss import BANDWIDTH_POWER, NORMAL_SPREAD, QUIET_SHARE, TIED_ROWS
from .design import Design, solve_training_gram
from .linalg import Floats, add_up, combine, dot, project
from .runtime.jit import inlined, kernel
from .scratch import Sample, Scratch
from .selection import list_between, median


@inlined
def _has_quiet_rows(
    sample: Sample, n: int, design: Design, fold: int, k: int, residual: Floats, cap: float, scratch: Scratch
) -> bool:
    """Whether a least-squares fit of the residuals' sizes, capped, is far below their mean at some row."""
    sizes, weight, fitted = scratch.scores, sample.weight, scratch.change
    for i in range(n):
        sizes[i] = min(abs(residual[i]), cap)
    mean = dot(sizes, weight, n) / add_up(weight, n)
    for i in range(n):
        sizes[i] = weight[i] * (sizes[i] - mean)
    project(sample.q, k, sizes, 0, n, scratch.other)
    solve_training_gram(sample, n, design, fold, k, scratch)
    combine(sample.q, k, scratch.direction, n, fitted)
    quiet = 0
    for i in range(n):
        quiet += (fitted[i] < (QUIET_SHARE - 1.0) * mean) & (weight[i] > 0.0)
    return quiet > 0


@kernel
def automatic_bandwidth(
    sample: Sample,
    n: int,
    design: Design,
    fold: int,
    k: int,
    freedom: int,
    mean_weight: float,
    residual: Floats,
    scratch: Scratch,
) -> tuple[float, int]:
    """The bandwidth from the nearer of the two sides' median residuals, and that residual's row."""
    weight = sample.weight
    for i in range(n):
        scratch.scores[i] = weight[i] * (residual[i] == 0.0)
    if add_up(scratch.scores, n) * mean_weight > TIED_ROWS * freedom + 1:
        return 0.0, -1
    above = median(residual, 1.0, 0.0, weight, n, scratch)
    below = median(residual, -1.0, 0.0, weight, n, scratch)
    nearer, cap = above if above <= below else -below, max(above, below)
    if nearer == 0.0 or _has_quiet_rows(sample, n, design, fold, k, residual, cap, scratch):
        return 0.0, -1
    list_between(residual, 1.0, np.nextafter(nearer, -math.inf), nearer, weight, n, scratch.rows)
    observations = max(add_up(weight, n) * mean_weight, 1.0)
    rate = ((freedom + math.log(observations)) / observations) ** BANDWIDTH_POWER
    return NORMAL_SPREAD * abs(nearer) * rate, scratch.rows[0]
