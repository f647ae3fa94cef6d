"""The derivatives of the weights. On their support they are a regression on the candidates' differences.

Where constraints hold with equality, only the combinations of those differences that keep them are used.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._solvers.polytope import Polytope
from .._solvers.problem import Engine, WeightsSolution
from .implicit import Gradients, carry_back
from .linear import solve_hessian, solve_vertex
from .optimality import HeldRows, imbalance, solve_where_needed

# A constraint, whose largest coefficient is 1, is tight if its slack is below this; and a move of length 1
# keeps it if it changes it by less.
TIGHT = 1e-10


def _face(rows: Tensor, weights: Tensor, support: Tensor, used: Tensor) -> tuple[Tensor, Tensor]:
    """The moves `(P, f, S - 1)` among the support's differences that keep every tight constraint.

    Also which of the `f` each problem uses. The singular values see through redundant constraints.
    """
    tight = weights @ rows.T >= -TIGHT
    chosen, listed = tight.to(rows.dtype).topk(int(tight.sum(1).max()))
    entries = rows[listed[..., None], support[:, None]] * chosen[..., None]
    normals = (entries[..., 1:] - entries[..., :1]) * used[:, None]
    _, sizes, moves = torch.linalg.svd(
        torch.cat([normals, torch.diag_embed((~used).to(rows.dtype))], 1), full_matrices=False
    )
    keeps = sizes.flip(1) <= TIGHT
    most = int(keeps.sum(1).max())
    return (moves.flip(1) * keeps[..., None] * used[:, None])[:, :most], keeps[:, :most]


class Rules(NamedTuple):
    """How the weights of a chunk were found."""

    draws: Tensor | None  # (D, n): the bags' factors on the row weights
    p: int
    polytope: Polytope | None
    engine: Engine


class _Weights:
    """The weights of `D` bags for each of `B` items. Without bagging there is one, whose factors are 1."""

    def __init__(
        self,
        data: Sequence[Tensor],
        bags: WeightsSolution,
        draws: Tensor | None,
        p: int,
        polytope: Polytope | None,
    ) -> None:
        self.data = data
        self.weights = bags.weights
        self.factors = torch.ones_like(data[1][:1]) if draws is None else draws
        free = bags.free.flatten(0, 1)
        weights = bags.weights.flatten(0, 1)
        support = (weights + free).topk(int(free.sum(1).max())).indices
        used = free.gather(1, support)[:, 1:]
        # Each move shifts weight from the heaviest candidate to another.
        shifts = torch.diag_embed(used.to(weights.dtype))
        if polytope is not None:
            shifts, used = _face(polytope.rows.to(weights.device), weights, support, used)
        if p == 1:  # the average interpolates a row for each move
            shifts = shifts[:, : data[1].shape[1]]
            used = used[:, : data[1].shape[1]]
        self.support, self.shifts, self.used = (
            each.unflatten(0, bags.weights.shape[:2]) for each in (support, shifts, used)
        )
        self.held = None
        if p == 1:
            self.held = HeldRows(bags.interpolated.byte().topk(used.shape[1]).indices, self.used)

    def condition(self, root: Tensor, predictions: Tensor, y: Tensor, under: Tensor, over: Tensor) -> Tensor:
        def scores(residual: Tensor) -> Tensor:
            return self.factors * torch.where(residual > 0, under[:, None], over[:, None]) * residual

        return imbalance(root, predictions, y, scores if self.held is None else None, None, self.held)

    def solve_listed(self, item: Tensor, bag: Tensor, vectors: Tensor) -> Tensor:
        predictions, y, under, over = self.data
        gradient, rise = vectors.tensor_split([predictions.shape[2]], 1)
        support = self.support[item, bag]
        shifts = self.shifts[item, bag]
        used = self.used[item, bag]

        def along_moves(values: Tensor) -> Tensor:
            """`(P, f, ...)` from the values `(P, S, ...)` of the support."""
            return shifts @ (values[:, 1:] - values[:, :1])

        along = along_moves(gradient.gather(1, support)[..., None])[..., 0]
        if self.held is None:
            columns = predictions.mT[item[:, None], support]
            residual = y[item] - (self.weights[item, bag].gather(1, support)[:, None] @ columns)[:, 0]
            curvature = self.factors[bag] * torch.where(residual > 0, under[item], over[item])
            move = solve_hessian(along_moves(columns).mT, curvature, along, used)
            multiplier = rise
        else:
            at_rows = predictions[item[:, None, None], self.held.row[item, bag][:, None], support[..., None]]
            move, multiplier = solve_vertex(along_moves(at_rows).mT, along, rise, used)
        gained = (move[:, None] @ shifts)[:, 0]
        shift = torch.zeros_like(gradient).scatter_(
            1, support, torch.cat([-gained.sum(1, keepdim=True), gained], 1)
        )
        return torch.cat([shift, multiplier], 1)


def weights_adjoint(
    data: Sequence[Tensor], wanted: Sequence[bool], bags: WeightsSolution, rules: Rules, gradient: Tensor
) -> Gradients:
    """Carry a gradient `(B, M)` in the mean weights of the `bags`, with fields `(B, D, ...)`, to the data.

    That is the predictions `(B, n, M)`, `y`, and the rows' costs of under- and over-prediction.
    """
    is_plain = rules.draws is None and rules.polytope is None and not torch.is_grad_enabled()
    if is_plain and (shortcuts := rules.engine.shortcuts):
        only_bag = WeightsSolution(*(field[:, 0] for field in bags))
        if quick := shortcuts.weights_adjoint(data, only_bag, rules.p, gradient):
            return [each if is_wanted else None for each, is_wanted in zip(quick, wanted, strict=True)]
    weights = _Weights(data, bags, rules.draws, rules.p, rules.polytope)
    slots = 0 if weights.held is None else weights.used.shape[2]
    root = pad(bags.weights, (0, slots))
    share = pad(gradient[:, None] / root.shape[1], (0, slots)).expand_as(root)
    solve = partial(solve_where_needed, weights.solve_listed, 8 * data[1].shape[1] * weights.support.shape[2])
    return carry_back(weights.condition, solve, root, data, wanted, share)
