"""`torch.nn` modules: the functions with their options bound."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._core.errors import RankWarning, silenced
from .._core.folds import is_blocked
from .._core.inputs import (
    ArrayLike,
    Levels,
    as_tensor,
    broadcast_batches,
    check_data,
    check_per_row,
    is_integer,
    is_traced,
)
from .._core.options import Constraints, WeightsOptions
from .bases import WithCandidates, WithOptions
from .calls import uncompiled
from .functions import weigh
from .linear_head import JCVMA
from .losses import FlexibleLoss
from .results import CandidatesResult, JCVMAResult
from .rows import flatten_rows, labels_of_present_rows


class SimplexWeights(WithOptions):
    """The differentiable weights `(..., M)` of `simplex_weights`, for predictions `(..., n, M)`.

    >>> jt.SimplexWeights(tau=0.9)(torch.randn(50, 3), torch.randn(50)).shape
    torch.Size([3])
    """

    _KIND = WeightsOptions

    def __init__(
        self,
        tau: Levels = 0.5,
        p: int = 1,
        *,
        engine: str = "auto",
        bagging: int = 0,
        seed: int | None = 0,
        constraints: Constraints | None = None,
        per_level: bool = False,
    ) -> None:
        super().__init__(locals())

    def forward(self, predictions: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Tensor:
        return weigh(predictions, y, sample_weight, self._options)


class CandidateFits(WithCandidates):
    """Fits every candidate to `X` `(..., n, K)` and `y` `(..., n)`, without weights. Options as in `jcvma`.

    >>> jt.CandidateFits(tau=0.9)(torch.randn(50, 3), torch.randn(50)).oof.shape  # (n, M)
    torch.Size([50, 4])
    """

    _WEIGHS = False

    def forward(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> CandidatesResult:
        return self._cross_validate(X, y, sample_weight, CandidatesResult)


class JCVCriterion(WithCandidates):
    """`criterion(features, y)`: the cross-validation loss at its best weights. Options as in `jcvma`.

    With `batch_first`, features are `(..., K)` and `y` is `(...)` or `(..., D)`, and the loss `([D][, T])`.
    A batch with fewer rows than folds is cross-validated by leave-one-out, and a single row costs 0.
    So does a batch that is too short for its `BlockedFolds`.

    >>> backbone = nn.Linear(10, 3)
    >>> jt.JCVCriterion(tau=0.9)(backbone(torch.randn(50, 10)), torch.randn(50)).backward()
    """

    @uncompiled
    def forward(self, features: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Tensor:
        options = self._options
        rows = flatten_rows(features, y, sample_weight) if self.batch_first else (features, y, sample_weight)
        present = _present_rows(rows[0], None if is_traced() else rows[2])
        if present is not None and is_blocked(options.folds) and not _can_split(options.folds, len(present)):
            return self._no_loss(*rows[:2])
        if not is_integer(options.folds) or present is None or (count := int(present.sum())) >= options.folds:
            return self._cross_validate(features, y, sample_weight, JCVMAResult).cv_loss
        if count < 2:
            return self._no_loss(*rows[:2])
        options = replace(options, folds=labels_of_present_rows(present, count, options.seed))
        with silenced(RankWarning):  # of course so few rows span few columns
            return self._cross_validate(features, y, sample_weight, JCVMAResult, options).cv_loss

    def _no_loss(self, features: ArrayLike, y: ArrayLike) -> Tensor:
        """Zeros that depend on the features, since under DDP every process must take the step."""
        data = check_data(features, y, None, "tensor")
        axes = broadcast_batches(X=data.X.shape[:-2], y=data.y.shape[:-1])
        levels = (len(self.tau),) if isinstance(self.tau, tuple) else ()
        return data.result(0.0 * data.X.sum() + data.weight.new_zeros((*axes, *levels)))


def _can_split(folds: Any, rows: int) -> bool:
    try:
        folds.split(range(rows))
    except ValueError:
        return False
    return True


def _present_rows(features: ArrayLike, weight: ArrayLike | None) -> Tensor | None:
    """Bool `(n,)`: the rows with weight in some batch item. None for arguments that a fit will refuse."""
    shape = as_tensor(features, "X").shape
    if len(shape) < 2 or shape[-2] == 0:
        return None
    if weight is None:
        return torch.ones(shape[-2], dtype=torch.bool, device="cpu")
    weight = check_per_row(as_tensor(weight, "sample_weight"), "sample_weight", as_tensor(features, "X"), "X")
    return (weight > 0).reshape(-1, shape[-2]).any(0) if (weight >= 0).all() else None


# Pickles name these classes by their public path, so that private modules can move.
for _public in (FlexibleLoss, SimplexWeights, CandidateFits, JCVCriterion, JCVMA):
    _public.__module__ = "jcvma_torch"
