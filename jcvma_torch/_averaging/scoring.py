"""Held-out predictions with their weights, and the responses that they are scored against."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._core.loss import mean_loss, row_mean


@dataclass(frozen=True)
class Snapshot:
    """The tests' predictions ([T,] N, M) and their weights ([T,] M) at one step."""

    step: int
    predictions: Tensor
    weights: Tensor

    @property
    def average(self) -> Tensor:
        """([T,] N, 1)"""
        return self.predictions.double() @ self.weights.double()[..., None]


@dataclass(frozen=True)
class Scorer:
    """The responses `y` (N,), and the loss by which predictions of them are judged."""

    y: Tensor
    tau: Any
    p: int
    sample_weight: Tensor | None = None

    @property
    def levels(self) -> list[float]:
        return torch.as_tensor(self.tau, dtype=torch.float64).reshape(-1).tolist()

    def at(self, rows: Tensor) -> "Scorer":
        weight = None if self.sample_weight is None else self.sample_weight[rows]
        return Scorer(self.y[rows], self.tau, self.p, weight)

    def loss(self, predictions: Tensor) -> Tensor:
        """The mean loss ([T,] M) of predictions ([T,] N, M)."""
        return mean_loss(predictions.double(), self.y, self.sample_weight, self.tau, self.p)

    def coverage(self, predictions: Tensor) -> Tensor:
        """The share ([T,] M) of responses at or below their predictions."""
        return row_mean((self.y[:, None] <= predictions).double(), self.sample_weight)
