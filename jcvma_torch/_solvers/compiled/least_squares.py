"""Expectile regression at `tau = 0.5`, which in an orthonormal design takes no iteration."""

from .design import Design, solve_training_gram
from .linalg import Floats, add_scaled, copy, dot, multiply, project
from .runtime.jit import kernel
from .scratch import Sample, Scratch


@kernel
def extend_least_squares(
    sample: Sample, n: int, known: int, k: int, coef: Floats, residual: Floats, scores: Floats
) -> None:
    """Go from the fit on the first `known` columns, whose residuals are given, to that on the first `k`."""
    if known == 0:
        copy(sample.y, n, residual)
        multiply(sample.weight, residual, 0, n, scores)
    for j in range(known, k):
        coef[j] = dot(sample.q[j], scores, n) / n
        add_scaled(residual, -coef[j], sample.q[j], n, residual)
        multiply(sample.weight, residual, 0, n, scores)


@kernel
def refit_least_squares(
    sample: Sample, n: int, k: int, design: Design, fold: int, scores: Floats, coef: Floats, scratch: Scratch
) -> None:
    """Take a fold's rows out of the fit `coef`."""
    project(sample.q, k, scores, design.fold_start[fold], design.fold_start[fold + 1], scratch.other)
    solve_training_gram(sample, n, design, fold, k, scratch)
    add_scaled(coef, -1.0, scratch.direction, k, coef)
