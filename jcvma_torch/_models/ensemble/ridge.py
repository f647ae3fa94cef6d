"""Ridge least squares whose penalties maximise the marginal likelihood (MacKay, 1992).

A term's `variance` is the prior variance of its coefficient, in units of the noise: one over its penalty.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from .rows import CHUNK_ROWS

# Only the lower blocks of a Gram matrix are multiplied out, and they are this wide.
BLOCK_TERMS = 256
# A diagonal is lifted by this many roundings of the matrix's entries, or by more if it cannot be factored.
ROUNDINGS = 16
# No step changes a variance by more than this factor, since the first steps overshoot.
MAX_CHANGE = 30.0
# Between these limits a term goes from left out to unpenalised.
VARIANCES = (1e-9, 1e7)
# MacKay's steps fall short when a prior holds them back, so they are raised to this power.
OVER_RELAXATION = 1.5
# Targets share a penalty, and so a factorisation, if it raises the error of each by at most this share.
COST_OF_SHARING = 0.015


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


def linear(terms: Tensor, coef: Tensor) -> Tensor:
    """The predictions `(..., n)` of coefficients `(..., 1 + D)`, the intercept first, in their dtype."""
    intercept, slopes = coef.tensor_split([1], -1)
    if terms.dtype == coef.dtype:
        return slopes @ terms.T + intercept
    return (slopes.to(terms.dtype) @ terms.T).to(coef.dtype) + intercept


class Moments(NamedTuple):
    """Weighted sums of products about the means; the response comes after the terms.

    With several responses, `of_response` picks the one to fit.
    """

    products: Tensor  # (D + 1, D + 1)
    mean: Tensor  # (D + 1,)
    observations: float
    rounding: float

    @classmethod
    def of(cls, terms: Callable[[Tensor], Tensor], index: Tensor, z: Tensor, weight: Tensor) -> Self:
        """Over the rows `index`, whose `terms` are made a chunk at a time. `z` and `weight` are theirs."""
        sums: Tensor | None = None
        responses_and_one = torch.vstack([z, torch.ones_like(weight)]).T
        chunks = (each.split(CHUNK_ROWS) for each in (index, responses_and_one, weight))
        for rows, values, mass in zip(*chunks, strict=True):
            given = terms(rows)
            chunk = torch.cat([given, values.to(given.dtype)], 1).mul_(mass.sqrt().to(given.dtype)[:, None])
            sums = z.new_zeros(chunk.shape[1], chunk.shape[1]) if sums is None else sums
            for start in range(0, len(sums), BLOCK_TERMS):
                stop = start + BLOCK_TERMS
                sums[start:stop, :stop] += chunk[:, start:stop].T @ chunk[:, :stop]
        assert sums is not None
        sums = sums.tril() + sums.tril(-1).T
        total = float(weight.sum())
        mean = sums[-1, :-1] / total
        return cls(sums[:-1, :-1] - total * mean.outer(mean), mean, total, torch.finfo(chunk.dtype).eps)

    @classmethod
    def joined(cls, parts: Sequence["Moments"]) -> Self:
        """The moments of the rows of all parts."""
        total = sum(part.observations for part in parts)
        mean = torch.stack([part.observations * part.mean for part in parts]).sum(0) / total
        products = torch.zeros_like(parts[0].products)
        for part in parts:
            products.add_(part.products).addr_(part.mean - mean, part.mean - mean, alpha=part.observations)
        return cls(products, mean, total, parts[0].rounding)

    def first(self, terms: int) -> Self:
        """The moments of the first so many terms, and of the response."""
        return self.of_response(torch.arange(terms), len(self.mean) - 1)

    def of_response(self, terms: Tensor, response: int) -> Self:
        """The moments of some terms and of one response, all given by their places."""
        kept = torch.cat([terms, terms.new_tensor([response])])
        return self._replace(products=self.products[kept][:, kept], mean=self.mean[kept])

    def coefs_of_all(self, terms: int, penalty: float) -> Tensor:
        """`(responses, 1 + terms)`: the ridge fit of everything that stands after the first so many terms."""
        lower = self._factor(self.products.new_full((terms,), 1 / penalty))
        slopes = torch.cholesky_solve(self.products[:terms, terms:], lower).T
        intercepts = self.mean[terms:] - slopes @ self.mean[:terms]
        return torch.cat([intercepts[:, None], slopes], 1)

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

    def tuned(self, variance: Tensor, group: Tensor, steps: int, prior: float = 0.0) -> Tensor:
        """Rescale the variances of each group of terms together.

        `prior` counts, in coefficients, for leaving them as they are: a small group says little by itself.
        """
        groups = 1 + int(group.max()) if len(group) else 0

        def by_group(values: Tensor) -> Tensor:
            return values.new_zeros(groups).index_add_(0, group, values) + prior

        for _ in range(steps):
            slopes, freedom = self.freedom(variance)
            found = by_group(slopes.square() / variance / self.noise(slopes))
            expected = by_group(freedom)
            change = (found / expected)[group].clamp(1 / MAX_CHANGE, MAX_CHANGE)
            variance = (variance * change ** (OVER_RELAXATION if prior else 1)).clamp(*VARIANCES)
        return variance

    def _solve(self, variance: Tensor) -> tuple[Tensor, Tensor]:
        lower = self._factor(variance)
        return lower, torch.cholesky_solve(self.products[:-1, -1:], lower)[:, 0]

    def _factor(self, variance: Tensor) -> Tensor:
        terms = len(variance)
        matrix = self.products[:terms, :terms].clone()
        # Taking off the means leaves their rounding behind.
        matrix.diagonal().add_(1 / variance + self.rounding * self.observations * self.mean[:terms].square())
        return factor(matrix, self.rounding)


def leave_one_out(kernel: Tensor, z: Tensor, noise: Tensor, penalties: Tensor) -> Tensor:
    """The leave-one-out residuals `(penalties, ..., n)` of kernel ridge fits to centred responses `(..., n)`.

    A row's `noise` is its variance, one over its weight. One eigendecomposition serves every penalty.
    """
    root = noise.sqrt()
    values, vectors = torch.linalg.eigh(kernel / root.outer(root))
    inverse = 1 / (values.clamp(min=0) + penalties[:, None])
    projected = (z / root) @ vectors
    dual = (projected[..., None, :] * inverse) @ vectors.T
    return (root * dual / (inverse @ vectors.square().T)).movedim(-2, 0)


def shared_penalties(errors: Tensor) -> dict[int, list[int]]:
    """A few penalties, each with the targets that it serves, from their errors `(penalties, targets)`."""
    excess = (errors / errors.amin(0)).nan_to_num(1) - 1
    waiting = torch.arange(errors.shape[1])
    served = {}
    while len(waiting):
        will_do = excess[:, waiting] <= COST_OF_SHARING
        counts = will_do.sum(1)
        total_excess = excess[:, waiting].where(will_do, 0).sum(1)
        best = int(total_excess.where(counts == counts.max(), torch.inf).argmin())
        served[best] = waiting[will_do[best]].tolist()
        waiting = waiting[~will_do[best]]
    return served
