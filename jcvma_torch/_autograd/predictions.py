"""Out-of-fold predictions and losses, whose values an engine may compute faster than their formulas do."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._core import smooth_loss
from .._core.folds import predict_tests
from .._core.loss import mean_loss
from .._solvers.problem import FitProblem
from .implicit import pull_back


class _Known(torch.autograd.Function):
    """A value of `formula(*inputs)` that is computed already. The work waits until a gradient arrives.

    `adjoint(*inputs, gradient)`, if given, is a quicker first derivative in the first inputs. The formula
    also takes the `minimisers`, in which it has no slope. They come in a tuple, so that no backward pass
    visits them for nothing, but they keep their graph for second derivatives.
    """

    @staticmethod
    def forward(
        ctx: Any,
        value: Tensor,
        formula: Callable[..., Tensor],
        adjoint: Any,
        minimisers: tuple[Tensor, ...],
        *inputs: Any,
    ) -> Tensor:
        ctx.save_for_backward(*inputs, *minimisers)
        ctx.formula = formula
        ctx.adjoint = adjoint
        return value.detach()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        arguments = ctx.saved_tensors
        wanted = ctx.needs_input_grad[4:]
        if ctx.adjoint is None or torch.is_grad_enabled():
            minimisers = [False] * (len(arguments) - len(wanted))
            found = pull_back(ctx.formula, arguments, [*wanted, *minimisers], gradient)[: len(wanted)]
        else:
            found = list(ctx.adjoint(*arguments, gradient))
        return *[None] * 4, *found, *[None] * (len(wanted) - len(found))


def tested_rows(problem: FitProblem, rows: Tensor | None) -> tuple[Tensor, Tensor, Tensor, int]:
    """The arguments that the criterion takes after the predictions."""
    y, weight = (problem.y, problem.weight) if rows is None else (problem.y[:, rows], problem.weight[:, rows])
    return y, weight, problem.tau, problem.p


def _by_folds(X: Tensor, coef: Tensor, label: Tensor, rows: Tensor | None) -> Tensor:
    return predict_tests(X, coef[:, 1:], label, rows)


def out_of_fold(
    problem: FitProblem, coef: Tensor, label: Tensor, rows: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The tests' predictions `(B, N, M)` and the candidates' losses `(B, M)`, from every fit's `coef`."""
    y, weight, tau, p = tested_rows(problem, rows)
    if not (shortcuts := problem.engine.shortcuts):
        predictions = _by_folds(problem.X, coef, label, rows)
        return predictions, mean_loss(predictions, y, weight, tau, p)
    predictions, losses = shortcuts.predict_tests(problem, coef, label, rows)
    if coef.requires_grad:  # it has a gradient if any of the data has
        predictions = _Known.apply(
            predictions, _by_folds, shortcuts.tests_adjoint, (), problem.X, coef, label, rows
        )
        losses = _Known.apply(losses, partial(mean_loss, p=p), None, (), predictions, y, weight, tau)
    return predictions, losses


def criterion_at(
    weights: Tensor, predictions: Tensor, y: Tensor, weight: Tensor, tau: Tensor, p: int, is_minimum: bool
) -> Tensor:
    """The loss `(B,)` of the average. At a smooth minimum, the weights' own movement does not change it."""

    def criterion(predictions: Tensor, y: Tensor, weight: Tensor, weights: Tensor) -> Tensor:
        return mean_loss(torch.bmm(weights.unsqueeze(1), predictions.mT).mT, y, weight, tau, p).squeeze(1)

    def slopes(
        predictions: Tensor, y: Tensor, weight: Tensor, weights: Tensor, gradient: Tensor
    ) -> tuple[Tensor, ...]:
        residual = y - torch.bmm(weights.unsqueeze(1), predictions.mT)[:, 0]
        scale = gradient[:, None] / weight.sum(1, keepdim=True)
        score = smooth_loss.score(residual, tau[:, None], 2, None) * scale
        in_y = 2 * weight * score
        return torch.bmm(-in_y[..., None], weights[:, None]), in_y, score * residual - scale * loss[:, None]

    if not (is_minimum and p == 2 and weights.requires_grad):
        return criterion(predictions, y, weight, weights)
    with torch.no_grad():
        loss = criterion(predictions, y, weight, weights)
    return _Known.apply(loss, criterion, slopes, (weights,), predictions, y, weight)
