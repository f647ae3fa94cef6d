"""The optimum among all columns: solve for a few, add those that would lower the objective, and repeat."""

import torch
from torch import Tensor

from ..problem import GRADIENT_TOLERANCE
from .restricted import Optimum, Restricted, solve_kinked, solve_smooth
from .standard import Penalty, Standard, first_places

# A round adds at most this many columns, and half as many as there are already. Few rounds are then needed,
# and no program is much larger than its optimum.
ADDED_COLUMNS = 16


def _worth_adding(data: Standard, penalty: Penalty, scores: Tensor, working: Tensor) -> Tensor:
    """`(P, K + 1)`: the columns outside the `working` set whose gradient is farthest beyond their penalty."""
    noise = GRADIENT_TOLERANCE * scores.shape[1] ** 0.5 * scores.norm(dim=1, keepdim=True)
    excess = (data.project(scores).abs() - penalty.l1 - noise) * (penalty.allowed & ~working)
    most = ADDED_COLUMNS + working.sum(1, keepdim=True) // 2
    largest, listed = excess.topk(min(int(most.max()), excess.shape[1]))
    is_added = (largest > 0) & (torch.arange(listed.shape[1], device=listed.device) < most)
    return torch.zeros_like(working).scatter_(1, listed, is_added)


def _solve_among(
    data: Standard, penalty: Penalty, state: Optimum, working: Tensor, fits: Tensor, reach: Tensor | None
) -> None:
    """Move the listed fits of `state` to their optimum among their `working` columns."""
    listed, used = first_places(working[fits])

    def picked(values: Tensor) -> Tensor:
        return values[fits[:, None], listed] * used

    # With its penalty, each column has a mean square of 1, so that one tolerance suits them all.
    ridge = picked(penalty.ridge)
    shrink = (1 + ridge / data.y.shape[1]).rsqrt()
    restricted = Restricted(
        q=data.gather(fits, listed, shrink * used),
        y=data.y[fits],
        weight=data.weight[fits],
        tau=data.tau[fits],
        l1=picked(penalty.l1) * shrink,
        ridge=ridge * shrink.square(),
        used=used,
    )
    start = Optimum(
        picked(state.coef) / shrink,
        picked(state.active),
        state.held[fits],
        state.scores[fits],
        state.converged[fits],
    )
    p, engine = data.problem.p, data.problem.engine
    if p == 1 and reach is None:
        found = solve_kinked(restricted, start, engine)
    else:
        found = solve_smooth(restricted, start, p, None if reach is None else reach[fits], engine)
    state.coef[fits[:, None], listed] = found.coef * shrink
    state.active[fits[:, None], listed] = found.active
    state.held[fits] = found.held
    state.scores[fits] = found.scores
    state.converged[fits] = found.converged


def solve(data: Standard, penalty: Penalty, start: Optimum, reach: Tensor | None = None) -> Optimum:
    """The exact optimum; or with a `reach` `(P, 1)`, the smoothed one wherever that is positive."""
    state = Optimum(*(field.clone() for field in start))
    state.coef.mul_(penalty.allowed)
    state.active.logical_and_(penalty.allowed)
    working = state.active | (penalty.allowed & (penalty.l1 == 0))
    working |= _worth_adding(data, penalty, state.scores, working)
    is_wanted = torch.ones_like(state.converged) if reach is None else reach[:, 0] > 0
    is_due = is_wanted
    while is_due.any():  # the working sets only grow, so this ends
        _solve_among(data, penalty, state, working, is_due.nonzero()[:, 0], reach)
        added = _worth_adding(data, penalty, state.scores, working)
        working |= added
        is_due = added.any(1) & is_wanted
    return state
