"""An offset: a known part of the prediction, the same at every level or with an axis of levels."""

from torch import Tensor

from .inputs import ArrayLike, as_tensor, check_per_row


def shaped_offset(
    offset: ArrayLike, X: Tensor, batch: tuple[int, ...], tau: float | tuple[float, ...]
) -> tuple[Tensor, bool]:
    """The offset as `(..., n)` or `(..., T, n)`, and whether it is the second. `batch` is the other inputs'.

    Its axis before the rows is that of the levels if it has their length, or if it is one more axis than the
    `batch` has and of length 1. Where it could as well be the batch's last axis, it is that.
    """
    values = as_tensor(offset, "offset")
    values = values.expand(X.shape[-2]) if values.ndim == 0 else check_per_row(values, "offset", X, "X")
    if not isinstance(tau, tuple) or values.ndim < 2:
        return values, False
    length = values.shape[-2]
    if values.ndim - 1 > len(batch):
        if batch and length not in (1, len(tau)):
            raise ValueError(
                f"offset must have shape (..., n) or (..., {len(tau)}, n) for a batch {tuple(batch)} at "
                f"{len(tau)} levels, got {tuple(values.shape)}"
            )
        is_per_level = length in (1, len(tau))
    else:
        is_per_level = length == len(tau) != batch[-1]
    return values.expand(*values.shape[:-2], len(tau), -1) if is_per_level else values, is_per_level
