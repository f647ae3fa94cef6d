"""The long-step simplex method for the check loss, one pivot of every unfinished problem at a time.

Slots, edges and ties are as in the compiled engine, so the two end at the same vertex.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..problem import FRESH_PIVOTS, NUDGE, PIVOT_TOLERANCE, SLOPE_TOLERANCE, TILT, Program, tie_breakers
from .batched import combine, project, running_sum, subset

FREE = -1
# A guessed basis whose inverse has a larger entry than this is dropped for free slots.
SINGULAR = 1e7
# After this many rounds, each further one doubles the rounding that a residual's sign is forgiven.
STRICT_ROUNDS = 12


class Vertex(NamedTuple):
    coef: Tensor
    row: Tensor  # (P, k): each slot's row, or FREE
    pull: Tensor  # (P, n): the row's weight, negative below the fit, and 0 in a slot
    residual: Tensor
    inverse: Tensor  # (P, coefficient, slot)
    slot_weight: Tensor  # (P, k): the weight of each slot's row, or 0


class Prices(NamedTuple):
    duals: Tensor  # (P, k): of each slot
    slot: Tensor  # (P, 1): the one with the steepest edge, or else a free one
    moving: Tensor  # (P, 1): whether there is such a slot


class Optimum(NamedTuple):
    coef: Tensor
    row: Tensor
    dual: Tensor  # (P, n)
    converged: Tensor


def break_ties(y: Tensor, tau: Tensor) -> tuple[Tensor, Tensor]:
    """The nudged responses and the tilted levels."""
    nudge, tilt = tie_breakers(y.shape[-1], y.device)
    nudged = y + NUDGE * (2 * nudge - 1) * (1 + y.abs())
    return nudged, tau.addcmul((1e-3 * tau).clamp(max=TILT), 0.5 + 0.5 * tilt, value=-1)


def _basis(q: Tensor, row: Tensor) -> Tensor:
    """`(P, slot, coefficient)`. A free slot holds its own coefficient."""
    k = q.shape[1]
    rows = q.mT.gather(1, row.clamp(min=0)[..., None].expand(-1, -1, k))
    return torch.where(row[..., None] != FREE, rows, torch.eye(k, dtype=q.dtype, device=q.device))


def nearest_rows(program: Program, distance: Tensor) -> Tensor:
    """The rows of least `distance` from a fit, as a guess at the optimal basis."""
    k, n = program.q.shape[1:]
    nearest = distance.topk(min(k, n), largest=False).indices
    return torch.where(program.used, nearest.gather(1, (program.used.cumsum(1) - 1).clamp(0, n - 1)), FREE)


def _restore(program: Program, coef: Tensor, row: Tensor, pull: Tensor, round_: int) -> tuple[Vertex, Tensor]:
    """The vertex computed afresh from its rows, and its fit for the true responses."""
    k = coef.shape[1]
    basis = _basis(program.q, row)
    inverse, failed = torch.linalg.inv_ex(basis)
    sound = (failed == 0) & (inverse.abs().amax((1, 2)) < (SINGULAR if round_ == 0 else torch.inf))
    row = torch.where(sound[:, None], row, FREE)
    inverse = torch.where(sound[:, None, None], inverse, torch.eye(k, dtype=coef.dtype, device=coef.device))
    rows, filled = row.clamp(min=0), (row != FREE).to(coef.dtype)

    # The fits through the nudged and the true responses at the slots' rows, by iterative refinement.
    targets = torch.stack([program.nudged.gather(1, rows), program.y.gather(1, rows)], 1)
    fits = coef[:, None].expand_as(targets)
    for _ in range(2):
        misfit = torch.baddbmm(targets, fits, basis.mT, alpha=-1).mul_(filled[:, None])
        fits = torch.baddbmm(fits, misfit, inverse.mT)
    coef, exact = fits.unbind(1)

    residual = program.nudged - combine(program.q, coef)
    noise = 2 * NUDGE + 4e-15 * k**0.5 * torch.linalg.vector_norm(coef, dim=1, keepdim=True)
    noise *= 2.0 ** min(max(round_ - STRICT_ROUNDS, 0), 10)
    pull = program.weight.copysign(residual.addcmul(noise, pull.sign()))  # within the noise, keep the side
    pull.scatter_add_(1, rows, -pull.gather(1, rows) * filled)
    return Vertex(coef, row, pull, residual, inverse, program.weight.gather(1, rows) * filled), exact


def _scores(program: Program, vertex: Vertex) -> Tensor:
    return vertex.pull.clamp(max=0).addcmul_(program.weight, program.level)


def _price(program: Program, vertex: Vertex) -> Prices:
    duals = combine(vertex.inverse, project(program.q, _scores(program, vertex)))
    descent = torch.maximum(duals - vertex.slot_weight, -duals)
    steepness = descent / vertex.inverse.square().sum(1).sqrt_() / (SLOPE_TOLERANCE * program.y.shape[1])
    steepness = torch.where(vertex.row == FREE, steepness + 2, steepness) * program.used
    steepest, slot = steepness.max(1, keepdim=True)
    return Prices(duals, slot, ~(steepest <= 1))


def _pivot(program: Program, vertex: Vertex, duals: Tensor, slot: Tensor, moving: Tensor) -> Vertex:
    """Follow each slot's edge to the row at which the loss stops falling, and put that row in the slot."""
    (_, k, n), (coef, row, pull, residual, inverse, slot_weight) = program.q.shape, vertex
    leaving, dual = row.gather(1, slot), duals.gather(1, slot)
    weight = slot_weight.gather(1, slot)
    edge = inverse.gather(2, slot[:, None].expand(-1, k, -1))[..., 0]
    length = torch.linalg.vector_norm(edge, dim=1, keepdim=True)
    sign = torch.where(dual > 0.5 * weight, 1, -1)
    descent = torch.maximum(dual - weight, -dual) - 0.5 * SLOPE_TOLERANCE * n * length

    change = combine(program.q, sign * edge)
    gain = pull * change
    approaching = gain > PIVOT_TOLERANCE * length * pull.abs()
    steps, order = torch.where(approaching, (residual / change).clamp(min=0), torch.inf).sort(
        dim=1, stable=True
    )
    passed = running_sum((gain * approaching).gather(1, order)) < descent
    position = passed.sum(1, keepdim=True).clamp(max=n - 1)
    step, entering = steps.gather(1, position), order.gather(1, position)
    moving = moving & step.isfinite()
    step = torch.where(moving, step, 0)

    crossed = torch.zeros_like(pull).scatter_(1, order, (passed & moving).to(pull.dtype))
    pull = pull.addcmul(crossed, pull, value=-2).scatter_add_(
        1, leaving.clamp(min=0), -sign * weight * moving
    )
    rates = combine(inverse, program.q.gather(2, entering[:, None].expand(-1, k, -1))[..., 0])
    factors = rates.scatter_add(1, slot, -torch.ones_like(step)) / rates.gather(1, slot)
    return Vertex(
        coef=coef.addcmul(step * sign, edge),
        row=row.scatter(1, slot, torch.where(moving, entering, leaving)),
        pull=pull.scatter_(1, entering, pull.gather(1, entering) * ~moving),
        residual=residual.addcmul(step, change, value=-1),
        inverse=inverse.addcmul_(edge[..., None], torch.where(moving, factors, 0)[:, None], value=-1),
        slot_weight=slot_weight.scatter(
            1, slot, torch.where(moving, program.weight.gather(1, entering), weight)
        ),
    )


def _keep(index: Tensor, program: Program, vertex: Vertex, prices: Prices) -> tuple[Program, Vertex, Prices]:
    return subset(program, index), subset(vertex, index), subset(prices, index)


def _walk(program: Program, vertex: Vertex, prices: Prices, limit: int) -> tuple[list[Tensor], int]:
    """Pivot until every problem seems optimal. Returns `coef`, `row` and `pull`, and the number of pivots."""
    reached = [field.clone() for field in vertex[:3]]
    index = torch.arange(len(vertex.coef), device=vertex.coef.device)
    for pivots in range(1, limit + 1):
        vertex = _pivot(program, vertex, *prices)
        prices = _price(program, vertex)
        unfinished = prices.moving[:, 0].nonzero()[:, 0]
        if 2 * len(unfinished) > len(index) and pivots < limit:
            continue  # dropping the finished ones costs a copy of the rest, so it waits until half are
        for whole, part in zip(reached, vertex, strict=False):
            whole.index_copy_(0, index, part)
        if len(unfinished) == 0:
            break
        program, vertex, prices = _keep(unfinished, program, vertex, prices)
        index = index[unfinished]
    return reached, pivots


def solve_program(program: Program, coef: Tensor, row: Tensor, limit: int) -> Optimum:
    """Pivot from a start to the optimum. A vertex is accepted only when it is optimal as computed afresh."""
    index = torch.arange(len(coef), device=coef.device)
    pull = torch.zeros_like(program.y)
    optimum = Optimum(coef.clone(), row.clone(), pull.clone(), torch.zeros_like(index, dtype=torch.bool))
    round_ = 0
    while True:
        vertex, exact = _restore(program, coef, row, pull, round_)
        prices = _price(program, vertex)
        dual = _scores(program, vertex).scatter_add_(
            1, vertex.row.clamp(min=0), -prices.duals * (vertex.row != FREE)
        )
        for whole, part in zip(optimum, (exact, vertex.row, dual, ~prices.moving[:, 0]), strict=True):
            whole.index_copy_(0, index, part)
        unfinished = prices.moving[:, 0].nonzero()[:, 0]
        if len(unfinished) == 0 or limit <= 0:
            return optimum
        if len(unfinished) < len(index):
            program, vertex, prices = _keep(unfinished, program, vertex, prices)
            index = index[unfinished]
        (coef, row, pull), pivots = _walk(
            program, vertex, prices, min(limit, FRESH_PIVOTS * (coef.shape[1] + 5))
        )
        limit, round_ = limit - pivots, round_ + 1
