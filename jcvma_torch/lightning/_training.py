"""What the ways of training a backbone share, and the ordinary way: through a linear head."""

import math
from contextlib import ExitStack
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn

from .._api.fit_from import evaluating
from .._core.inputs import check_levels, check_power
from .._core.loss import mean_loss
from ._backbone import features_of, finite, frozen_parts, trainable


class _Cosine(torch.optim.lr_scheduler.LambdaLR):
    """This package's own schedule, as against one from a subclass's `configure_optimizers`."""


class BackboneTraining(LightningModule):
    """AdamW with a cosine schedule on the loss that a subclass computes from a batch's features."""

    loss_name = "train_loss"

    def __init__(self, backbone: nn.Module, tau: Any, p: int, lr: float, weight_decay: float) -> None:
        super().__init__()
        check_optimizer(lr, weight_decay)
        self.backbone = backbone
        # Optimisers, checkpoint callbacks and DDP all need something to train; this stands in when the
        # backbone is frozen. It stays 0.
        self.placeholder = nn.Parameter(torch.zeros(()))
        self._tau = check_levels(tau)
        self._p = check_power(p)
        self.lr = lr
        self._weight_decay = weight_decay
        self._epoch = ExitStack()

    @property
    def lr(self) -> float:
        """The first learning rate. It lives in `hparams`, so that a tuner may set it by either name."""
        return self.hparams["lr"]

    @lr.setter
    def lr(self, rate: float) -> None:
        self.hparams["lr"] = rate

    def batch_loss(self, features: Tensor, y: Tensor, weight: Tensor | None) -> Tensor:
        raise NotImplementedError

    def unpack(self, batch: Any) -> tuple[Any, Tensor, Tensor | None]:
        return unpack(batch)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        inputs, y, weight = self.unpack(batch)
        loss = self.batch_loss(finite(features_of(self.backbone, inputs)), y, weight)
        self.log_mean(self.loss_name, loss, y, weight)
        return loss + 0 * self.placeholder

    def configure_optimizers(self) -> OptimizerLRScheduler:
        optimizer = torch.optim.AdamW(trainable(self), lr=self.lr, weight_decay=self._weight_decay)
        self._steps = self.trainer.estimated_stepping_batches
        if not 0 < self._steps < math.inf:
            return optimizer
        schedule = _Cosine(optimizer, lambda step: (1 + math.cos(math.pi * min(step / self._steps, 1))) / 2)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_train_start(self) -> None:
        # As callbacks, Lightning's tuners set the rate and the batch size after the schedule is made.
        for config in self.trainer.lr_scheduler_configs:
            if isinstance(config.scheduler, _Cosine) and self.global_step == 0:
                self._steps = self.trainer.estimated_stepping_batches
                config.scheduler.base_lrs = [group["lr"] for group in config.scheduler.optimizer.param_groups]

    def on_train_epoch_start(self) -> None:
        # Frozen layers must keep their batch statistics too.
        self._epoch.enter_context(evaluating(frozen_parts(self.backbone)))

    def on_train_epoch_end(self) -> None:
        self._epoch.close()

    def mean_loss(self, predictions: Tensor, y: Tensor, weight: Tensor | None) -> Tensor:
        """The loss of predictions ([T,] n), averaged over rows and levels."""
        return mean_loss(predictions[..., None], y, weight, self._tau, self._p).mean()

    def log_mean(
        self, name: str, value: Tensor, y: Tensor, weight: Tensor | None, prog_bar: bool = True
    ) -> None:
        """Log a batch's mean so that the epoch's value is the mean over all its rows.

        A batch without weight has no mean, but is logged too: every rank must take part in the reduction.
        """
        size: Any = len(y) if weight is None else float(weight.sum())
        value = value.float() if size > 0 else torch.zeros_like(value, dtype=torch.float32)
        self.log(
            name, value, on_step=False, on_epoch=True, prog_bar=prog_bar, batch_size=size, sync_dist=True
        )


class LinearHeadTraining(BackboneTraining):
    """Train through a linear head that starts near each target's mean and works in its scale."""

    def __init__(
        self, backbone: nn.Module, width: int, y: Tensor, *, tau: Any, p: int, lr: float, weight_decay: float
    ) -> None:
        """`y` is `(n,)` or `(n, targets)`."""
        super().__init__(backbone, tau, p, lr, weight_decay)
        targets = y.double().reshape(len(y), -1)
        self.head = nn.Linear(width, targets.shape[1] * np.size(self._tau))
        self._centers = targets.mean(0).tolist()
        self._scales = [scale or 1.0 for scale in targets.std(0, correction=0).tolist()]

    def unpack(self, batch: Any) -> tuple[Any, Tensor, Tensor | None]:
        if len(self._scales) == 1:
            return unpack(batch)
        inputs, y, *weight = batch
        return inputs, y, weight[0] if weight else None

    def batch_loss(self, features: Tensor, y: Tensor, weight: Tensor | None) -> Tensor:
        """Each target counts alike, whatever its scale. The result is in the units of the first."""
        outputs = self.head(features.to(self.head.weight.dtype)).T.to(y.dtype).chunk(len(self._scales))
        losses = []
        for target, own_y in enumerate(y.reshape(len(y), -1).T):
            scale = self._scales[target]
            loss = self.mean_loss(self._centers[target] + scale * outputs[target], own_y, weight)
            losses.append(loss * (self._scales[0] / scale) ** self._p)
        return torch.stack(losses).mean()

    def output(self) -> Tensor:
        """The intercepts and slopes `(targets * T, 1 + D)` in the targets' units, as float64 on the CPU."""
        coef = torch.cat([self.head.bias[:, None], self.head.weight], 1).detach().cpu().double()
        levels = np.size(self._tau)
        coef *= coef.new_tensor(self._scales).repeat_interleave(levels)[:, None]
        coef[:, 0] += coef.new_tensor(self._centers).repeat_interleave(levels)
        return coef

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        return super().training_step(batch, batch_idx) / self._scales[0] ** self._p

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        inputs, y, weight = self.unpack(batch)
        self.log_mean("val_loss", self.batch_loss(features_of(self.backbone, inputs), y, weight), y, weight)


def check_optimizer(lr: float, weight_decay: float) -> None:
    if not 0 < lr < math.inf:
        raise ValueError(f"lr must be positive and finite, got {lr!r}")
    if not 0 <= weight_decay < math.inf:
        raise ValueError(f"weight_decay must be finite and not negative, got {weight_decay!r}")


def unpack(batch: Any) -> tuple[Any, Tensor, Tensor | None]:
    """The inputs, the responses (n,) and the row weights (n,), if there are any."""
    if not isinstance(batch, tuple | list) or len(batch) not in (2, 3):
        raise ValueError("a batch must be (inputs, y) or (inputs, y, sample_weight)")
    inputs, *columns = batch
    for name, column in zip(("y", "sample_weight"), columns, strict=False):
        if column.shape[1:] not in ((), (1,)):
            raise ValueError(f"a batch's {name} must have shape (n,) or (n, 1), got {tuple(column.shape)}")
    return inputs, columns[0].reshape(-1), columns[1].reshape(-1) if len(columns) == 2 else None
