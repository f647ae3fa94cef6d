"""The derivatives of the candidate fits.

Only fits that receive a gradient are worked on. That is usually a minority: candidates of weight zero get none.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _smooth_loss
from .._batching import chunk_size
from .._folds import training_weights
from .._solvers.problem import AUTO_BANDWIDTH, KERNEL_REACH, FitProblem, FitSolution
from .linear import solve_hessian, solve_square


class _Fits(NamedTuple):
    """Some of a solution's fits, as a flat list."""

    index: tuple[Tensor, Tensor, Tensor]  # item, fit, candidate
    gradient: Tensor  # (P, K + 1), in the coefficients of the centred design


def _centred_design(problem: FitProblem) -> tuple[Tensor, Tensor]:
    """The design `(B, n, K + 1)` less its centre `(B, K + 1)`, which is zero without an intercept."""
    design = torch.nn.functional.pad(problem.X, (1, 0), value=1.0)
    share = problem.weight / problem.weight.sum(-1, keepdim=True) * (problem.columns[:, :1, 0] == 0)
    centre = share[:, None] @ design
    centre[..., 0] = 0
    return design.sub_(centre), centre[:, 0]


def _fits_with_gradient(gradient: Tensor, centre: Tensor, floats_each: int) -> Iterator[_Fits]:
    for listed in (gradient != 0).any(-1).nonzero().split(chunk_size(floats_each, gradient.device)):
        item, fit, candidate = listed.unbind(1)
        raw = gradient[item, fit, candidate]
        yield _Fits((item, fit, candidate), raw - raw[:, :1] * centre[item])


def _vertex_adjoint(
    problem: FitProblem, solution: FitSolution, gradient: Tensor
) -> tuple[Tensor, Tensor, None, None]:
    """An exact quantile fit solves `design[basis] @ coef = y[basis]`, whatever the other rows and the weights."""
    items, n, K = problem.X.shape
    design, centre = _centred_design(problem)
    X_gradient, y_gradient = gradient.new_zeros(items * n, K), gradient.new_zeros(items * n)
    for index, along in _fits_with_gradient(gradient, centre, 16 * (K + 1) ** 2):
        basis = solution.basis[index]
        rows = basis.clamp(min=0) + n * index[0][:, None]
        matrix = design.flatten(0, 1).index_select(0, rows.flatten()).view(-1, K + 1, K + 1)
        multiplier = solve_square(matrix.mT, along, basis >= 0)
        y_gradient.index_add_(0, rows.flatten(), multiplier.flatten())
        moved = multiplier[..., None] * solution.exact[index][:, None, 1:]
        X_gradient.index_add_(0, rows.flatten(), moved.flatten(0, 1), alpha=-1)
    return X_gradient.view(items, n, K), y_gradient.view(items, n), None, None


def _stationary_adjoint(
    problem: FitProblem, solution: FitSolution, gradient: Tensor, smoothed: bool
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Every other fit solves `sum(weight * score(residual) * design) = 0`."""
    (_, n, K), p = problem.X.shape, problem.p
    design, centre = _centred_design(problem)
    X_gradient, y_gradient, weight_gradient = (
        gradient.new_zeros(t.shape) for t in (problem.X, problem.y, problem.y)
    )
    bandwidth_gradient = torch.zeros_like(solution.bandwidth)
    for index, along in _fits_with_gradient(gradient, centre, 16 * n * (K + 1)):
        item, fit, _ = index
        rows, coef = design.index_select(0, item), (solution.coef if smoothed else solution.exact)[index]
        level = (coef * centre[item]).sum(-1, keepdim=True)
        residual = (problem.y[item] - level) - (coef[:, None] @ rows.mT)[:, 0]
        counts = training_weights(torch.ones_like(problem.y), problem.label, problem.train, item, fit)
        weight, tau = problem.weight[item] * counts, problem.tau[item, None]
        reach = KERNEL_REACH * solution.bandwidth[index][:, None] if smoothed else None
        score = _smooth_loss.score(residual, tau, p, reach)
        curvature = weight * _smooth_loss.curvature(residual, tau, p, reach)

        move = solve_hessian(rows.mT @ (rows * curvature[..., None]), along, solution.basis[index] >= 0)
        change = (move[:, None] @ rows.mT)[:, 0]
        y_gradient.index_add_(0, item, curvature * change)
        weight_gradient.index_add_(0, item, counts * score * change)
        by_row = torch.stack([weight * score, -curvature * change], -1)
        X_gradient.index_add_(0, item, by_row @ torch.stack([move[:, 1:], coef[:, 1:]], 1))
        if reach is not None:
            widening = weight * _smooth_loss.score_in_reach(residual, tau, p, reach)
            bandwidth_gradient[index] = KERNEL_REACH * (widening * change).sum(-1)
    return X_gradient, y_gradient, weight_gradient, bandwidth_gradient


class _Implicit(torch.autograd.Function):
    """Solved coefficients as a function of the data; with a `bandwidth`, the smoothed ones."""

    @staticmethod
    def forward(
        ctx: Any,
        X: Tensor,
        y: Tensor,
        weight: Tensor,
        bandwidth: Tensor | None,
        problem: FitProblem,
        solution: FitSolution,
    ) -> Tensor:
        ctx.save_for_backward(X, y, weight)
        ctx.problem, ctx.solution, ctx.smoothed = (
            problem._replace(X=None, y=None, weight=None),
            solution,
            bandwidth is not None,
        )
        return (solution.coef if ctx.smoothed else solution.exact).clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> Any:
        X, y, weight = ctx.saved_tensors
        problem = ctx.problem._replace(X=X, y=y, weight=weight)
        if problem.p == 1 and not ctx.smoothed:
            gradients: Any = _vertex_adjoint(problem, ctx.solution, gradient)
        else:
            gradients = _stationary_adjoint(problem, ctx.solution, gradient, ctx.smoothed)
        return (
            *(
                part if wanted else None
                for part, wanted in zip(gradients, ctx.needs_input_grad, strict=False)
            ),
            None,
            None,
        )


def _bandwidth(problem: FitProblem, solution: FitSolution, exact: Tensor) -> Tensor:
    """The automatic bandwidth `(B, F, M)` again, now as a differentiable function of its median row."""
    X, y, weight = problem.X, problem.y, problem.weight
    item, row = torch.arange(len(y), device=y.device)[:, None, None], solution.median_row.clamp(min=0)
    residual = y[item, row] - exact[..., 0] - (X[item, row] * exact[..., 1:]).sum(-1)
    total = weight.sum(-1, keepdim=True)
    if problem.train is None:
        left_out = weight.new_zeros(len(y), 2 + problem.folds).scatter_add(1, problem.label + 1, weight)
        observations = total - left_out[:, :-1]
    else:
        observations = torch.cat([total, weight @ problem.train.T], 1)
    return _smooth_loss.automatic_bandwidth(
        residual, (solution.basis >= 0).sum(-1).clamp(min=1), observations[..., None]
    )


def differentiable_coef(problem: FitProblem, solution: FitSolution) -> Tensor:
    """`solution.coef`, attached to the problem's `X`, `y` and `weight`."""
    inputs = problem.X, problem.y, problem.weight
    if not any(tensor.requires_grad for tensor in inputs):
        return solution.coef
    exact = _Implicit.apply(*inputs, None, problem, solution)
    if problem.bandwidth == 0:
        return exact
    bandwidth = (
        _bandwidth(problem, solution, exact) if problem.bandwidth == AUTO_BANDWIDTH else solution.bandwidth
    )
    smoothed = _Implicit.apply(*inputs, bandwidth, problem, solution)
    return torch.where(solution.bandwidth[..., None] > 0, smoothed, exact)
