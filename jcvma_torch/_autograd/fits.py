"""The derivatives of the candidate fits.

Only fits that receive a gradient are worked on: usually few, since candidates of weight zero get none.
"""

from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core import smooth_loss
from .._core.batching import chunk_size, in_chunks
from .._core.folds import training_counts
from .._solvers.problem import AUTO_BANDWIDTH, KERNEL_REACH, FitGradients, FitProblem, FitSolution
from .implicit import Gradients, carry_back, summed
from .linear import solve_held, solve_hessian, solve_vertex
from .optimality import HeldRows, imbalance, solve_where_needed
from .saving import save_records, saved_records


def _centre(problem: FitProblem) -> Tensor:
    """What to take off the design's columns `(B, K + 1)` to condition it: nothing without an intercept."""
    weight = problem.weight.detach()
    share = weight / weight.sum(-1, keepdim=True) * (problem.columns[:, :1, 0] == 0)
    return pad((share[:, None] @ problem.X.detach())[:, 0], (1, 0))


class _Fits:
    """`S` of each item's fits, on the centred design. `listed` `(B, S)` counts folds and candidates."""

    def __init__(
        self, problem: FitProblem, solution: FitSolution, listed: Tensor, centre: Tensor, smoothed: bool
    ) -> None:
        self.problem = problem
        self.solution = solution
        self.centre = centre[:, None]
        self.item = torch.arange(len(listed), device=listed.device)[:, None]
        self.fit = listed // problem.columns.shape[1]
        self.candidate = listed % problem.columns.shape[1]
        self.smoothed = smoothed
        self.tau = problem.tau[:, None, None]

        coef = self.of_fits(solution.coef)
        basis = self.of_fits(solution.basis).long()
        self.coef = torch.cat([coef[..., :1] + (coef * self.centre).sum(2, keepdim=True), coef[..., 1:]], 2)
        self.used = basis >= 0
        if problem.l1 is not None and smoothed:  # smoothing may change a lasso's columns
            self.used = torch.where(self.of_columns(problem.l1) > 0, coef != 0, self.used)
        self.held = None
        if problem.p == 1 and not smoothed:
            is_held = self.used & (basis < problem.y.shape[1])
            self.held = HeldRows(basis * is_held, is_held)
        self.is_vertex = self.held is not None and problem.penalty is None

    def of_fits(self, values: Tensor) -> Tensor:
        """`(B, S, ...)` from `(B, F, M, ...)`."""
        return values[self.item, self.fit, self.candidate]

    def of_columns(self, penalty: Tensor) -> Tensor:
        """`(B, S, K + 1)` from a penalty `(B, M, K)`, against the loss divided by `p`."""
        return pad(penalty[self.item, self.candidate], (1, 0)) / self.problem.p

    def design(self, X: Tensor) -> Tensor:
        return pad(X, (1, 0), value=1.0).sub_(self.centre)

    @cached_property
    def counts(self) -> Tensor:
        """`(B, S, n)`: how often each row's score counts in each fit."""
        item = self.item.expand_as(self.fit).flatten()
        counts = training_counts(self.problem.label, self.problem.train, item, self.fit.flatten())
        counts = counts.unflatten(0, self.fit.shape)
        return counts if self.held is None else counts * self.held.others(counts.shape[2])

    def reach(self, bandwidth: Tensor | None) -> Tensor | None:
        """`(B, S, 1)`. A fit whose bandwidth is 0 is not the one in use, so any value will do for it."""
        if bandwidth is None:
            return None
        own = self.of_fits(bandwidth)[..., None]
        return KERNEL_REACH * own.where(own > 0, 1)

    def condition(
        self,
        root: Tensor,
        X: Tensor,
        y: Tensor,
        weight: Tensor,
        bandwidth: Tensor | None,
        ridge: Tensor | None,
        l1: Tensor | None,
    ) -> Tensor:
        def scores(residual: Tensor) -> Tensor:
            if self.held is None:
                score = smooth_loss.score(residual, self.tau, self.problem.p, self.reach(bandwidth))
            else:
                score = torch.where(residual > 0, self.tau, self.tau - 1)
            return weight[:, None] * self.counts * score

        def shrinkage(coef: Tensor) -> Tensor:
            by_ridge = 0 * coef if ridge is None else self.of_columns(ridge) * coef
            return by_ridge if l1 is None else by_ridge + self.of_columns(l1) * self.coef.sign()

        if self.is_vertex:
            return imbalance(root, self.design(X), y, None, None, self.held)
        return imbalance(root, self.design(X), y, scores, shrinkage, self.held)

    def _solve_listed(self, item: Tensor, fit: Tensor, vectors: Tensor) -> Tensor:
        problem = self.problem
        along, rise = vectors.tensor_split([self.coef.shape[2]], 1)
        used = self.used[item, fit]
        centre = self.centre[item]
        ridge = (
            torch.zeros_like(along)
            if problem.penalty is None
            else self.of_columns(problem.penalty)[item, fit]
        )
        # A lasso may use a few of many thousand columns, and its systems are no larger than that.
        is_narrowed = problem.l1 is not None
        kept = used.byte().topk(int(used.sum(1).max())).indices if is_narrowed else None

        def narrowed(values: Tensor) -> Tensor:
            return (
                values
                if kept is None
                else values.take_along_dim(kept[:, None] if values.ndim > 2 else kept, -1)
            )

        def widened(values: Tensor) -> Tensor:
            return values if kept is None else torch.zeros_like(along).scatter_(1, kept, values)

        if self.held is not None:
            rows = problem.X[item[:, None], narrowed(self.held.row[item, fit])]
            rows = (
                narrowed(pad(rows, (1, 0), value=1.0).sub_(centre))
                * narrowed(self.held.is_held[item, fit])[..., None]
            )
            system = rows, narrowed(along), narrowed(rise), narrowed(used)
            found = solve_vertex(*system) if self.is_vertex else solve_held(*system, narrowed(ridge))
            return torch.cat([widened(each) for each in found], 1)

        design = narrowed(pad(problem.X.index_select(0, item), (1, 0), value=1.0).sub_(centre))
        residual = problem.y[item] - (narrowed(self.coef[item, fit])[:, None] @ design.mT)[:, 0]
        reach = self.reach(self.solution.bandwidth if self.smoothed else None)
        curvature = smooth_loss.curvature(
            residual, self.tau[item, 0], problem.p, None if reach is None else reach[item, fit]
        )
        curvature *= problem.weight[item] * self.counts[item, fit]
        return widened(solve_hessian(design, curvature, narrowed(along), narrowed(used), narrowed(ridge)))

    def carry_back(self, gradient: Tensor, data: list[Any], wanted: tuple[bool, ...]) -> Gradients:
        """From a gradient in every fit's coefficients `(B, F, M, K + 1)`, the part of these fits."""
        n, K = self.problem.X.shape[1:]
        solve = partial(
            solve_where_needed, self._solve_listed, 8 * (K + 1) * (n if self.held is None else 2 * K + 2)
        )
        raw = self.of_fits(gradient)
        along = raw - raw[..., :1] * self.centre
        root = self.coef
        if self.held is not None:
            along = pad(along, (0, K + 1))
            root = pad(root, (0, K + 1))
        if self.held is not None and not self.is_vertex:  # the multipliers are one Newton step away
            with torch.no_grad():
                root[..., K + 1 :] = solve(self.condition(root, *data))[..., K + 1 :]
        return carry_back(self.condition, solve, root, data, wanted, along)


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
        save_records(ctx, problem, solution, others=[X, y, weight, bandwidth, penalty, l1])
        return solution.coef.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        problem, solution, data = saved_records(ctx)
        smoothed = data[3] is not None
        centre = _centre(problem)
        parts: list[Gradients] = []
        if torch.is_grad_enabled():  # a gradient of 0 may still have a derivative
            is_due = torch.ones_like(solution.converged)
        else:
            is_plain = problem.penalty is None and problem.l1 is None
            if is_plain and (shortcuts := problem.engine.shortcuts):
                like = problem.X, problem.y, problem.weight, solution.bandwidth
                found = FitGradients(*(gradient.new_zeros(each.shape) for each in like))
                at_vertex = problem.p == 1 and not smoothed
                gradient = shortcuts.take_adjoints(problem, solution, centre, gradient, found, at_vertex)
                parts.append([*found[:3], found.bandwidth if smoothed else None, None, None])
            is_due = gradient.any(-1)

        is_due = is_due.flatten(1)
        listed = is_due.byte().topk(int(is_due.sum(1).max())).indices
        items, n, K = problem.X.shape
        at_once = chunk_size(items * (12 * n + 4 * (K + 1) * min(n, K + 1)), gradient.device)

        def from_fits(some: slice) -> Gradients:
            fits = _Fits(problem, solution, listed[:, some], centre, smoothed)
            return fits.carry_back(gradient, data, ctx.needs_input_grad[:6])

        parts += in_chunks(from_fits, slice(0, listed.shape[1]), lambda _: at_once)
        if not parts:
            parts.append([None if each is None else torch.zeros_like(each) for each in data])
        return *summed(parts), None, None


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
