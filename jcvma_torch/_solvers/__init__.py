"""Tensors in, optimum and status out: no autograd and no names. Each engine is imported on first use."""

from functools import cache
from importlib import import_module

import torch

from .._core.loss import mean_loss
from .auto import Automatic
from .problem import GRADIENT_TOLERANCE, Engine, FitProblem, FitSolution, WeightsProblem, WeightsSolution

# The weights' LP costs the square of its number of candidates at each pivot, so past the first number
# they are brought in by column generation, the second number at a time.
WHOLE_LP_CANDIDATES = 144
ADDED_CANDIDATES = 48


@cache
def engine_named(name: str) -> Engine:
    return Automatic() if name == "auto" else import_module(f".{name}", __name__)


@torch.no_grad()
def fit(problem: FitProblem) -> FitSolution:
    return problem.engine.fit(problem)


@torch.no_grad()
def solve_weights(problem: WeightsProblem, engine: Engine) -> WeightsSolution:
    predictions = problem.predictions
    items, count, n = predictions.shape
    if problem.p == 2 or count <= WHOLE_LP_CANDIDATES:
        return engine.solve_weights(problem)

    gain = -mean_loss(predictions.mT, problem.y, problem.weight, problem.tau, 1)
    chosen = torch.zeros(items, 0, dtype=torch.int64, device=predictions.device)
    while True:
        added = (
            gain.scatter(1, chosen, -torch.inf).topk(min(ADDED_CANDIDATES, count - chosen.shape[1])).indices
        )
        chosen = torch.cat([chosen, added], 1).sort().values
        columns = predictions.gather(1, chosen[..., None].expand(-1, -1, n))
        part = engine.solve_weights(problem._replace(predictions=columns))
        # A candidate is worth adding if moving towards it lowers the loss at the rows' multipliers.
        moves = predictions - part.weights[:, None] @ columns
        dual = part.dual[..., None]
        gain = (moves @ dual - GRADIENT_TOLERANCE * (moves.abs() @ dual.abs()))[..., 0]
        if not (gain.scatter(1, chosen, 0.0) > 0).any():
            weights, free = (part_.new_zeros(items, count).scatter(1, chosen, part_) for part_ in part[:2])
            return part._replace(weights=weights, free=free)
