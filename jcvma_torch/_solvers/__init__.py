"""Tensors in, optimum and status out: no autograd and no names. Each engine is imported on first use."""

from importlib import import_module

import torch

from .problem import GRADIENT_TOLERANCE, FitProblem, FitSolution, WeightsProblem, WeightsSolution

# The weights' LP costs the square of its number of candidates at each pivot, so past the first number
# they are brought in by column generation, the second number at a time.
WHOLE_LP_CANDIDATES = 144
ADDED_CANDIDATES = 48


@torch.no_grad()
def fit(problem: FitProblem) -> FitSolution:
    solution: FitSolution = import_module(f".{problem.engine}", __name__).fit(problem)
    return solution


@torch.no_grad()
def solve_weights(problem: WeightsProblem, engine: str) -> WeightsSolution:
    solve = import_module(f".{engine}", __name__).solve_weights
    predictions = problem.predictions
    items, count, n = predictions.shape
    if problem.p == 2 or count <= WHOLE_LP_CANDIDATES:
        whole: WeightsSolution = solve(problem)
        return whole

    residual = problem.y[:, None] - predictions
    below = (residual < 0).to(residual.dtype)
    gain = -((residual * (problem.tau[:, None, None] - below)) @ problem.weight[..., None])[..., 0]
    chosen = torch.zeros(items, 0, dtype=torch.int64, device=predictions.device)
    while True:
        added = (
            gain.scatter(1, chosen, -torch.inf).topk(min(ADDED_CANDIDATES, count - chosen.shape[1])).indices
        )
        chosen = torch.cat([chosen, added], 1).sort().values
        columns = predictions.gather(1, chosen[..., None].expand(-1, -1, n))
        part: WeightsSolution = solve(problem._replace(predictions=columns))
        # A candidate is worth adding if moving towards it lowers the loss at the rows' multipliers.
        moves = predictions - part.weights[:, None] @ columns
        dual = part.dual[..., None]
        gain = (moves @ dual - GRADIENT_TOLERANCE * (moves.abs() @ dual.abs()))[..., 0]
        if not (gain.scatter(1, chosen, 0.0) > 0).any():
            weights, free = (part_.new_zeros(items, count).scatter(1, chosen, part_) for part_ in part[:2])
            return part._replace(weights=weights, free=free)
