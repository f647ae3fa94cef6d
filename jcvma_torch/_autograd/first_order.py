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


class _NoGradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, result: Tensor, refusal: str, *inputs: Tensor) -> Tensor:
        ctx.refusal = refusal
        return result.view_as(result)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        raise RuntimeError(ctx.refusal)


def without_gradient(result: Tensor, refusal: str, *inputs: Tensor) -> Tensor:
    """The same result. Asking for its gradient in the `inputs` is an error, where it would seem to be 0."""
    is_tracked = result.is_floating_point() and any(each.requires_grad for each in inputs)
    return _NoGradient.apply(result, refusal, *inputs) if is_tracked else result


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
