"""Every candidate on every fold, in an order that gives each fit a near start.

Candidates are visited in lexicographic order of their columns. So each keeps the orthonormal columns
that it shares with the one before, and starts from the largest fitted candidate that it extends.
Levels that are close share those columns too, and each starts from the one before.
"""

from .design import (
    ALL_ROWS,
    FOLD_SHARE,
    append_column,
    factor_index,
    fold_keeps_column,
    standardise_rows,
    update_leverage,
)
from .expectile import refit_expectile, solve_expectile
from .fit_state import Inputs, Outputs, Run, Workspace
from .least_squares import extend_least_squares, refit_least_squares
from .linalg import copy, of_item
from .pivoting import FREE
from .quantile import break_ties, solve_quantile, tilted
from .quantile_folds import follow_level, refit_in_band, share_start
from .recording import record, repeat_candidate, smooth_and_record
from .resolution import mark_resolved
from .runtime.jit import entry, inlined, kernel

# From farther than this, the last level is a worse start than the last candidate.
NEAR_LEVEL = 0.0501


@kernel
def load_rows(inputs: Inputs, item: int, without: int, first: int, last: int, work: Workspace) -> Run:
    """Load the rows of positive weight, leaving out fold `without`."""
    sample, design, starts = work.sample, work.design, of_item(inputs.fold_start, item)
    by_fold, y, given = of_item(inputs.by_fold, item), of_item(inputs.y, item), of_item(inputs.weight, item)
    n = 0
    for group in range(len(starts) - 1):
        design.fold_start[group] = n
        for position in range(starts[group], starts[group + 1]):
            i = by_fold[position]
            weight = given[i]
            if without != ALL_ROWS:
                weight *= inputs.train[without, i] if len(inputs.train) else 1.0 * (group != without)
            design.source[n], sample.y[n], sample.weight[n] = i, y[i], weight
            n += weight > 0.0
    design.fold_start[len(starts) - 1] = n
    centre, scale, mean_weight = standardise_rows(
        sample, n, design, of_item(inputs.columns, item)[0, 0] == 0, work.scratch
    )
    if scale == 0.0:  # a constant response has an exact fit, unless a given bandwidth moves it
        scale = max(inputs.bandwidth, 0.0)
    design.place[:] = n
    for position in range(n):
        i = design.source[position]
        design.place[i] = position
        design.tilt[position] = inputs.tie_breakers[1, i]
        break_ties(sample, position, inputs.tau[item], inputs.tie_breakers[0, i], design.tilt[position])
    return Run(item, without + 1, first, last, n, inputs.tau[item], centre, scale, mean_weight)


@kernel
def _move_to(inputs: Inputs, run: Run, previous: int, m: int, work: Workspace) -> int:
    """Turn the design of candidate `previous` into that of candidate `m`, and return its rank."""
    sample, design, tree, columns = work.sample, work.design, work.tree, of_item(inputs.columns, run.item)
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
                of_item(inputs.X, run.item),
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
def _start_from_parent(inputs: Inputs, k: int, latest: int, work: Workspace) -> int:
    """Start from the nearest candidate on the path. Returns its rank if it is `latest`, and else 0."""
    tree, vertex = work.tree, work.start.vertex
    parent = k
    while parent > 0 and tree.candidate[parent] < 0:
        parent -= 1
    coef = vertex.coef if inputs.p == 1 else work.expectile.full.coef
    for j in range(k):
        coef[j] = tree.coef[parent, j] if j < parent else 0.0
        vertex.row[j] = tree.row[parent, j] if j < parent else FREE
    return parent if tree.candidate[parent] == latest else 0


@inlined
def _put_on_path(inputs: Inputs, m: int, k: int, work: Workspace) -> None:
    tree, vertex = work.tree, work.start.vertex
    coef = vertex.coef if inputs.p == 1 else work.expectile.full.coef
    tree.candidate[k] = m
    for j in range(k):
        tree.coef[k, j], tree.row[k, j] = coef[j], vertex.row[j]


@inlined
def _fit_all_rows(inputs: Inputs, run: Run, known: int, k: int, band_rows: int, work: Workspace) -> bool:
    """Go on from the fit in the workspace, whose working state holds for its first `known` columns.

    If there are `band_rows`, it is this candidate at the last level, and its folds have left their band.
    """
    sample, expectile = work.sample, work.expectile
    if band_rows and follow_level(
        sample,
        run.n,
        k,
        work.start,
        band_rows,
        inputs.limit,
        work.simplex.everything,
        work.coef,
        work.scratch,
    ):
        return True
    if inputs.p == 1:
        return solve_quantile(
            sample,
            run.n,
            work.start.vertex,
            known,
            k,
            True,
            inputs.limit,
            work.simplex,
            work.coef,
            work.scratch,
        )
    converged, full = True, expectile.full
    if run.tau == 0.5:
        extend_least_squares(sample, run.n, known, k, full.coef, full.residual, expectile.scores)
    else:
        converged = solve_expectile(sample, run.n, k, run.tau, inputs.limit, expectile, work.scratch)
    copy(full.coef, k, work.coef)
    return converged


@kernel
def _fit_folds(inputs: Inputs, run: Run, m: int, k: int, work: Workspace, out: Outputs) -> int:
    """Returns the number of rows in the folds' band; 0 for expectiles, which have none."""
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
        record(inputs, run, fold + 1, m, k, start.fold_vertex.row, converged, work, out)
        if inputs.bandwidth != 0.0:
            smooth_and_record(inputs, run, fold + 1, m, k, k, work, out)
        copy(design.weight[low:], high - low, sample.weight[low:])
    return count


@inlined
def _at_level(inputs: Inputs, run: Run, item: int, work: Workspace) -> Run:
    """The same pass for another item with the same rows."""
    tau = inputs.tau[item]
    for i in range(run.n if inputs.p == 1 else 0):
        work.sample.level[i] = tilted(tau, work.design.tilt[i])
    return Run(item, run.fit, run.first, run.last, run.n, tau, run.centre, run.scale, run.mean_weight)


@inlined
def _fit_candidates(inputs: Inputs, first: Run, levels: int, work: Workspace, out: Outputs) -> None:
    """Fit the run's item and the `levels - 1` after it, which differ from it only in their level."""
    tree = work.tree
    tree.candidate[0] = previous = latest = -1
    work.start.vertex.spacing[0] = 2.0 / first.n
    for m in of_item(inputs.visit, first.item):
        k = _move_to(inputs, first, previous, m, work)
        previous, twin, band_rows = m, tree.candidate[k], 0
        for item in range(first.item, first.item + levels):
            if work.scratch.stop[0]:
                return
            run = _at_level(inputs, first, item, work) if levels > 1 else first
            if twin >= 0:
                repeat_candidate(run, twin, m, out)
                continue
            known = _start_from_parent(inputs, k, latest, work) if item == first.item else k * (inputs.p == 1)
            converged, latest = (
                _fit_all_rows(inputs, run, known, k, band_rows, work),
                m if levels == 1 else -1,
            )
            if item == first.item:
                _put_on_path(inputs, m, k, work)
            if run.first == 0:  # of the threads that share a problem's folds, the first writes this fit
                record(inputs, run, run.fit, m, k, work.start.vertex.row, converged, work, out)
                if inputs.bandwidth != 0.0:
                    smooth_and_record(inputs, run, run.fit, m, k, k, work, out)
            for fold in range(run.first, run.last):
                tree.alone[fold] |= not converged
            if run.last > run.first:
                band_rows = _fit_folds(inputs, run, m, k, work, out) * converged


@inlined
def _near_levels(inputs: Inputs, item: int, last_item: int) -> int:
    """How many items from this one are the same problem, each at a level near that of the one before."""
    end = min(last_item, item + inputs.levels - (inputs.first_level + item) % inputs.levels)
    for other in range(item + 1, end):
        if abs(inputs.tau[other] - inputs.tau[other - 1]) > NEAR_LEVEL:
            return other - item
    return end - item


@entry
def fit_items(
    inputs: Inputs,
    out: Outputs,
    work: Workspace,
    first_item: int,
    last_item: int,
    first_fold: int,
    last_fold: int,
) -> None:
    """Fit a range of folds of a range of problems; with fold 0 comes the fit on all rows."""
    alone, sharing, item = work.tree.alone, inputs.sharing != 0, first_item
    while item < last_item:
        levels = _near_levels(inputs, item, last_item)
        for fold in range(first_fold, last_fold):
            alone[fold] = not sharing
        for position in range(first_fold - 1, last_fold):
            if position < first_fold and (sharing or first_fold == 0):
                without, first, last = ALL_ROWS, first_fold, last_fold if sharing else 0
            elif position >= first_fold and alone[position]:
                without, first, last = position, 0, 0
            else:
                continue
            _fit_candidates(inputs, load_rows(inputs, item, without, first, last, work), levels, work, out)
        if first_fold == 0:
            X, y, weight = of_item(inputs.X, item), of_item(inputs.y, item), of_item(inputs.weight, item)
            mark_resolved(X, y, weight, inputs.p, out.exact, item, item + levels, work.raw, out.resolved)
        item += levels
