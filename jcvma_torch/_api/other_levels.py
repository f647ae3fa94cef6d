"""Forecasts at other levels than the fitted ones, as the head and the estimators offer them."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._core.inputs import ArrayLike, Levels, as_tensor, check_levels
from .._models.averaging import between_levels


def at_levels(
    forecasts: Tensor,
    fitted: Sequence[float],
    rows: torch.Size,
    tau: Levels | None,
    row_tau: ArrayLike | None,
) -> Tensor:
    """From forecasts `(*rows[, D], T)`, those at `tau`, or at each row's own level. One of the two is given.

    The last axis stays only if `tau` is a sequence.
    """
    if tau is not None and row_tau is not None:
        raise ValueError("give tau, for all rows alike, or row_tau, with one level for each row; got both")
    if tau is not None:
        levels = check_levels(tau)
        found = between_levels(forecasts, fitted, forecasts.new_tensor(levels).reshape(-1))
        return found if isinstance(levels, tuple) else found[..., 0]
    own = as_tensor(row_tau, "row_tau").to(forecasts)
    if own.shape not in (rows, forecasts.shape[:-1]):
        raise ValueError(
            f"row_tau must have a level for each row, shape {tuple(rows)}, got {tuple(own.shape)}"
        )
    return between_levels(forecasts, fitted, own.reshape(own.shape + (1,) * (forecasts.ndim - own.ndim)))[
        ..., 0
    ]
