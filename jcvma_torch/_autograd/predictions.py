"""Out-of-fold predictions and the candidates' losses, with their derivatives, from either engine."""

from typing import Any

import torch
from torch import Tensor

from .._core.folds import predict_tests
from .._core.loss import mean_loss
from .._solvers.problem import FitProblem, Shortcuts


class _Shortcut(torch.autograd.Function):
    """`predict_tests`, with the values of `mean_loss` as a by-product."""

    @staticmethod
    def forward(
        ctx: Any, X: Tensor, coef: Tensor, shortcuts: Shortcuts, problem: FitProblem, tests: Any
    ) -> Any:
        ctx.save_for_backward(X, coef, *tests)
        ctx.adjoint = shortcuts.tests_adjoint
        predictions, losses = shortcuts.predict_tests(problem, coef, *tests)
        ctx.mark_non_differentiable(losses)
        return predictions, losses

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor, _: Tensor) -> Any:
        return *ctx.adjoint(*ctx.saved_tensors, gradient), None, None, None


class _KnownLosses(torch.autograd.Function):
    """Values of `mean_loss` that are computed already. Few users differentiate them, so the work waits."""

    @staticmethod
    def forward(
        ctx: Any, predictions: Tensor, y: Tensor, weight: Tensor, tau: Tensor, p: int, losses: Tensor
    ) -> Tensor:
        ctx.save_for_backward(predictions, y, weight, tau)
        ctx.p = p
        return losses.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> Any:
        *inputs, tau = ctx.saved_tensors
        predictions, y, weight = (tensor.detach().requires_grad_() for tensor in inputs)
        with torch.enable_grad():
            losses = mean_loss(predictions, y, weight, tau, ctx.p)
        return *torch.autograd.grad(losses, (predictions, y, weight), gradient), None, None, None


def tested_rows(problem: FitProblem, rows: Tensor | None) -> tuple[Tensor, Tensor, Tensor, int]:
    """The arguments that the criterion takes after the predictions."""
    y, weight = (problem.y, problem.weight) if rows is None else (problem.y[:, rows], problem.weight[:, rows])
    return y, weight, problem.tau, problem.p


def out_of_fold(
    problem: FitProblem, coef: Tensor, label: Tensor, rows: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The tests' predictions `(B, N, M)` and the candidates' losses `(B, M)`, from every fit's `coef`."""
    if shortcuts := problem.engine.shortcuts:
        if not coef.requires_grad:  # it has a gradient if any of the data has
            return shortcuts.predict_tests(problem, coef, label, rows)
        predictions, losses = _Shortcut.apply(problem.X, coef, shortcuts, problem, (label, rows))
        return predictions, _KnownLosses.apply(predictions, *tested_rows(problem, rows), losses)
    predictions = predict_tests(problem.X, coef[:, 1:], label, rows)
    return predictions, mean_loss(predictions, *tested_rows(problem, rows))
