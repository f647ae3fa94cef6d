"""The derivative of the weights. On their support they are a regression on the candidates' differences.

Where constraints hold with equality, only the combinations of those differences that keep them are used.
"""

from typing import cast

import torch
from torch import Tensor

from .._solvers import bagged, bags_at_once
from .._solvers.polytope import Polytope
from .._solvers.problem import WeightsProblem, WeightsSolution
from .linear import solve_hessian, solve_square

# A constraint, whose largest coefficient is 1, is tight if its slack is below this; and a move of length 1
# keeps it if it changes it by less.
TIGHT = 1e-10

Gradients = tuple[Tensor, Tensor, Tensor, Tensor]


def _face(rows: Tensor, weights: Tensor, support: Tensor, used: Tensor) -> tuple[Tensor, Tensor]:
    """The moves `(B, f, S - 1)` among the support's differences that keep every tight constraint.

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


def weights_adjoint(
    problem: WeightsProblem, solution: WeightsSolution, polytope: Polytope | None, gradient: Tensor
) -> Gradients:
    """Carry a gradient in the weights back to the predictions, `y`, and the rows' under and over costs."""
    predictions, y, weights = problem.predictions, problem.y, solution.weights
    n, size = y.shape[1], int(solution.free.sum(1).max())
    support = (weights + solution.free).topk(size).indices
    used = solution.free.gather(1, support)[:, 1:]
    columns = predictions.gather(1, support[..., None].expand(-1, -1, n))
    differences = (columns[:, 1:] - columns[:, :1]) * used[..., None]
    along = gradient.gather(1, support[:, 1:]) - gradient.gather(1, support[:, :1])
    if polytope is not None:
        face, used = _face(polytope.rows.to(y.device), weights, support, used)
        differences, along = face @ differences, (face @ along[..., None])[..., 0]

    if problem.p == 1:  # the average interpolates a row for each direction in which it can move
        rows = solution.interpolated.to(torch.uint8).topk(width := min(used.shape[1], n)).indices
        basis = differences[:, :width].gather(2, rows[:, None].expand(-1, width, -1))
        along, used = along[:, :width], used[:, :width]
        y_gradient = torch.zeros_like(y).scatter(1, rows, solve_square(basis, along, used))
        return -weights[..., None] * y_gradient[:, None], y_gradient, torch.zeros_like(y), torch.zeros_like(y)

    residual = y - (weights[:, None] @ predictions)[:, 0]
    under = residual > 0
    curvature = problem.weight * torch.where(under, problem.tau[:, None], 1 - problem.tau[:, None])
    move = solve_hessian(differences.mT, curvature, along, used)
    change = (move[:, None] @ differences)[:, 0]
    move = move if polytope is None else (move[:, None] @ face)[:, 0]
    shift = torch.zeros_like(weights).scatter(1, support, torch.cat([-move.sum(1, keepdim=True), move], 1))
    y_gradient, cost_gradient = curvature * change, residual * change
    prediction_gradient = torch.stack([shift, -weights], -1) @ torch.stack(
        [curvature * residual, y_gradient], 1
    )
    return prediction_gradient, y_gradient, cost_gradient * under, cost_gradient * ~under


def bags_adjoint(
    problem: WeightsProblem, bags: WeightsSolution, polytope: Polytope | None, gradient: Tensor, draws: Tensor
) -> Gradients:
    """`weights_adjoint` for the mean of the weights in `bags`, whose fields are `(B, D, ...)`."""
    totals: list[Tensor | float] = [0.0] * 4
    size = bags_at_once(problem)
    for some, *fields in zip(draws.split(size), *(field.split(size, 1) for field in bags), strict=True):
        solution = WeightsSolution(*(field.flatten(0, 1) for field in fields))
        share = (gradient / len(draws))[:, None].expand(-1, len(some), -1).flatten(0, 1)
        parts = weights_adjoint(bagged(problem, some), solution, polytope, share)
        predictions, y, under, over = (part.unflatten(0, (-1, len(some))) for part in parts)
        each = predictions, y, under * some, over * some
        totals = [total + part.sum(1) for total, part in zip(totals, each, strict=True)]
    return cast(Gradients, tuple(totals))
