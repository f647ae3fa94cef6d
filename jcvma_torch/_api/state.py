"""What a head's buffers hold before its first fit, and the record of the loss that it was fitted to."""

from typing import Any

import torch
from torch import Tensor

# The coarsest rounding that a cast of the module may have given its buffers.
HALF_ROUNDING = torch.finfo(torch.bfloat16).eps


class Unfitted(Tensor):
    """An empty buffer that says what is wrong when other code takes it for a fitted one.

    `torch.optim.swa_utils.AveragedModel` copies a model once, and later writes into the copy's buffers.
    """

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        try:
            return super().__torch_function__(function, types, args, kwargs)
        except RuntimeError as error:
            raise RuntimeError(
                "this buffer of a JCVMA head has no shape, because the head was not fitted or was copied "
                "before it was. To average parameters, wrap only the layers below the head, and then fit the "
                "head to the averaged layers' features"
            ) from error

    def __deepcopy__(self, memo: Any) -> Tensor:
        return self.clone()

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.as_subclass(Tensor).__reduce_ex__(protocol)  # files name no private class


def loss_record(tau: float | tuple[float, ...], p: int) -> Tensor:
    """`p`, the number of levels or 0 for a single one, and the levels: as a tensor, for any file format."""
    levels = (len(tau), *tau) if isinstance(tau, tuple) else (0, tau)
    return torch.tensor([p, *levels], dtype=torch.float64, device="cpu")


def other_loss(saved: Tensor, own: Tensor, rounding: float = torch.finfo(torch.float32).eps) -> str | None:
    """The saved record in words, unless it is the head's own. A state may have been cast to fewer digits."""
    if saved.is_meta:
        return None
    saved, rounding = saved.cpu(), max(torch.finfo(saved.dtype).eps, rounding)
    if saved.shape == own.shape and torch.allclose(saved.double(), own, rtol=2 * rounding, atol=0):
        return None
    p, count, *levels = (float(f"{value:.7g}") for value in saved.tolist())
    return f"tau={tuple(levels) if count else levels[0]}, p={p:g}"
