"""The weights as a `CvxpyLayer` over the paper's LP or QP, with this package's solvers as its back end.

The stock back end is a first-order cone solver, whose weights and gradients are too rough for this problem.
Layers cannot be copied or pickled, so they live in a cache here and never in a module.
"""

import inspect
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse
import torch
from cvxpylayers.interfaces import SolverInterface, custom_if
from cvxpylayers.torch import CvxpyLayer, cvxpylayer
from torch import Tensor

from .. import _solvers
from .._solvers.polytope import Polytope
from .._solvers.problem import Engine, WeightsProblem, WeightsSolution
from .constraints import canonicalising
from .saving import save_records, saved_records
from .weights import Rules, weights_adjoint

# Past either size, cvxpy takes far longer to build a layer than the solve takes, with memory that grows
# as the square of the rows; the back end is then called directly.
MAX_LAYER_ROWS = 4096
MAX_LAYER_ENTRIES = 2**17
# The stock back end needs the QP as a cone, which takes about 50 bytes for each row times each parameter.
MAX_STOCK_SIZE = 2**24
CACHED_LAYERS = 16
_UNKNOWN_FORM = f"cvxpy {cp.__version__} gives the weights' problem an unknown canonical form"

# torch reads these signatures at every call, which takes longer than a small solve unless they are stored.
for _step in (cvxpylayer._ScipySparseMatmul, custom_if._CvxpyLayer):
    vars(_step.forward)["__signature__"] = inspect.signature(_step.forward)


def _problem(predictions: Tensor, y: Tensor, under: Tensor, over: Tensor, p: int) -> WeightsProblem:
    weight = under + over
    return WeightsProblem(predictions, y, weight, under.sum(-1) / weight.sum(-1), p)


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
        return data.as_strided(
            (data.shape[0], *self.shape), strides, data.storage_offset() + along * self.offset
        )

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
    raise RuntimeError(_UNKNOWN_FORM)


class _ExactBackEnd(SolverInterface):
    """Reads the problem out of cvxpy's canonical form, solves it exactly, and differentiates it."""

    canon_solver = "CLARABEL"
    supports_quad_obj = True  # as a cone, the QP would take cvxpy gigabytes at a thousand rows

    def __init__(self, p: int, polytope: Polytope | None) -> None:
        self.p, self.polytope = p, polytope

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
    ) -> tuple[Tensor, Tensor, dict[str, Any]]:
        parameters = [seats.read((q, A)) for seats in self.seats]
        solution = _solvers.solve_weights(self._problem(parameters), solver_args["engine"], self.polytope)
        solver_args["state"] += [*parameters, *solution]
        # The layer recovers only the weights, so the slacks and the duals are not filled in.
        primal = torch.nn.functional.pad(solution.weights, (self.weights.start, 0))
        return primal, primal.new_empty(primal.shape[0], 0), solver_args

    def _problem(self, parameters: Sequence[Tensor]) -> WeightsProblem:
        predictions, y, under, over = parameters
        costs = (under, over) if self.p == 1 else (under.square(), over.square())
        return _problem(predictions, y, *costs, self.p)

    def derivative_torch_batch(
        self, dprimal: Tensor, ddual: Tensor, saved: dict[str, Any]
    ) -> tuple[None, Tensor, Tensor]:
        predictions, y, *roots = saved["state"][:4]
        bags = _as_one_bag(saved["state"][4:])
        rules = Rules(None, self.p, self.polytope, saved["engine"])
        saved["state"].clear()
        data = predictions.mT, y, *(roots if self.p == 1 else map(torch.square, roots))
        gradients = weights_adjoint(data, saved["wanted"], bags, rules, dprimal[:, self.weights])
        canonical = [dprimal.new_zeros(size, len(dprimal)).T for size in self.sizes]
        for place, (seats, gradient) in enumerate(zip(self.seats, gradients, strict=True)):
            if gradient is None:
                continue
            if place == 0:
                gradient = gradient.mT
            elif place >= 2 and self.p == 2:
                gradient = 2 * roots[place - 2] * gradient
            seats.view(canonical).add_(gradient, alpha=1 / seats.factor)
        return None, canonical[0], canonical[1]


class _Map:
    """A sparse matrix with at most one entry in each row, which is applied by picking entries.

    SciPy would transpose the whole batch to apply it, and transpose the matrix at every call.
    """

    def __init__(self, matrix: Any) -> None:
        filled = np.diff(matrix.indptr)
        if filled.max() > 1:
            raise RuntimeError(_UNKNOWN_FORM)
        self.source, self.factor = np.zeros(len(filled), np.intp), np.zeros(len(filled))
        self.source[filled > 0], self.factor[filled > 0] = matrix.indices, matrix.data
        self.T = matrix.T.tocsr()

    def __matmul__(self, parameters: Any) -> Any:
        picked = parameters.T.take(self.source, axis=-1, mode="clip")  # clipping is quicker than checking
        picked *= self.factor
        return picked.T


@lru_cache(maxsize=CACHED_LAYERS)
def _layer(n: int, count: int, p: int, polytope: Polytope | None, stock: bool) -> CvxpyLayer:
    """The paper's program. `under` and `over` are the `p`-th roots of each row's two costs.

    With the costs themselves in a quadratic objective, cvxpy takes a minute for a few thousand rows.
    """
    with canonicalising, torch.inference_mode(False), torch.device("cpu"):
        predictions, y, under, over = (cp.Parameter(shape) for shape in ((count, n), n, n, n))
        w, u, v = cp.Variable(count), cp.Variable(n), cp.Variable(n)
        if p == 1:
            cost = under @ u + over @ v
        else:
            cost = cp.sum_squares(cp.multiply(under, u)) + cp.sum_squares(cp.multiply(over, v))
        constraints = [y == w @ predictions + u - v, u >= 0, v >= 0, cp.sum(w) == 1, w >= 0]
        if polytope is not None:
            lift = 0 if stock else 2  # the same constraints without zeros, so that seats are evenly spaced
            constraints.append((polytope.rows.numpy() + lift) @ w <= lift)
        problem = cp.Problem(cp.Minimize(cost), constraints)
        layer = CvxpyLayer(
            problem, [predictions, y, under, over], [w], solver=None if stock else _ExactBackEnd(p, polytope)
        )
    if not stock:
        layer.P = layer._P_scipy = None  # the quadratic term is a constant that the back end does not read
        layer._q_scipy, layer._A_scipy = _Map(layer._q_scipy), _Map(layer._A_scipy)
    return layer


class _Solved(torch.autograd.Function):
    """The weights as a function of the predictions, `y` and the rows' two costs.

    If they came from a layer, their first derivative goes back through it. cvxpylayers would hold its back
    end's `state` for as long as any result lives, so that list is emptied here, and filled again in time.
    It has no second derivatives, so those, like all derivatives without a layer, go straight to the data.
    """

    @staticmethod
    def forward(
        ctx: Any, weights: Tensor, bags: WeightsSolution, rules: Rules, state: list[Tensor], *data: Tensor
    ) -> Tensor:
        save_records(ctx, bags, rules, others=[*data, *(each.detach() for each in state)])
        ctx.state = state
        state.clear()
        return weights.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        bags, rules, others = saved_records(ctx)
        ctx.state[:] = others[4:]
        if ctx.state and not torch.is_grad_enabled():
            return gradient, *[None] * 7
        gradients = weights_adjoint(others[:4], ctx.needs_input_grad[4:], bags, rules, gradient)
        return *[None] * 4, *gradients


def optimal_weights(
    predictions: Tensor,
    y: Tensor,
    weight: Tensor,
    tau: Tensor,
    p: int,
    engine: Engine | None,
    polytope: Polytope | None = None,
    draws: Tensor | None = None,
    direct: bool = False,
) -> tuple[Tensor, Tensor]:
    """The weights `(B, M)` for predictions `(B, n, M)`, and whether each was proven optimal.

    With `draws` `(D, n)` they are the mean over these factors on the row weights. Without an engine, the
    stock back end of cvxpylayers solves the problem. `direct` saves building a layer for a single use.
    """
    _, n, count = predictions.shape
    if engine is None:
        masses = [weight] if draws is None else [weight * factors for factors in draws]
        weights = torch.stack([_stock_weights(predictions, y, mass, tau, p, polytope) for mass in masses])
        return weights.mean(0), torch.ones_like(tau, dtype=torch.bool)
    # A square root at zero has no derivative, though the weights have one in that row's weight.
    rootless = p == 2 and weight.requires_grad and bool((weight == 0).any())
    entries = count * (n if polytope is None else n + len(polytope.rows))
    data = predictions, y, *_costs(weight, tau, 1)
    state: list[Tensor] = []
    if direct or n > MAX_LAYER_ROWS or entries > MAX_LAYER_ENTRIES or rootless or draws is not None:
        under, over = (each.detach() for each in data[2:])
        problem = _problem(predictions.detach().mT, y.detach(), under, over, p)
        if draws is None:
            bags = _as_one_bag(_solvers.solve_weights(problem, engine, polytope))
        else:
            bags = _solvers.solve_bags(problem, engine, polytope, draws)
        weights = bags.weights.mean(1)
    else:
        roots = data[2:] if p == 1 else _costs(weight, tau, p)
        arguments = {"engine": engine, "state": state, "wanted": [each.requires_grad for each in data]}
        (weights,) = _layer(n, count, p, polytope, False)(predictions.mT, y, *roots, solver_args=arguments)
        bags = _as_one_bag(state[4:])
    if any(each.requires_grad for each in data):
        weights = _Solved.apply(weights, bags, Rules(draws, p, polytope, engine), state, *data)
    return weights, bags.converged.all(1)


def _as_one_bag(solution: Sequence[Tensor]) -> WeightsSolution:
    return WeightsSolution(*(field.detach()[:, None] for field in solution))


def _costs(weight: Tensor, tau: Tensor, root: int) -> list[Tensor]:
    """Each row's costs of under- and over-prediction, or if `root` is 2 their square roots."""
    level = tau.unsqueeze(1)
    costs = [level * weight, (1 - level) * weight]
    return [cost.sqrt() for cost in costs] if root == 2 else costs


def _stock_weights(
    predictions: Tensor, y: Tensor, weight: Tensor, tau: Tensor, p: int, polytope: Polytope | None
) -> Tensor:
    """diffcp around Clarabel, on data brought to unit scale. It raises if a solve fails."""
    _, n, count = predictions.shape
    most = MAX_LAYER_ROWS if p == 1 else math.isqrt(MAX_STOCK_SIZE // (count + 3))
    if n > most:
        raise ValueError(
            f'engine="diffcp" takes at most {most:,} rows of {count} candidates at p={p}, got {n:,}; '
            'use engine="auto"'
        )
    centre, roots = predictions.detach().mean(-1), _costs(weight, tau, p)
    scale = (y.detach() - centre).abs().mean(-1, keepdim=True).clamp(min=1e-300)
    unit = (roots[0] + roots[1]).detach().mean(-1, keepdim=True)
    parameters = (
        (predictions.mT - centre[:, None]) / scale[..., None],
        (y - centre) / scale,
        *(root / unit for root in roots),
    )
    (weights,) = _layer(n, count, p, polytope, True)(*parameters, solver_args={"solve_method": "Clarabel"})
    weights = weights.clamp(min=0)
    return weights / weights.sum(-1, keepdim=True)
