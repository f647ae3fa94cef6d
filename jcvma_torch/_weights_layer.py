"""The weights as a `CvxpyLayer` over the paper's LP or QP, with this package's solvers as its back end.

The stock back end is a first-order cone solver, whose weights and gradients are too rough for this problem.
Layers cannot be copied or pickled, so they live in a cache here and never in a module.
"""

import os
import threading
from functools import lru_cache
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse
import torch
from cvxpylayers.interfaces import SolverInterface
from cvxpylayers.torch import CvxpyLayer
from torch import Tensor

from . import _solvers
from ._gradients.weights import weights_adjoint
from ._solvers.problem import WeightsProblem, WeightsSolution

# Past this many predictions in one problem, building a layer takes far longer than solving, and the
# back end is called directly.
MAX_LAYER_ENTRIES = 2**17
CACHED_LAYERS = 16

_building = threading.Lock()  # cvxpy keeps global state while it canonicalises
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_building.acquire, after_in_parent=_building.release, after_in_child=_building.release)

Saved = tuple[WeightsProblem, WeightsSolution]


def _solve(predictions: Tensor, y: Tensor, under: Tensor, over: Tensor, p: int, engine: str) -> Saved:
    weight = under + over
    problem = WeightsProblem(predictions, y, weight, under.sum(-1) / weight.sum(-1), p)
    return problem, _solvers.solve_weights(problem, engine)


class _Seats(NamedTuple):
    """Where a parameter's entries sit in the canonical form, and the factors that they have there."""

    matrix: int  # 0, 1 or 2 for P, q or A
    size: int
    index: Tensor
    factor: Tensor

    def read(self, canonical: tuple[Tensor, ...]) -> Tensor:
        data = canonical[self.matrix]
        return data.T.index_select(0, self.index.to(data.device)).T.contiguous() / self.factor.to(data.device)


class _ExactBackEnd(SolverInterface):
    """Reads the problem out of cvxpy's canonical form, solves it exactly, and differentiates it."""

    canon_solver = "CLARABEL"
    supports_quad_obj = True

    def __init__(self, p: int) -> None:
        self.p = p

    def setup(self, ctx: Any) -> None:
        maps = [ctx.reduced_P.reduced_mat, ctx.q, ctx.reduced_A.reduced_mat]
        maps = [None if matrix is None else scipy.sparse.csc_array(matrix) for matrix in maps]
        sizes, order = [parameter.size for parameter in ctx.parameters], ctx.user_order_to_col_order
        self.seats = []
        for size, place in zip(sizes, order, strict=True):
            start = sum(other for other, earlier in zip(sizes, order, strict=True) if earlier < place)
            blocks = {i: matrix[:, start : start + size] for i, matrix in enumerate(maps) if matrix is not None}
            ((i, block),) = ((i, block) for i, block in blocks.items() if block.nnz)
            if (np.diff(block.indptr) != 1).any():
                raise RuntimeError(f"cvxpy {cp.__version__} gives the weights' problem an unknown canonical form")
            self.seats.append(_Seats(i, block.shape[0], torch.tensor(block.indices).long(), torch.tensor(block.data)))
        self.weights, self.objective_size = ctx.var_recover[0].primal, ctx.q.shape[0]

    def solve_torch_batch(
        self, P: Any, q: Any, A: Any, dims: Any, solver_args: dict[str, Any], needs_grad: bool
    ) -> tuple[Tensor, Tensor, Saved | None]:
        predictions, y, under, over = (seats.read((P, q, A)) for seats in self.seats)
        saved = _solve(predictions.unflatten(1, (-1, y.shape[1])), y, under, over, self.p, solver_args["engine"])
        solver_args["status"].append(saved[1].converged)
        # The layer recovers only the weights, so the slacks and the duals are not filled in.
        primal = torch.nn.functional.pad(saved[1].weights, (self.weights.start, 0))
        return primal, primal.new_zeros(len(primal), 0), saved if needs_grad else None

    def derivative_torch_batch(self, dprimal: Tensor, ddual: Tensor, saved_state: Saved) -> tuple[Any, Any, Any]:
        canonical: list[Any] = [None, None, None]
        for seats, gradient in zip(self.seats, weights_adjoint(*saved_state, dprimal[:, self.weights]), strict=True):
            if canonical[seats.matrix] is None:
                canonical[seats.matrix] = dprimal.new_zeros(seats.size, len(dprimal))
            scaled = gradient.flatten(1) / seats.factor.to(dprimal.device)
            canonical[seats.matrix].index_copy_(0, seats.index.to(dprimal.device), scaled.T.contiguous())
        dP, dq, dA = (None if matrix is None else matrix.T for matrix in canonical)
        return dP, dprimal.new_zeros(len(dprimal), self.objective_size) if dq is None else dq, dA


@lru_cache(maxsize=CACHED_LAYERS)
def _layer(n: int, count: int, p: int, stock: bool) -> CvxpyLayer:
    """The paper's program, with a cost for each row's under- and over-prediction."""
    with _building, torch.inference_mode(False), torch.device("cpu"):
        predictions, y = cp.Parameter((n, count)), cp.Parameter(n)
        under, over = cp.Parameter(n, nonneg=True), cp.Parameter(n, nonneg=True)
        w, u, v = cp.Variable(count), cp.Variable(n), cp.Variable(n)
        cost = under @ u + over @ v if p == 1 else under @ cp.square(u) + over @ cp.square(v)
        constraints = [predictions @ w + u - v == y, u >= 0, v >= 0, cp.sum(w) == 1, w >= 0]
        problem = cp.Problem(cp.Minimize(cost), constraints)
        return CvxpyLayer(problem, [predictions, y, under, over], [w], solver=None if stock else _ExactBackEnd(p))


class _Direct(torch.autograd.Function):
    """The layer's back end, for problems too large to canonicalise."""

    @staticmethod
    def forward(ctx: Any, predictions: Tensor, y: Tensor, under: Tensor, over: Tensor, p: int, engine: str) -> Any:
        ctx.saved = _solve(predictions.detach().mT, y.detach(), under.detach(), over.detach(), p, engine)
        return ctx.saved[1].weights.clone(), ctx.saved[1].converged.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor, _: Tensor) -> Any:
        predictions, y, under, over = weights_adjoint(*ctx.saved, gradient)
        return predictions.mT, y, under, over, None, None


def optimal_weights(
    predictions: Tensor, y: Tensor, weight: Tensor, tau: Tensor, p: int, engine: str
) -> tuple[Tensor, Tensor]:
    """The weights `(B, M)` for predictions `(B, n, M)`, and whether each was proven optimal."""
    _, n, count = predictions.shape
    costs = tau[:, None] * weight, (1 - tau[:, None]) * weight
    if engine == "diffcp":
        return _stock_weights(predictions, y, *costs, p)
    if n * count > MAX_LAYER_ENTRIES:
        return _Direct.apply(predictions, y, *costs, p, engine)
    status: list[Tensor] = []
    (weights,) = _layer(n, count, p, False)(predictions, y, *costs, solver_args={"engine": engine, "status": status})
    return weights, status[0]


def _stock_weights(predictions: Tensor, y: Tensor, under: Tensor, over: Tensor, p: int) -> tuple[Tensor, Tensor]:
    """diffcp around Clarabel, on data brought to unit scale. It raises if a solve fails."""
    centre = predictions.detach().mean(-1)
    scale = (y.detach() - centre).abs().mean(-1, keepdim=True).clamp(min=1e-300)
    layer = _layer(*predictions.shape[1:], p, True)
    (weights,) = layer(
        (predictions - centre[..., None]) / scale[..., None],
        (y - centre) / scale,
        under,
        over,
        solver_args={"solve_method": "Clarabel"},
    )
    weights = weights.clamp(min=0)
    return weights / weights.sum(-1, keepdim=True), torch.ones_like(weights[:, 0], dtype=torch.bool)
