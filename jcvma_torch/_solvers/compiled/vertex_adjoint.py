"""The quick first derivative of exact quantile fits, which solve `design[basis] @ coef = y[basis]`."""

from typing import NamedTuple

from .adjoint import Adjoint
from .linalg import Floats, Ints, add_scaled
from .runtime.jit import entry, kernel


class Square(NamedTuple):
    system: Floats  # (k, k + 1): a linear system, with its right-hand side last
    column: Ints  # (k,): the column that each equation belongs to
    row: Ints  # (k,): the row that each unknown belongs to


@kernel
def solve_square(system: Floats, k: int) -> bool:
    """Leave the solution in the system's last column, by Gauss's elimination; false if it is singular."""
    for step in range(k):
        chosen = step
        for other in range(step + 1, k):
            chosen = other if abs(system[other, step]) > abs(system[chosen, step]) else chosen
        if system[chosen, step] == 0.0:
            return False
        for j in range(k + 1 if chosen != step else 0):
            system[step, j], system[chosen, j] = system[chosen, j], system[step, j]
        for other in range(step + 1, k):
            add_scaled(
                system[other], -system[other, step] / system[step, step], system[step], k + 1, system[other]
            )
    for step in range(k - 1, -1, -1):
        for j in range(step + 1, k):
            system[step, k] -= system[step, j] * system[j, k]
        system[step, k] /= system[step, step]
    return True


@kernel
def _add_fit(data: Adjoint, item: int, fit: int, m: int, work: Square) -> None:
    """A singular basis belongs to an unconverged fit, and gives no gradient."""
    basis = data.basis[item, fit, m]
    gradient = data.gradient[item, fit, m]
    centre = data.centre[item]
    k = 0
    for column in range(len(basis)):
        if basis[column] >= 0:
            work.column[k] = column
            work.row[k] = basis[column]
            k += 1
    for j in range(k):
        column = work.column[j]
        for slot in range(k):
            work.system[j, slot] = (
                data.X[item, work.row[slot], column - 1] - centre[column] if column else 1.0
            )
        work.system[j, k] = gradient[column] - gradient[0] * centre[column]
    for slot in range(k if solve_square(work.system, k) else 0):
        i = work.row[slot]
        data.y_gradient[item, i] += work.system[slot, k]
        for column in range(1, len(basis)):
            data.X_gradient[item, i, column - 1] -= work.system[slot, k] * data.coef[item, fit, m, column]
    gradient[:] = 0.0


@entry
def add_vertex_adjoints(data: Adjoint, work: Square, first: int, last: int) -> None:
    fits, count, width = data.coef.shape[1:]
    for item in range(first, last):
        for fit in range(fits):
            for m in range(count):
                is_wanted = False
                for j in range(width):
                    is_wanted |= data.gradient[item, fit, m, j] != 0.0
                if is_wanted:
                    _add_fit(data, item, fit, m, work)
