"""What the two engines share: the problems they take, the answers they give, and the rules of both.

Shapes: `B` problems, `n` rows, `K` columns, `M` candidates, `J` folds. A design has `K + 1` columns,
the first being the intercept. A problem has `F = 1 + J` fits of each candidate: on all rows, then
without each fold. All floats are float64.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

# Responses move by up to this share of their scale, so that no vertex of an LP is degenerate.
# The answer is the optimal basis solved with the true responses.
NUDGE = 1e-12
# Each row's level drops by up to this, so that an LP has one optimum: the lowest of the tied ones.
TILT = 1e-9
# A slope of the loss below this share of the summed movement of the rows is rounding.
SLOPE_TOLERANCE = 3e-14
# A row that moves by less than this share of the step's length is parallel to it, and cannot be a pivot.
PIVOT_TOLERANCE = 1e-11
# After about this many pivots for each coefficient, a vertex is computed afresh, before rounding piles up.
FRESH_PIVOTS = 20
# A residual below this share of the response's scale counts as interpolated.
INTERPOLATED = 1e-10
# Smooth problems stop at a gradient of this share of the summed scores: enough for finite differences.
GRADIENT_TOLERANCE = 1e-12
# However small the scores of the smoothed check loss are, each carries this much rounding.
SCORE_ROUNDING = 1e-15
# Full Newton steps nearly always end within this many; they can cycle, so later ones search the line.
BOLD_NEWTON_STEPS = 8
# A Newton step below this share of the fit's size only moves rows that are on the fit from side to side.
STEP_TOLERANCE = 1e-14
# The constraints of the weights' LP are rows whose weight is this many times that of all the data.
PENALTY = 1e9
# A weight below this is rounding, unless its candidate is so large that it still matters.
NEGLIGIBLE_WEIGHT = 1e-12
# An error below this share of the mean response is rounding: a candidate with no others is perfect.
PERFECT_FIT = 1e-14
# Rounding the coefficients costs about 1e-6 of the loss when the residuals are this share of the summed
# sizes of the terms. The quantile loss has a kink at its optimum, and so feels it sooner.
RESOLVED = (2e-11, 1e-13)  # for p = 1 and 2
# Breaking the ties of a quantile fit costs as much when the residuals are this many nudges.
RESOLVED_NUDGES = 1e3
# So many rows nearly always show that the residuals are large enough, which saves a pass over the rest.
PROBED_ROWS = 32
# A level may start from the one before, which the first of a task cannot. So tasks should have this many.
SWEPT_LEVELS = 16


# Epanechnikov's kernel has a standard deviation of one bandwidth when it reaches this many to each side.
KERNEL_REACH = math.sqrt(5.0)
AUTO_BANDWIDTH = -1.0
# L-BFGS keeps this many steps; then it starts again from the Hessian where it stands.
HISTORY = 8
# This share of one row's curvature keeps that Hessian invertible when few rows are within the kernel's reach.
RIDGE = 1e-6


class CompileError(RuntimeError):
    """The compiled engine cannot run here. The argument is the reason."""

    def __str__(self) -> str:
        return f'the CPU solvers cannot be compiled ({self.args[0]}); engine="tensor" needs no compiler'


class FitProblem(NamedTuple):
    """Candidate regressions, on all rows and on each training fold."""

    X: Tensor  # (B, n, K)
    y: Tensor  # (B, n)
    weight: Tensor  # (B, n), in units of one observation
    tau: Tensor  # (B,)
    columns: Tensor  # (B, M, K + 1): a candidate's design columns in their order of entry, then -1
    label: Tensor  # (B, n): the fold that leaves each row out; unused if there is `train`
    train: Tensor | None  # (J, n): how often each fold trains on each row
    folds: int
    p: int
    bandwidth: float  # 0 for the exact fit, or AUTO_BANDWIDTH
    engine: "Engine"
    precision: Tensor  # (K,): the relative rounding of each column as the user gave it
    penalty: Tensor | None = None  # (B, M, K): half of this times a squared slope is added to the summed loss
    l1: Tensor | None = None  # (B, M, K): this times a slope's size is added; `lasso` makes such fits
    # The engine adds a count of the fits that it has finished.
    progress: list[Callable[[], int]] | None = None
    # Each problem stands this many times in a row, at its several levels; the first stands at this one.
    levels: int = 1
    first_level: int = 0


class FitSolution(NamedTuple):
    coef: Tensor  # (B, F, M, K + 1), smoothed if that was asked for
    exact: Tensor  # (B, F, M, K + 1), before smoothing
    # (B, F, M, K + 1): -1 for an unused column, n for a degree of freedom that a penalty takes away;
    # else, for p = 1, an interpolated row
    basis: Tensor
    bandwidth: Tensor  # (B, F, M)
    median_row: Tensor  # (B, F, M): the row whose residual set the automatic bandwidth, or -1
    converged: Tensor  # (B, F, M)
    resolved: Tensor  # (B, F, M): true if the engine has seen that float64 resolves the fit; it need not look


class WeightsProblem(NamedTuple):
    """The best point of the simplex for given predictions."""

    predictions: Tensor  # (B, M, n)
    y: Tensor  # (B, n)
    weight: Tensor  # (B, n)
    tau: Tensor  # (B,)
    p: int


class WeightsSolution(NamedTuple):
    weights: Tensor  # (B, M)
    free: Tensor  # (B, M): not held at zero by a constraint
    interpolated: Tensor  # (B, n): for p = 1, the rows of the optimal basis
    dual: Tensor  # (B, n): for p = 1, each row's multiplier, on any positive scale
    converged: Tensor  # (B,)


class Program(NamedTuple):
    """Quantile regressions in the units of the simplex method."""

    q: Tensor  # (P, k, n)
    y: Tensor
    weight: Tensor
    nudged: Tensor  # y, moved off its ties
    level: Tensor  # tau, tilted for each row
    used: Tensor  # (P, k): false for a column of zeros


class PenalisedProgram(NamedTuple):
    """The loss of the `rows`, plus `coef @ hessian @ coef / 2 - linear @ coef`. Used columns come first."""

    rows: Program
    hessian: Tensor  # (P, k, k), positive semidefinite
    linear: Tensor  # (P, k)
    mass: float  # the total weight of the rows that all this comes from, which sets the size of rounding


class PenalisedSolution(NamedTuple):
    coef: Tensor  # (P, k)
    held: Tensor  # (P, n): the rows of the optimal basis
    scores: Tensor  # (P, n): each row's part in minus the gradient; a held row's balances the rest
    converged: Tensor  # (P,)


class FitGradients(NamedTuple):
    X: Tensor
    y: Tensor
    weight: Tensor
    bandwidth: Tensor  # (B, F, M)


class FilterProblem(NamedTuple):
    """Kalman's filter for `S` series of `n` steps on some scales, each by `R` recipes with `D` coefficients.

    The first three coefficients are the level, the slope and a swing. A series starts at its first weight.
    """

    rows: Tensor  # (S or 1, n, D): what each step's value is linear in
    weight: Tensor  # (S, n)
    y: Tensor  # (scales, S, n)
    kept: Tensor  # (R, 2): the shares of the slope and of the swing that are left after a step
    variance: Tensor  # (R, D): of the coefficients at the start
    drift: Tensor  # (R, D): the variance of their change in a step
    origin: Tensor  # (P,): the last step that each forecast knows
    target: Tensor  # (P,): the step that it is for
    loadings: Tensor  # (P, R, 3): what stands for the first three entries of the target's row
    limit: Tensor  # (scales,): a row counts as if it missed by at most this many mean errors
    memory: Tensor  # (scales,): the rows that this mean remembers
    rows_before_outliers: int


class Shortcuts(Protocol):
    """An engine's own faster versions of stages that are otherwise done in torch."""

    def predict_tests(
        self, problem: FitProblem, coef: Tensor, label: Tensor, rows: Tensor | None
    ) -> tuple[Tensor, Tensor]: ...

    def tests_adjoint(
        self, X: Tensor, coef: Tensor, label: Tensor, rows: Tensor | None, gradient: Tensor
    ) -> tuple[Tensor, Tensor]: ...

    def take_adjoints(
        self,
        problem: FitProblem,
        solution: FitSolution,
        centre: Tensor,
        gradient: Tensor,
        out: FitGradients,
        at_vertex: bool,
    ) -> Tensor: ...

    def weights_adjoint(
        self, data: Sequence[Tensor], solution: WeightsSolution, p: int, gradient: Tensor
    ) -> list[Tensor] | None: ...

    def solve_weights(self, problem: WeightsProblem, draws: Tensor) -> WeightsSolution:
        """A solution for each item and then each bag, whose row weights are multiplied by `draws` (D, n)."""

    def solve_program(self, program: Program, row: Tensor, limit: int) -> tuple[Tensor, Tensor, Tensor]:
        """The optimal coefficients, their rows and if they are proven, from 0 with `row` in the slots."""

    def run_filter(self, problem: FilterProblem) -> tuple[Tensor, Tensor]:
        """The forecasts `(scales, S, P, R)`, and the last coefficients `(scales, S, D, R)`."""

    def map_on_threads(self, function: Any, jobs: Iterable[Any], threads: int) -> list[Any]: ...


class Engine(Protocol):
    """All that the layers above know of a solver. Each engine's package is one."""

    @property
    def shortcuts(self) -> Shortcuts | None: ...

    def fit(self, problem: FitProblem) -> FitSolution: ...

    def solve_weights(self, problem: WeightsProblem) -> WeightsSolution: ...

    def solve_penalised(self, program: PenalisedProgram, coef: Tensor, held: Tensor) -> PenalisedSolution:
        """The optimum, from a start near `coef` that passes through the `held` rows."""


def iteration_limit(unknowns: int) -> int:
    """The most steps that one stage of one solve may take: far more than any solve has needed."""
    return 1000 + 100 * unknowns


def tie_breakers(n: int, device: torch.device) -> Tensor:
    """Fixed pseudo-random numbers in [0, 1), shaped (2, n): each row's nudge and tilt."""
    mixed = torch.arange(1, 2 * n + 1, device=device)
    for multiplier in (1103515245, 1664525013, 2147001325):
        mixed = mixed * multiplier & (2**31 - 1)
        mixed ^= mixed >> 15
    return (mixed.to(torch.float64) / 2**31).view(n, 2).T.contiguous()
