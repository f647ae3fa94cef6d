"""Exact ridge fits, for every device. The penalty's Hessian is `root @ root.mT`.

Both solvers return the coefficients, the `basis` of `FitSolution` for the used columns, and convergence.
The quantile fit is an active-set method from an interior point (Nocedal and Wright, 16.5): it holds some
rows on the fit, takes Newton steps in the freedom that they leave, and searches each line exactly.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._core.whitening import gram_schmidt
from ..problem import GRADIENT_TOLERANCE, PIVOT_TOLERANCE
from .batched import combine, dot, project, running_sum, subset
from .interior_point import approach_optimum
from .simplex import break_ties
from .smooth import solve_expectile

# Rows this near the interior point's fit, in scales of the response, are guessed to be on the optimal one.
NEAR = 1e-4
# A guessed row is left out if the nearer ones span all but this share of it.
DEPENDENT = 1e-3
# This share of the data's curvature lets a Newton step follow the gradient where the penalty is flat.
DAMPING = 1e-13
# A held row's multiplier may be out of its range by this share of the row's weight, and by rounding.
MULTIPLIER_TOLERANCE = 1e-10
# The penalty's gradient is known to this share of the summed sizes of its parts.
ROUNDING = 1e-15


def penalised_expectile(
    q: Tensor, root: Tensor, y: Tensor, weight: Tensor, tau: Tensor, used: Tensor, limit: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The penalty is further rows of response 0, whose loss is symmetric."""
    n, extra = y.shape[1], (0, root.shape[-1])
    levels = pad(tau.expand_as(y), extra, value=0.5)
    coef, converged = solve_expectile(
        torch.cat([q, root], 2), pad(y, extra), pad(weight, extra, value=2.0), levels, limit
    )
    freedom = dot(q.square().sum(1), weight) / n  # the trace of the least-squares hat matrix
    return coef, torch.where(used.cumsum(1) <= freedom.round(), 0, n), converged


class _Face(NamedTuple):
    q: Tensor
    hessian: Tensor
    y: Tensor
    weight: Tensor
    level: Tensor
    place: Tensor  # each problem's number in the whole batch
    coef: Tensor
    row: Tensor  # (P, k): the rows held on the fit, rising, and then n
    residual: Tensor  # of the nudged responses
    pull: Tensor  # the row's weight, negative below the fit, and 0 while it is held


def _held(values: Tensor, row: Tensor) -> Tensor:
    """`(P, k)`: the values at the held rows, and 0 in the other slots."""
    n = values.shape[1]
    return values.gather(1, row.clamp(max=n - 1)) * (row < n)


def _columns_at(q: Tensor, row: Tensor) -> Tensor:
    """`(P, coefficient, slot)`"""
    k, n = q.shape[1:]
    return q.gather(2, row.clamp(max=n - 1)[:, None].expand(-1, k, -1)) * (row < n)[:, None]


def _frame(q: Tensor, row: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The held rows' QR factors, and apart from them orthonormal directions that move none of those rows."""
    spare = (row == q.shape[2]).to(q.dtype)
    directions, triangle = torch.linalg.qr(_columns_at(q, row))
    return directions * (1 - spare[:, None]), triangle + spare.diag_embed(), directions * spare[:, None]


def _newton(free: Tensor, hessian: Tensor, gradient: Tensor) -> Tensor:
    """Newton's step within the `free` directions."""
    reduced = free.mT @ hessian @ free + (~free.any(1)).to(free.dtype).diag_embed()
    return project(free, torch.linalg.solve_ex(reduced, combine(free, gradient)[..., None]).result[..., 0])


def _onto_rows(q: Tensor, row: Tensor, y: Tensor, coef: Tensor) -> Tensor:
    """The nearest fit that passes through `y` at the held rows."""
    spanned, triangle, _ = _frame(q, row)
    rise = _held(y - combine(q, coef), row)[..., None]
    return coef + (spanned @ torch.linalg.solve_triangular(triangle.mT, rise, upper=False))[..., 0]


def _guess_rows(q: Tensor, residual: Tensor, weight: Tensor) -> Tensor:
    k, n = q.shape[1:]
    distance, row = torch.where(weight > 0, residual.abs(), torch.inf).topk(min(k, n), largest=False)
    row = pad(torch.where(distance < NEAR, row, n), (0, k - row.shape[1]), value=n)
    vectors = _columns_at(q, row).mT
    floor = DEPENDENT * torch.linalg.vector_norm(vectors, dim=-1)
    return torch.where(gram_schmidt(vectors, floor, torch.zeros_like(floor))[1], row, n).sort(1).values


def _search_line(face: _Face, direction: Tensor, descent: Tensor, moving: Tensor) -> _Face:
    """Go to the minimum along a unit direction. If that is at a row, hold the row."""
    n, change = face.y.shape[1], combine(face.q, direction)
    bend, gain = dot(direction, project(face.hessian, direction)), face.pull * change
    approaching = gain > PIVOT_TOLERANCE * face.pull.abs()
    steps = torch.where(approaching, (face.residual / change).clamp(min=0), torch.inf)
    steps, order = steps.sort(dim=1, stable=True)
    gains = (gain * approaching).gather(1, order)
    passed = (running_sum(gains) + steps * bend < descent) & moving
    position = passed.sum(1, keepdim=True)
    kink = pad(steps, (0, 1), value=torch.inf).gather(1, position)
    step = torch.where(moving, ((descent - dot(gains, passed)) / bend).minimum(kink), 0)

    entering = torch.where(moving & (step == kink), pad(order, (0, 1), value=n).gather(1, position), n)
    pull = torch.where(torch.zeros_like(passed).scatter_(1, order, passed), -face.pull, face.pull)
    return face._replace(
        coef=face.coef + step * direction,
        row=torch.cat([face.row, entering], 1).sort(1).values[:, :-1],
        residual=face.residual - step * change,
        pull=pad(pull, (0, 1)).scatter_(1, entering, 0.0)[:, :n],
    )


def _iterate(face: _Face) -> tuple[_Face, Tensor]:
    """Move within the face or, at its minimum, release the row that resists most. Marks optimal problems."""
    n = face.y.shape[1]
    scores = (face.weight * face.level + face.pull.clamp(max=0)) * (face.pull != 0)
    gradient = project(face.q, scores) - project(face.hessian, face.coef) + DAMPING * n * face.coef
    noise = GRADIENT_TOLERANCE * n + ROUNDING * project(face.hessian.abs(), face.coef.abs()).sum(
        1, keepdim=True
    )
    spanned, triangle, free = _frame(face.q, face.row)
    remaining = combine(free, gradient)
    moving = ~(torch.linalg.vector_norm(remaining, dim=1, keepdim=True) <= noise)
    direction = torch.nn.functional.normalize(_newton(free, face.hessian, gradient), dim=1, eps=1e-300)

    multiplier = -torch.linalg.solve_triangular(triangle, spanned.mT @ gradient[..., None], upper=True)[
        ..., 0
    ]
    weight = _held(face.weight, face.row)
    above = multiplier - weight * _held(face.level, face.row)
    excess = torch.maximum(above, -above - weight) - MULTIPLIER_TOLERANCE * weight - noise
    worst, slot = excess.max(1, keepdim=True)
    optimal = ~moving & (worst <= 0)
    leaving = torch.where(moving | optimal, n, face.row.gather(1, slot))
    side = weight.gather(1, slot).copysign(above.gather(1, slot))
    face = face._replace(
        row=torch.where(leaving < n, face.row.scatter(1, slot, n), face.row).sort(1).values,
        pull=pad(face.pull, (0, 1)).scatter_(1, leaving, side)[:, :n],
    )
    return _search_line(face, direction, dot(remaining, combine(free, direction)), moving), optimal[:, 0]


def penalised_quantile(
    q: Tensor, root: Tensor, y: Tensor, weight: Tensor, tau: Tensor, used: Tensor, limit: int
) -> tuple[Tensor, Tensor, Tensor]:
    (count, _, n), (nudged, level) = q.shape, break_ties(y, tau)
    hessian = root @ root.mT + (n * (DAMPING + (~used).to(q.dtype))).diag_embed()
    coef = approach_optimum(q, y, weight, tau, root, limit)
    row = _guess_rows(q, y - combine(q, coef), weight)
    coef = _onto_rows(q, row, nudged, coef)
    residual = nudged - combine(q, coef)
    pull = pad(weight.copysign(residual), (0, 1)).scatter_(1, row, 0.0)[:, :n]
    face = _Face(
        q, hessian, y, weight, level, torch.arange(count, device=q.device), coef, row, residual, pull
    )

    converged = torch.zeros_like(face.place, dtype=torch.bool)
    for _ in range(limit):
        face, optimal = _iterate(face)
        coef, row = coef.index_copy(0, face.place, face.coef), row.index_copy(0, face.place, face.row)
        converged.index_copy_(0, face.place, optimal)
        unfinished = (~optimal).nonzero()[:, 0]
        if len(unfinished) == 0:
            break
        face = face if len(unfinished) == len(optimal) else subset(face, unfinished)
    by_column = row.gather(1, (used.cumsum(1) - 1).clamp(min=0))
    return _onto_rows(q, row, y, coef), by_column, converged
