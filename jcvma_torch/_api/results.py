"""What the functions return. `...` is the batch axes, then an axis of levels if `tau` was a sequence."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from .._core.errors import warn
from .._core.inputs import ArrayLike, as_tensor, broadcast_batches, check_finite, floating_dtype, is_traced
from .._core.labels import in_fitted_order
from .._core.offsets import shaped_offset
from .printing import describe_average, describe_candidates, describe_regression


def linear_map(X: Tensor, coef: Tensor, intercept: Tensor, has_levels: bool) -> Tensor:
    """Predictions `(..., n)` in the wider of the two dtypes, with or without autocast."""
    if X.ndim < 2 or X.shape[-1] != coef.shape[-1]:
        raise ValueError(f"the new rows must have shape (..., n, {coef.shape[-1]}), got {tuple(X.shape)}")
    dtype = floating_dtype(X, coef)
    X, coef = X.to(dtype), coef.to(dtype)
    with torch.autocast(X.device.type, enabled=False):
        return (coef @ X.mT if has_levels else (X @ coef[..., None])[..., 0]) + intercept[..., None]


def _offset_like(predictions: Tensor, offset: ArrayLike, X: Tensor, tau: float | tuple[float, ...]) -> Tensor:
    has_levels = isinstance(tau, tuple)
    batch = predictions.shape[: -1 - has_levels]
    values, per_level = shaped_offset(offset, X, batch, tau)
    if not is_traced():
        check_finite(values, "offset")
    broadcast_batches(offset=values.shape[: -1 - per_level], fit=batch)
    if not isinstance(offset, Tensor):
        values = values.to(predictions)
    return values[..., None, :] if has_levels and not per_level else values


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _Result:
    tau: float | tuple[float, ...]
    p: int
    converged: Tensor
    """Bool `(...)`: whether every solve behind the item was proven optimal."""
    _names: tuple[str, ...] | None = field(default=None)
    _labels: tuple[str, ...] | None = field(default=None)  # an older pickle has only the names


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RegressionResult(_Result):
    """A linear model, in the units of the data. `regress` returns one.

    >>> jt.regress(torch.randn(50, 3), torch.randn(50), tau=[0.1, 0.9]).coef.shape  # (T, K)
    torch.Size([2, 3])
    """

    coef: Tensor
    """`(..., K)`"""
    intercept: Tensor
    """`(...)`"""

    _has_offset: bool = field(default=False)

    def predict(self, X_new: ArrayLike, offset: ArrayLike | None = None) -> Tensor:
        """Predictions `(..., n_new)` for rows `(..., n_new, K)`. A frame's columns are matched by name.

        `offset` is added to them. It is shaped as the fit's was, or is one number.
        """
        X = as_tensor(in_fitted_order(X_new, self._labels or self._names), "X_new")
        if not is_traced():
            check_finite(X, "X_new")
        has_levels = isinstance(self.tau, tuple)
        broadcast_batches(X_new=X.shape[:-2], fit=self.coef.shape[: -1 - has_levels])
        if not isinstance(X_new, Tensor):
            # Autograd cannot see an array being changed before the backward pass, so it gets a copy.
            X = X.to(self.coef.device, self.coef.dtype, copy=self.coef.requires_grad)
        predictions = linear_map(X, self.coef, self.intercept, has_levels)
        if offset is not None:
            return predictions + _offset_like(predictions, offset, X, self.tau)
        if self._has_offset:
            warn(
                "the fit had an offset, and these predictions lack one: pass offset=, or offset=0",
                UserWarning,
            )
        return predictions

    def __repr__(self) -> str:
        return describe_regression(self)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CandidatesResult(_Result):
    """Every candidate's fit on all rows, and its out-of-fold predictions.

    >>> jt.CandidateFits()(torch.randn(50, 3), torch.randn(50)).candidate_coef.shape  # (M, K)
    torch.Size([4, 3])
    """

    candidates: Tensor
    """Bool `(..., M, K)`: the columns of each candidate."""
    candidate_coef: Tensor
    """`(..., M, K)`"""
    candidate_intercept: Tensor
    """`(..., M)`"""
    oof: Tensor
    """`(..., n, M)`, in the rows' own order; NaN for a row that no fold tests."""
    candidate_cv_loss: Tensor
    """`(..., M)`"""
    _sizes: Tensor | None = field(default=None)  # (..., M): the degrees of freedom of a set's candidates
    _families: tuple[str, ...] | None = field(default=None)  # and the kind of each

    def __repr__(self) -> str:
        return describe_candidates(self)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class JCVMAResult(RegressionResult, CandidatesResult):
    """The averaged model, its weights, and the candidates behind it. `jcvma` returns one.

    >>> jt.jcvma(torch.randn(7, 50, 3), torch.randn(7, 50)).weights.shape  # (..., M)
    torch.Size([7, 4])
    """

    weights: Tensor
    """`(..., M)`: non-negative, with sum 1 and exact zeros off the support."""
    cv_loss: Tensor
    """`(...)`: the criterion at the weights."""

    def __repr__(self) -> str:
        return describe_average(self)


# Pickles name these classes by their public path, so that private modules can move.
for _public in (RegressionResult, CandidatesResult, JCVMAResult):
    _public.__module__ = "jcvma_torch"
