"""Every item, fold and candidate as one flat batch, in chunks of candidates of about the same size."""

import torch
from torch import Tensor

from ..._core.batching import chunk_size
from ..._core.folds import training_counts
from ..._core.whitening import whiten
from .. import problem as rules
from ..problem import AUTO_BANDWIDTH, INTERPOLATED, KERNEL_REACH, FitProblem, FitSolution
from .batched import combine, median_where, typical_size
from .interior_point import approach_optimum
from .penalised import penalised_expectile, penalised_quantile
from .simplex import Program, break_ties, nearest_rows, solve_program
from .smooth import automatic_bandwidth, smooth, solve_expectile

# The iterations pass over a chunk many times, so on a CPU it is kept small enough for the cache.
CACHE_SHARE = 6


def _fit_chunk(problem: FitProblem, design: Tensor, flat: Tensor, k: int, intercept: bool) -> FitSolution:
    """The listed fits, each with its results as one row."""
    (_, count, width), n, fits = problem.columns.shape, problem.y.shape[1], 1 + problem.folds
    item, fit, candidate = flat // (fits * count), flat // count % fits, flat % count
    columns = problem.columns[item, candidate, :k] % (width + 1)  # -1 is the design's spare column of zeros
    observed = problem.weight[item] * training_counts(problem.label, problem.train, item, fit)
    present, share = observed > 0, observed / observed.sum(1, keepdim=True)
    y, tau, weight, limit = problem.y[item], problem.tau[item, None], n * share, rules.iteration_limit(k)
    centre = median_where(y, present) if intercept else torch.zeros_like(tau)
    # A constant response has scale 0 and an exact fit, unless a given bandwidth moves it.
    scale = typical_size(y - centre, 0.0, present).nan_to_num(max(problem.bandwidth, 0.0))
    y = torch.where(present & (scale > 0), (y - centre) / scale, 0)
    ridge = None
    if problem.penalty is not None:  # in the units of the mean loss of the scaled responses, divided by p
        ridge = torch.nn.functional.pad(problem.penalty[item, candidate], (1, 1)).gather(1, columns)
        ridge *= (torch.where(scale > 0, scale, 1) if problem.p == 1 else 0.5) / observed.sum(1, keepdim=True)
    precision = torch.nn.functional.pad(problem.precision, (1, 1))[columns]
    q, recipe, used = whiten(design[item[:, None], columns], share, intercept, precision, ridge)
    root = q[..., :0] if ridge is None else recipe * (n * ridge).sqrt()[:, None]

    if ridge is not None:
        solve = penalised_quantile if problem.p == 1 else penalised_expectile
        exact, row, converged = solve(q, root, y, weight, tau, used, limit)
    elif problem.p == 1:
        program = Program(q, y, weight, *break_ties(y, tau), used)
        start = approach_optimum(q, y, weight, tau, root, limit)
        exact, row, _, converged = solve_program(program, start, nearest_rows(program, start), limit)
    else:
        (exact, converged), row = solve_expectile(q, y, weight, tau, limit), torch.zeros_like(columns)

    coef, bandwidth, median_row = (
        exact,
        (problem.bandwidth / scale).nan_to_num(),
        torch.full_like(flat[:, None], -1),
    )
    if problem.bandwidth != 0:
        residual = y - combine(q, exact)
        zero = INTERPOLATED + 1e-14 * torch.linalg.vector_norm(exact, dim=1, keepdim=True)
        residual = torch.where(residual.abs() > zero, residual, 0)
        if problem.bandwidth == AUTO_BANDWIDTH:
            freedom = (used & (row < n)).sum(1, keepdim=True)
            bandwidth, median_row = automatic_bandwidth(q, residual, observed, freedom)
        bandwidth = torch.where(bandwidth > 1e-3 * zero, bandwidth, 0)
        coef, settled = smooth(
            q, root, residual, weight, tau, problem.p, KERNEL_REACH * bandwidth, exact, limit
        )
        converged = converged & settled

    def in_users_units(solved: Tensor) -> Tensor:
        raw = solved.new_zeros(len(flat), width + 1).scatter_(1, columns, scale * combine(recipe, solved))
        raw[:, :1] += centre
        return raw[:, :width]

    basis = row.new_full((len(flat), width + 1), -1).scatter_(
        1, columns, torch.where(used, row.clamp(min=0), -1)
    )
    return FitSolution(
        in_users_units(coef),
        in_users_units(exact),
        basis[:, :width],
        (bandwidth * scale)[:, 0],
        median_row[:, 0],
        converged,
        torch.zeros_like(converged),
    )


def fit(problem: FitProblem) -> FitSolution:
    (items, count, _), n = problem.columns.shape, problem.y.shape[1]
    shape = (items, 1 + problem.folds, count)
    design = torch.cat(
        [torch.ones_like(problem.y)[:, None], problem.X.mT, torch.zeros_like(problem.y)[:, None]], 1
    )
    sizes, order = (
        (problem.columns >= 0).sum(-1)[:, None].expand(shape).flatten().sort(descending=True, stable=True)
    )
    first_column, *widths = torch.cat([problem.columns[0, 0, :1], sizes]).tolist()

    chunks, start = [], 0
    if problem.progress is not None:
        problem.progress.append(lambda: min(start, len(widths)))
    while start < len(widths):
        k = max(widths[start], 1)
        stop = start + chunk_size(n * (4 * k + 24) + 16 * k * k, problem.y.device, CACHE_SHARE)
        chunks.append(_fit_chunk(problem, design, order[start:stop], k, first_column == 0))
        start = stop
    place = order.argsort()
    return FitSolution(*(torch.cat(parts)[place].unflatten(0, shape) for parts in zip(*chunks, strict=True)))
