"""The targets of `cross_fit`, of which there may be several, and the shapes of its results."""

from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from .._averaging.scoring import Scorer
from .._core.loss import mean_loss


@dataclass(frozen=True)
class Targets:
    """The responses `y`, `(n,)` or `(targets, n)`, and the loss by which predictions of them are judged."""

    y: Tensor
    tau: float | tuple[float, ...]
    p: int
    sample_weight: Tensor | None  # (n,)

    @property
    def levels(self) -> tuple[float, ...]:
        return self.tau if isinstance(self.tau, tuple) else (self.tau,)

    @property
    def axes(self) -> tuple[int, ...]:
        """`([targets, ][T])`, with which every result's shape starts."""
        return (*self.y.shape[:-1], *([len(self.tau)] if isinstance(self.tau, tuple) else []))

    def at(self, rows: Tensor) -> Self:
        weight = None if self.sample_weight is None else self.sample_weight[rows]
        return replace(self, y=self.y[..., rows], sample_weight=weight)

    def loss(self, predictions: Tensor) -> Tensor:
        """The mean loss `(*axes, M)` of predictions `(*axes, n, M)`."""
        y = self.y.unsqueeze(-2) if isinstance(self.tau, tuple) else self.y
        tau: Any = self.tau
        return mean_loss(predictions.double(), y, self.sample_weight, tau, self.p)

    def scorers(self) -> list[Scorer]:
        """One for each target."""
        return [Scorer(y, self.tau, self.p, self.sample_weight) for y in torch.atleast_2d(self.y)]
