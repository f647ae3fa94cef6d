"""The derivatives of the candidate fits.

Only fits that receive a gradient are worked on: usually few, since candidates of weight zero get none.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core import smooth_loss
from .._core.batching import chunk_size, halving
from .._core.folds import training_counts
from .._solvers.problem import AUTO_BANDWIDTH, KERNEL_REACH, FitGradients, FitProblem, FitSolution
from .linear import solve_held, solve_hessian, solve_square
from .saving import save_records, saved_records


class _Fits(NamedTuple):
    """Some of a solution's fits, as a flat list."""

    place: tuple[Tensor, Tensor, Tensor]  # item, fit, candidate
    gradient: Tensor  # (P, K + 1), in the coefficients of the centred design


def _centre(problem: FitProblem) -> Tensor:
    """What to take off the design's columns `(B, K + 1)` to condition it: nothing without an intercept."""
    share = problem.weight / problem.weight.sum(-1, keepdim=True) * (problem.columns[:, :1, 0] == 0)
    return pad((share[:, None] @ problem.X)[:, 0], (1, 0))


def _design(rows: Tensor, centre: Tensor) -> Tensor:
    return pad(rows, (1, 0), value=1.0).sub_(centre[:, None])


def _fits_with_gradient(gradient: Tensor, centre: Tensor, floats_each: int) -> Iterator[_Fits]:
    wanted, size = gradient.any(-1).nonzero(), chunk_size(floats_each, gradient.device)
    for listed in wanted.split(size) if len(wanted) else ():
        item, fit, candidate = listed.unbind(1)
        raw = gradient[item, fit, candidate]
        yield _Fits((item, fit, candidate), raw - raw[:, :1] * centre[item])


def _vertex_adjoint(problem: FitProblem, solution: FitSolution, gradient: Tensor, out: FitGradients) -> None:
    """An exact quantile fit solves `design[basis] @ coef = y[basis]`, whatever the other rows are."""
    (_, n, K), centre = problem.X.shape, _centre(problem)
    for index, along in _fits_with_gradient(gradient, centre, 16 * (K + 1) ** 2):
        item, basis = index[0], solution.basis[index]
        rows = (basis.clamp(min=0) + n * item[:, None]).flatten()
        matrix = _design(
            problem.X.flatten(0, 1).index_select(0, rows).view(len(item), K + 1, K), centre[item]
        )
        multiplier = solve_square(matrix.mT, along, basis >= 0)
        out.y.view(-1).index_add_(0, rows, multiplier.flatten())
        moved = multiplier[..., None] * -solution.coef[index][:, None, 1:]
        out.X.flatten(0, 1).index_add_(0, rows, moved.flatten(0, 1))


def _held_rows_adjoint(
    design: Tensor,
    residual: Tensor,
    weight: Tensor,
    tau: Tensor,
    coef: Tensor,
    basis: Tensor,
    ridge: Tensor,
    l1: Tensor,
    along: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """An exact ridge quantile fit interpolates some rows, whose scores are whatever balances the rest.

    Returns every row's score, the adjoint of the coefficients, and the gradient in `y`.
    """
    held = (basis >= 0) & (basis < design.shape[1])
    rows = (basis * held).long()

    def at_rows(values: Tensor) -> Tensor:
        return torch.zeros_like(residual).scatter_add(1, rows, values * held)

    score = torch.where(residual > 0, tau, tau - 1) * (at_rows(torch.ones_like(coef)) == 0)
    unbalanced = ridge * coef + l1 * coef.sign() - ((weight * score)[:, None] @ design)[:, 0]
    matrix = design.take_along_dim(rows[..., None], 1) * held[..., None]
    move, multiplier = solve_held(matrix, ridge, torch.stack([along, unbalanced], -1), basis >= 0)
    return (
        score + at_rows(multiplier[..., 1]) / (weight + (weight == 0)),
        move[..., 0],
        at_rows(multiplier[..., 0]),
    )


def _stationary_adjoint(
    problem: FitProblem, solution: FitSolution, gradient: Tensor, smoothed: bool, out: FitGradients
) -> None:
    """Every other fit solves `sum(weight * score(residual) * design) = penalty * coef / p`."""
    (_, n, K), p, centre = problem.X.shape, problem.p, _centre(problem)
    penalty = torch.zeros_like(out.penalty) if problem.penalty is None else problem.penalty
    lasso = torch.zeros_like(out.penalty) if problem.l1 is None else problem.l1
    if problem.penalty is None and problem.l1 is None and (shortcuts := problem.engine.shortcuts):
        gradient = shortcuts.take_adjoints(problem, solution, centre, gradient, out)
    for index, along in _fits_with_gradient(gradient, centre, 8 * n * (K + 1)):
        item, fit, candidate = index
        design, coef = _design(problem.X.index_select(0, item), centre[item]), solution.coef[index]
        level = (coef * centre[item]).sum(-1, keepdim=True)
        residual = (problem.y[item] - level) - (coef[:, None] @ design.mT)[:, 0]
        counts = training_counts(problem.label, problem.train, item, fit)
        weight, tau = problem.weight[item] * counts, problem.tau[item, None]
        reach = KERNEL_REACH * solution.bandwidth[index][:, None] if smoothed else None
        basis, ridge = solution.basis[index], pad(penalty[item, candidate], (1, 0)) / p
        l1 = pad(lasso[item, candidate], (1, 0)) / p
        if p == 1 and reach is None:
            score, move, y_gradient = _held_rows_adjoint(
                design, residual, weight, tau, coef, basis, ridge, l1, along
            )
            change = (move[:, None] @ design.mT)[:, 0]
        else:
            score = smooth_loss.score(residual, tau, p, reach)
            curvature = weight * smooth_loss.curvature(residual, tau, p, reach)
            move = solve_hessian(design, curvature, along, torch.where(l1 > 0, coef != 0, basis >= 0), ridge)
            change = (move[:, None] @ design.mT)[:, 0]
            y_gradient = curvature * change

        out.y.index_add_(0, item, y_gradient)
        out.weight.index_add_(0, item, counts * score * change)
        by_row = torch.stack([weight * score, -y_gradient], -1)
        out.X.index_add_(0, item, by_row @ torch.stack([move[:, 1:], coef[:, 1:]], 1))
        out.penalty.flatten(0, 1).index_add_(
            0, item * penalty.shape[1] + candidate, -(move * coef)[:, 1:] / p
        )
        out.l1.flatten(0, 1).index_add_(
            0, item * penalty.shape[1] + candidate, -(move * coef.sign())[:, 1:] / p
        )
        if reach is not None:
            widening = weight * smooth_loss.score_in_reach(residual, tau, p, reach)
            out.bandwidth[index] = KERNEL_REACH * (widening * change).sum(-1)


def _adjoint(problem: FitProblem, solution: FitSolution, gradient: Tensor, smoothed: bool) -> FitGradients:
    inputs = problem.X, problem.y, problem.weight, solution.bandwidth, *[problem.columns[..., 1:]] * 2
    out = FitGradients(*(gradient.new_zeros(like.shape) for like in inputs))
    if problem.p == 1 and not smoothed and problem.penalty is None and problem.l1 is None:
        _vertex_adjoint(problem, solution, gradient, out)
    else:
        _stationary_adjoint(problem, solution, gradient, smoothed, out)
    return out


def _items(problem: FitProblem, start: int, count: int) -> FitProblem:
    """Some of the problem's items."""
    if count == len(problem.y):
        return problem
    fields = {
        name: getattr(problem, name)
        for name in ("X", "y", "weight", "tau", "columns", "label", "penalty", "l1")
    }
    return problem._replace(
        **{name: each[start : start + count] for name, each in fields.items() if each is not None}
    )


class _Implicit(torch.autograd.Function):
    """Solved coefficients as a function of the data and, if they are smoothed, of the bandwidth."""

    @staticmethod
    def forward(
        ctx: Any,
        X: Tensor,
        y: Tensor,
        weight: Tensor,
        bandwidth: Tensor | None,
        penalty: Tensor | None,
        l1: Tensor | None,
        problem: FitProblem,
        solution: FitSolution,
    ) -> Tensor:
        save_records(ctx, problem, solution)  # the problem holds the data and the penalty
        ctx.smoothed = bandwidth is not None
        return solution.coef.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> Any:
        problem, solution = saved_records(ctx)

        def carry_back(start: int, gradient: Tensor, *solved: Tensor) -> FitGradients:
            return _adjoint(
                _items(problem, start, len(gradient)), FitSolution(*solved), gradient, ctx.smoothed
            )

        parts = halving(carry_back, gradient, *solution)
        out = parts[0] if len(parts) == 1 else map(torch.cat, zip(*parts, strict=True))
        return (
            *(part if wanted else None for part, wanted in zip(out, ctx.needs_input_grad, strict=False)),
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
    freedom = ((solution.basis >= 0) & (solution.basis < y.shape[1])).sum(-1)
    return smooth_loss.automatic_bandwidth(residual, freedom.clamp(min=1), observations[..., None])


def differentiable_coef(problem: FitProblem, solution: FitSolution) -> Tensor:
    """`solution.coef`, attached to the problem's `X`, `y`, `weight` and `penalty`."""
    inputs = problem.X, problem.y, problem.weight
    if not any(
        tensor is not None and tensor.requires_grad for tensor in (*inputs, problem.penalty, problem.l1)
    ):
        return solution.coef
    unsmoothed = solution._replace(coef=solution.exact, bandwidth=torch.zeros_like(solution.bandwidth))
    exact = _Implicit.apply(*inputs, None, problem.penalty, problem.l1, problem, unsmoothed)
    if problem.bandwidth == 0:
        return exact
    bandwidth = (
        _bandwidth(problem, solution, exact) if problem.bandwidth == AUTO_BANDWIDTH else solution.bandwidth
    )
    smoothed = _Implicit.apply(*inputs, bandwidth, problem.penalty, problem.l1, problem, solution)
    return torch.where(solution.bandwidth[..., None] > 0, smoothed, exact)
