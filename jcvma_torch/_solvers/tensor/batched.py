"""Small operations on a batch of regressions."""

from typing import Any, TypeVar

import torch
from torch import Tensor

Fields = TypeVar("Fields", bound=tuple[Any, ...])

# This share of its diagonal keeps a Gram matrix positive definite through rounding.
DIAGONAL_LIFT = 1e-13
# Cholesky's method reads only the lower triangle, so only that is computed, this many rows at a time.
GRAM_BLOCK = 96
# Running sums take this many entries at a time: more would cost arithmetic, and fewer would cost calls.
SUM_BLOCK = 32


def subset(fields: Fields, index: Tensor) -> Fields:
    """The listed problems of a named tuple of tensors."""
    return type(fields)(*(field.index_select(0, index) for field in fields))


def combine(q: Tensor, coef: Tensor) -> Tensor:
    """`(P, n)`: the fitted values."""
    return torch.bmm(coef[:, None], q)[:, 0]


def project(q: Tensor, values: Tensor) -> Tensor:
    """`(P, k)`: each column's inner product with the values."""
    return torch.bmm(values[:, None], q.mT)[:, 0]


def dot(left: Tensor, right: Tensor) -> Tensor:
    """`(P, 1)`"""
    return (left * right).sum(-1, keepdim=True)


def factor_lifted(gram: Tensor, ridge: Tensor | float = 0.0) -> Tensor:
    """The Cholesky factor of a Gram matrix, which is overwritten. A column of zeros gets a pivot of 1."""
    diagonal = gram.diagonal(dim1=-2, dim2=-1)
    diagonal.mul_(1 + DIAGONAL_LIFT).add_(ridge)
    diagonal.add_(diagonal == 0)
    return torch.linalg.cholesky_ex(gram).L


def factor_gram(q: Tensor, weight: Tensor, penalty: Tensor | None = None) -> Tensor:
    """The Cholesky factor of the weighted Gram matrix, with the Hessian of a `penalty` added."""
    k, weighted = q.shape[1], q * weight[:, None]
    gram = q.new_zeros(len(q), k, k) if penalty is None else penalty.clone()
    for start in range(0, k, GRAM_BLOCK):
        stop = start + GRAM_BLOCK
        gram[:, start:stop, :stop] += weighted[:, start:stop] @ q[:, :stop].mT
    return factor_lifted(gram)


def solve_factored(factor: Tensor, vector: Tensor) -> Tensor:
    half = torch.linalg.solve_triangular(factor, vector[..., None], upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True)[..., 0]


def median_where(values: Tensor, wanted: Tensor) -> Tensor:
    """`(P, 1)`: the lower median of the wanted entries, or NaN if there is none."""
    # `torch.median` along an axis is refused on CUDA under `use_deterministic_algorithms`.
    middle = (wanted.sum(-1, keepdim=True) - 1).clamp(min=0) // 2
    return torch.where(wanted, values, torch.nan).sort(-1).values.gather(-1, middle)


def running_sum(values: Tensor) -> Tensor:
    """`cumsum(-1)` of finite floats by matrix products, since CUDA's own is not deterministic."""
    n = values.shape[-1]
    if n <= 2 * SUM_BLOCK:
        return values @ values.new_ones(n, n).triu()
    blocks = torch.nn.functional.pad(values, (0, -n % SUM_BLOCK)).unflatten(-1, (-1, SUM_BLOCK))
    sums = running_sum(blocks)
    sums[..., 1:, :] += running_sum(sums[..., :-1, -1])[..., None]
    return sums.flatten(-2)[..., :n]


def typical_size(values: Tensor, floor: Tensor | float, present: Tensor) -> Tensor:
    """`(P, 1)`: a power of two near the median of the sizes above `floor`, or NaN if there is none."""
    sizes = values.abs() * present
    return (
        median_where(sizes, sizes > floor)
        .maximum(1e-100 * sizes.amax(-1, keepdim=True))
        .log2()
        .floor()
        .exp2()
    )


def judge_step(step: Tensor, descent: Tensor, remaining: Tensor, overshoot: float) -> tuple[Tensor, Tensor]:
    """One trial of each problem's own line search: whether to take the step, and the step to try next.

    `descent` and `remaining` are minus the slopes at 0 and at the step. A rejected problem stays where it
    is and tries a shorter step in the next iteration, so the search needs no loop of its own.
    """
    accepted = remaining >= -overshoot * descent
    shorter = step * (0.99 * descent / (descent - remaining)).nan_to_num().clamp(0.1, 0.9)
    longer = torch.where(remaining > 0.5 * descent, 4 * step, (10 * step).clamp(max=1))
    return accepted, torch.where(accepted, longer, shorter)
