"""Second derivatives are not implemented; this makes asking for one an error and never a wrong number."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad


class _Refuse(torch.autograd.Function):
    """Passes a gradient on, as a function of all the inputs that cannot be differentiated."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, *inputs: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        raise RuntimeError(
            "jcvma_torch has no second derivatives: its gradients cannot be differentiated again"
        )


class _Guard(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, tensor: Tensor, *inputs: Tensor) -> Tensor:
        ctx.save_for_backward(*inputs)
        return tensor.view_as(tensor)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        inputs = ctx.saved_tensors
        return _Refuse.apply(gradient, *inputs) if torch.is_grad_enabled() else gradient, *(
            None for _ in inputs
        )


def first_order_only(*inputs: Tensor) -> list[Tensor]:
    """The same tensors, through which only first derivatives pass."""
    if any(forward_ad.unpack_dual(tensor).tangent is not None for tensor in inputs):
        raise RuntimeError(
            "jcvma_torch has no forward-mode derivatives: use backward() or torch.autograd.grad"
        )
    if not torch.is_grad_enabled():
        return [tensor.detach() for tensor in inputs]
    tracked = [tensor for tensor in inputs if tensor.requires_grad]
    # A tensor made in inference mode cannot be saved for the backward pass, but its copy can.
    return [
        _Guard.apply(tensor, *tracked)
        if tensor.requires_grad
        else tensor.clone()
        if tracked and tensor.is_inference()
        else tensor
        for tensor in inputs
    ]
