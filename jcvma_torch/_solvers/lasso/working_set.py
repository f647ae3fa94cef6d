"""The optimum among all columns: solve for a few, add those that would lower the objective, and repeat."""

from itertools import count

import torch
from torch import Tensor

from ..problem import GRADIENT_TOLERANCE
from .restricted import Optimum, Restricted, solve_kinked, solve_smooth
from .standard import Penalty, Standard, first_places

# Beside the columns in use, a round takes at most this many, and half as many as those. Few rounds are then
# needed, and no program is much larger than its optimum.
ADDED_COLUMNS = 48
# After this many rounds no column leaves the working set, so the rounds must end.
PRUNED_ROUNDS = 12


def _excess(data: Standard, penalty: Penalty, state: Optimum) -> Tensor:
    """`(P, K + 1)`: how far the gradient of each column that is held at zero is beyond its penalty."""
    noise = GRADIENT_TOLERANCE * state.scores.shape[1] ** 0.5 * state.scores.norm(dim=1, keepdim=True)
    excess = data.project(state.scores).abs_().sub_(penalty.l1).sub_(noise)
    return excess.masked_fill_(state.active | ~penalty.allowed, -torch.inf)


def _working_set(penalty: Penalty, state: Optimum, excess: Tensor) -> Tensor:
    """The columns in use, the unpenalised ones, and those that are likeliest to enter."""
    most = ADDED_COLUMNS + state.active.sum(1, keepdim=True) // 2
    largest, listed = excess.topk(min(int(most.max()), excess.shape[1]))
    is_likely = largest > -torch.inf
    is_likely &= torch.arange(listed.shape[1], device=listed.device) < most
    likely = torch.zeros_like(state.active).scatter_(1, listed, is_likely)
    return likely | state.active | (penalty.allowed & (penalty.l1 == 0))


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
    working = _working_set(penalty, state, _excess(data, penalty, state))
    is_due = torch.ones_like(state.converged) if reach is None else reach[:, 0] > 0
    for round_ in count(1):
        _solve_among(data, penalty, state, working, is_due.nonzero()[:, 0], reach)
        excess = _excess(data, penalty, state)
        excess = excess.where(~working, excess.clamp(max=0))  # the solver has judged these
        is_due &= (excess > 0).any(1)
        if not is_due.any():
            break
        working = _working_set(penalty, state, excess) | (working & (round_ >= PRUNED_ROUNDS))
    return state
