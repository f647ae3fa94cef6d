"""Derivatives of any order of a solution, from the equations that it solves.

A *condition* is a plain torch function `condition(root, *data)` that is 0 at the solution `root`. By the
implicit function theorem, a gradient in the root is carried back to the data in two steps: solve one linear
system, and push its solution through the condition. That solution is itself the root of a condition, so the
same two steps give the next order.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

Condition = Callable[..., Tensor]
# Applies the inverse of minus the condition's Jacobian in the root, which is symmetric. It needs no graph.
Solve = Callable[[Tensor], Tensor]
Gradients = list[Any]  # a tensor for each input, or None where none is wanted


def pull_back(
    function: Callable[..., Tensor], inputs: Sequence[Any], wanted: Sequence[bool], gradient: Tensor
) -> Gradients:
    """The gradients of `(gradient * function(*inputs)).sum()` in the `wanted` inputs.

    They have a graph of their own if one is being recorded, as it is under `create_graph=True`.
    """
    is_recorded = torch.is_grad_enabled()

    def own(value: Any, is_wanted: bool) -> Any:
        """A derivative must stop at this input, even if the other inputs were made from it."""
        if not isinstance(value, Tensor):
            return value
        if is_recorded and value.requires_grad:
            return value.view_as(value)
        return value.detach().requires_grad_(is_wanted)

    with torch.enable_grad():
        inputs = [own(*each) for each in zip(inputs, wanted, strict=True)]
        result = function(*inputs)
    varied = [value for value, is_wanted in zip(inputs, wanted, strict=True) if is_wanted]
    if result.requires_grad and varied:
        found: Iterator[Tensor] = iter(
            torch.autograd.grad(result, varied, gradient, create_graph=is_recorded, materialize_grads=True)
        )
    else:
        found = map(torch.zeros_like, varied)
    return [next(found) if is_wanted else None for is_wanted in wanted]


def carry_back(
    condition: Condition,
    solve: Solve,
    root: Tensor,
    data: Sequence[Any],
    wanted: Sequence[bool],
    gradient: Tensor,
) -> Gradients:
    """From a gradient in the `root` to those in the `wanted` parts of the `data`."""
    with torch.no_grad():
        adjoint = solve(gradient)
    if torch.is_grad_enabled():

        def adjoint_condition(adjoint: Tensor, gradient: Tensor, root: Tensor, *data: Any) -> Tensor:
            only_root = [True] + [False] * len(data)
            return gradient + pull_back(condition, (root, *data), only_root, adjoint)[0]

        root = _Root.apply(condition, solve, root.detach(), *data)
        adjoint = _Root.apply(adjoint_condition, solve, adjoint, gradient, root, *data)
    return pull_back(condition, (root, *data), [False, *wanted], adjoint)[1:]


class _Root(torch.autograd.Function):
    """A root that is known already, as a function of its condition's data."""

    @staticmethod
    def forward(ctx: Any, condition: Condition, solve: Solve, root: Tensor, *data: Tensor | None) -> Tensor:
        ctx.save_for_backward(root, *data)
        ctx.condition = condition
        ctx.solve = solve
        return root.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        root, *data = ctx.saved_tensors
        found = carry_back(ctx.condition, ctx.solve, root, data, ctx.needs_input_grad[3:], gradient)
        return None, None, None, *found


def summed(parts: Sequence[Gradients]) -> Gradients:
    """The sum of several lists of gradients, in which None stands for 0."""
    known = ([each for each in alike if each is not None] for alike in zip(*parts, strict=True))
    return [sum(each[1:], each[0]) if each else None for each in known]
