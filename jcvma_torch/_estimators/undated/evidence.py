"""Ridge least squares whose penalties maximise the marginal likelihood (MacKay, 1992).

A term's `variance` is that of its coefficient beforehand, in units of the noise: one over its penalty.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Tensor

from .basis import BLOCK_ROWS

# Only the lower blocks of a Gram matrix are multiplied out, and they are this wide.
BLOCK_TERMS = 256
# A diagonal is lifted by this many roundings of the matrix's entries, or by more if it cannot be factored.
ROUNDINGS = 16
# No step changes a variance by more than this factor, and none ends outside these limits.
MAX_CHANGE, VARIANCES = 30.0, (1e-9, 1e7)
# MacKay's steps fall short when they are held back by `doubt`, so they are raised to this power.
STRIDE = 1.5


def factor(matrix: Tensor, rounding: float) -> Tensor:
    """The Cholesky factor of a matrix that is positive definite but for rounding. Its diagonal is changed."""
    lift = ROUNDINGS * rounding
    while lift < 1:
        matrix.diagonal().mul_(1 + lift)
        lower, failed = torch.linalg.cholesky_ex(matrix.mT)  # in LAPACK's layout, which saves a copy
        if not failed:
            return lower
        lift *= 10
    raise ValueError("a penalised fit overflowed: look for extreme values in X and y")


class Moments(NamedTuple):
    """Weighted sums of products about the means; the response comes after the terms."""

    products: Tensor  # (D + 1, D + 1)
    mean: Tensor  # (D + 1,)
    observations: float
    rounding: float

    @classmethod
    def of(cls, terms: Callable[[Tensor], Tensor], index: Tensor, z: Tensor, weight: Tensor) -> Self:
        """Over the rows `index`, whose `terms` are made a block at a time. `z` and `weight` are theirs."""
        sums: Tensor | None = None
        for rows, values, mass in zip(*(each.split(BLOCK_ROWS) for each in (index, z, weight)), strict=True):
            given = terms(rows)
            ends = torch.stack([values, torch.ones_like(values)], 1).to(given.dtype)
            block = torch.cat([given, ends], 1).mul_(mass.sqrt().to(given.dtype)[:, None])
            sums = z.new_zeros(block.shape[1], block.shape[1]) if sums is None else sums
            for start in range(0, len(sums), BLOCK_TERMS):
                stop = start + BLOCK_TERMS
                sums[start:stop, :stop] += block[:, start:stop].T @ block[:, :stop]
        assert sums is not None
        sums, total = sums.tril() + sums.tril(-1).T, float(weight.sum())
        mean = sums[-1, :-1] / total
        return cls(sums[:-1, :-1] - total * mean.outer(mean), mean, total, torch.finfo(block.dtype).eps)

    def first(self, terms: int) -> Self:
        kept = torch.arange(terms + 1)
        kept[-1] = len(self.mean) - 1
        return self._replace(products=self.products[kept][:, kept], mean=self.mean[kept])

    def coef(self, variance: Tensor) -> Tensor:
        """`(1 + D,)`, the intercept first."""
        slopes = self._solve(variance)[1]
        return torch.cat([(self.mean[-1] - self.mean[:-1] @ slopes)[None], slopes])

    def noise(self, slopes: Tensor) -> Tensor:
        """The variance of the noise, given the fitted slopes."""
        total = self.products[-1, -1].clamp(min=self.rounding)
        left = (total - self.products[-1, :-1] @ slopes).clamp(min=ROUNDINGS * self.rounding * total)
        return left / max(self.observations - 1, 1)

    def freedom(self, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The slopes, and how far the data determine each, from 0 to 1: its degrees of freedom."""
        lower, slopes = self._solve(variance)
        return slopes, (1 - torch.cholesky_inverse(lower).diagonal() / variance).clamp(min=1e-9)

    def tuned(self, variance: Tensor, group: Tensor, steps: int, doubt: float = 0.0) -> Tensor:
        """Rescale the variances of each group of terms together.

        `doubt` counts, in coefficients, for leaving them as they are: a small group says little by itself.
        """
        for _ in range(steps):
            slopes, freedom = self.freedom(variance)
            found, expected = (
                each.new_zeros(1 + int(group.max()) if len(group) else 0).index_add_(0, group, each) + doubt
                for each in (slopes.square() / variance / self.noise(slopes), freedom)
            )
            change = (found / expected)[group].clamp(1 / MAX_CHANGE, MAX_CHANGE)
            variance = (variance * change ** (STRIDE if doubt else 1)).clamp(*VARIANCES)
        return variance

    def _solve(self, variance: Tensor) -> tuple[Tensor, Tensor]:
        matrix = self.products[:-1, :-1].clone()
        # Taking off the means leaves their rounding behind.
        matrix.diagonal().add_(1 / variance + self.rounding * self.observations * self.mean[:-1].square())
        lower = factor(matrix, self.rounding)
        return lower, torch.cholesky_solve(self.products[:-1, -1:], lower)[:, 0]


def apply(terms: Tensor, coef: Tensor) -> Tensor:
    """The float64 predictions `(..., n)` of coefficients `(..., 1 + D)`."""
    return (coef[..., 1:].to(terms.dtype) @ terms.T).double() + coef[..., :1]
