"""Ridge fits. Each fold walks the candidates in a design of its own, and starts each from the one before.

So a fit on a path of penalties starts from its neighbour there, as a nested candidate does from its parent.
"""

from typing import NamedTuple

from .active_set import ActiveSet, solve_active_set
from .candidates import load_rows
from .design import append_column
from .expectile import solve_expectile
from .fit_state import Inputs, Outputs, Run, Workspace
from .linalg import Floats, add_scaled, combine, copy, dot, multiply, of_item
from .recording import smooth_and_record, write_coef
from .runtime.jit import entry, inlined, kernel
from .scratch import Sample, Scratch


class Ridge(NamedTuple):
    penalty: Floats  # (B, M, K); one item may serve all


@inlined
def _shared_depth(inputs: Inputs, penalty: Floats, item: int, previous: int, m: int) -> int:
    """How many of its first columns candidate `m` shares with the previous one, under the same penalty."""
    columns = of_item(inputs.columns, item)
    for depth in range(columns.shape[1] if previous >= 0 else 0):
        column = columns[m, depth]
        if column < 0 or column != columns[previous, depth]:
            return depth
        if column > 0 and penalty[m, column - 1] != penalty[previous, column - 1]:
            return depth
    return columns.shape[1] if previous >= 0 else 0


@kernel
def _extend_design(inputs: Inputs, penalty: Floats, run: Run, m: int, shared: int, work: Workspace) -> int:
    """Add the columns of candidate `m` past the `shared` ones, and return its rank."""
    columns = of_item(inputs.columns, run.item)[m]
    # The solvers minimise the mean loss of the scaled responses, divided by p; least squares, twice that.
    unit = run.scale if run.scale > 0.0 else 1.0
    if inputs.p == 2:
        unit = 1.0 if run.tau == 0.5 else 0.5
    for column in range(penalty.shape[1]):
        work.design.ridge[column + 1] = penalty[m, column] * unit / (run.n * run.mean_weight)
    X = of_item(inputs.X, run.item)
    k = work.tree.rank[shared]
    for depth in range(shared, len(columns)):
        if columns[depth] < 0:
            break
        k += append_column(
            X, columns[depth], inputs.precision, work.sample, run.n, work.design, k, work.scratch
        )
        work.tree.rank[depth + 1] = k
    return k


@inlined
def _project_fit(fitted: Floats, n: int, shared: int, k: int, coef: Floats, work: Workspace) -> None:
    """Give the columns past the `shared` ones the coefficients that bring them nearest to `fitted`."""
    weighted = work.scratch.scores
    combine(work.sample.q, shared, coef, n, work.scratch.change)
    add_scaled(fitted, -1.0, work.scratch.change, n, weighted)
    multiply(weighted, work.sample.weight, 0, n, weighted)
    for j in range(shared, k):
        coef[j] = dot(work.sample.q[j], weighted, n) / n


@inlined
def _extend_least_squares(
    sample: Sample, n: int, shared: int, k: int, coef: Floats, scratch: Scratch
) -> None:
    """The columns are orthonormal together with the penalty, so each coefficient is one inner product."""
    multiply(sample.y, sample.weight, 0, n, scratch.scores)
    for j in range(shared, k):
        coef[j] = dot(sample.q[j], scratch.scores, n) / n


@inlined
def _freedom(p: int, n: int, k: int, state: ActiveSet, work: Workspace) -> int:
    """The degrees of freedom: the rows that a quantile fit holds, or the trace of the hat matrix."""
    total = 0.0
    for j in range(k):
        total += 1.0 * (state.slots.row[j] >= 0) if p == 1 else 1.0 - work.sample.penalty[j, j] / n
    return round(total)


@kernel
def _record(
    inputs: Inputs, run: Run, m: int, k: int, freedom: int, state: ActiveSet, work: Workspace, out: Outputs
) -> None:
    design = work.design
    basis = out.basis[run.item, run.fit, m]
    write_coef(run, k, design, work.coef, work.raw, out.exact[run.item, run.fit, m])
    basis[:] = -1
    for j in range(k):
        basis[design.column[j]] = 0 if j < freedom else inputs.y.shape[1]
    held = 0
    for slot in range(k if inputs.p == 1 else 0):
        if state.slots.row[slot] >= 0:
            basis[design.column[held]] = design.source[state.slots.row[slot]]
            held += 1


@kernel
def _fit_path(
    inputs: Inputs, penalty: Floats, run: Run, state: ActiveSet, work: Workspace, out: Outputs
) -> None:
    sample = work.sample
    scratch = work.scratch
    n = run.n
    coef = state.coef if inputs.p == 1 else work.expectile.full.coef
    fitted = work.expectile.fold.residual  # room that only folds in a shared design use
    state.spacing[0] = 2.0 / n
    state.pull[:] = 0.0
    is_least_squares = inputs.p == 2 and run.tau == 0.5
    previous = -1
    k = 0
    for m in of_item(inputs.visit, run.item):
        if scratch.stop[0]:
            return
        depth = _shared_depth(inputs, penalty, run.item, previous, m)
        shared = work.tree.rank[depth]
        last_rank = k
        if shared < last_rank:
            combine(sample.q, last_rank, coef, n, fitted)
        k = _extend_design(inputs, penalty, run, m, depth, work)
        coef[shared:k] = 0.0
        if shared < last_rank:
            _project_fit(fitted, n, shared, k, coef, work)

        if inputs.p == 1:
            known = shared if shared == last_rank else 0
            converged = solve_active_set(
                sample, n, state, last_rank, known, k, float(n), inputs.limit, work.coef, scratch
            )
        elif is_least_squares:
            converged = True
            _extend_least_squares(sample, n, shared, k, coef, scratch)
            copy(coef, k, work.coef)
        else:
            converged = solve_expectile(sample, n, k, run.tau, inputs.limit, work.expectile, scratch)
            copy(coef, k, work.coef)
        freedom = _freedom(inputs.p, n, k, state, work)
        _record(inputs, run, m, k, freedom, state, work, out)
        out.converged[run.item, run.fit, m] = converged
        if inputs.bandwidth != 0.0 and is_least_squares:  # smoothing a parabola only lifts it
            write_coef(run, k, work.design, work.coef, work.raw, out.coef[run.item, run.fit, m])
        elif inputs.bandwidth != 0.0:
            smooth_and_record(inputs, run, run.fit, m, k, freedom, work, out)
        previous = m


@entry
def fit_ridges(
    inputs: Inputs, ridge: Ridge, out: Outputs, work: Workspace, state: ActiveSet, first: int, last: int
) -> None:
    """Fit a range of paths. They are counted through the items, each with all rows and then its folds."""
    fits = out.converged.shape[1]
    for number in range(first, last):
        item = number // fits
        run = load_rows(inputs, item, number % fits - 1, 0, 0, work)
        _fit_path(inputs, of_item(ridge.penalty, item), run, state, work, out)
