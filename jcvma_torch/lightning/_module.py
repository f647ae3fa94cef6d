"""A `LightningModule` that trains a backbone with the JCV criterion as its loss."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from lightning.pytorch.utilities.warnings import PossibleUserWarning
from torch import Tensor, nn
from torch.optim.swa_utils import AveragedModel

from .._api.modules import JCVMA, JCVCriterion
from .._averaging.scoring import Scorer, Snapshot
from .._core.blocked import BlockedFolds
from .._core.errors import warn
from .._core.inputs import check_count, check_levels
from .._core.loss import row_mean
from .._core.options import NAMES, Constraints
from .._report.tensorboard import HELD_OUT, by_level, candidate_names, charted, scalars
from ._backbone import extract, features_of, finite, redundant_features_allowed, trainable
from ._gathering import over_all_rows, training_batches, validation_loader
from ._refitting import NetworkState, as_stored, holds_average, is_fitting, refit, refuse_newer, store_head
from ._training import BackboneTraining, unpack

CHECKPOINT_VERSION = 1


class JCVMAModule(BackboneTraining):
    """A backbone under a `JCVMA` head, trained end to end.

    Each step minimises the cross-validation criterion of one batch. The head is fitted on all training
    rows before validation, before a checkpoint and at the end. Batches are `(inputs, y)` or
    `(inputs, y, sample_weight)`; `candidates` refers to the backbone's features. `folds` is a number or a
    `BlockedFolds`. The logged `cv_loss` is a training loss: judge a run by `val_loss`.

    >>> module = JCVMAModule(nn.Linear(3, 2), tau=[0.1, 0.9])
    >>> data = FoldDataModule(torch.randn(80, 3), torch.randn(80), validation_fraction=0.2)
    >>> Trainer(max_epochs=1, barebones=True).fit(module, data)
    >>> module(torch.randn(5, 3)).shape  # (T, n)
    torch.Size([2, 5])
    """

    loss_name = "cv_loss"
    _head_key: NetworkState | None = None  # what the head was last fitted to

    def __init__(
        self,
        backbone: nn.Module,
        *,
        tau: Any = 0.5,
        p: int = 1,
        candidates: Any = "nested",
        folds: Any = 5,
        smoothing: Any = "auto",
        intercept: bool = True,
        seed: int = 0,
        engine: Any = "auto",
        penalty: Any = None,
        bagging: int = 0,
        constraints: Constraints | None = None,
        lr: float = 1e-2,
        weight_decay: float = 1e-2,
    ) -> None:
        if not isinstance(backbone, nn.Module):
            raise TypeError(f"backbone must be an nn.Module, got {type(backbone).__name__}")
        if isinstance(folds, BlockedFolds):
            folds = {"n_splits": folds.n_splits, "gap": folds.gap}
        if not isinstance(folds, dict):  # which is how a checkpoint holds a BlockedFolds
            check_count(folds, "folds", least=2)
        check_levels(tau)
        tau, p, candidates, folds, smoothing, intercept, seed, lr, weight_decay = map(
            _plain, (tau, p, candidates, folds, smoothing, intercept, seed, lr, weight_decay)
        )
        bagging = _plain(bagging)
        penalty = penalty if isinstance(penalty, nn.Parameter) else _plain(penalty)
        super().__init__(backbone, tau, p, lr, weight_decay)
        self.save_hyperparameters(ignore=["backbone", "constraints"])  # reads the names above, but no code
        folds = BlockedFolds(**folds) if isinstance(folds, dict) else folds
        self._options = {name: value for name, value in locals().items() if name in NAMES}
        self.criterion = JCVCriterion(**self._options)
        self.head = JCVMA(**self._options)

    def forward(self, inputs: Any) -> Tensor:
        """Predictions (n,), or (T, n) for several levels."""
        return self.head(features_of(self.backbone, inputs))

    def batch_loss(self, features: Tensor, y: Tensor, weight: Tensor | None) -> Tensor:
        if weight is not None:
            features = features[weight > 0]
            y = y[weight > 0]
            weight = weight[weight > 0]
        if len(y) < self._fewest_rows:  # under DDP every process must take the step
            return 0 * features.sum()
        with redundant_features_allowed():
            return self.criterion(features, y, weight).mean()

    @property
    def _fewest_rows(self) -> int:
        """In a batch. Blocks need a row each, and a training row beyond their gaps."""
        folds = self.criterion.folds
        return max(folds.n_splits, 4 * folds.gap + 3) if isinstance(folds, BlockedFolds) else 1

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._score("val", batch)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._score("test", batch)

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        return self(batch[0] if isinstance(batch, tuple | list) else batch)

    def on_fit_start(self) -> None:
        self._head_key = None
        for average in self._averages():  # a head is fitted to the averaged backbone, and never averaged
            average.head = self.head

    def on_train_start(self) -> None:
        super().on_train_start()
        size = getattr(self.trainer.train_dataloader, "batch_size", None)
        if size is not None and size < self._fewest_rows:
            raise ValueError(
                f"{self.criterion.folds!r} needs batches of {self._fewest_rows} rows or more, got {size}"
            )
        watched = self.loggers and self.loss_name == "cv_loss" and self.trainer.is_global_zero
        if watched and trainable(self.backbone) and validation_loader(self.trainer) is None:
            warn(
                "there are no validation rows, so no logged curve is held out: cv_loss is the training loss, "
                "and goes on falling when the backbone overfits. Give the Trainer a validation loader",
                PossibleUserWarning,
            )

    def on_validation_start(self) -> None:
        if not self._averages():
            self._refresh_head()

    def on_validation_epoch_start(self) -> None:
        self._refresh_head()  # `WeightAveraging` has only now put its average in

    def on_train_end(self) -> None:
        self._head_key = None  # a callback may just have put in other parameters, such as their average
        self._refresh_head()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        state = checkpoint["state_dict"]
        is_averaged = holds_average(checkpoint) and is_fitting(self._trainer)
        if is_averaged:
            with as_stored(self, checkpoint):
                self._refresh_head()
                store_head(state, "head", self.head)
            state = checkpoint["current_model_state"]
            self._head_key = None
        self._refresh_head(log=not is_averaged)
        store_head(state, "head", self.head)
        checkpoint["jcvma_version"] = CHECKPOINT_VERSION

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        refuse_newer(checkpoint.get("jcvma_version", CHECKPOINT_VERSION), CHECKPOINT_VERSION)

    def _score(self, stage: str, batch: Any) -> None:
        inputs, y, weight = unpack(batch)
        predictions = self(inputs)
        loss = self.mean_loss(predictions, y, weight)
        self.log_mean(f"{stage}_loss", loss, y, weight)
        if stage == "val":
            self.log_mean(f"{HELD_OUT}/loss", loss, y, weight, prog_bar=False)
        if stage == "val" and self._p == 1:
            below = (y <= predictions).reshape(-1, len(y)).T.float()
            shares = {f"{HELD_OUT}/coverage": row_mean(below, weight)}
            for tag, share in by_level(np.ravel(self._tau).tolist(), shares).items():
                self.log_mean(tag, y.new_tensor(share, dtype=torch.float32), y, weight, prog_bar=False)
        if self._p == 1 and isinstance(self._tau, float):
            self.log_mean(
                f"{stage}_coverage", row_mean((y <= predictions).float()[:, None], weight)[0], y, weight
            )

    def _averages(self) -> list["JCVMAModule"]:
        """The running averages of this module that the trainer's callbacks keep."""
        kept = (value for callback in self.trainer.callbacks for value in vars(callback).values())  # type: ignore[attr-defined]
        modules = (value.module for value in kept if isinstance(value, AveragedModel))
        return [module for module in modules if isinstance(module, JCVMAModule)]

    def _refresh_head(self, log: bool = True) -> None:
        """While training, fit the head to the present features, on the rows of all ranks."""

        def fit() -> tuple[Any, Scorer]:
            features, y, *weight = self._training_features()
            return self.head.fit(finite(features), y, *weight), Scorer(y, self._tau, self._p, *weight)

        if (done := refit(self._trainer, self.backbone, self.head, fit, self._head_key)) is None:
            return
        self.head.to(self.device)
        self._head_key = done.network_state
        if log:
            self._log_head(*done.result)

    def _training_features(self) -> list[Tensor]:
        """`[features, y, *weight]` of each training row once, in the data set's order."""
        trainer = self.trainer
        work = partial(extract, self.backbone)
        shares = over_all_rows(trainer, trainer.train_dataloader, work, training_batches(trainer))
        return [torch.cat(part) for part in zip(*filter(None, shares), strict=True)]

    def _log_head(self, fit: Any, scorer: Scorer) -> None:
        if not self.loggers:
            return
        snapshot = Snapshot(self.global_step, fit.oof, fit.weights)
        values = scalars(scorer, snapshot, charted(scorer, snapshot, candidate_names(fit.candidates, None)))
        for logger in self.loggers:
            logger.log_metrics({_head_tag(tag): value for tag, value in values.items()}, self.global_step)


def _head_tag(tag: str) -> str:
    """`cv_loss` itself is the batches' criterion, which is logged every epoch."""
    return f"head_{tag}" if tag.startswith("cv_loss") else tag


def _plain(value: Any) -> Any:
    """Python numbers and lists, which a checkpoint can load with `weights_only=True`; masks stay tensors."""
    if isinstance(value, np.ndarray | Tensor) and value.ndim == 2:
        return torch.as_tensor(value)
    if isinstance(value, list | tuple | range | Iterator):
        return [_plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value
