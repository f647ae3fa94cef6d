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
from .._core.errors import warn
from .._core.inputs import check_count, check_levels
from .._core.loss import row_mean
from .._core.options import NAMES, Constraints
from .._report.tensorboard import HELD_OUT, by_level, candidate_names, charted, scalars
from ._backbone import (
    extract,
    features_of,
    finite,
    holding,
    redundant_features_allowed,
    trainable,
)
from ._gathering import agree_on_buffers, is_fitting, over_all_rows, training_state, validation_loader
from ._training import BackboneTraining, unpack

CHECKPOINT_VERSION = 1


class JCVMAModule(BackboneTraining):
    """A backbone under a `JCVMA` head, trained end to end.

    Each step minimises the cross-validation criterion of one batch. The head is fitted on all training
    rows before validation, before a checkpoint and at the end. Batches are `(inputs, y)` or
    `(inputs, y, sample_weight)`; `candidates` refers to the backbone's features. The logged `cv_loss` is a
    training loss: judge a run by `val_loss`.

    >>> module = JCVMAModule(nn.Linear(3, 2), tau=[0.1, 0.9])
    >>> data = FoldDataModule(torch.randn(80, 3), torch.randn(80), validation_fraction=0.2)
    >>> Trainer(max_epochs=1, barebones=True).fit(module, data)
    >>> module(torch.randn(5, 3)).shape  # (T, n)
    torch.Size([2, 5])
    """

    loss_name = "cv_loss"
    _head_key: list[float] | None = None  # the step and the parameters that the head was last fitted to

    def __init__(
        self,
        backbone: nn.Module,
        *,
        tau: Any = 0.5,
        p: int = 1,
        candidates: Any = "nested",
        folds: int = 5,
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
        check_count(folds, "folds", least=2)
        check_levels(tau)
        tau, p, candidates, folds, smoothing, intercept, seed, lr, weight_decay = map(
            _plain, (tau, p, candidates, folds, smoothing, intercept, seed, lr, weight_decay)
        )
        bagging, penalty = _plain(bagging), penalty if isinstance(penalty, nn.Parameter) else _plain(penalty)
        super().__init__(backbone, tau, p, lr, weight_decay)
        self.save_hyperparameters(ignore=["backbone", "constraints"])  # reads the names above, but no code
        self._options = {name: value for name, value in locals().items() if name in NAMES}
        self.criterion = JCVCriterion(**self._options)
        self.head = JCVMA(**self._options)

    def forward(self, inputs: Any) -> Tensor:
        """Predictions (n,), or (T, n) for several levels."""
        return self.head(features_of(self.backbone, inputs))

    def batch_loss(self, features: Tensor, y: Tensor, weight: Tensor | None) -> Tensor:
        if weight is not None:
            features, y, weight = features[weight > 0], y[weight > 0], weight[weight > 0]
        if len(y) == 0:  # under DDP every process must take the step
            return 0 * features.sum()
        with redundant_features_allowed():
            return self.criterion(features, y, weight).mean()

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
        averaged = "current_model_state" in checkpoint and is_fitting(self._trainer)
        if averaged:  # `WeightAveraging` stores its average as the model, and the present state beside it
            with holding(self, state):
                self._refresh_head()
                state.update(self.head.state_dict(prefix="head."))
            state, self._head_key = checkpoint["current_model_state"], None
        self._refresh_head(log=not averaged)
        state.update(self.head.state_dict(prefix="head."))
        checkpoint["jcvma_version"] = CHECKPOINT_VERSION

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if checkpoint.get("jcvma_version", CHECKPOINT_VERSION) > CHECKPOINT_VERSION:
            raise ValueError("this checkpoint was written by a newer jcvma_torch; upgrade to load it")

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
        if not is_fitting(self._trainer):
            return
        if (key := training_state(self.trainer, self.backbone)) == self._head_key:
            return
        self.trainer.fit_loop.setup_data()  # the sanity check runs before the training data is loaded
        with torch.inference_mode(False), redundant_features_allowed():
            features, y, *weight = self._training_features()
            # Every rank solves the same problem, so that bad data stops them all and none is left waiting.
            fit = self.head.fit(finite(features), y, *weight)
            self.head.load_state_dict(self.trainer.strategy.broadcast(self.head.state_dict()))
            self.head.to(self.device)
        self._head_key = key
        if log:
            self._log_head(fit, Scorer(y, self._tau, self._p, *weight))

    def _training_features(self) -> list[Tensor]:
        """`[features, y, *weight]` of each training row once, in the data set's order."""
        agree_on_buffers(self.trainer, self.backbone)
        shares = over_all_rows(self.trainer, self.trainer.train_dataloader, partial(extract, self.backbone))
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
