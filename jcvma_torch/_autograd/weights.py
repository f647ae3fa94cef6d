"""The derivative of the weights. On their support they are a regression on the candidates' differences."""

import torch
from torch import Tensor

from .._solvers.problem import WeightsProblem, WeightsSolution
from .linear import solve_hessian, solve_square


def weights_adjoint(
    problem: WeightsProblem, solution: WeightsSolution, gradient: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Carry a gradient in the weights back to the predictions, `y`, and the rows' under and over costs."""
    predictions, y, weights = problem.predictions, problem.y, solution.weights
    n, size = y.shape[1], int(solution.free.sum(1).max())
    support = (weights + solution.free).topk(size).indices
    used = solution.free.gather(1, support)[:, 1:]
    columns = predictions.gather(1, support[..., None].expand(-1, -1, n))
    differences = (columns[:, 1:] - columns[:, :1]) * used[..., None]
    along = gradient.gather(1, support[:, 1:]) - gradient.gather(1, support[:, :1])

    if problem.p == 1:  # the average interpolates one row fewer than it has candidates
        rows = solution.interpolated.to(torch.uint8).topk(min(size - 1, n)).indices
        basis = differences.gather(2, rows[:, None].expand(-1, size - 1, -1))
        y_gradient = torch.zeros_like(y).scatter(1, rows, solve_square(basis, along, used))
        return -weights[..., None] * y_gradient[:, None], y_gradient, torch.zeros_like(y), torch.zeros_like(y)

    residual = y - (weights[:, None] @ predictions)[:, 0]
    under = residual > 0
    curvature = problem.weight * torch.where(under, problem.tau[:, None], 1 - problem.tau[:, None])
    move = solve_hessian(differences.mT, curvature, along, used)
    change = (move[:, None] @ differences)[:, 0]
    shift = torch.zeros_like(weights).scatter(1, support, torch.cat([-move.sum(1, keepdim=True), move], 1))
    y_gradient, cost_gradient = curvature * change, residual * change
    prediction_gradient = torch.stack([shift, -weights], -1) @ torch.stack(
        [curvature * residual, y_gradient], 1
    )
    return prediction_gradient, y_gradient, cost_gradient * under, cost_gradient * ~under
