"""What the fits of the candidates read, write and work in."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .design import Design
from .expectile import Expectile
from .lbfgs import Lbfgs
from .linalg import Floats, Ints
from .quantile import Simplex
from .quantile_folds import SharedStart
from .scratch import Sample, Scratch


class Inputs(NamedTuple):
    """`FitProblem` as arrays, with the orders of rows and candidates. Up to `tau`, one item may serve all."""

    X: Floats
    y: Floats
    weight: Floats
    columns: Ints
    visit: Ints  # (B, M)
    by_fold: Ints  # (B, n): row numbers sorted by fold
    fold_start: Ints  # (B, J + 1)
    tau: Floats
    train: Floats  # (J, n), or no rows if each fold trains on all the others
    tie_breakers: Floats
    p: int
    bandwidth: float
    precision: Floats
    limit: int
    sharing: int  # 1 if the folds start from the fit on all rows, in its design
    levels: int
    first_level: int


class Outputs(NamedTuple):
    """`FitSolution` as arrays."""

    coef: Floats
    exact: Floats
    basis: NDArray[np.int32]
    bandwidth: Floats
    median_row: Ints
    converged: NDArray[np.bool_]
    resolved: NDArray[np.bool_]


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
