"""The loss convolved with Epanechnikov's kernel: its derivatives, and a line search on it.

Scores are the loss's derivative in the residual, divided by `p`.
"""

from typing import NamedTuple

from .linalg import Floats, add_scaled, combine, dot
from .runtime.jit import inlined, kernel
from .scratch import Scratch

# A step is long enough once the slope has fallen to this share of its start (Wolfe's condition).
SLOPE_SHARE = 0.5
MAX_TRIALS = 200


class Loss(NamedTuple):
    tau: float
    p: int
    reach: float  # the kernel's half-width; may be 0 for p = 2


@kernel
def compute_scores(
    loss: Loss, residual: Floats, step: float, change: Floats, weight: Floats, n: int, out: Floats
) -> None:
    """The scores at `residual - step * change`."""
    tau, p, reach = loss
    scale = 1.0 / reach if reach > 0.0 else 0.0
    if p == 1:
        for i in range(n):
            u = min(max((residual[i] - step * change[i]) * scale, -1.0), 1.0)
            out[i] = weight[i] * (tau + (u * (0.75 - 0.25 * u * u) - 0.5))
    else:
        for i in range(n):
            r = residual[i] - step * change[i]
            gap = max(1.0 - abs(r) * scale, 0.0)
            bump = reach * 0.0625 * gap * gap * gap * (4.0 - gap)
            out[i] = weight[i] * (tau * max(r, 0.0) + (1.0 - tau) * min(r, 0.0) + (2.0 * tau - 1.0) * bump)


@kernel
def compute_curvatures(loss: Loss, residual: Floats, weight: Floats, n: int, out: Floats) -> None:
    """The scores' derivatives in the residual."""
    tau, p, reach = loss
    if reach == 0.0:
        for i in range(n):
            out[i] = weight[i] * (tau if residual[i] > 0.0 else 1.0 - tau)
        return
    scale = 1.0 / reach
    for i in range(n):
        u = min(max(residual[i] * scale, -1.0), 1.0)
        above = 0.5 + u * (0.75 - 0.25 * u * u)
        out[i] = weight[i] * (
            0.75 * scale * (1.0 - u * u) if p == 1 else tau * above + (1.0 - tau) * (1.0 - above)
        )


@kernel
def compute_widenings(loss: Loss, residual: Floats, weight: Floats, n: int, out: Floats) -> None:
    """The scores' derivatives in the kernel's reach."""
    tau, p, reach = loss
    for i in range(n):
        u = min(max(residual[i] / reach, -1.0), 1.0)
        inside = 1.0 - u * u
        out[i] = weight[i] * inside * (-0.75 / reach * u if p == 1 else 0.1875 * (2.0 * tau - 1.0) * inside)


@inlined
def shrink_gradient(penalty: Floats, coef: Floats, k: int, gradient: Floats, scratch: Scratch) -> None:
    """Add a penalty's part to minus the loss's gradient."""
    if len(penalty):
        combine(penalty, k, coef, k, scratch.short)
        add_scaled(gradient, -1.0, scratch.short, k, gradient)


@inlined
def add_penalty(penalty: Floats, k: int, hessian: Floats) -> None:
    for j in range(k if len(penalty) else 0):
        add_scaled(hessian[j], 1.0, penalty[j], k, hessian[j])


@inlined
def penalty_along(penalty: Floats, coef: Floats, k: int, scratch: Scratch) -> tuple[float, float]:
    """A penalty's slope and curvature along `scratch.direction`."""
    if not len(penalty):
        return 0.0, 0.0
    combine(penalty, k, scratch.direction, k, scratch.short)
    return dot(scratch.short, coef, k), dot(scratch.short, scratch.direction, k)


@kernel
def search_smooth_line(
    loss: Loss,
    residual: Floats,
    weight: Floats,
    n: int,
    descent: float,
    cap: float,
    overshoot: float,
    parabola: tuple[float, float],
    scratch: Scratch,
) -> float:
    """A step along `scratch.change`, of at most `cap`. Leaves the scores there in `scratch.scores`.

    The loss is convex, so slopes are enough, and unlike values they keep their precision at the optimum.
    A step may pass the minimum until the slope is `overshoot` times the first; at 0 the loss must fall.
    `parabola` is as `penalty_along` gives it.
    """
    low, high, at_low, at_high = 0.0, -1.0, descent, 0.0
    step = min(1.0, cap)
    for trial in range(MAX_TRIALS):
        compute_scores(loss, residual, step, scratch.change, weight, n, scratch.scores)
        remaining = dot(scratch.scores, scratch.change, n) - (parabola[0] + step * parabola[1])
        if remaining < -overshoot * descent:
            high, at_high = step, remaining
        elif remaining > SLOPE_SHARE * descent and step < cap:
            low, at_low = step, remaining
        else:
            return step
        if high < 0.0:
            step = min(4.0 * step, cap)
        elif trial % 2 == 0:
            step = low + (high - low) * (at_low - 0.01 * descent) / (at_low - at_high)
        else:
            step = low + (high - low) * (0.5 if low > 0.0 else 0.1)
    compute_scores(loss, residual, low, scratch.change, weight, n, scratch.scores)
    return low
