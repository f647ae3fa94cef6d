"""Smoothed fits: their automatic bandwidth, and L-BFGS from the exact fit."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core import smooth_loss
from ..problem import GRADIENT_TOLERANCE, HISTORY, RIDGE, SCORE_ROUNDING
from .batched import dot, judge_step, running_sum, solve_factored
from .regressions import Regressions, listed

# For this many rounds of L-BFGS a step may pass the line's minimum by a little.
BOLD_ROUNDS = 4
OVERSHOOT = 0.2
# Once fewer than this share of the fits is unfinished, copying their designs costs less than sharing them.
ALONE_SHARE = 0.25


def _has_quiet_rows(fits: Regressions, sizes: Tensor) -> Tensor:
    """Whether a least-squares fit of the residuals' sizes is far below their mean at some row."""
    share = fits.weight / sizes.shape[-1]
    mean = sizes @ share.mT
    fitted = fits.project(sizes.sub_(mean).mul_(share)) @ fits.q
    return fitted.amin(-1, keepdim=True) < (smooth_loss.QUIET_SHARE - 1) * mean


def automatic_bandwidth(
    fits: Regressions, residual: Tensor, weight: Tensor, rank: Tensor
) -> tuple[Tensor, Tensor]:
    """The bandwidth `(G, S, 1)` from the nearer of the two sides' weighted median residuals, and that row.

    It is 0 where smoothing would do harm. `weight` is in units of one observation.
    """
    sizes, order = residual.abs().sort(dim=-1, stable=True)
    signed = (residual.sign() * weight).gather(-1, order)
    masses = running_sum(torch.stack([signed, -signed]).clamp_(min=0))
    above, below = (masses < (0.5 - 1e-11) * masses[..., -1:]).sum(-1, keepdim=True)
    nearer, cap = above.minimum(below), sizes.gather(-1, above.maximum(below))
    stands = (
        (masses[..., -1:] == 0).any(0)
        | ((residual == 0).to(weight.dtype) @ weight.mT > smooth_loss.TIED_ROWS * rank.to(weight.dtype) + 1)
        | _has_quiet_rows(fits, residual.abs().clamp_(max=cap))
    )
    bandwidth = smooth_loss.automatic_bandwidth(sizes.gather(-1, nearer), rank, weight.sum(-1, keepdim=True))
    return torch.where(stands, 0, bandwidth), torch.where(stands, -1, order.gather(-1, nearer))


class _Search(NamedTuple):
    """The state of each fit, `(G, S, ...)`."""

    reach: Tensor
    squared_tolerance: Tensor
    place: Tensor  # each fit's number in the whole batch
    exact: Tensor
    residual: Tensor  # of the exact fit
    shift: Tensor  # from the exact fit to the current one
    gradient: Tensor  # minus the loss's gradient
    step: Tensor

    def running(self) -> Tensor:
        return ~(dot(self.gradient, self.gradient) <= self.squared_tolerance)


def _two_loop_direction(
    gradient: Tensor, factor: Tensor, history: list[tuple[Tensor, Tensor, Tensor]]
) -> Tensor:
    shares = []
    for move, turn, inverse_curvature in reversed(history):
        shares.append(inverse_curvature * dot(move, gradient))
        gradient = gradient.addcmul(shares[-1], turn, value=-1)
    direction = solve_factored(factor, gradient)
    for (move, turn, inverse_curvature), share in zip(history, reversed(shares), strict=True):
        direction = direction.addcmul(share.addcmul(inverse_curvature, dot(turn, direction), value=-1), move)
    return direction


def _lbfgs_round(fits: Regressions, search: _Search, p: int, iterations: int, overshoot: float) -> _Search:
    """Iterations seeded with the Hessian at the start. Each fit has its own history, step and stop."""
    reach, moved = search.reach, fits._replace(y=search.residual).residual
    curvature = smooth_loss.curvature(moved(search.shift), fits.tau, p, reach).mul_(fits.weight)
    factor = fits.factor_hessian(curvature, RIDGE / reach if p == 1 else 0.0)
    history: list[tuple[Tensor, Tensor, Tensor]] = []
    for iteration in range(iterations):
        running = search.running()
        if iteration > 1 and not running.any():  # asking makes a device wait, and one step is seldom all
            break
        direction = _two_loop_direction(search.gradient, factor, history)
        move = search.step * direction
        shift = search.shift + move
        scores = smooth_loss.score(moved(shift), fits.tau, p, reach).mul_(fits.weight)
        gradient = fits.project(scores) - fits.shrinkage(search.exact + shift)
        accepted, step = judge_step(
            search.step, dot(search.gradient, direction), dot(gradient, direction), overshoot
        )
        accepted &= running
        turn = search.gradient - gradient
        bend = dot(move, turn)
        history.append((move, turn, torch.where(accepted & (bend > 0), 1 / bend, 0)))
        search = search._replace(
            shift=torch.where(accepted, shift, search.shift),
            gradient=torch.where(accepted, gradient, search.gradient),
            step=torch.where(running, step, search.step),
        )
    return search


def smooth(
    fits: Regressions, residual: Tensor, p: int, reach: Tensor, exact: Tensor, limit: int
) -> tuple[Tensor, Tensor]:
    """From the `exact` fit to the smoothed one where `reach` is positive, and whether it has converged."""
    n, wanted = residual.shape[-1], reach > 0
    reach = torch.where(wanted, reach, 1)
    scores = smooth_loss.score(residual, fits.tau, p, reach).mul_(fits.weight)
    tolerance = n * (GRADIENT_TOLERANCE * torch.linalg.vector_norm(scores, dim=-1, keepdim=True)).square()
    tolerance += (SCORE_ROUNDING * n) ** 2 if p == 1 else 0.0
    gradient = (fits.project(scores) - fits.shrinkage(exact)) * wanted
    place = torch.arange(reach.numel(), device=reach.device).view(reach.shape[:2])
    shift, step = torch.zeros_like(exact), torch.ones_like(reach)
    search = _Search(reach, tolerance, place, exact, residual, shift, gradient, step)
    coef, converged = exact.new_empty(exact.shape), torch.zeros_like(place, dtype=torch.bool)
    round_ = 0
    while True:
        running, numbers = search.running().flatten(), search.place.flatten()
        coef.flatten(0, 1).index_copy_(0, numbers, (search.exact + search.shift).flatten(0, 1))
        converged.view(-1).index_copy_(0, numbers, ~running)
        unfinished = running.nonzero()[:, 0]
        if len(unfinished) == 0 or limit <= 0:
            return coef, converged
        if len(unfinished) < max(ALONE_SHARE * len(running), len(fits.q)):
            fits, search = fits.alone(unfinished), _Search(*(listed(field, unfinished) for field in search))
        search = _lbfgs_round(
            fits, search, p, min(limit, HISTORY), OVERSHOOT if round_ < BOLD_ROUNDS else 0.0
        )
        limit, round_ = limit - HISTORY, round_ + 1
