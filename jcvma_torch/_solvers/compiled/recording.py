"""From a fit in the solvers' units to the outputs, by way of smoothing."""

from ..problem import AUTO_BANDWIDTH, KERNEL_REACH
from .bandwidth import automatic_bandwidth
from .design import ALL_ROWS, Design
from .fit_state import Inputs, Outputs, Run, Workspace
from .lbfgs import load_residuals, minimise
from .linalg import Floats, Ints, combine
from .runtime.jit import inlined, kernel
from .smooth_loss import Loss


@inlined
def write_coef(run: Run, k: int, design: Design, coef: Floats, raw: Floats, out: Floats) -> None:
    combine(design.recipe, k, coef, len(out), raw)
    for column in range(len(out)):
        out[column] = run.scale * raw[column]
    out[0] += run.centre


@kernel
def record(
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
    write_coef(run, k, design, work.coef, work.raw, out.exact[run.item, fit, m])
    for column in range(len(basis)):
        basis[column] = -1
    for j in range(k):
        basis[design.column[j]] = design.source[max(rows[j], 0)] if inputs.p == 1 else 0
    out.converged[run.item, fit, m] = converged


@kernel
def smooth_and_record(
    inputs: Inputs, run: Run, fit: int, m: int, k: int, freedom: int, work: Workspace, out: Outputs
) -> None:
    """Smooth the exact fit in `work.coef`, which has `k` coefficients and so many degrees of `freedom`."""
    sample, n, state, scratch = work.sample, run.n, work.lbfgs, work.scratch
    zero = load_residuals(sample, n, work.coef, k, state, scratch)
    bandwidth, row, converged = inputs.bandwidth / run.scale, -1, True
    if inputs.bandwidth == AUTO_BANDWIDTH:
        fold = ALL_ROWS if fit == run.fit else fit - 1
        bandwidth, row = automatic_bandwidth(
            sample, n, work.design, fold, k, freedom, run.mean_weight, state.residual, scratch
        )
    if bandwidth > 1e-3 * zero:
        loss = Loss(run.tau, inputs.p, KERNEL_REACH * bandwidth)
        converged = minimise(loss, sample, n, work.coef, k, inputs.limit, work.simplex.band, state, scratch)
    else:  # it would move the fit by less than the fit's rounding
        bandwidth, row = 0.0, -1
    write_coef(run, k, work.design, work.coef, work.raw, out.coef[run.item, fit, m])
    out.bandwidth[run.item, fit, m] = bandwidth * run.scale
    out.median_row[run.item, fit, m] = work.design.source[row] if row >= 0 else -1
    out.converged[run.item, fit, m] &= converged


@kernel
def repeat_candidate(run: Run, twin: int, m: int, out: Outputs) -> None:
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
