"""Every candidate on every fold, in an order that gives each fit a near start.

Candidates are visited in lexicographic order of their columns. So each keeps the orthonormal columns
that it shares with the one before, and starts from the largest fitted candidate that it extends.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..problem import AUTO_BANDWIDTH, KERNEL_REACH
from .bandwidth import automatic_bandwidth
from .design import (
    ALL_ROWS,
    FOLD_SHARE,
    Design,
    append_column,
    factor_index,
    fold_keeps_column,
    standardise_rows,
    update_leverage,
)
from .expectile import Expectile, refit_expectile, solve_expectile
from .lbfgs import Lbfgs, load_residuals, minimise
from .least_squares import extend_least_squares, refit_least_squares
from .linalg import Floats, Ints, combine, copy
from .pivoting import FREE
from .quantile import Simplex, break_ties, solve_quantile
from .quantile_folds import SharedStart, refit_in_band, share_start
from .runtime.jit import entry, inlined, kernel
from .scratch import Sample, Scratch
from .smooth_loss import Loss


class Inputs(NamedTuple):
    """`FitProblem` as arrays, with the orders of rows and candidates."""

    X: Floats
    y: Floats
    weight: Floats
    tau: Floats
    columns: Ints
    visit: Ints  # (B, M)
    by_fold: Ints  # (B, n): row numbers sorted by fold
    fold_start: Ints  # (B, J + 1)
    train: Floats  # (J, n), or no rows if each fold trains on all the others
    tie_breakers: Floats
    p: int
    bandwidth: float
    precision: Floats
    limit: int
    sharing: int  # 1 if the folds start from the fit on all rows, in its design


class Outputs(NamedTuple):
    """`FitSolution` as arrays."""

    coef: Floats
    exact: Floats
    basis: NDArray[np.int32]
    bandwidth: Floats
    median_row: Ints
    converged: NDArray[np.bool_]


class Tree(NamedTuple):
    """The path from the empty model to the current candidate."""

    rank: Ints  # (K + 2,): the rank of the first so many columns of the path
    candidate: Ints  # (k + 1,): the candidate fitted at each rank, or -1
    coef: Floats  # (k + 1, k): its solution
    row: Ints  # (k + 1, k): its basis
    alone: NDArray[np.bool_]  # (J,): the folds that need a design of their own


class Workspace(NamedTuple):
    sample: Sample
    design: Design
    tree: Tree
    simplex: Simplex
    start: SharedStart
    expectile: Expectile
    lbfgs: Lbfgs
    coef: Floats  # (k,): the latest fit
    raw: Floats  # (K + 1,): the same in the user's columns
    scratch: Scratch


class Run(NamedTuple):
    """One pass over the candidates, on one set of rows."""

    item: int
    fit: int  # the index of the fit on these rows in the outputs
    first: int  # the range of folds to fit beside it
    last: int
    n: int
    tau: float
    centre: float
    scale: float
    mean_weight: float


@kernel
def _load_rows(inputs: Inputs, item: int, without: int, first: int, last: int, work: Workspace) -> Run:
    """Load the rows of positive weight, leaving out fold `without`."""
    sample, design, starts = work.sample, work.design, inputs.fold_start[item]
    n = 0
    for group in range(len(starts) - 1):
        design.fold_start[group] = n
        for position in range(starts[group], starts[group + 1]):
            i = inputs.by_fold[item, position]
            weight = inputs.weight[item, i]
            if without != ALL_ROWS:
                weight *= inputs.train[without, i] if len(inputs.train) else 1.0 * (group != without)
            design.source[n], sample.y[n], sample.weight[n] = i, inputs.y[item, i], weight
            n += weight > 0.0
    design.fold_start[len(starts) - 1] = n
    centre, scale, mean_weight = standardise_rows(
        sample, n, design, inputs.columns[item, 0, 0] == 0, work.scratch
    )
    if scale == 0.0:  # a constant response has an exact fit, unless a given bandwidth moves it
        scale = max(inputs.bandwidth, 0.0)
    design.place[:] = n
    for position in range(n):
        i = design.source[position]
        design.place[i] = position
        break_ties(sample, position, inputs.tau[item], inputs.tie_breakers[0, i], inputs.tie_breakers[1, i])
    return Run(item, without + 1, first, last, n, inputs.tau[item], centre, scale, mean_weight)


@kernel
def _move_to(inputs: Inputs, run: Run, previous: int, m: int, work: Workspace) -> int:
    """Turn the design of candidate `previous` into that of candidate `m`, and return its rank."""
    sample, design, tree, columns = work.sample, work.design, work.tree, inputs.columns[run.item]
    depth, width = 0, columns.shape[1]
    while previous >= 0 and depth < width and columns[m, depth] == columns[previous, depth] >= 0:
        depth += 1
    shared = k = tree.rank[depth]
    known = shared if previous >= 0 and (depth == width or columns[previous, depth] < 0) else 0
    for rank in range(k + 1, len(tree.candidate)):
        tree.candidate[rank] = -1
    while depth < width and columns[m, depth] >= 0:
        if k < run.n:
            k += append_column(
                inputs.X[run.item],
                columns[m, depth],
                inputs.precision,
                sample,
                run.n,
                design,
                k,
                work.scratch,
            )
        depth += 1
        tree.rank[depth] = k
    if inputs.p == 1 or not len(design.fold_factors):
        update_leverage(sample, run.n, known, k)

    for fold in range(run.first, run.last):
        low, high = design.fold_start[fold], design.fold_start[fold + 1]
        if len(design.fold_factors):
            for j in range(shared, k):
                factor = design.fold_factors[factor_index(design, fold)]
                if not tree.alone[fold]:
                    tree.alone[fold] = not fold_keeps_column(
                        sample, run.n, low, high, j, factor, work.scratch
                    )
        elif high > low and sample.weight[low] * sample.leverage[low] > (1.0 - FOLD_SHARE) * run.n:
            tree.alone[fold] = True
    return k


@inlined
def _write_coef(run: Run, k: int, design: Design, coef: Floats, raw: Floats, out: Floats) -> None:
    combine(design.recipe, k, coef, len(out), raw)
    for column in range(len(out)):
        out[column] = run.scale * raw[column]
    out[0] += run.centre


@inlined
def _record(
    inputs: Inputs,
    run: Run,
    fit: int,
    m: int,
    k: int,
    rows: Ints,
    converged: bool,
    work: Workspace,
    out: Outputs,
) -> None:
    """Write the exact fit in `work.coef`."""
    design, basis = work.design, out.basis[run.item, fit, m]
    _write_coef(run, k, design, work.coef, work.raw, out.exact[run.item, fit, m])
    for column in range(len(basis)):
        basis[column] = -1
    for j in range(k):
        basis[design.column[j]] = design.source[max(rows[j], 0)] if inputs.p == 1 else 0
    out.converged[run.item, fit, m] = converged


@kernel
def _smooth_and_record(
    inputs: Inputs, run: Run, fit: int, m: int, k: int, work: Workspace, out: Outputs
) -> None:
    sample, n, state, scratch = work.sample, run.n, work.lbfgs, work.scratch
    zero = load_residuals(sample, n, work.coef, k, state, scratch)
    bandwidth, row, converged = inputs.bandwidth / run.scale, -1, True
    if inputs.bandwidth == AUTO_BANDWIDTH:
        fold = ALL_ROWS if fit == run.fit else fit - 1
        bandwidth, row = automatic_bandwidth(
            sample, n, work.design, fold, k, run.mean_weight, state.residual, scratch
        )
    if bandwidth > 1e-3 * zero:
        loss = Loss(run.tau, inputs.p, KERNEL_REACH * bandwidth)
        converged = minimise(loss, sample, n, work.coef, k, inputs.limit, work.simplex.band, state, scratch)
    else:  # it would move the fit by less than the fit's rounding
        bandwidth, row = 0.0, -1
    _write_coef(run, k, work.design, work.coef, work.raw, out.coef[run.item, fit, m])
    out.bandwidth[run.item, fit, m] = bandwidth * run.scale
    out.median_row[run.item, fit, m] = work.design.source[row] if row >= 0 else -1
    out.converged[run.item, fit, m] &= converged


@kernel
def _repeat_candidate(run: Run, twin: int, m: int, out: Outputs) -> None:
    """Give candidate `m` the results of one with the same span, to the last bit."""
    for position in range(run.first - (run.first == 0), run.last):
        fit = position + 1 if position >= 0 else run.fit
        for column in range(out.coef.shape[3]):
            out.coef[run.item, fit, m, column] = out.coef[run.item, fit, twin, column]
            out.exact[run.item, fit, m, column] = out.exact[run.item, fit, twin, column]
            out.basis[run.item, fit, m, column] = out.basis[run.item, fit, twin, column]
        out.bandwidth[run.item, fit, m] = out.bandwidth[run.item, fit, twin]
        out.median_row[run.item, fit, m] = out.median_row[run.item, fit, twin]
        out.converged[run.item, fit, m] = out.converged[run.item, fit, twin]


@inlined
def _fit_all_rows(inputs: Inputs, run: Run, m: int, k: int, latest: int, work: Workspace) -> bool:
    """Fit from the nearest candidate on the path, and put this one on the path. `latest` was fitted last."""
    sample, tree, vertex, expectile = work.sample, work.tree, work.start.vertex, work.expectile
    parent = k
    while parent > 0 and tree.candidate[parent] < 0:
        parent -= 1
    coef = vertex.coef if inputs.p == 1 else expectile.full.coef
    for j in range(k):
        coef[j] = tree.coef[parent, j] if j < parent else 0.0
        vertex.row[j] = tree.row[parent, j] if j < parent else FREE
    converged, known = True, parent if tree.candidate[parent] == latest else 0
    if inputs.p == 1:
        converged = solve_quantile(
            sample, run.n, vertex, known, k, True, inputs.limit, work.simplex, work.coef, work.scratch
        )
    elif run.tau == 0.5:
        extend_least_squares(sample, run.n, known, k, coef, expectile.full.residual, expectile.scores)
    else:
        converged = solve_expectile(sample, run.n, k, run.tau, inputs.limit, expectile, work.scratch)
    if inputs.p == 2:
        copy(coef, k, work.coef)
    tree.candidate[k] = m
    for j in range(k):
        tree.coef[k, j], tree.row[k, j] = coef[j], vertex.row[j]
    return converged


@kernel
def _fit_folds(inputs: Inputs, run: Run, m: int, k: int, work: Workspace, out: Outputs) -> None:
    sample, design, start, expectile, scratch = (
        work.sample,
        work.design,
        work.start,
        work.expectile,
        work.scratch,
    )
    n, limit, coef = run.n, inputs.limit, work.coef
    count, radius = 0, 0.0
    if inputs.p == 1:
        fold_rows = max(1, n // (len(design.fold_start) - 1))
        count, radius = share_start(sample, n, k, run.tau, fold_rows, work.simplex, start, scratch)
    for fold in range(run.first, run.last):
        if work.tree.alone[fold] or scratch.stop[0]:
            continue
        low, high = design.fold_start[fold], design.fold_start[fold + 1]
        sample.weight[low:high] = 0.0
        converged = True
        if inputs.p == 1:
            if not refit_in_band(sample, n, k, low, high, start, count, radius, limit, coef, scratch):
                converged = solve_quantile(
                    sample, n, start.fold_vertex, 0, k, True, limit, work.simplex, coef, scratch
                )
        elif run.tau == 0.5:
            copy(expectile.full.coef, k, coef)
            refit_least_squares(sample, n, k, design, fold, expectile.scores, coef, scratch)
        else:
            converged = refit_expectile(sample, n, k, low, high, run.tau, limit, expectile, scratch)
            copy(expectile.fold.coef, k, coef)
        _record(inputs, run, fold + 1, m, k, start.fold_vertex.row, converged, work, out)
        if inputs.bandwidth != 0.0:
            _smooth_and_record(inputs, run, fold + 1, m, k, work, out)
        copy(design.weight[low:], high - low, sample.weight[low:])


@inlined
def _fit_candidates(inputs: Inputs, run: Run, work: Workspace, out: Outputs) -> None:
    tree = work.tree
    tree.candidate[0] = previous = latest = -1
    work.start.vertex.spacing[0] = 2.0 / run.n
    for m in inputs.visit[run.item]:
        if work.scratch.stop[0]:
            return
        k = _move_to(inputs, run, previous, m, work)
        previous = m
        if tree.candidate[k] >= 0:
            _repeat_candidate(run, tree.candidate[k], m, out)
            continue
        converged, latest = _fit_all_rows(inputs, run, m, k, latest, work), m
        if run.first == 0:  # of the threads that share a problem's folds, the first writes this fit
            _record(inputs, run, run.fit, m, k, work.start.vertex.row, converged, work, out)
            if inputs.bandwidth != 0.0:
                _smooth_and_record(inputs, run, run.fit, m, k, work, out)
        for fold in range(run.first, run.last):
            tree.alone[fold] |= not converged
        if run.last > run.first:
            _fit_folds(inputs, run, m, k, work, out)


@entry
def fit_items(
    inputs: Inputs,
    work: Workspace,
    out: Outputs,
    first_item: int,
    last_item: int,
    first_fold: int,
    last_fold: int,
) -> None:
    """Fit a range of folds of a range of problems; with fold 0 comes the fit on all rows."""
    alone, sharing = work.tree.alone, inputs.sharing != 0
    for item in range(first_item, last_item):
        for fold in range(first_fold, last_fold):
            alone[fold] = not sharing
        for position in range(first_fold - 1, last_fold):
            if position < first_fold and (sharing or first_fold == 0):
                without, first, last = ALL_ROWS, first_fold, last_fold if sharing else 0
            elif position >= first_fold and alone[position]:
                without, first, last = position, 0, 0
            else:
                continue
            _fit_candidates(inputs, _load_rows(inputs, item, without, first, last, work), work, out)
