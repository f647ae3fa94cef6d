"""The simplex method on linear programs that are already in its own units and have a starting vertex."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .linalg import Floats, Ints
from .pivoting import Vertex
from .quantile import Simplex, solve_quantile
from .runtime.jit import entry
from .scratch import Sample, Scratch


class Programs(NamedTuple):
    """`Program` as arrays, and what is found for each."""

    q: Floats
    y: Floats
    weight: Floats
    nudged: Floats
    level: Floats
    row: Ints  # (B, k): the slots' rows at the start, where all coefficients are 0; then at the optimum
    coef: Floats
    converged: NDArray[np.bool_]
    limit: int


@entry
def solve_programs(
    given: Programs, sample: Sample, simplex: Simplex, vertex: Vertex, scratch: Scratch, first: int, last: int
) -> None:
    _, k, n = given.q.shape
    for item in range(first, last):
        for i in range(n):
            sample.y[i], sample.nudged[i] = given.y[item, i], given.nudged[item, i]
            sample.weight[i], sample.level[i] = given.weight[item, i], given.level[item, i]
        for j in range(k):
            vertex.coef[j], vertex.row[j] = 0.0, given.row[item, j]
            for i in range(n):
                sample.q[j, i] = given.q[item, j, i]
        vertex.spacing[0] = 2.0 / n
        given.converged[item] = solve_quantile(
            sample, n, vertex, 0, k, False, given.limit, simplex, given.coef[item], scratch
        )
        for j in range(k):
            given.row[item, j] = vertex.row[j]
