"""Every candidate in turn, each from the one before, for all items and folds at once."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._core.whitening import whiten
from ..problem import AUTO_BANDWIDTH, INTERPOLATED, KERNEL_REACH, FitProblem, FitSolution
from ..tensor.batched import combine
from ..tensor.regressions import Regressions
from ..tensor.smooth import automatic_bandwidth
from .restricted import Optimum
from .standard import Penalty, Standard, first_places
from .working_set import solve


def _origin(data: Standard) -> Optimum:
    coef = data.y.new_zeros(len(data.y), data.columns.shape[1])
    nothing = torch.zeros_like(data.y, dtype=torch.bool)
    return Optimum(coef, coef != 0, nothing, torch.zeros_like(data.y), nothing[:, 0])


def _bandwidth(data: Standard, penalty: Penalty, exact: Optimum) -> tuple[Tensor, Tensor, Tensor]:
    """`(P, 1)` each: the bandwidth, the row that set it or -1, and the fit's degrees of freedom.

    An automatic one is that of the regression on the columns which the exact fit uses.
    """
    problem = data.problem
    n = data.y.shape[1]
    freedom = (exact.held if problem.p == 1 else exact.active).sum(1, keepdim=True)
    if problem.bandwidth != AUTO_BANDWIDTH:
        return problem.bandwidth / data.y_scale, torch.full_like(freedom, -1), freedom

    listed, used = first_places(exact.active)
    columns = data.gather(torch.arange(len(used), device=used.device), listed, used)
    ridge = None if problem.penalty is None else penalty.ridge.gather(1, listed) * used / n
    q, _, kept = whiten(columns, data.weight / n, data.intercept, data.precision().gather(1, listed), ridge)
    if problem.p == 2:  # the trace of the hat matrix
        freedom = (q.square().sum(1) * data.weight).mean(1, keepdim=True).round().long()
    residual = data.y - combine(columns, exact.coef.gather(1, listed))
    zero = INTERPOLATED + 1e-14 * exact.coef.norm(dim=1, keepdim=True)
    residual.masked_fill_(residual.abs() <= zero, 0)
    fits = Regressions(
        q, q[:, :0, :0], data.y[:, None], data.weight[:, None], data.tau[:, None], kept[:, None]
    )
    observed = data.weight * data.mean_weight
    bandwidth, row = automatic_bandwidth(fits, residual[:, None], observed[:, None], freedom[:, None])
    return torch.where(bandwidth[:, 0] > 1e-3 * zero, bandwidth[:, 0], 0), row[:, 0], freedom


def _basis(exact: Optimum, freedom: Tensor, p: int) -> Tensor:
    """As in `FitSolution`: the held rows go to the first active columns."""
    n = exact.held.shape[1]
    turn = (exact.active.cumsum(1) - 1).clamp(min=0)
    rows = torch.zeros_like(turn)
    if p == 1:
        listed, _ = first_places(exact.held)
        rows = pad(listed, (0, 1)).gather(1, turn.clamp(max=listed.shape[1]))
    return torch.where(exact.active, torch.where(turn < freedom, rows, n), -1).int()


def fit(problem: FitProblem) -> FitSolution:
    data = Standard.of(problem)
    items, count, _ = problem.columns.shape
    solutions: list[FitSolution] = []
    if problem.progress is not None:
        problem.progress.append(lambda: len(solutions) * len(data.y))
    exact = _origin(data)
    for candidate in range(count):
        penalty = data.penalty(candidate)
        exact = solve(data, penalty, exact)
        bandwidth, median_row, freedom = _bandwidth(data, penalty, exact)
        smoothed = solve(data, penalty, exact, KERNEL_REACH * bandwidth) if bandwidth.any() else exact
        coef = data.in_users_units(exact.coef)
        solutions.append(
            FitSolution(
                coef=coef if smoothed is exact else data.in_users_units(smoothed.coef),
                exact=coef,
                basis=_basis(exact, freedom, problem.p),
                bandwidth=(bandwidth * data.y_scale)[:, 0],
                median_row=median_row[:, 0],
                converged=exact.converged & smoothed.converged,
                resolved=torch.zeros_like(exact.converged),
            )
        )
    fields = zip(*solutions, strict=True)
    return FitSolution(*(torch.stack(field, 1).unflatten(0, (items, -1)) for field in fields))
