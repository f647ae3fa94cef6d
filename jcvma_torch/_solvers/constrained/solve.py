"""From a corner of the polytope to the best weights in it, in as many frames as precision needs."""

import torch
from torch import Tensor

from ..._core.batching import chunk_size
from .. import problem as rules
from ..polytope import FEASIBILITY, Polytope
from ..problem import NEGLIGIBLE_WEIGHT, Engine, WeightsProblem, WeightsSolution
from .expectile import solve_expectile
from .frame import best_candidate, error_scale, frame_at
from .quantile import solve_quantile

# The corner may give weight to a wild candidate. A solve that changes the errors' scale by more than this
# factor has lost digits, and is repeated from where it ended.
FAR = 2.0**8
# Each repeat gains about twelve digits; candidates seldom have more than one or two wild scales.
MAX_FRAMES = 12


def solve_constrained(problem: WeightsProblem, engine: Engine, polytope: Polytope) -> WeightsSolution:
    _, count, n = problem.predictions.shape
    size = chunk_size(8 * count * (n + count + len(polytope.rows)), problem.y.device)
    chunks = zip(*(field.split(size) for field in problem[:4]), strict=True)
    parts = [_solve(WeightsProblem._make((*chunk, problem.p)), engine, polytope) for chunk in chunks]
    weights, interpolated, converged = map(torch.cat, zip(*parts, strict=True))
    return WeightsSolution(weights, weights > 0, interpolated, torch.zeros_like(problem.y), converged)


def _solve(problem: WeightsProblem, engine: Engine, polytope: Polytope) -> tuple[Tensor, Tensor, Tensor]:
    (items, count, _), device = problem.predictions.shape, problem.y.device
    rows, limit = polytope.rows.to(device), rules.iteration_limit(count)
    weights = polytope.start.to(device).repeat(items, 1)
    interpolated = torch.zeros_like(problem.y, dtype=torch.bool)
    best = best_candidate(problem)
    scale, overstepped = error_scale(problem, best, weights), torch.zeros_like(best[:, 0], dtype=torch.bool)
    converged = scale[:, 0].isnan()  # nothing betters a perfect fit
    for _ in range(MAX_FRAMES):
        unsolved = (~converged).nonzero()[:, 0]
        if len(unsolved) == 0:
            break
        part = WeightsProblem._make((*(field[unsolved] for field in problem[:4]), problem.p))
        frame = frame_at(part, rows, best[unsolved], weights[unsolved], scale[unsolved])
        if problem.p == 1:
            coef, interpolated[unsolved], proven = solve_quantile(frame, engine, limit, overstepped[unsolved])
        else:
            coef, proven = solve_expectile(frame, limit)
        found = weights[unsolved] + frame.moves(coef)
        least = NEGLIGIBLE_WEIGHT * torch.ones_like(found).scatter_(1, frame.order[:, :-1], frame.unit)
        # A move leaves rounding in proportion to the weight that it started from.
        found = torch.where(found < torch.maximum(least, NEGLIGIBLE_WEIGHT * weights[unsolved]), 0, found)
        found = found / found.sum(1, keepdim=True)
        feasible = (found @ rows.T).amax(1) <= FEASIBILITY
        weights[unsolved] = found = torch.where(feasible[:, None], found, weights[unsolved])

        before, after = scale[unsolved], error_scale(part, best[unsolved], found)
        near = ~((FAR * after < before) | (FAR * before < after))[:, 0]
        converged[unsolved], overstepped[unsolved] = proven & near & feasible, ~feasible
        scale[unsolved] = torch.where(after.isnan(), before, after)
    return weights, interpolated, converged
