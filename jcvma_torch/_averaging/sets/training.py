"""Sets of training rows, each on its own scales, and the regressions that candidates are made from."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from ... import _solvers
from ..._core.batching import Batch
from ..._core.candidates import entry_order
from ..._core.options import Options
from ..._core.standardising import standardise
from ..._core.whitening import roundings
from ..._solvers.problem import Engine, FitProblem
from ..pipeline import bandwidth_of

# A direction with less than this share of the largest variance is lost in the rounding of a Gram matrix.
LEAST_VARIANCE = 1e-13


class Fits(NamedTuple):
    """`M` linear models at each of `T` levels, for each of `P` sets of training rows."""

    coef: Tensor  # (P, T, M, 1 + columns), the intercept first
    size: Tensor  # (P, T, M): the degrees of freedom of the slopes
    converged: Tensor  # (P,)


class Components(NamedTuple):
    """Principal components, the largest first. Those past the rank are zeros."""

    loadings: Tensor  # (P, columns, k): from the optional columns to the scores
    scores: Tensor  # (P, n, k), with a weighted mean square of 1
    variance: Tensor  # (P, k)


class TrainingRows(NamedTuple):
    """`P` sets of rows. A fit's columns are the `always` ones, and then the optional ones."""

    always: Tensor  # (P, n, A), standardised
    optional: Tensor  # (P, n, K - A), standardised, less the part that `always` explains
    explained: Tensor  # (P, A, K - A): that part's coefficients
    y: Tensor  # (P, n)
    weight: Tensor  # (P, n), in observations
    centre: Tensor  # (P, K), in the order of a fit's columns
    spread: Tensor  # (P, K)
    options: Options  # with a tuple of levels
    engine: Engine

    @classmethod
    def of(
        cls,
        X: Tensor,
        y: Tensor,
        weight: Tensor,
        always: int,
        precision: Tensor,
        options: Options,
        engine: Engine,
    ) -> Self:
        """The first `always` columns of `X` `(P, n, K)` are those that every candidate holds."""
        scaled = standardise(X, weight, options.intercept, precision)
        held = scaled.X[..., :always]
        optional = scaled.X[..., always:]
        explained = least_squares(held, optional, weight)
        if always:
            optional = optional - held @ explained
            left = (weight[:, None] @ optional.square()) / weight.sum(1)[:, None, None]
            optional *= left > LEAST_VARIANCE
        y = torch.where(weight > 0, y, 0)
        return cls(held, optional, explained, y, weight, scaled.centre, scaled.spread, options, engine)

    @property
    def share(self) -> Tensor:
        return self.weight / self.weight.sum(1, keepdim=True)

    @property
    def levels(self) -> Tensor:
        """`(T,)`"""
        return self.y.new_tensor(self.options.tau)

    def mean_fit(self) -> tuple[Tensor, Tensor]:
        """Least squares on the intercept and the `always` columns: `(P, 1 + A)`, and the residuals."""
        mean = (self.share * self.y).sum(1, keepdim=True) * self.options.intercept
        slopes = least_squares(self.always, (self.y - mean)[..., None], self.weight)
        residual = self.y - mean - (self.always @ slopes)[..., 0]
        return torch.cat([mean, slopes[..., 0]], 1), residual

    def components(self, most: int, emphasis: Tensor | None = None) -> Components:
        """The first components of the optional columns, after multiplying each by its `emphasis`."""
        rows = self.optional * self.share.sqrt()[..., None]
        if emphasis is not None:
            rows *= emphasis[:, None]
        is_wide = rows.shape[2] > rows.shape[1]
        variance, vectors = torch.linalg.eigh(rows @ rows.mT if is_wide else rows.mT @ rows)
        variance = variance.flip(1)[:, :most]
        vectors = vectors.flip(2)[..., :most]
        is_real = variance > LEAST_VARIANCE * variance[:, :1]
        inverse_spread = torch.where(is_real, variance.rsqrt(), 0)[:, None]
        loadings = vectors * inverse_spread
        if is_wide:
            loadings = rows.mT @ (loadings * inverse_spread)
        if emphasis is not None:
            loadings *= emphasis[..., None]
        return Components(loadings, self.optional @ loadings, variance * is_real)

    def regress(
        self,
        columns: Tensor,
        mask: Tensor,
        *,
        levels: tuple[float, ...] | None = None,
        penalty: Tensor | None = None,
        l1: Tensor | None = None,
    ) -> Fits:
        """Regressions on the `always` columns and on those of `columns` `(P, n, k)` in `mask` `(P, M, k)`.

        The penalties broadcast to `(P, T, M, k)`. A lasso is exact, since smoothing would double its cost.
        """
        always = self.always.shape[2]
        X = torch.cat([self.always, columns], 2) if always else columns
        count, n, K = X.shape
        order = entry_order(torch.nn.functional.pad(mask, (always, 0), value=True), self.options.intercept)
        floats_each = 6 * n * K + 8 * mask.shape[1] * K
        batch = Batch((count,), levels or self.options.tau, floats_each, X.device)

        def split(values: Tensor | None) -> list[Tensor | None]:
            if values is None:
                return [None] * len(batch.starts)
            values = torch.nn.functional.pad(values.expand(*batch.shape, *mask.shape[1:]), (always, 0))
            return list(batch.split(values, 2, per_level=True))

        data = batch.split(X, 2), batch.split(self.y, 1), batch.split(self.weight, 1), batch.tau
        chunks = zip(batch.starts, *data, batch.split(order, 2), split(penalty), split(l1), strict=True)
        coefs, sizes, flags = [], [], []
        for start, rows, y, weight, tau, candidates, ridge, lasso in chunks:
            problem = FitProblem(
                X=rows,
                y=y,
                weight=weight,
                tau=tau,
                columns=candidates,
                label=candidates.new_zeros(n).expand_as(y),
                train=None,
                folds=0,
                p=self.options.p,
                bandwidth=bandwidth_of(self.options) if lasso is None else 0.0,
                engine=self.engine,
                precision=roundings(rows),
                penalty=ridge,
                l1=lasso,
                levels=batch.levels,
                first_level=start % batch.levels,
            )
            solution = _solvers.fit(problem)
            coefs.append(solution.coef[:, 0])
            sizes.append((solution.coef[:, 0, :, 1 + always :] != 0).sum(-1).double())
            flags.append(solution.converged.all((1, 2)))
        return Fits(batch.join(coefs), batch.join(sizes), batch.join(flags).all(1))

    def on_columns(self, fits: Fits, components: Components) -> Fits:
        """Fits on the first of these components, as fits on the optional columns."""
        own, on_scores = fits.coef.tensor_split([1 + self.always.shape[2]], -1)
        slopes = on_scores.flatten(1, 2) @ components.loadings[..., : on_scores.shape[-1]].mT
        return fits._replace(coef=torch.cat([own, slopes.unflatten(1, own.shape[1:3])], -1))

    def in_users_units(self, coef: Tensor) -> Tensor:
        """Coefficients `(P, T, M, 1 + K)` on the columns here, as those on the columns that were given."""
        always = self.always.shape[2]
        coef = coef.clone()
        coef[..., 1 : 1 + always] -= coef[..., 1 + always :] @ self.explained.mT[:, None]
        coef[..., 1:] /= self.spread[:, None, None]
        coef[..., :1] -= coef[..., 1:] @ self.centre[:, None, :, None]
        return coef


def least_squares(X: Tensor, targets: Tensor, weight: Tensor) -> Tensor:
    """`(P, k, targets)`: the shortest solution, for `X` `(P, n, k)`."""
    root = weight.sqrt()[..., None]
    return torch.linalg.pinv(X * root, rtol=LEAST_VARIANCE**0.5) * root.mT @ targets
