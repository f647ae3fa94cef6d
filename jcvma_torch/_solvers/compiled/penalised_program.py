"""The active-set method on programs that are already in its own units."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .active_set import ActiveSet, solve_active_set
from .linalg import Floats, Ints, copy_exactly
from .quantile import row_scores
from .runtime.jit import entry, inlined
from .scratch import Sample, Scratch


class PenalisedPrograms(NamedTuple):
    """`PenalisedProgram` as arrays, and what is found for each."""

    q: Floats
    y: Floats
    weight: Floats
    nudged: Floats
    level: Floats
    width: Ints  # (P,): how many of the first columns are used
    hessian: Floats
    linear: Floats
    coef: Floats  # at the start, and then at the optimum
    held: NDArray[np.bool_]  # likewise
    scores: Floats
    converged: NDArray[np.bool_]
    mass: float
    limit: int


@inlined
def _load(given: PenalisedPrograms, item: int, k: int, sample: Sample, state: ActiveSet) -> int:
    """Returns the number of held rows."""
    n = given.y.shape[1]
    copy_exactly(given.y[item], n, sample.y)
    copy_exactly(given.nudged[item], n, sample.nudged)
    copy_exactly(given.weight[item], n, sample.weight)
    copy_exactly(given.level[item], n, sample.level)
    copy_exactly(given.coef[item], k, state.coef)
    copy_exactly(given.linear[item], k, state.linear)
    for j in range(k):
        copy_exactly(given.q[item, j], n, sample.q[j])
        copy_exactly(given.hessian[item, j], k, sample.penalty[j])
    state.pull[:] = 0.0
    state.spacing[0] = 2.0 / n
    listed = 0
    for i in range(n):
        if given.held[item, i] and listed < k:
            state.slots.row[listed] = i
            listed += 1
    return listed


@entry
def solve_penalised_programs(
    given: PenalisedPrograms, sample: Sample, state: ActiveSet, scratch: Scratch, first: int, last: int
) -> None:
    n = given.y.shape[1]
    for item in range(first, last):
        k = given.width[item]
        listed = _load(given, item, k, sample, state)
        coef = scratch.direction
        given.converged[item] = solve_active_set(
            sample, n, state, listed, 0, k, given.mass, given.limit, coef, scratch
        )
        copy_exactly(coef, k, given.coef[item])
        row_scores(sample.weight, sample.level, state.pull, n, given.scores[item])
        given.held[item, :] = False
        for slot in range(k):
            i = state.slots.row[slot]
            if i >= 0:
                given.held[item, i] = True
                given.scores[item, i] -= state.duals[slot]
