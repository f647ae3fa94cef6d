"""Regressions that share their designs, so that one matrix product serves many fits."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from ..._core.batching import row_blocks
from .batched import factor_lifted


class Regressions(NamedTuple):
    """`G` designs with `S` fits each, which differ in their level and in the columns that they use."""

    q: Tensor  # (G, k, n): orthonormal under the row weights, together with the penalty
    penalty: Tensor  # (G, k, k): the Hessian of a ridge penalty; without one, (G, 0, 0)
    y: Tensor  # (G, 1, n)
    weight: Tensor  # (G, 1, n), with a sum of n
    tau: Tensor  # (G, S, 1)
    used: Tensor  # (G, S, k)

    @property
    def penalised(self) -> bool:
        return self.penalty.shape[-1] > 0

    def alone(self, index: Tensor) -> Self:
        """The listed fits, counted through all designs, each with a copy of its design."""
        design = index // self.tau.shape[1]
        q, penalty, y, weight = (field.index_select(0, design) for field in self[:4])
        return type(self)(q, penalty, y, weight, listed(self.tau, index), listed(self.used, index))

    def residual(self, coef: Tensor) -> Tensor:
        """`(G, S, n)`"""
        return torch.baddbmm(self.y, coef, self.q, alpha=-1)

    def project(self, values: Tensor) -> Tensor:
        """`(G, S, k)`: each used column's inner product with the values."""
        return torch.bmm(values, self.q.mT) * self.used

    def shrinkage(self, coef: Tensor) -> Tensor | float:
        """`(G, S, k)`: the penalty's gradient."""
        return (coef @ self.penalty) * self.used if self.penalised else 0.0

    def factor_hessian(self, curvature: Tensor, ridge: Tensor | float = 0.0) -> Tensor:
        """`(G, S, k, k)`: the Cholesky factor of each fit's Hessian, given its rows' `curvature`."""
        (designs, fits, k), q = self.used.shape, self.q
        hessian = self.penalty.repeat(1, fits, 1) if self.penalised else q.new_zeros(designs, fits * k, k)
        for rows in row_blocks(q.mT[:, None].expand(-1, fits, -1, -1)):
            weighted = q[:, None, :, rows] * curvature[:, :, None, rows]
            hessian.baddbmm_(weighted.flatten(1, 2), q[..., rows].mT)
        used = self.used.to(q.dtype)
        hessian = hessian.view(designs, fits, k, k).mul_(used[..., None]).mul_(used[..., None, :])
        return factor_lifted(hessian, ridge)


def listed(values: Tensor, index: Tensor) -> Tensor:
    """`(P, 1, ...)` from `(G, S, ...)`: the values that go with `Regressions.alone`."""
    return values.flatten(0, 1).index_select(0, index)[:, None]
