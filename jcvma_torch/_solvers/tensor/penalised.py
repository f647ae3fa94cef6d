"""The exact minimum of check losses plus a quadratic penalty, for every device.

This is an active-set method (Nocedal and Wright, 16.5): it holds some
rows on the fit, takes Newton steps in the freedom that they leave, and searches each line exactly.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..problem import (
    GRADIENT_TOLERANCE,
    PIVOT_TOLERANCE,
    PenalisedProgram,
    PenalisedSolution,
    Program,
    iteration_limit,
)
from .batched import combine, dot, factor_gram, project, running_sum, subset
from .interior_point import approach_optimum

# A guessed row is left out if the nearer ones span all but this share of it.
DEPENDENT = 1e-3
# This share of the data's curvature lets a Newton step follow the gradient where the penalty is flat.
DAMPING = 1e-13
# A held row's multiplier may be out of its range by this share of the row's weight, and by rounding.
MULTIPLIER_TOLERANCE = 1e-10
# The penalty's gradient is known to this share of the summed sizes of its parts.
ROUNDING = 1e-15
# With fewer rows than this share of the columns, it pays to solve in as many directions as there are rows,
FEW_ROWS = 0.75
# unless a Cholesky pivot below this share of the largest shows that rounding would tilt those directions.
LEAST_PIVOT = 1e-2


class _Frame(NamedTuple):
    """The held rows' QR factors, and apart from them orthonormal directions that move none of those rows."""

    spanned: Tensor
    triangle: Tensor
    free: Tensor


class _Face(NamedTuple):
    q: Tensor
    hessian: Tensor
    linear: Tensor
    y: Tensor
    weight: Tensor
    level: Tensor
    place: Tensor  # each problem's number in the whole batch
    coef: Tensor
    row: Tensor  # (P, k): the rows held on the fit, and then n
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


def _frame(q: Tensor, row: Tensor) -> _Frame:
    held = row < q.shape[2]
    spare, most = (~held).to(q.dtype), int(held.any(0).sum())
    directions, triangle = torch.linalg.qr(_columns_at(q, row[:, :most]), mode="complete")
    triangle = pad(triangle, (0, row.shape[1] - most))
    return _Frame(
        directions * (1 - spare[:, None]), triangle + spare.diag_embed(), directions * spare[:, None]
    )


def _newton(free: Tensor, hessian: Tensor, gradient: Tensor) -> Tensor:
    """Newton's step within the `free` directions."""
    free = free[..., free.any(1).any(0)]
    reduced = free.mT @ hessian @ free + (~free.any(1)).to(free.dtype).diag_embed()
    return project(free, torch.linalg.solve_ex(reduced, combine(free, gradient)[..., None]).result[..., 0])


def _onto_rows(frame: _Frame, q: Tensor, row: Tensor, y: Tensor, coef: Tensor) -> Tensor:
    """The nearest fit that passes through `y` at the held rows."""
    rise = _held(y - combine(q, coef), row)[..., None]
    return (
        coef + (frame.spanned @ torch.linalg.solve_triangular(frame.triangle.mT, rise, upper=False))[..., 0]
    )


def _guess_rows(q: Tensor, distance: Tensor) -> tuple[Tensor, _Frame]:
    """The rows that the interior point is on, nearest first, but for those that depend on nearer ones."""
    k, n = q.shape[1:]
    distance, row = distance.topk(min(k, n), largest=False)
    row = pad(torch.where(distance < 1, row, n), (0, k - row.shape[1]), value=n)
    frame = _frame(q, row)
    remainder = frame.triangle.diagonal(dim1=1, dim2=2).abs()
    dependent = remainder <= DEPENDENT * torch.linalg.vector_norm(frame.triangle, dim=1)
    if not dependent.any():
        return row, frame
    row = _held_first(row.masked_fill(dependent, n), n)
    return row, _frame(q, row)


def _held_first(row: Tensor, n: int) -> Tensor:
    return row.gather(1, (row == n).argsort(dim=1, stable=True))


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
        row=_held_first(torch.cat([face.row, entering], 1), n)[:, :-1],
        residual=face.residual - step * change,
        pull=pad(pull, (0, 1)).scatter_(1, entering, 0.0)[:, :n],
    )


def _gradient(face: _Face) -> tuple[Tensor, Tensor]:
    """The scores of the rows that are not held, and minus the objective's gradient without the held ones."""
    scores = (face.weight * face.level + face.pull.clamp(max=0)) * (face.pull != 0)
    shrinkage = project(face.hessian, face.coef) - DAMPING * face.y.shape[1] * face.coef
    return scores, project(face.q, scores) - shrinkage + face.linear


def _multipliers(frame: _Frame, gradient: Tensor) -> Tensor:
    """`(P, k)`: the scores with which the held rows balance the gradient."""
    along = frame.spanned.mT @ gradient[..., None]
    return -torch.linalg.solve_triangular(frame.triangle, along, upper=True)[..., 0]


def _iterate(face: _Face, frame: _Frame) -> tuple[_Face, Tensor]:
    """Move within the face or, at its minimum, release the row that resists most. Marks optimal problems."""
    n = face.y.shape[1]
    _, gradient = _gradient(face)
    noise = GRADIENT_TOLERANCE * n + ROUNDING * project(face.hessian.abs(), face.coef.abs()).sum(
        1, keepdim=True
    )
    free = frame.free
    remaining = combine(free, gradient)
    moving = ~(torch.linalg.vector_norm(remaining, dim=1, keepdim=True) <= noise)

    multiplier = _multipliers(frame, gradient)
    weight = _held(face.weight, face.row)
    above = multiplier - weight * _held(face.level, face.row)
    excess = torch.maximum(above, -above - weight) - MULTIPLIER_TOLERANCE * weight - noise
    worst, slot = excess.max(1, keepdim=True)
    optimal = ~moving & (worst <= 0)
    leaving = torch.where(moving | optimal, n, face.row.gather(1, slot))
    side = weight.gather(1, slot).copysign(above.gather(1, slot))
    face = face._replace(
        row=_held_first(torch.where(leaving < n, face.row.scatter(1, slot, n), face.row), n),
        pull=pad(face.pull, (0, 1)).scatter_(1, leaving, side)[:, :n],
    )
    if not moving.any():
        return face, optimal[:, 0]
    direction = torch.nn.functional.normalize(_newton(free, face.hessian, gradient), dim=1, eps=1e-300)
    return _search_line(face, direction, dot(remaining, combine(free, direction)), moving), optimal[:, 0]


def _descend(
    program: Program, penalty: Tensor, linear: Tensor, coef: Tensor, distance: Tensor, limit: int
) -> tuple[_Face, Tensor]:
    """From `coef` and the rows at a `distance` below 1 to the optimal face, and whether it is proven."""
    (count, k, n), (q, y, weight, nudged, level, _) = program.q.shape, program
    hessian = penalty + n * DAMPING * torch.eye(k, dtype=q.dtype, device=q.device)
    row, frame = _guess_rows(q, distance)
    coef = _onto_rows(frame, q, row, nudged, coef)
    residual = nudged - combine(q, coef)
    pull = pad(weight.copysign(residual), (0, 1)).scatter_(1, row, 0.0)[:, :n]
    place = torch.arange(count, device=q.device)
    whole = face = _Face(q, hessian, linear, y, weight, level, place, coef, row, residual, pull)

    converged = torch.zeros_like(face.place, dtype=torch.bool)
    for _ in range(limit):
        # A problem that proves optimal is where it stood, so that is the answer to keep.
        coef = coef.index_copy(0, face.place, _onto_rows(frame, face.q, face.row, face.y, face.coef))
        row, framed = row.index_copy(0, face.place, face.row), face.row
        pull = pull.index_copy(0, face.place, face.pull)
        face, optimal = _iterate(face, frame)
        converged.index_copy_(0, face.place, optimal)
        unfinished = (~optimal).nonzero()[:, 0]
        if len(unfinished) == 0:
            break
        face = face if len(unfinished) == len(optimal) else subset(face, unfinished)
        same_rows = torch.equal(face.row, framed[unfinished])
        frame = subset(frame, unfinished) if same_rows else _frame(face.q, face.row)
    return whole._replace(coef=coef, row=row, pull=pull), converged


def _active_set(program: Program, penalty: Tensor, coef: Tensor, limit: int) -> tuple[Tensor, Tensor, Tensor]:
    """From a rough fit, by way of an interior point."""
    coef, distance = approach_optimum(program, penalty, coef, limit)
    face, converged = _descend(program, penalty, torch.zeros_like(coef), coef, distance, limit)
    return face.coef, face.row, converged


def solve_penalised(program: PenalisedProgram, coef: Tensor, held: Tensor) -> PenalisedSolution:
    k, n = program.rows.q.shape[1:]
    unit = n / program.mass  # the tolerances take the rows to have a mean weight of 1
    rows = program.rows._replace(weight=unit * program.rows.weight)
    hessian = unit * program.hessian + (n * (~rows.used).to(coef.dtype)).diag_embed()
    order = torch.arange(n, dtype=coef.dtype, device=coef.device) / n
    distance = torch.where(held & (rows.weight > 0), order, torch.inf)
    face, converged = _descend(rows, hessian, unit * program.linear, coef, distance, iteration_limit(k))
    scores, gradient = _gradient(face)
    multipliers = _multipliers(_frame(face.q, face.row), gradient)
    scores = pad(scores, (0, 1)).scatter_(1, face.row, multipliers)[:, :n]
    held = pad(torch.zeros_like(held), (0, 1)).scatter_(1, face.row, True)[:, :n]
    return PenalisedSolution(face.coef, held, scores / unit, converged)


def _span_of_optimum(program: Program, penalty: Tensor) -> Tensor | None:
    """Orthonormal directions `(P, k, n)`, one for each row, that span the optimum; None if they are no help.

    There the penalty's gradient is a combination of the rows (the representer theorem). So it stays one
    when the rows' Gram matrix is added to the penalty, which makes that invertible.
    """
    k, n = program.q.shape[1:]
    if n > FEW_ROWS * k:
        return None
    rows = program.q * (program.weight > 0)[:, None]
    factor = factor_gram(rows, torch.ones_like(program.y), penalty)
    pivots = factor.diagonal(dim1=1, dim2=2)
    if not (pivots > LEAST_PIVOT * pivots.amax(1, keepdim=True)).all():
        return None
    return torch.linalg.qr(torch.cholesky_solve(rows, factor)).Q


def penalised_quantile(
    program: Program, penalty: Tensor, coef: Tensor, limit: int
) -> tuple[Tensor, Tensor, Tensor]:
    """From a rough fit `coef` to the optimum, the `basis` of `FitSolution`, and whether it has converged."""
    (k, n), used = program.q.shape[1:], program.used
    penalty = penalty + (n * (~used).to(penalty.dtype)).diag_embed()
    if (span := _span_of_optimum(program, penalty)) is None:
        coef, row, converged = _active_set(program, penalty, coef, limit)
    else:
        smaller = program._replace(q=span.mT @ program.q)
        coef, row, converged = _active_set(smaller, span.mT @ penalty @ span, combine(span, coef), limit)
        coef, row = project(span, coef) * used, pad(row, (0, k - n), value=n)
    return coef, row.gather(1, (used.cumsum(1) - 1).clamp(min=0)), converged
