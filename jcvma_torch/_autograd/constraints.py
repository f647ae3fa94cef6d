"""A user's constraints on the weights, from cvxpy's expressions to a polytope."""

import os
import threading
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse

from .._solvers.polytope import Polytope, make_polytope

# A step of the solvers costs the number of candidates times the candidates and constraints together.
MAX_CANDIDATES = 1024
MAX_CONSTRAINTS = 4096
CACHED_POLYTOPES = 16
_LINEAR_KINDS = (
    cp.constraints.Inequality,
    cp.constraints.Equality,
    cp.constraints.NonNeg,
    cp.constraints.Zero,
)
_EXAMPLE = "such as lambda w: [w <= 0.5, w[0] >= 0.1]"

canonicalising = threading.Lock()  # cvxpy keeps global state meanwhile
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=canonicalising.acquire,
        after_in_parent=canonicalising.release,
        after_in_child=canonicalising.release,
    )


def polytope_of(constraints: Callable[[Any], Any], count: int) -> Polytope | None:
    """What `constraints(w)` leaves of the simplex of `count` weights; None if it leaves all of it.

    The function is called afresh each time, since the values that it refers to may have changed.
    """
    if count > MAX_CANDIDATES:
        raise ValueError(f"constraints take at most {MAX_CANDIDATES:,} candidates, got {count:,}")
    w = cp.Variable(count, name="w")
    stated = _stated(constraints, w)
    if (total := sum(each.size for each in stated)) > MAX_CONSTRAINTS:
        raise ValueError(f"constraints may state at most {MAX_CONSTRAINTS:,} conditions, got {total:,}")
    return _polytope(_Stated(_fingerprint(stated, w), stated, w))


@dataclass(frozen=True)
class _Stated:
    fingerprint: tuple[Any, ...]
    constraints: list[cp.Constraint] = field(compare=False)
    w: cp.Variable = field(compare=False)


def _fingerprint(stated: list[cp.Constraint], w: cp.Variable) -> tuple[Any, ...]:
    """The sides' values at 0 and at a point in general position, which tell linear constraints apart.

    They take a small part of the time that cvxpy needs to find the coefficients.
    """
    marks: list[Any] = [w.size, *map(type, stated)]
    for point in (np.zeros(w.size), np.random.default_rng(0).standard_normal(w.size)):
        w.value = point
        for number, each in enumerate(stated):
            for value in (side.value for side in each.args):
                value = np.asarray(value.toarray() if scipy.sparse.issparse(value) else value)
                if value.dtype.kind not in "biuf" or np.isnan(value).any():
                    raise ValueError(
                        f"constraints must hold real numbers, and constraints(w)[{number}] is {each}"
                    )
                marks += [value.shape, value.astype(float).tobytes()]
    return tuple(marks)


@lru_cache(maxsize=CACHED_POLYTOPES)
def _polytope(stated: _Stated) -> Polytope | None:
    with canonicalising:
        problem = cp.Problem(cp.Minimize(cp.sum(stated.w)), [*stated.constraints, stated.w >= 0])
        data = problem.get_problem_data(cp.CLARABEL, ignore_dpp=True)[0]
    matrix, bound, equalities = data[cp.settings.A].toarray(), data[cp.settings.B], data["dims"].zero
    if matrix.shape[1] == stated.w.size:
        matrix, bound = np.r_[matrix, -matrix[:equalities]], np.r_[bound, -bound[:equalities]]
    else:  # cvxpy has added variables of its own, as it does for `cumsum`
        parts = [_by_evaluation(each, stated.w) for each in stated.constraints]
        matrix, bound = (np.concatenate(each) for each in zip(*parts, strict=True))
    # An infinite bound is met by all weights or by none, as is any bound beyond the row's coefficients.
    beyond = 1 + 2 * np.abs(matrix).max(1)
    return make_polytope(matrix, bound.clip(-beyond, beyond))


def _by_evaluation(constraint: cp.Constraint, w: cp.Variable) -> tuple[np.ndarray, np.ndarray]:
    """The constraint as `matrix @ w <= bound`, read off its values at 0 and at the unit vectors."""

    def value(side: cp.Expression, point: np.ndarray) -> np.ndarray:
        w.value = point
        found = side.value.toarray() if scipy.sparse.issparse(side.value) else side.value  # type: ignore[union-attr]
        return np.broadcast_to(np.asarray(found, dtype=float), constraint.shape).ravel()

    matrix, bound = np.zeros((constraint.size, w.size)), np.zeros(constraint.size)
    signs = (-1,) if isinstance(constraint, cp.constraints.NonNeg) else (1, -1)
    for sign, side in zip(signs, constraint.args, strict=False):
        offset = value(side, np.zeros(w.size))
        bound -= sign * offset
        if not side.is_constant():
            matrix += sign * np.column_stack([value(side, unit) - offset for unit in np.eye(w.size)])
    if isinstance(constraint, cp.constraints.Equality | cp.constraints.Zero):
        return np.r_[matrix, -matrix], np.r_[bound, -bound]
    return matrix, bound


def _stated(constraints: Callable[[Any], Any], w: cp.Variable) -> list[cp.Constraint]:
    try:
        given = constraints(w)
        stated = list(given) if isinstance(given, Iterable) else [given]
    except Exception as error:  # cvxpy raises the plain class, as for `0.1 <= w <= 0.5`
        raise ValueError(
            f"constraints failed on a cvxpy variable of {w.size} weights, one for each candidate: "
            f"{type(error).__name__}: {error}"
        ) from error
    for number, each in enumerate(stated):
        name = f"constraints(w)[{number}]"
        if not isinstance(each, cp.Constraint):
            raise TypeError(f"constraints must return cvxpy constraints, {_EXAMPLE}; {name} is {each!r}")
        if any(variable is not w for variable in each.variables()):
            raise ValueError(f"constraints must use no variable but the weights, and {name} is {each}")
        if not isinstance(each, _LINEAR_KINDS) or not all(side.is_affine() for side in each.args):
            raise ValueError(
                f"constraints must be linear in the weights, {_EXAMPLE}, and {name} is non-linear: {each}"
            )
    return stated
