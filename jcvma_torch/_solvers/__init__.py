"""Tensors in, optimum and status out: no autograd and no names. Each engine is imported on first use."""

from collections.abc import Callable
from functools import cache
from importlib import import_module

import torch
from torch import Tensor

from .._core.batching import chunk_size, row_blocks
from .._core.loss import mean_loss
from .._core.whitening import qr_triangle
from . import wide_ridge
from .auto import Automatic, Result
from .polytope import Polytope
from .problem import GRADIENT_TOLERANCE, Engine, FitProblem, FitSolution, WeightsProblem, WeightsSolution

# The weights' LP costs the square of its number of candidates at each pivot, so past the first number
# they are brought in by column generation, the second number at a time.
WHOLE_LP_CANDIDATES = 144
ADDED_CANDIDATES = 48
# From this many rows for each candidate, and in all, least squares is first reduced to a triangle.
CONDENSED_ROWS_EACH, CONDENSED_ROWS = 100, 100_000
# Unless a candidate's residuals are below this share of the response: the engines know those for rounding.
NEARLY_PERFECT = 1e-8
# From this many columns, a ridge quantile fit is quicker by the tensor engine's matrix products.
INTERIOR_RIDGE_COLUMNS = 100


@cache
def engine_named(name: str) -> Engine:
    return Automatic() if name == "auto" else import_module(f".{name}", __name__)


@torch.no_grad()
def fit(problem: FitProblem) -> FitSolution:
    if problem.l1 is not None:
        from . import lasso

        return lasso.fit(problem)
    return wide_ridge.fit(problem, _fit_directly) if wide_ridge.is_wide(problem) else _fit_directly(problem)


def _fit_directly(problem: FitProblem) -> FitSolution:
    if problem.penalty is not None and problem.p == 1 and problem.X.shape[2] >= INTERIOR_RIDGE_COLUMNS:
        return engine_named("tensor").fit(problem)
    return problem.engine.fit(problem)


@torch.no_grad()
def solve_weights(
    problem: WeightsProblem, engine: Engine, polytope: Polytope | None = None
) -> WeightsSolution:
    if polytope is not None:
        from .constrained import solve_constrained

        return _on(engine, lambda chosen: solve_constrained(problem, chosen, polytope))
    if (small := _condensed(problem)) is not None:
        unused = torch.zeros_like(problem.y)
        return engine.solve_weights(small)._replace(interpolated=unused.bool(), dual=unused)
    return engine.solve_weights(problem) if _solved_whole(problem) else _generate_columns(problem, engine)


@torch.no_grad()
def solve_bags(
    problem: WeightsProblem, engine: Engine, polytope: Polytope | None, draws: Tensor
) -> WeightsSolution:
    """A solution, with fields `(B, D, ...)`, for each of the `draws` `(D, n)` of factors on row weights."""
    return _on(engine, lambda chosen: _solve_bags(problem, chosen, polytope, draws))


def run_on(device: torch.device, solve: Callable[[Engine], Result]) -> Result:
    """With the engine that the device gets by default."""
    return _on(engine_named("auto" if device.type == "cpu" else "tensor"), solve)


def _on(engine: Engine, solve: Callable[[Engine], Result]) -> Result:
    """A solve that takes shortcuts starts again without them if they cannot be compiled."""
    return engine.run(solve) if isinstance(engine, Automatic) else solve(engine)


def _solve_bags(
    problem: WeightsProblem, engine: Engine, polytope: Polytope | None, draws: Tensor
) -> WeightsSolution:
    if engine.shortcuts and polytope is None and _solved_whole(problem):
        parts = [engine.shortcuts.solve_weights(problem, draws)]
    else:
        parts = [
            solve_weights(bagged(problem, some), engine, polytope)
            for some in draws.split(bags_at_once(problem))
        ]
    by_item = (
        [part.unflatten(0, (len(problem.y), -1)) for part in field] for field in zip(*parts, strict=True)
    )
    return WeightsSolution(*(torch.cat(field, 1) if field[1:] else field[0] for field in by_item))


def bagged(problem: WeightsProblem, draws: Tensor) -> WeightsProblem:
    """One problem for each item and then each of the `draws` `(D, n)`."""

    def repeated(tensor: Tensor) -> Tensor:
        return tensor[:, None].expand(-1, len(draws), *tensor.shape[1:]).flatten(0, 1)

    weight = (problem.weight[:, None] * draws).flatten(0, 1)
    return WeightsProblem(
        repeated(problem.predictions), repeated(problem.y), weight, repeated(problem.tau), problem.p
    )


def bags_at_once(problem: WeightsProblem) -> int:
    """How many copies of the problem make a chunk."""
    items, count, n = problem.predictions.shape
    return chunk_size(8 * items * count * (n + count), problem.y.device)


def _condensed(problem: WeightsProblem) -> WeightsProblem | None:
    """For least squares on many rows, a problem with the same loss and as many rows as candidates.

    The average's residuals are the average of the candidates', so only their QR factor R matters.
    """
    _, count, n = problem.predictions.shape
    if problem.p == 1 or n < max(CONDENSED_ROWS, CONDENSED_ROWS_EACH * count) or (problem.tau != 0.5).any():
        return None
    predictions, y, root = problem.predictions.mT, problem.y[..., None], problem.weight.sqrt()[..., None]
    blocks = ((predictions[:, rows] - y[:, rows]) * root[:, rows] for rows in row_blocks(predictions))
    triangle = qr_triangle(torch.cat([torch.linalg.qr(block, mode="r").R for block in blocks], 1))
    if not (triangle.norm(dim=1) > NEARLY_PERFECT * (y * root).norm(dim=1)).all():
        return None
    ones = torch.ones_like(triangle[:, 0])
    return WeightsProblem(triangle.mT.contiguous(), 0 * ones, ones, problem.tau, 2)


def _solved_whole(problem: WeightsProblem) -> bool:
    return problem.p == 2 or problem.predictions.shape[1] <= WHOLE_LP_CANDIDATES


def _generate_columns(problem: WeightsProblem, engine: Engine) -> WeightsSolution:
    predictions = problem.predictions
    items, count, n = predictions.shape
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
