"""The weights as a `CvxpyLayer` over the paper's LP or QP, with this package's solvers as its back end.

The stock back end is a first-order cone solver, whose weights and gradients are too rough for this problem.
Layers cannot be copied or pickled, so they live in a cache here and never in a module.
"""

import math
import os
import threading
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse
import torch
from cvxpylayers.interfaces import SolverInterface
from cvxpylayers.torch import CvxpyLayer
from torch import Tensor

from .. import _solvers
from .._solvers.problem import Engine, WeightsProblem, WeightsSolution
from .weights import weights_adjoint

# Past either size, cvxpy takes far longer to build a layer than the solve takes, with memory that grows
# as the square of the rows; the back end is then called directly.
MAX_LAYER_ROWS = 4096
MAX_LAYER_ENTRIES = 2**17
# The stock back end needs the QP as a cone, which takes about 50 bytes for each row times each parameter.
MAX_STOCK_SIZE = 2**24
CACHED_LAYERS = 16

_building = threading.Lock()  # cvxpy keeps global state while it canonicalises
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_building.acquire, after_in_parent=_building.release, after_in_child=_building.release
    )

Saved = tuple[WeightsProblem, WeightsSolution]


def _solve(predictions: Tensor, y: Tensor, under: Tensor, over: Tensor, p: int, engine: Engine) -> Saved:
    weight = under + over
    problem = WeightsProblem(predictions, y, weight, under.sum(-1) / weight.sum(-1), p)
    return problem, _solvers.solve_weights(problem, engine)


class _Seats(NamedTuple):
    """Where a parameter's entries sit in the canonical form, and the factor that they have there."""

    matrix: int  # 0 for the objective q, 1 for the constraints A
    shape: tuple[int, ...]
    offset: int
    strides: list[int]
    factor: float

    def view(self, canonical: Sequence[Tensor]) -> Tensor:
        data = canonical[self.matrix]
        across, along = data.stride()
        strides = across, *(along * stride for stride in self.strides)
        return data.as_strided((len(data), *self.shape), strides, data.storage_offset() + along * self.offset)

    def read(self, canonical: Sequence[Tensor]) -> Tensor:
        return self.view(canonical) if self.factor == 1 else self.view(canonical) / self.factor


def _find_seats(maps: list[Any], start: int, shape: tuple[int, ...]) -> _Seats:
    """Read a parameter's evenly spaced seats off the maps from parameters to canonical entries."""
    for matrix, whole in enumerate(maps):
        block = whole[:, start : start + math.prod(shape)]
        if (np.diff(block.indptr) == 1).all() and len(np.unique(block.data)) == 1:
            index = block.indices.reshape(shape, order="F")
            gaps = [np.unique(np.diff(index, axis=axis)).tolist() or [1] for axis in range(len(shape))]
            if all(len(gap) == 1 and gap[0] > 0 for gap in gaps):
                return _Seats(
                    matrix, shape, int(index.flat[0]), [gap[0] for gap in gaps], float(block.data[0])
                )
    raise RuntimeError(f"cvxpy {cp.__version__} gives the weights' problem an unknown canonical form")


class _ExactBackEnd(SolverInterface):
    """Reads the problem out of cvxpy's canonical form, solves it exactly, and differentiates it."""

    canon_solver = "CLARABEL"
    supports_quad_obj = True  # as a cone, the QP would take cvxpy gigabytes at a thousand rows

    def __init__(self, p: int) -> None:
        self.p = p

    def setup(self, ctx: Any) -> None:
        maps = [scipy.sparse.csc_array(matrix) for matrix in (ctx.q, ctx.reduced_A.reduced_mat)]
        places = list(zip(ctx.parameters, ctx.user_order_to_col_order, strict=True))
        self.seats = [
            _find_seats(
                maps, sum(other.size for other, earlier in places if earlier < place), parameter.shape
            )
            for parameter, place in places
        ]
        self.weights, self.sizes = ctx.var_recover[0].primal, [matrix.shape[0] for matrix in maps]

    def solve_torch_batch(
        self, P: Any, q: Any, A: Any, dims: Any, solver_args: dict[str, Any], needs_grad: bool
    ) -> tuple[Tensor, Tensor, tuple[Saved, Tensor, Tensor] | None]:
        predictions, y, under, over = (seats.read((q, A)) for seats in self.seats)
        saved = _solve(predictions, y, under**self.p, over**self.p, self.p, solver_args["engine"])
        solver_args["status"].append(saved[1].converged)
        # The layer recovers only the weights, so the slacks and the duals are not filled in.
        primal = torch.nn.functional.pad(saved[1].weights, (self.weights.start, 0))
        return primal, primal.new_zeros(len(primal), 0), (saved, under, over) if needs_grad else None

    def derivative_torch_batch(
        self, dprimal: Tensor, ddual: Tensor, saved_state: tuple[Saved, Tensor, Tensor]
    ) -> tuple[None, Tensor, Tensor]:
        saved, *roots = saved_state
        gradients = list(weights_adjoint(*saved, dprimal[:, self.weights]))
        if self.p == 2:
            gradients[2:] = (2 * root * gradient for root, gradient in zip(roots, gradients[2:], strict=True))
        canonical = [dprimal.new_zeros(size, len(dprimal)).T for size in self.sizes]
        for seats, gradient in zip(self.seats, gradients, strict=True):
            seats.view(canonical).add_(gradient, alpha=1 / seats.factor)
        return None, canonical[0], canonical[1]


class _NarrowMap:
    """A sparse matrix that reads only the entries of its argument that it needs."""

    def __init__(self, matrix: Any) -> None:
        self.used = np.unique(matrix.indices)
        self.narrow, self.T = matrix[:, self.used], matrix.T.tocsr()

    def __matmul__(self, parameters: Any) -> Any:
        return self.narrow @ parameters[self.used]


@lru_cache(maxsize=CACHED_LAYERS)
def _layer(n: int, count: int, p: int, stock: bool) -> CvxpyLayer:
    """The paper's program. `under` and `over` are the `p`-th roots of each row's two costs.

    With the costs themselves in a quadratic objective, cvxpy takes a minute for a few thousand rows.
    """
    with _building, torch.inference_mode(False), torch.device("cpu"):
        predictions, y, under, over = (cp.Parameter(shape) for shape in ((count, n), n, n, n))
        w, u, v = cp.Variable(count), cp.Variable(n), cp.Variable(n)
        if p == 1:
            cost = under @ u + over @ v
        else:
            cost = cp.sum_squares(cp.multiply(under, u)) + cp.sum_squares(cp.multiply(over, v))
        constraints = [y == w @ predictions + u - v, u >= 0, v >= 0, cp.sum(w) == 1, w >= 0]
        problem = cp.Problem(cp.Minimize(cost), constraints)
        layer = CvxpyLayer(
            problem, [predictions, y, under, over], [w], solver=None if stock else _ExactBackEnd(p)
        )
    if not stock:
        # SciPy copies every parameter to apply a map. The quadratic term is a constant that the back end
        # does not read, and the linear term takes few of them.
        layer.P = layer._P_scipy = None
        layer._q_scipy = _NarrowMap(layer._q_scipy)
    return layer


class _Direct(torch.autograd.Function):
    """The layer's back end, for problems too large to canonicalise."""

    @staticmethod
    def forward(
        ctx: Any, predictions: Tensor, y: Tensor, under: Tensor, over: Tensor, p: int, engine: Engine
    ) -> Any:
        ctx.saved = _solve(predictions.detach().mT, y.detach(), under.detach(), over.detach(), p, engine)
        return ctx.saved[1].weights.clone(), ctx.saved[1].converged.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor, _: Tensor) -> Any:
        predictions, y, under, over = weights_adjoint(ctx.saved[0], ctx.saved[1], gradient)
        return predictions.mT, y, under, over, None, None


def optimal_weights(
    predictions: Tensor, y: Tensor, weight: Tensor, tau: Tensor, p: int, engine: Engine | None
) -> tuple[Tensor, Tensor]:
    """The weights `(B, M)` for predictions `(B, n, M)`, and whether each was proven optimal.

    Without an engine, the stock back end of cvxpylayers solves the problem.
    """
    _, n, count = predictions.shape
    costs = tau[:, None] * weight, (1 - tau[:, None]) * weight
    if engine is not None:
        # A square root at zero has no derivative, though the weights have one in that row's weight.
        rootless = p == 2 and weight.requires_grad and bool((weight == 0).any())
        if n > MAX_LAYER_ROWS or n * count > MAX_LAYER_ENTRIES or rootless:
            return _Direct.apply(predictions, y, *costs, p, engine)
    roots = [cost.sqrt() if p == 2 else cost for cost in costs]
    if engine is None:
        return _stock_weights(predictions, y, roots, p)
    status: list[Tensor] = []
    (weights,) = _layer(n, count, p, False)(
        predictions.mT, y, *roots, solver_args={"engine": engine, "status": status}
    )
    return weights, status[0]


def _stock_weights(predictions: Tensor, y: Tensor, roots: list[Tensor], p: int) -> tuple[Tensor, Tensor]:
    """diffcp around Clarabel, on data brought to unit scale. It raises if a solve fails."""
    _, n, count = predictions.shape
    most = MAX_LAYER_ROWS if p == 1 else math.isqrt(MAX_STOCK_SIZE // (count + 3))
    if n > most:
        raise ValueError(
            f'engine="diffcp" takes at most {most:,} rows of {count} candidates at p={p}, got {n:,}; '
            'use engine="auto"'
        )
    centre = predictions.detach().mean(-1)
    scale = (y.detach() - centre).abs().mean(-1, keepdim=True).clamp(min=1e-300)
    unit = (roots[0] + roots[1]).detach().mean(-1, keepdim=True)
    parameters = (
        (predictions.mT - centre[:, None]) / scale[..., None],
        (y - centre) / scale,
        *(root / unit for root in roots),
    )
    (weights,) = _layer(n, count, p, True)(*parameters, solver_args={"solve_method": "Clarabel"})
    weights = weights.clamp(min=0)
    return weights / weights.sum(-1, keepdim=True), torch.ones_like(weights[:, 0], dtype=torch.bool)
