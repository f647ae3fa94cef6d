"""The flexible loss (the paper's equation 1), and its weighted mean, the criterion."""

from contextlib import nullcontext

import torch
from torch import Tensor

from .errors import warn
from .inputs import ArrayLike, Levels, as_tensor, check_levels, check_power, floating_dtype, is_traced


def flexible_loss(residual: ArrayLike, tau: Levels = 0.5, p: int = 1) -> Tensor:
    """`|tau - 1{residual <= 0}| * |residual| ** p` for each entry, where `residual = y - prediction`.

    A sequence of `T` levels runs along the axis before the last, as in predictions of shape `(..., T, n)`.
    A tensor of levels with two or more axes broadcasts in the usual way. A tensor gets its gradient.

    >>> jt.flexible_loss(torch.tensor([-1.0, 2.0]), tau=0.9)
    tensor([0.1000, 1.8000])
    """
    p = check_power(p)
    residual = as_tensor(residual, "residual")
    if isinstance(tau, Tensor) and tau.ndim > 1:
        check_learnable_levels(tau.flatten())
        return elementwise_loss(residual, tau, p)
    levels = check_learnable_levels(tau)
    if isinstance(levels, tuple) or (isinstance(levels, Tensor) and levels.ndim):
        levels = levels_before_rows(levels, residual.shape)
    return elementwise_loss(residual, levels, p)


def check_learnable_levels(tau: Levels) -> float | tuple[float, ...] | Tensor:
    """As `check_levels`, but a tensor that may need a gradient stays a tensor."""
    if not isinstance(tau, Tensor):
        return check_levels(tau)
    if is_traced():
        return tau
    checked = check_levels(tau.detach())
    return tau if tau.requires_grad else checked


def levels_before_rows(tau: tuple[float, ...] | Tensor, shape: torch.Size) -> Tensor:
    """The levels as `(T, 1)`, for residuals of this shape."""
    count = len(tau)
    if shape[-2:-1] not in ((), (1,), (count,)):
        raise ValueError(f"{count} levels need residuals of shape (..., {count}, n), got {tuple(shape)}")
    if count > 1 and shape[-1:] == (count,) and shape[-2:-1] != (count,) and not is_traced():
        warn(
            f"each of the {count} rows is scored at all {count} levels, since the predictions have no axis "
            "for the levels: to give each row its own level, call FlexibleLoss with row_tau",
            UserWarning,
        )
    levels = torch.tensor(tau, dtype=torch.float64, device="cpu") if isinstance(tau, tuple) else tau
    return levels[:, None]


def elementwise_loss(residual: Tensor, tau: float | tuple[float, ...] | Tensor, p: int) -> Tensor:
    """`flexible_loss` without the checks on `tau` and `p`."""
    residual = residual.to(floating_dtype(residual))
    if isinstance(tau, tuple):
        tau = levels_before_rows(tau, residual.shape)
    # Each cost is rounded by itself: in half precision 0.999 is 1, and its complement would be 0.
    under, over = (cost.to(residual) if isinstance(cost, Tensor) else cost for cost in (tau, 1 - tau))
    size = residual.abs() if p == 1 else residual.square()
    return torch.where(residual > 0, under * size, over * size)


def row_mean(values: Tensor, weight: Tensor | None) -> Tensor:
    """The weighted mean `(..., M)` of values `(..., n, M)`."""
    if weight is None:
        return values.mean(-2)
    weight = weight.to(values.dtype)
    share, device = (weight / weight.sum(-1, keepdim=True)).unsqueeze(-2), values.device.type
    with torch.autocast(device, enabled=False) if torch.is_autocast_enabled(device) else nullcontext():
        return (share @ values).squeeze(-2)


def mean_loss(predictions: Tensor, y: Tensor, weight: Tensor | None, tau: Levels, p: int) -> Tensor:
    """The weighted mean loss `(..., M)` of predictions `(..., n, M)`; `tau` broadcasts to `(...)`."""
    residual = y.unsqueeze(-1) - predictions
    if residual.itemsize < 4 or not residual.is_floating_point():
        residual = residual.to(torch.promote_types(residual.dtype, torch.float32))
    level = torch.as_tensor(tau, dtype=residual.dtype, device=residual.device)[..., None, None]
    losses = torch.where(residual > 0, level, level - 1) * residual
    return row_mean(losses if p == 1 else losses * residual.abs(), weight)
