"""From tensors to arrays, tasks and workspaces, and back."""

from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import problem as rules
from ..problem import FitGradients, FitProblem, FitSolution, Program, WeightsProblem, WeightsSolution
from .adjoint import Adjoint, AdjointWork, add_adjoints
from .candidates import Inputs, Outputs, Tree, Workspace, fit_items
from .design import new_design
from .expectile import new_expectile, new_newton
from .expectile_weights import Face, expectile_weights
from .lbfgs import new_lbfgs
from .linalg import Floats, Ints, padded_zeros
from .pivoting import new_vertex
from .predictions import Accumulator, Predictor, TestGradients, Tests, carry_back_items, predict_items
from .program import Programs, solve_programs
from .quantile import new_simplex
from .quantile_folds import new_shared_start
from .runtime.threads import item_ranges, run_tasks, split, thread_count
from .runtime.threads import map_on_threads as map_on_threads
from .scratch import new_sample, new_scratch
from .weights import Differences, WeightsInputs, WeightsOutputs, quantile_weights

# A task holds one factor of a Gram matrix for each of its folds: at most this many floats in all.
FACTOR_FLOATS = 2**23
# Leaving out a fold disturbs every coefficient, and adding a column only one. From this many nested
# candidates, and this many for each fold, that repays giving each fold a design of its own.
CHAIN_LENGTH = 44
CHAIN_PER_FOLD = 6


def _array(tensor: Tensor) -> Any:
    return tensor.detach().contiguous().numpy()


@lru_cache(maxsize=4)
def _tie_breakers(n: int) -> Floats:
    return _array(rules.tie_breakers(n, torch.device("cpu")))


def _distinct(tensor: Tensor) -> Any:
    """The tensor as an array, with one item only if all its items share their memory."""
    return _array(tensor[:1] if tensor.stride(0) == 0 else tensor)


def _for_each_item(array: Ints, items: int) -> Ints:
    return np.ascontiguousarray(array) if len(array) == items else array.repeat(items, 0)


def _train(problem: FitProblem) -> Floats:
    return np.zeros((0, problem.y.shape[1])) if problem.train is None else _array(problem.train)


def _is_long_chain(problem: FitProblem) -> bool:
    """Whether a fold's quantile fit is fewer pivots from its last candidate than from the fit on all rows."""
    count, width = problem.columns.shape[1:]
    return problem.p == 1 and max(CHAIN_LENGTH, CHAIN_PER_FOLD * problem.folds) <= count <= width


def _fit_inputs(problem: FitProblem, k: int) -> Inputs:
    items, n = problem.y.shape
    columns, label = _distinct(problem.columns), _distinct(problem.label)
    groups = problem.folds if problem.folds and problem.train is None else 1
    slots = (label + (groups + 1) * np.arange(len(label))[:, None] + 1).ravel()
    fold_start = np.bincount(slots, minlength=len(label) * (groups + 1)).reshape(len(label), -1).cumsum(1)
    return Inputs(
        X=_array(problem.X),
        y=_array(problem.y),
        weight=_array(problem.weight),
        tau=_array(problem.tau),
        columns=_for_each_item(columns, items),
        visit=_for_each_item(np.lexsort(columns.transpose(2, 0, 1)[::-1]), items),
        by_fold=_for_each_item(np.argsort(label.astype(np.min_scalar_type(groups)), kind="stable"), items),
        fold_start=_for_each_item(fold_start, items),
        train=_train(problem),
        tie_breakers=_tie_breakers(n),
        p=problem.p,
        bandwidth=problem.bandwidth,
        precision=_array(problem.precision),
        limit=rules.iteration_limit(k),
        sharing=int(problem.train is None and not _is_long_chain(problem)),
    )


def _fit_workspace(n: int, k: int, width: int, folds: int, factored_folds: int, stop: Ints) -> Workspace:
    sample = new_sample(n, k)
    tree = Tree(
        rank=np.zeros(width + 1, np.int64),
        candidate=np.zeros(k + 1, np.int64),
        coef=padded_zeros(k + 1, k),
        row=np.zeros((k + 1, k), np.int64),
        alone=np.zeros(folds, np.bool_),
    )
    return Workspace(
        sample=sample,
        design=new_design(n, k, width, max(folds, 1), factored_folds),
        tree=tree,
        simplex=new_simplex(sample, n, k),
        start=new_shared_start(n, k),
        expectile=new_expectile(n, k),
        lbfgs=new_lbfgs(n, k),
        coef=padded_zeros(k),
        raw=padded_zeros(width),
        scratch=new_scratch(n, k, stop),
    )


def fit(problem: FitProblem) -> FitSolution:
    (items, n), (_, count, width), folds = problem.y.shape, problem.columns.shape, problem.folds
    k = max(1, min(n, int((_distinct(problem.columns) >= 0).sum(-1).max())))
    inputs = _fit_inputs(problem, k)
    shape = (items, 1 + folds, count)
    exact = np.empty((*shape, width))
    out = Outputs(
        coef=np.empty_like(exact) if problem.bandwidth else exact,
        exact=exact,
        basis=np.empty((*shape, width), np.int32),
        bandwidth=np.zeros(shape),
        median_row=np.full(shape, -1),
        converged=np.zeros(shape, np.bool_),
    )

    if problem.progress is not None:
        converged = out.converged
        problem.progress.append(lambda: int(np.count_nonzero(converged)))

    work = items * (1 + folds) * count * n * k * max(k, 16)
    threads = thread_count(work)
    # The rank of a fold that leaves out one row follows from that row's leverage, without a factor.
    factored = inputs.sharing and np.diff(inputs.fold_start).max() > 1
    fold_ranges = split(folds, max(threads // items, 1 + factored * folds * k * k // FACTOR_FLOATS))
    factored_folds = factored * max(last - first for first, last in fold_ranges)
    tasks = [(*some, *part) for some in item_ranges(items, work) for part in fold_ranges]
    run_tasks(
        fit_items,
        lambda stop: (inputs, _fit_workspace(n, k, width, folds, factored_folds, stop), out),
        tasks,
        work,
    )
    return FitSolution(*map(torch.from_numpy, out))


def solve_weights(problem: WeightsProblem, draws: Tensor | None = None) -> WeightsSolution:
    items, count, n = problem.predictions.shape
    solves = items if draws is None else items * len(draws)
    inputs = WeightsInputs(
        predictions=problem.predictions.detach().numpy(),
        y=_array(problem.y),
        weight=_array(problem.weight),
        tau=_array(problem.tau),
        draws=np.ones((1, n)) if draws is None else _array(draws),
        tie_breakers=_tie_breakers(n),
        limit=rules.iteration_limit(count),
    )
    out = WeightsOutputs(
        weights=np.zeros((solves, count)),
        free=np.zeros((solves, count), np.bool_),
        interpolated=np.zeros((solves, n), np.bool_),
        dual=np.zeros((solves, n)),
        converged=np.zeros(solves, np.bool_),
    )

    def arguments(stop: Ints) -> tuple[Any, ...]:
        rows = n + count * (problem.p == 1)  # the LP has a row for each constraint
        sample = new_sample(rows, count)
        source, candidate = np.zeros(n, np.int64), np.zeros(count, np.int64)
        size, weights, gains = padded_zeros(3, count)
        differences = Differences(sample, source, candidate, size, weights, new_scratch(rows, count, stop))
        if problem.p == 1:
            return inputs, differences, new_simplex(sample, rows, 1), new_vertex(count), out
        most = min(count, n + 2)
        return (
            inputs,
            differences,
            Face(np.zeros(most, np.int64), padded_zeros(most, n), gains, new_newton(n, most)),
            out,
        )

    work = 4 * solves * n * count * count
    run_tasks(
        quantile_weights if problem.p == 1 else expectile_weights, arguments, item_ranges(items, work), work
    )
    return WeightsSolution(*map(torch.from_numpy, out))


def solve_program(program: Program, row: Tensor, limit: int) -> tuple[Tensor, Tensor, Tensor]:
    items, k, n = program.q.shape
    found = _array(row).copy(), np.zeros((items, k)), np.zeros(items, np.bool_)
    given = Programs._make((*map(_array, program[:5]), *found, limit))

    def arguments(stop: Ints) -> tuple[Any, ...]:
        sample = new_sample(n, k)
        return given, sample, new_simplex(sample, n, 1), new_vertex(k), new_scratch(n, k, stop)

    work = 4 * items * n * k * k
    run_tasks(solve_programs, arguments, item_ranges(items, work), work)
    return torch.from_numpy(given.coef), torch.from_numpy(given.row), torch.from_numpy(given.converged)


def predict_tests(
    problem: FitProblem, coef: Tensor, label: Tensor, rows: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Each test's predictions `(B, N, M)`, and each candidate's mean loss on them, without gradients."""
    (items, _, count, width), total = coef.shape, label.shape[1]
    predictions, losses = np.empty((items, total, count)), np.empty((items, count))
    tests = Tests(
        X=_array(problem.X),
        y=_array(problem.y),
        weight=_array(problem.weight),
        tau=_array(problem.tau),
        coef=_array(coef),
        label=_array(label),
        rows=np.arange(total) if rows is None else _array(rows),
        p=problem.p,
        predictions=predictions,
        losses=losses,
    )
    work = 4 * items * total * count * width
    run_tasks(
        predict_items,
        lambda stop: (tests, Predictor(padded_zeros(problem.folds, width, count), *padded_zeros(2, count))),
        item_ranges(items, work),
        work,
    )
    return torch.from_numpy(predictions), torch.from_numpy(losses)


def tests_adjoint(
    X: Tensor, coef: Tensor, label: Tensor, rows: Tensor | None, gradient: Tensor
) -> tuple[Tensor, Tensor]:
    """Carry a gradient in the tests' predictions back to `X` and `coef`."""
    (items, fits, count, width), total = coef.shape, label.shape[1]
    tested = np.arange(total) if rows is None else _array(rows)
    out = np.zeros(X.shape), np.zeros(coef.shape)
    tests = TestGradients(_array(X), _array(coef), _array(label), tested, _array(gradient), *out)

    def arguments(stop: Ints) -> tuple[TestGradients, Accumulator]:
        by_fold = padded_zeros(fits - 1, count, width), padded_zeros(fits - 1, width, count)
        return tests, Accumulator(*by_fold, padded_zeros(count), padded_zeros(width))

    work = 8 * items * total * count * width
    run_tasks(carry_back_items, arguments, item_ranges(items, work), work)
    return torch.from_numpy(out[0]), torch.from_numpy(out[1])


def take_adjoints(
    problem: FitProblem, solution: FitSolution, centre: Tensor, gradient: Tensor, out: FitGradients
) -> Tensor:
    """Carry `gradient` back from `solution.coef` into `out`, which is zero; return the part not carried."""
    (items, n), width, remainder = (
        problem.y.shape,
        gradient.shape[-1],
        gradient.clone(memory_format=torch.contiguous_format),
    )
    data = Adjoint(
        X=_array(problem.X),
        y=_array(problem.y),
        weight=_array(problem.weight),
        tau=_array(problem.tau),
        label=_array(problem.label),
        train=_train(problem),
        centre=_array(centre),
        coef=_array(solution.coef),
        basis=_array(solution.basis),
        bandwidth=_array(solution.bandwidth),
        gradient=remainder.numpy(),
        p=problem.p,
        X_gradient=out.X.numpy(),
        y_gradient=out.y.numpy(),
        weight_gradient=out.weight.numpy(),
        bandwidth_gradient=out.bandwidth.numpy(),
    )

    def arguments(stop: Ints) -> tuple[Adjoint, AdjointWork]:
        arrays = (*padded_zeros(2, width, n), *padded_zeros(2, width, width), *padded_zeros(4, n))
        return data, AdjointWork._make((*arrays, new_scratch(n, width, stop)))

    work = n * gradient.numel() * width
    run_tasks(add_adjoints, arguments, item_ranges(items, work), work)
    return remainder
