"""The constrained QP, by a primal active-set method (Nocedal and Wright, 2006, section 16.5).

As in the simplex method there is a slot for each coefficient, with a constraint in it and an edge that moves
that constraint alone. Held slots keep the fit on their constraints; Newton steps use the other slots' edges.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core import smooth_loss
from ..problem import GRADIENT_TOLERANCE, PIVOT_TOLERANCE
from ..tensor.batched import combine, dot, factor_gram, judge_step, project, solve_factored
from ..tensor.weights import OVERSHOOT
from .frame import Frame


class _Slots(NamedTuple):
    constraint: Tensor  # (B, k)
    held: Tensor  # bool (B, k)
    edges: Tensor  # (B, slot, coefficient)


def _price(frame: Frame, slots: _Slots, size: Tensor, scores: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The held slot that is best let go, whether that lowers the loss, and whether the rest balance."""
    n = scores.shape[1]
    slopes = project(slots.edges, project(frame.q, scores)) / project(slots.edges.abs(), size)
    # Residuals have scale 1, so the last term ends the search when the average fits every row.
    noise = GRADIENT_TOLERANCE * (n * dot(scores, scores)).sqrt() + 1e-16 * n
    steepest, slot = (-slopes * slots.held).max(1, keepdim=True)
    return slot, steepest > noise, (slopes * ~slots.held).abs().amax(1, keepdim=True) <= noise


def _newton_step(frame: Frame, slots: _Slots, moving: Tensor, curvature: Tensor, scores: Tensor) -> Tensor:
    """`(B, k)`: the change in the coefficients, along the edges of the `moving` slots."""
    chosen, listed = moving.to(scores.dtype).topk(int(moving.sum(1).max()))
    edges = slots.edges.gather(1, listed[..., None].expand(-1, -1, moving.shape[1])) * chosen[..., None]
    face = edges @ frame.q
    return combine(edges, solve_factored(factor_gram(face, curvature), project(face, scores)))


def _hold(frame: Frame, slots: _Slots, constraint: Tensor, blocked: Tensor) -> _Slots:
    """Where a step was `blocked`, put the constraint in the loose slot whose edge moves it most."""
    k = slots.held.shape[1]
    rates = project(slots.edges, frame.normals.gather(2, constraint[:, None].expand(-1, k, -1))[..., 0])
    slot = (rates.abs() * ~slots.held / torch.linalg.vector_norm(slots.edges, dim=2)).argmax(1, keepdim=True)
    taken = torch.zeros_like(slots.held).scatter_(1, slot, blocked)
    factors = torch.where(blocked, (rates - taken.to(rates.dtype)) / rates.gather(1, slot), 0)
    edges = slots.edges - factors[..., None] * slots.edges.gather(1, slot[..., None].expand(-1, -1, k))
    return _Slots(torch.where(taken, constraint, slots.constraint), slots.held | taken, edges)


def solve_expectile(frame: Frame, limit: int) -> tuple[Tensor, Tensor]:
    """The coefficients, and whether they are proven optimal."""
    (items, k, _), residual, tau = frame.q.shape, frame.y, frame.tau
    bounds = torch.arange(k, device=tau.device).expand(items, -1)
    slots = _Slots(bounds, frame.eased[:, :k] == 0, frame.normals[..., :k])
    size = frame.q.square().mean(-1).sqrt() + 1e-3
    coef, step = torch.zeros_like(frame.unit), torch.ones_like(tau)
    stalled = done = torch.zeros_like(tau, dtype=torch.bool)
    for _ in range(limit):
        curvature = frame.weight * smooth_loss.curvature(residual, tau, 2, None)
        scores = curvature * residual
        slot, useful, balanced = _price(frame, slots, size, scores)
        if (done := balanced & ~useful).all():
            break
        released = torch.zeros_like(slots.held).scatter_(1, slot, useful & (balanced | ~stalled))
        slots = slots._replace(held=slots.held & ~released)

        direction = _newton_step(frame, slots, ~slots.held & ~done, curvature, scores)
        change, rates = combine(frame.q, direction), combine(frame.normals, direction)
        approaching = rates > PIVOT_TOLERANCE * torch.linalg.vector_norm(direction, dim=1, keepdim=True)
        slack = (frame.eased - combine(frame.normals, coef)).clamp(min=0)
        room, constraint = torch.where(approaching, slack / rates, torch.inf).min(1, keepdim=True)
        trial = torch.minimum(step, room)
        moved = residual - trial * change
        remaining = dot(frame.weight * smooth_loss.score(moved, tau, 2, None), change)
        accepted, step = judge_step(trial, dot(scores, change), remaining, OVERSHOOT)
        blocked = accepted & (room <= trial)
        coef, residual = coef + trial * accepted * direction, torch.where(accepted, moved, residual)
        slots = _hold(frame, slots, constraint, blocked)
        step, stalled = torch.where(accepted, 1, step), ~accepted | blocked
    # The constraints that gave way are put back where they were.
    gaps = (frame.slack - combine(frame.normals, coef)).gather(1, slots.constraint)
    return coef + combine(slots.edges, gaps * slots.held), done[:, 0]
