"""Lets `torch.func` through a fit, whose solvers need plain tensors.

A fit is *batched*: it maps over any leading axis that all its tensors share. So `vmap` only has to put its
axis first. And the pullback of a batched function is again one, so the same holds for every derivative.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._core.errors import silenced
from .refusals import NO_FORWARD_MODE

Tensors = tuple[Tensor, ...]


def _same(tensors: Sequence[Tensor], others: Sequence[Tensor]) -> bool:
    def layout(tensor: Tensor) -> tuple[Any, ...]:
        return tensor.data_ptr(), tensor.shape, tensor.stride()

    return all(layout(one) == layout(other) for one, other in zip(tensors, others, strict=True))


@dataclass
class _Call:
    """A batched function, and the graph of its last run, which spares its pullback another."""

    function: Callable[..., Tensors]
    tracked: list[bool]  # the inputs whose gradients may be asked for
    inputs: Tensors = ()
    outputs: Tensors = ()

    def run(self, inputs: Tensors) -> Tensors:
        with torch.enable_grad():
            self.inputs = tuple(
                each.detach().requires_grad_(is_tracked)
                for each, is_tracked in zip(inputs, self.tracked, strict=True)
            )
            self.outputs = self.function(*self.inputs)
        return self.outputs

    def pullback(self, wanted: Sequence[bool], receiving: Sequence[bool]) -> Callable[..., Tensors]:
        """From the inputs and the gradients in the `receiving` outputs, to those in the `wanted` inputs."""

        def pull(*given: Tensor) -> Tensors:
            inputs = given[: len(wanted)]
            gradients = given[len(wanted) :]
            is_recorded = any(each.requires_grad for each in given)
            is_known = all(
                is_tracked or not is_wanted
                for is_tracked, is_wanted in zip(self.tracked, wanted, strict=True)
            )
            if is_known and not is_recorded and _same(inputs, self.inputs):
                inputs = self.inputs
                outputs = self.outputs
            else:
                inputs = tuple(
                    each if each.requires_grad or not is_wanted else each.detach().requires_grad_()
                    for each, is_wanted in zip(inputs, wanted, strict=True)
                )
                with silenced(Warning):  # the first run has given them
                    outputs = self.function(*inputs)
            varied = _among(inputs, wanted)
            pairs = [
                pair
                for pair in zip(_among(outputs, receiving), gradients, strict=True)
                if pair[0].requires_grad
            ]
            if not pairs:
                return tuple(map(torch.zeros_like, varied))
            moved, gradients = zip(*pairs, strict=True)
            return torch.autograd.grad(
                moved, varied, gradients, retain_graph=True, create_graph=is_recorded, materialize_grads=True
            )

        return pull


def _among(tensors: Sequence[Any], chosen: Sequence[bool]) -> list[Any]:
    return [each for each, is_chosen in zip(tensors, chosen, strict=True) if is_chosen]


def _is_tracked(tensor: Tensor) -> bool:
    """Whether a transform around this call, or autograd beneath them all, may want its gradient."""
    while not tensor.requires_grad and torch._C._functorch.is_functorch_wrapped_tensor(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    return tensor.requires_grad


class _Batched(torch.autograd.Function):
    @staticmethod
    def forward(call: _Call, *inputs: Tensor) -> Tensors:
        return tuple(each.detach() for each in call.run(inputs))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensors) -> None:
        ctx.call = inputs[0]
        ctx.save_for_backward(*inputs[1:])
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> Any:
        wanted = ctx.needs_input_grad[1:]
        receiving = [each is not None for each in gradients]
        given = *ctx.saved_tensors, *_among(gradients, receiving)
        # A pullback is seldom differentiated, and if it is, it is run again.
        call = _Call(ctx.call.pullback(wanted, receiving), [False] * len(given))
        found = iter(_Batched.apply(call, *given))
        return None, *(next(found) if is_wanted else None for is_wanted in wanted)

    @staticmethod
    def vmap(info: Any, axes: tuple[int | None, ...], call: _Call, *inputs: Tensor) -> tuple[Tensors, Any]:
        def axis_first(tensor: Tensor, axis: int | None) -> Tensor:
            """Each sample has a gradient of its own, also in an input that all of them share."""
            if axis is not None:
                return tensor.movedim(axis, 0)
            return tensor.expand(info.batch_size if tensor.is_floating_point() else 1, *tensor.shape)

        outputs = _Batched.apply(call, *map(axis_first, inputs, axes[1:]))
        return outputs, (0,) * len(outputs)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> Any:
        raise RuntimeError(NO_FORWARD_MODE)


def call_batched(function: Callable[..., Tensors], *inputs: Tensor) -> Tensors:
    """`function(*inputs)`, under any transform. Each input needs every batch axis, if only of length 1."""
    return _Batched.apply(_Call(function, list(map(_is_tracked, inputs))), *inputs)
