"""Derivatives that a fit does not have. Asking for one is an error, and never a wrong number."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

NO_FORWARD_MODE = (
    "jcvma_torch has no forward-mode derivatives: use backward(), torch.autograd.grad, or torch.func's grad, "
    "vjp and jacrev. In place of hessian, take jacrev(jacrev(f))"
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


def for_reverse_mode(*inputs: Tensor) -> list[Tensor]:
    """The same tensors, fit to be saved for a backward pass, and detached if there can be none."""
    if any(forward_ad.unpack_dual(tensor).tangent is not None for tensor in inputs):
        raise RuntimeError(NO_FORWARD_MODE)
    if not torch.is_grad_enabled():
        return [tensor.detach() for tensor in inputs]
    is_tracked = any(tensor.requires_grad for tensor in inputs)
    # A tensor made in inference mode cannot be saved, but its copy can.
    return [tensor.clone() if is_tracked and tensor.is_inference() else tensor for tensor in inputs]
