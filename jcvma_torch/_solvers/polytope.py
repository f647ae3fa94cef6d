"""The part of the simplex that linear constraints leave, in one form whatever way they were written."""

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

# A coefficient that differs from its bound by less than this share of them is equal to it.
CANCELLED = 1e-14
# Weights meet a constraint, whose largest coefficient is 1, if they miss it by less than this.
FEASIBILITY = 1e-9
# Constraints that no weights meet give way by up to this much, which is float32's rounding of a bound.
ROUNDED_BOUND = 1e-7


@dataclass(frozen=True)
class Polytope:
    """The weights `w` on the simplex with `rows @ w <= 0`. Polytopes of the same constraints are equal."""

    key: tuple[int, bytes]
    rows: Tensor = field(compare=False)  # (R, M), on the CPU; each row's largest entry has size 1
    start: Tensor = field(compare=False)  # (M,): one of its corners


def make_polytope(matrix: np.ndarray, bound: np.ndarray) -> Polytope | None:
    """The polytope of `matrix @ w <= bound`, or None if that is the whole simplex.

    The weights sum to 1, so a bound can be taken off each coefficient of its row.
    """
    rows = matrix - bound[:, None]
    rows[np.abs(rows) <= CANCELLED * np.abs(bound)[:, None]] = 0
    rows = rows[(rows > 0).any(1)]
    if len(rows) == 0:
        return None
    rows = np.unique(rows / np.abs(rows).max(1, keepdims=True), axis=0)
    return _with_corner(rows)


def _with_corner(rows: np.ndarray) -> Polytope:
    """Find the weights that miss their worst constraint by least; the solvers start there."""
    from scipy.optimize import linprog

    count = rows.shape[1]
    found = linprog(
        np.r_[np.zeros(count), 1.0],
        A_ub=np.column_stack([rows, -np.ones(len(rows))]),
        b_ub=np.zeros(len(rows)),
        A_eq=np.r_[np.ones(count), 0.0][None],
        b_eq=[1.0],
        method="highs-ds",
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    if not found.success:
        raise ValueError(
            f"constraints are too ill-conditioned to find weights that meet them: {found.message}"
        )
    start = found.x[:count].clip(0) / found.x[:count].clip(0).sum()
    missed = (rows @ start).clip(0)
    if missed.max() > ROUNDED_BOUND:
        raise ValueError(
            "constraints are infeasible: no weights that are non-negative and sum to 1 meet them all, for "
            f"{count} candidate{'s' * (count > 1)}; loosen or remove some"
        )
    # Constraints that rounding has made just infeasible, such as w <= 0.3333333333, give way by that much.
    rows = rows - (missed * (missed > CANCELLED))[:, None]
    with torch.inference_mode(False):
        return Polytope((count, rows.tobytes()), torch.from_numpy(rows), torch.from_numpy(start))
