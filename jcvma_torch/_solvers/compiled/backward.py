"""The compiled first derivatives, from tensors to arrays and back. `_autograd` has them all in torch too."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..problem import FitGradients, FitProblem, FitSolution, WeightsSolution
from .adjoint import Adjoint, AdjointWork, add_adjoints
from .arrays import as_array, train_counts
from .linalg import Ints, padded_zeros
from .predictions import Accumulator, TestGradients, carry_back_items
from .runtime.threads import item_ranges, run_tasks
from .scratch import new_scratch
from .vertex_adjoint import Square, add_vertex_adjoints
from .weights_adjoint import Support, WeightsAdjoint, carry_weights_back


def _accumulator(folds: int, width: int, count: int, stop: Ints) -> list[Accumulator]:
    by_fold = padded_zeros(folds, count, width), padded_zeros(folds, width, count)
    return [Accumulator(*by_fold, padded_zeros(count), padded_zeros(width))]


def tests_adjoint(
    X: Tensor, coef: Tensor, label: Tensor, rows: Tensor | None, gradient: Tensor
) -> tuple[Tensor, Tensor]:
    """Carry a gradient in the tests' predictions back to `X` and `coef`."""
    (items, fits, count, width), total = coef.shape, label.shape[1]
    tested = np.arange(total) if rows is None else as_array(rows)
    out = np.zeros(X.shape), np.zeros(coef.shape)
    tests = TestGradients(as_array(X), as_array(coef), as_array(label), tested, as_array(gradient), *out)

    work = 8 * items * total * count * width
    run_tasks(
        carry_back_items, [tests], (_accumulator, (fits - 1, width, count)), item_ranges(items, work), work
    )
    return torch.from_numpy(out[0]), torch.from_numpy(out[1])


def _adjoint_workspace(n: int, width: int, stop: Ints) -> list[AdjointWork]:
    arrays = (*padded_zeros(2, width, n), *padded_zeros(2, width, width), *padded_zeros(4, n))
    return [AdjointWork._make((*arrays, new_scratch(n, width, stop)))]


def _square(k: int, stop: Ints) -> list[Square]:
    return [Square(padded_zeros(k, k + 1), *np.zeros((2, k), np.int64))]


def take_adjoints(
    problem: FitProblem,
    solution: FitSolution,
    centre: Tensor,
    gradient: Tensor,
    out: FitGradients,
    at_vertex: bool,
) -> Tensor:
    """Carry `gradient` back from `solution.coef` into `out`, which is zero; return the part not carried.

    `at_vertex` says that these are exact quantile fits.
    """
    items, n = problem.y.shape
    width = gradient.shape[-1]
    remainder = gradient.clone(memory_format=torch.contiguous_format)
    data = Adjoint(
        X=as_array(problem.X),
        y=as_array(problem.y),
        weight=as_array(problem.weight),
        tau=as_array(problem.tau),
        label=as_array(problem.label),
        train=train_counts(problem),
        centre=as_array(centre),
        coef=as_array(solution.coef),
        basis=as_array(solution.basis),
        bandwidth=as_array(solution.bandwidth),
        gradient=remainder.numpy(),
        p=problem.p,
        X_gradient=out.X.numpy(),
        y_gradient=out.y.numpy(),
        weight_gradient=out.weight.numpy(),
        bandwidth_gradient=out.bandwidth.numpy(),
    )

    work = n * gradient.numel() * width
    if at_vertex:
        work = gradient.numel() * width**2
        run_tasks(add_vertex_adjoints, [data], (_square, (min(n, width),)), item_ranges(items, work), work)
    else:
        run_tasks(add_adjoints, [data], (_adjoint_workspace, (n, width)), item_ranges(items, work), work)
    return remainder


def _support(n: int, size: int, stop: Ints) -> list[Support]:
    system, factor = padded_zeros(2, size, size + 1)
    candidate = np.zeros(size, np.int64)
    return [
        Support(
            candidate, padded_zeros(size, n), system, factor, padded_zeros(n), new_scratch(n + 1, size, stop)
        )
    ]


def weights_adjoint(
    data: Sequence[Tensor], solution: WeightsSolution, p: int, gradient: Tensor
) -> list[Tensor] | None:
    """Carry a gradient in the weights back to the predictions `(B, n, M)`, `y` and the rows' two costs.

    None if some problem is too ill-conditioned for that.
    """
    predictions, y, under, over = data
    items, n, count = predictions.shape
    out = [np.zeros((items, count, n)), *np.zeros((3, items, n))]
    given = WeightsAdjoint(
        predictions=predictions.mT.numpy(force=True),
        y=as_array(y),
        under=as_array(under),
        over=as_array(over),
        weights=as_array(solution.weights),
        free=as_array(solution.free),
        interpolated=as_array(solution.interpolated),
        gradient=as_array(gradient),
        p=p,
        predictions_gradient=out[0],
        y_gradient=out[1],
        under_gradient=out[2],
        over_gradient=out[3],
        is_done=np.zeros(items, np.bool_),
    )
    size = (
        1 << int(given.free.sum(1).max()).bit_length()
    )  # rounded up, so that one workspace serves many calls
    work = items * n * size * size
    run_tasks(carry_weights_back, [given], (_support, (n, size)), item_ranges(items, work), work)
    if not given.is_done.all():
        return None
    return [torch.from_numpy(out[0]).mT, *map(torch.from_numpy, out[1:])]
