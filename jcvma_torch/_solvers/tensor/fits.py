"""Every item, fold and candidate, grouped by the design that they share and worked through in chunks."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._core.batching import chunk_size, distinct, in_chunks
from ..._core.folds import training_counts
from ..._core.whitening import whiten
from .. import problem as rules
from ..problem import AUTO_BANDWIDTH, INTERPOLATED, KERNEL_REACH, FitProblem, FitSolution
from .band import ExactFit, solve_quantile
from .batched import median_where, typical_size
from .expectile import solve_expectile
from .regressions import Regressions
from .smooth import automatic_bandwidth, smooth

# The iterations pass over a chunk many times, so on a CPU it is kept small enough for the cache.
CACHE_SHARE = 3
# A pass over a design costs about as much for this many fits as for one, so a chunk has room for them.
LEAST_FITS = 8


class _Designs(NamedTuple):
    """Designs in the solvers' units, and the way back to the user's."""

    fits: Regressions  # as if each had one fit, of all its columns
    columns: Tensor  # (G, k): as in `FitProblem`, but padded with the number of a spare column of zeros
    recipe: Tensor  # (G, k, k): from those columns to the orthonormal ones
    observed: Tensor  # (G, 1, n): the row weights, in units of one observation
    centre: Tensor  # (G, 1, 1): of the response
    scale: Tensor  # (G, 1, 1)


def _sharing_levels(problem: FitProblem) -> int:
    """How many items in a row are one table at several levels."""
    tables = [problem.X, problem.y, problem.weight, problem.label, problem.columns, problem.penalty]
    if all(table is None or len(distinct(table)) == 1 for table in tables):
        return len(problem.y)
    whole = problem.first_level == 0 and len(problem.y) % problem.levels == 0
    return problem.levels if whole else 1


def _sharing_fits(problem: FitProblem, size: Tensor) -> Tensor:
    """`(G, S)`: the numbers of the fits that share each design. Both axes start with the most columns.

    Levels share one, and so do nested candidates: the first columns of an orthonormal design are one too.
    """
    columns, penalty, levels = distinct(problem.columns), problem.penalty, _sharing_levels(problem)
    nested = ((columns == columns.amax(1, keepdim=True)) | (columns < 0)).all()
    if penalty is not None:
        nested &= (penalty == penalty[:, :1]).all()
    number = torch.arange(size.numel(), device=size.device).view(-1, levels, *size.shape[1:])
    number = number.permute(0, 2, 3, 1).flatten(2 if nested else 3).flatten(0, -2)
    widths, order = size.flatten()[number].sort(dim=1, descending=True, stable=True)
    return number.gather(1, order)[widths[:, 0].argsort(descending=True, stable=True)]


def _prepare(problem: FitProblem, table: Tensor, widest: Tensor, k: int, intercept: bool) -> _Designs:
    """The designs of the listed fits. `table` holds each item's columns as rows."""
    (_, count, width), n, fits = problem.columns.shape, problem.y.shape[1], 1 + problem.folds
    item, fit, candidate = widest // (fits * count), widest // count % fits, widest % count
    columns = problem.columns[item, candidate, :k] % (width + 1)
    observed = problem.weight[item] * training_counts(problem.label, problem.train, item, fit)
    present, total = observed > 0, observed.sum(1, keepdim=True)
    y, tau, share = problem.y[item], problem.tau[item, None], observed / total
    centre = median_where(y, present) if intercept else torch.zeros_like(tau)
    # A constant response has scale 0 and an exact fit, unless a given bandwidth moves it.
    scale = typical_size(y - centre, 0.0, present).nan_to_num(max(problem.bandwidth, 0.0))
    y = torch.where(present & (scale > 0), (y - centre) / scale, 0)
    ridge = None
    if problem.penalty is not None:  # in the units of the mean loss of the scaled responses, divided by p
        ridge = pad(problem.penalty[item, candidate], (1, 1)).gather(1, columns)
        ridge *= (torch.where(scale > 0, scale, 1) if problem.p == 1 else 0.5) / total
    given = table.flatten(0, 1).index_select(
        0, (item[:, None] % len(table) * (width + 1) + columns).flatten()
    )
    precision = pad(problem.precision, (1, 1))[columns]
    q, recipe, kept = whiten(given.view(-1, k, n), share, intercept, precision, ridge)
    penalty = q[:, :0, :0] if ridge is None else (recipe * (n * ridge)[:, None]) @ recipe.mT
    whole = Regressions(q, penalty, y[:, None], n * share[:, None], tau[:, None], kept[:, None])
    return _Designs(whole, columns, recipe, observed[:, None], centre[:, None], scale[:, None])


def _smoothed(
    problem: FitProblem, designs: _Designs, fits: Regressions, exact: ExactFit, limit: int
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The coefficients, the bandwidth, the row that set it or -1, and whether the fit has converged."""
    bandwidth = (problem.bandwidth / designs.scale).nan_to_num().expand_as(fits.tau)
    median_row = torch.full_like(exact.row[..., :1], -1)
    if problem.bandwidth == 0:
        return exact.coef, bandwidth, median_row, exact.converged
    residual = fits.residual(exact.coef)
    zero = INTERPOLATED + 1e-14 * torch.linalg.vector_norm(exact.coef, dim=-1, keepdim=True)
    residual.masked_fill_(residual.abs() <= zero, 0)
    if problem.bandwidth == AUTO_BANDWIDTH:
        freedom = (fits.used & (exact.row < fits.y.shape[-1])).sum(-1, keepdim=True)
        bandwidth, median_row = automatic_bandwidth(fits, residual, designs.observed, freedom)
    bandwidth = torch.where(bandwidth > 1e-3 * zero, bandwidth, 0)
    coef, settled = smooth(fits, residual, problem.p, KERNEL_REACH * bandwidth, exact.coef, limit)
    return coef, bandwidth, median_row, exact.converged & settled


def _solve(problem: FitProblem, designs: _Designs, tau: Tensor, size: Tensor, k: int) -> FitSolution:
    """Results `(G, S, ...)` for fits at levels `tau` `(G, S)` of the first `size` columns, at most `k`."""
    q, penalty, y, weight, _, kept = designs.fits
    used = kept[..., :k] & (torch.arange(k, device=q.device) < size[..., None])
    fits = Regressions(q[:, :k], penalty[:, :k, :k], y, weight, tau[..., None], used)
    limit, width = rules.iteration_limit(k), problem.columns.shape[-1]
    exact = (solve_quantile if problem.p == 1 else solve_expectile)(fits, limit)
    coef, bandwidth, median_row, converged = _smoothed(problem, designs, fits, exact, limit)

    def by_column(values: Tensor, unused: int) -> Tensor:
        columns = designs.columns[:, None, :k].expand_as(values)
        return values.new_full((*tau.shape, width + 1), unused).scatter_(-1, columns, values)[..., :width]

    def in_users_units(solved: Tensor) -> Tensor:
        raw = by_column(designs.scale * (solved @ designs.recipe[:, :k, :k]), 0)
        raw[..., :1] += designs.centre
        return raw

    return FitSolution(
        in_users_units(coef),
        in_users_units(exact.coef),
        by_column(torch.where(used, exact.row, -1), -1),
        (bandwidth * designs.scale)[..., 0],
        median_row[..., 0],
        converged,
        torch.zeros_like(converged),
    )


def _floats_each(problem: FitProblem, k: int) -> int:
    """About the most floats that one fit of `k` columns holds at once, beside its design."""
    n = problem.y.shape[1]
    has_hessian = problem.p == 2 or problem.bandwidth != 0
    return 6 * n + 12 * k * k + has_hessian * (2 * n + k * min(n, 1024))


def _similar_widths(widths: list[int], most: int) -> list[slice]:
    """Runs of at most `most` of the falling `widths`. A run ends where padding would double a fit's width."""
    runs, start = [], 0
    for stop in range(1, len(widths) + 1):
        narrow = stop < len(widths) and stop - start >= LEAST_FITS and 2 * widths[stop] <= widths[start]
        if narrow or stop in (len(widths), start + most):
            runs.append(slice(start, stop))
            start = stop
    return runs


def fit(problem: FitProblem) -> FitSolution:
    (items, count, _), n, device = problem.columns.shape, problem.y.shape[1], problem.y.device
    shape = (items, 1 + problem.folds, count)
    table = pad(pad(distinct(problem.X).mT, (0, 0, 1, 0), value=1.0), (0, 0, 0, 1))
    size = (problem.columns >= 0).sum(-1)[:, None].expand(shape)
    sharing = _sharing_fits(problem, size)
    tau, size = problem.tau[sharing // (shape[1] * count)], size.flatten()[sharing]
    first_column, *widths = torch.cat([problem.columns[0, 0, :1], size[:, 0], size.amax(0)]).tolist()
    design_widths, fit_widths = widths[: len(sharing)], widths[len(sharing) :]
    solved: list[tuple[Tensor, FitSolution]] = []
    if problem.progress is not None:
        problem.progress.append(lambda: sum(numbers.numel() for numbers, _ in solved))

    def designs_at_once(first: int) -> int:
        k = max(design_widths[first], 1)
        together = min(len(fit_widths), max(LEAST_FITS, len(fit_widths) // 2))
        return chunk_size(5 * k * n + together * _floats_each(problem, k), device, CACHE_SHARE)

    def solve_designs(some: slice) -> None:
        widest = max(design_widths[some.start], 1)
        designs = _prepare(problem, table, sharing[some, 0], widest, first_column == 0)
        room = chunk_size(len(designs.columns) * _floats_each(problem, widest), device, CACHE_SHARE)

        def solve_fits(part: slice) -> None:
            k = min(max(fit_widths[part.start], 1), widest)
            solved.append(
                (sharing[some, part], _solve(problem, designs, tau[some, part], size[some, part], k))
            )

        for run in _similar_widths(fit_widths, max(room, LEAST_FITS)):
            in_chunks(solve_fits, run)

    in_chunks(solve_designs, slice(0, len(sharing)), designs_at_once)
    numbers = torch.cat([numbers.flatten() for numbers, _ in solved])
    # A chunk that ran out of memory halfway has some of its fits listed twice.
    place = (
        torch.empty_like(sharing).flatten().scatter_(0, numbers, torch.arange(len(numbers), device=device))
    )
    fields = zip(*(solution for _, solution in solved), strict=True)
    return FitSolution(
        *(torch.cat([part.flatten(0, 1) for part in parts])[place].unflatten(0, shape) for parts in fields)
    )
