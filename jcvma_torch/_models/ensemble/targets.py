"""One model of D targets at once.

Such a model has one more axis than that of a single target. It is the second last of every parameter and of
every output: coefficients `(outputs, D, terms)` give forecasts `(outputs, D, n)`. A number becomes `(D, 1)`.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

# A constant of the model of one target, or `(D, 1)`.
PerTarget = float | Tensor
# A pattern is common if it varies this many times as much as the mean target does. Trees are grown for at
# most so many, since each takes as long as a single target.
COMMON_VARIANCE, MOST_PATTERNS = 1.5, 3


def by_target(values: Sequence[Tensor]) -> Tensor:
    """Each target's tensor as one. A single target gets no axis."""
    return values[0] if len(values) == 1 else torch.stack(list(values), -2)


def numbers_by_target(values: Sequence[PerTarget]) -> Tensor:
    return torch.tensor(values, dtype=torch.float64)[:, None]


def bounds_by_target(bounds: Sequence[tuple[float, float]]) -> tuple[float, float] | Tensor:
    """`(2, D, 1)` for several targets."""
    return bounds[0] if len(bounds) == 1 else torch.tensor(bounds, dtype=torch.float64).T[..., None]


def weighted_sum(coef: Tensor, values: Tensor) -> Tensor:
    """`(..., [D,] n)` from coefficients `(..., [D,] k)` and values `(k, [D,] n)`."""
    if values.ndim == 2:
        return coef @ values
    return (coef.unsqueeze(-2) @ values.transpose(0, 1)).squeeze(-2)


def common_patterns(values: Tensor) -> Tensor:
    """`(D, C)`: the principal axes of values `(D, n)` along which several targets move together, if any."""
    if len(values) == 1:
        return values.new_ones(1, 1)
    variances, axes = torch.linalg.eigh(values.cov())
    count = min(int((variances > COMMON_VARIANCE * variances.mean()).sum()), MOST_PATTERNS)
    axes = axes.flip(1)[:, :count]
    # An axis's sign is arbitrary, and would otherwise differ between linear algebra libraries.
    return axes * axes.gather(0, axes.abs().argmax(0, keepdim=True)).sign()
