"""Ridge fits with far more columns than rows, solved in as many directions as there are rows.

At the optimum the penalty's gradient is a combination of the rows (the representer theorem). So once the
columns are scaled to share one penalty, the slopes lie in the span of the rows.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.candidates import entry_order
from .problem import FitProblem, FitSolution

# Up to this many columns, their own Gram matrix is small, and keeps the digits of columns of any scale.
MOST_DIRECT_COLUMNS = 1_000
# Each candidate needs a factorisation of its own, which more of them would not repay.
MOST_CANDIDATES = 64


def is_wide(problem: FitProblem) -> bool:
    _, n, K = problem.X.shape
    has_few_candidates = problem.columns.shape[1] <= MOST_CANDIDATES
    return problem.penalty is not None and max(MOST_DIRECT_COLUMNS, 2 * n) < K and has_few_candidates


def _fit_candidate(
    problem: FitProblem, candidate: int, solve: Callable[[FitProblem], FitSolution]
) -> FitSolution:
    assert problem.penalty is not None
    items, n, K = problem.X.shape
    order = problem.columns[:, candidate]
    held = order.new_zeros(items, K + 2, dtype=torch.bool).scatter_(1, order % (K + 2), True)[:, 1:-1]
    penalty = problem.penalty[:, candidate] * held
    is_free = held & (penalty == 0)
    free = is_free.any(0).nonzero()[:, 0]
    intercept = bool(order[0, 0] == 0)
    centre = (problem.weight / problem.weight.sum(1, keepdim=True) * intercept)[:, None] @ problem.X
    scale = torch.where(penalty > 0, penalty.rsqrt(), 0)[:, None]
    span, triangle = torch.linalg.qr(((problem.X - centre) * scale * (problem.weight > 0)[..., None]).mT)

    mask = pad(is_free[:, free], (0, n), value=True)
    small = solve(
        problem._replace(
            X=torch.cat([problem.X[..., free], triangle.mT], 2),
            columns=entry_order(mask[:, None], intercept),
            precision=pad(problem.precision[free], (0, n)),
            penalty=pad(torch.zeros_like(penalty[:, free]), (0, n), value=1.0)[:, None],
        )
    )

    def on_columns(coef: Tensor) -> Tensor:
        level, own, in_span = coef[:, :, 0].split([1, len(free), n], 2)
        slopes = (in_span @ span.mT) * scale
        level = level - slopes @ centre.mT
        return torch.cat([level, slopes.index_add(2, free, own)], 2)[:, :, None]

    # Every penalised column is used. The held rows go to the first used columns, as they were before.
    basis = small.basis[:, :, 0].long()
    is_used = pad(penalty > 0, (1, 0))[:, None].repeat(1, basis.shape[1], 1)
    is_used[..., pad(free + 1, (1, 0))] |= basis[..., : 1 + len(free)] >= 0
    rows = pad(torch.where(basis < 0, n, basis).sort().values, (0, 1), value=n)
    turn = (is_used.cumsum(2) - 1).clamp(0, rows.shape[2] - 1)
    basis = torch.where(is_used, rows.gather(2, turn), -1)[:, :, None]
    return small._replace(coef=on_columns(small.coef), exact=on_columns(small.exact), basis=basis)


def fit(problem: FitProblem, solve: Callable[[FitProblem], FitSolution]) -> FitSolution:
    parts = [_fit_candidate(problem, candidate, solve) for candidate in range(problem.columns.shape[1])]
    return FitSolution(*(torch.cat(field, 2) for field in zip(*parts, strict=True)))
