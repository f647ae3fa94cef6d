"""From tensors to arrays, tasks and workspaces, and back."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._core.batching import distinct
from ..._core.memory import remembered
from .. import problem as rules
from ..problem import (
    FitProblem,
    FitSolution,
    PenalisedProgram,
    PenalisedSolution,
    Program,
    WeightsProblem,
    WeightsSolution,
)
from .active_set import new_active_set
from .arrays import as_array, train_counts
from .backward import take_adjoints as take_adjoints
from .backward import tests_adjoint as tests_adjoint
from .backward import weights_adjoint as weights_adjoint
from .candidates import fit_items
from .design import new_design
from .expectile import new_expectile, new_newton
from .expectile_weights import Face, expectile_weights
from .fit_state import Inputs, Outputs, Tree, Workspace
from .kalman import run_filter as run_filter
from .lbfgs import new_lbfgs
from .linalg import Floats, Ints, padded_zeros
from .penalised_program import PenalisedPrograms, solve_penalised_programs
from .pivoting import new_vertex
from .predictions import Predictor, Tests, predict_items
from .program import Programs, solve_programs
from .quantile import new_simplex
from .quantile_folds import new_shared_start
from .ridge import Ridge, fit_ridges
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


@lru_cache(maxsize=4)
def _tie_breakers(n: int) -> Floats:
    return as_array(rules.tie_breakers(n, torch.device("cpu")))


def _is_long_chain(problem: FitProblem) -> bool:
    """Whether a fold's quantile fit is fewer pivots from its last candidate than from the fit on all rows."""
    count, width = problem.columns.shape[1:]
    return problem.p == 1 and max(CHAIN_LENGTH, CHAIN_PER_FOLD * problem.folds) <= count <= width


class _Orders(NamedTuple):
    """What follows from the candidates and the folds alone, and so serves one call after another."""

    columns: Ints
    visit: Ints
    by_fold: Ints
    fold_start: Ints
    widest: int  # the most columns of a candidate
    largest_fold: int


@remembered
def _orders(given_columns: Tensor, given_label: Tensor, groups: int) -> _Orders:
    columns, label = as_array(given_columns).copy(), as_array(given_label)
    slots = (label + (groups + 1) * np.arange(len(label))[:, None] + 1).ravel()
    sizes = np.bincount(slots, minlength=len(label) * (groups + 1)).reshape(len(label), -1)
    return _Orders(
        columns=columns,
        visit=np.ascontiguousarray(np.lexsort(columns.transpose(2, 0, 1)[::-1])),
        by_fold=np.argsort(label.astype(np.min_scalar_type(groups)), kind="stable"),
        fold_start=sizes.cumsum(1),
        widest=int((columns >= 0).sum(-1).max()),
        largest_fold=int(sizes.max()),
    )


def _fit_inputs(problem: FitProblem, orders: _Orders, k: int) -> Inputs:
    return Inputs(
        X=as_array(distinct(problem.X)),
        y=as_array(distinct(problem.y)),
        weight=as_array(distinct(problem.weight)),
        columns=orders.columns,
        visit=orders.visit,
        by_fold=orders.by_fold,
        fold_start=orders.fold_start,
        tau=as_array(problem.tau),
        train=train_counts(problem),
        tie_breakers=_tie_breakers(problem.y.shape[1]),
        p=problem.p,
        bandwidth=problem.bandwidth,
        precision=as_array(problem.precision),
        limit=rules.iteration_limit(k),
        sharing=int(problem.train is None and not _is_long_chain(problem)),
        levels=problem.levels,
        first_level=problem.first_level,
    )


def _fit_workspace(
    n: int, k: int, width: int, folds: int, factored_folds: int, penalised: bool, stop: Ints
) -> list[Any]:
    sample = new_sample(n, k, penalised)
    tree = Tree(
        rank=np.zeros(width + 1, np.int64),
        candidate=np.zeros(k + 1, np.int64),
        coef=padded_zeros(k + 1, k),
        row=np.zeros((k + 1, k), np.int64),
        alone=np.zeros(folds, np.bool_),
    )
    workspace = Workspace(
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
    return [workspace, new_active_set(n, k)] if penalised else [workspace]


def fit(problem: FitProblem) -> FitSolution:
    (items, n), (_, count, width), folds = problem.y.shape, problem.columns.shape, problem.folds
    groups = folds if folds and problem.train is None else 1
    orders = _orders(distinct(problem.columns), distinct(problem.label), groups)
    k = max(1, min(n, orders.widest) if problem.penalty is None else orders.widest)
    inputs = _fit_inputs(problem, orders, k)
    shape = (items, 1 + folds, count)
    exact = np.empty((*shape, width))
    out = Outputs(
        coef=np.empty_like(exact) if problem.bandwidth else exact,
        exact=exact,
        basis=np.empty((*shape, width), np.int32),
        bandwidth=np.zeros(shape),
        median_row=np.full(shape, -1),
        converged=np.zeros(shape, np.bool_),
        resolved=np.zeros(shape, np.bool_),
    )

    if problem.progress is not None:
        converged = out.converged
        problem.progress.append(lambda: int(np.count_nonzero(converged)))

    work = items * (1 + folds) * count * n * k * max(k, 16)
    if problem.penalty is not None:
        ridge = Ridge(as_array(distinct(problem.penalty)))
        workspace = _fit_workspace, (n, k, width, folds, 0, True)
        run_tasks(fit_ridges, (inputs, ridge, out), workspace, item_ranges(items * (1 + folds), work), work)
        return FitSolution(*map(torch.from_numpy, out))

    threads = thread_count(work)
    # The rank of a fold that leaves out one row follows from that row's leverage, without a factor.
    factored = inputs.sharing and orders.largest_fold > 1
    fold_ranges = split(folds, max(threads // items, 1 + factored * folds * k * k // FACTOR_FLOATS))
    factored_folds = factored * max(last - first for first, last in fold_ranges)
    tasks = [
        (*some, *part)
        for some in item_ranges(items, work, min(problem.levels, rules.SWEPT_LEVELS))
        for part in fold_ranges
    ]
    workspace = _fit_workspace, (n, k, width, folds, factored_folds, False)
    run_tasks(fit_items, (inputs, out), workspace, tasks, work)
    return FitSolution(*map(torch.from_numpy, out))


def _weights_workspace(n: int, count: int, p: int, stop: Ints) -> tuple[Any, ...]:
    rows = n + count * (p == 1)  # the LP has a row for each constraint
    sample = new_sample(rows, count)
    source, candidate = np.zeros(n, np.int64), np.zeros(count, np.int64)
    size, weights, gains = padded_zeros(3, count)
    differences = Differences(sample, source, candidate, size, weights, new_scratch(rows, count, stop))
    if p == 1:
        return differences, new_simplex(sample, rows, 1), new_vertex(count)
    most = min(count, n + 2)
    return differences, Face(np.zeros(most, np.int64), padded_zeros(most, n), gains, new_newton(n, most))


def solve_weights(problem: WeightsProblem, draws: Tensor | None = None) -> WeightsSolution:
    items, count, n = problem.predictions.shape
    solves = items if draws is None else items * len(draws)
    inputs = WeightsInputs(
        predictions=problem.predictions.numpy(force=True),
        y=as_array(problem.y),
        weight=as_array(problem.weight),
        tau=as_array(problem.tau),
        draws=np.ones((1, n)) if draws is None else as_array(draws),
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

    work, solve = 4 * solves * n * count * count, quantile_weights if problem.p == 1 else expectile_weights
    run_tasks(
        solve, (inputs, out), (_weights_workspace, (n, count, problem.p)), item_ranges(items, work), work
    )
    return WeightsSolution(*map(torch.from_numpy, out))


def _program_workspace(n: int, k: int, stop: Ints) -> tuple[Any, ...]:
    sample = new_sample(n, k)
    return sample, new_simplex(sample, n, 1), new_vertex(k), new_scratch(n, k, stop)


def solve_program(program: Program, row: Tensor, limit: int) -> tuple[Tensor, Tensor, Tensor]:
    items, k, n = program.q.shape
    found = as_array(row).copy(), np.zeros((items, k)), np.zeros(items, np.bool_)
    given = Programs._make((*map(as_array, program[:5]), *found, limit))

    work = 4 * items * n * k * k
    run_tasks(solve_programs, [given], (_program_workspace, (n, k)), item_ranges(items, work), work)
    return torch.from_numpy(given.coef), torch.from_numpy(given.row), torch.from_numpy(given.converged)


def _penalised_workspace(n: int, k: int, stop: Ints) -> tuple[Any, ...]:
    return new_sample(n, k, penalised=True), new_active_set(n, k), new_scratch(n + k, k, stop)


def solve_penalised(program: PenalisedProgram, coef: Tensor, held: Tensor) -> PenalisedSolution:
    rows = program.rows
    items, k, n = rows.q.shape
    given = PenalisedPrograms(
        q=as_array(rows.q),
        y=as_array(rows.y),
        weight=as_array(rows.weight),
        nudged=as_array(rows.nudged),
        level=as_array(rows.level),
        width=as_array(rows.used.sum(1)),
        hessian=as_array(program.hessian),
        linear=as_array(program.linear),
        coef=as_array(coef).copy(),
        held=as_array(held).copy(),
        scores=np.zeros((items, n)),
        converged=np.zeros(items, np.bool_),
        mass=float(program.mass),
        limit=rules.iteration_limit(k),
    )

    work = 4 * items * n * k * k
    room = 1 << (n - 1).bit_length(), 1 << (k - 1).bit_length()  # so that one workspace serves a whole path
    run_tasks(solve_penalised_programs, [given], (_penalised_workspace, room), item_ranges(items, work), work)
    return PenalisedSolution(*map(torch.from_numpy, (given.coef, given.held, given.scores, given.converged)))


def _predictor(folds: int, width: int, count: int, stop: Ints) -> list[Predictor]:
    return [Predictor(padded_zeros(folds, width, count), *padded_zeros(2, count))]


def predict_tests(
    problem: FitProblem, coef: Tensor, label: Tensor, rows: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Each test's predictions `(B, N, M)`, and each candidate's mean loss on them, without gradients."""
    (items, _, count, width), total = coef.shape, label.shape[1]
    predictions, losses = np.empty((items, total, count)), np.empty((items, count))
    tests = Tests(
        X=as_array(distinct(problem.X)),
        y=as_array(distinct(problem.y)),
        weight=as_array(distinct(problem.weight)),
        tau=as_array(problem.tau),
        coef=as_array(coef),
        label=as_array(distinct(label)),
        rows=np.arange(total) if rows is None else as_array(rows),
        p=problem.p,
        predictions=predictions,
        losses=losses,
    )
    work = 4 * items * total * count * width
    run_tasks(
        predict_items, [tests], (_predictor, (problem.folds, width, count)), item_ranges(items, work), work
    )
    return torch.from_numpy(predictions), torch.from_numpy(losses)
