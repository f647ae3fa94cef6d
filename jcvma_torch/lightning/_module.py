"""A `LightningModule` that trains a backbone with the JCV criterion as its loss."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
import torch.distributed
from torch import Tensor, nn
from torch.optim.swa_utils import AveragedModel
from torch.utils.data import DataLoader, IterableDataset

from .._api.modules import JCVMA, JCVCriterion
from .._averaging.scoring import Scorer, Snapshot
from .._core.inputs import check_count, check_levels
from .._core.loss import row_mean
from .._core.options import NAMES
from .._report.tensorboard import candidate_names, charted, scalars
from ._backbone import extract, features_of, finite, generators_kept, holding, redundant_features_allowed
from ._training import BackboneTraining, unpack

CHECKPOINT_VERSION = 1


class JCVMAModule(BackboneTraining):
    """A backbone under a `JCVMA` head, trained end to end.

    Each step minimises the cross-validation criterion of one batch. The head is fitted on all training
    rows before validation, before a checkpoint and at the end. Batches are `(inputs, y)` or
    `(inputs, y, sample_weight)`; `candidates` refers to the backbone's features.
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
        super().__init__(backbone, tau, p, lr, weight_decay)
        self.save_hyperparameters(ignore="backbone")  # reads the names above
        self._options = {name: value for name, value in locals().items() if name in NAMES}
        self.criterion = JCVCriterion(**self._options)
        self.head = JCVMA(**self._options)

    def forward(self, inputs: Any) -> Tensor:
        """Predictions (n,), or (T, n) for several levels."""
        return self.head(features_of(self.backbone, inputs))

    def batch_loss(self, features: Tensor, y: Tensor, weight: Tensor | None) -> Tensor:
        if weight is not None:
            features, y, weight = features[weight > 0], y[weight > 0], weight[weight > 0]
        if len(y) < 2:  # nothing to cross-validate, but under DDP every rank must take the step
            return 0 * features.sum()
        self.criterion.folds = min(self._options["folds"], len(y))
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
        averaged = "current_model_state" in checkpoint and self._fitting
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
        self.log_mean(f"{stage}_loss", self.mean_loss(predictions, y, weight), y, weight)
        if self._p == 1 and isinstance(self._tau, float):
            self.log_mean(
                f"{stage}_coverage", row_mean((y <= predictions).float()[:, None], weight)[0], y, weight
            )

    @property
    def _fitting(self) -> bool:
        """After training in forked or spawned processes, the module here has never had a trainer."""
        trainer = self._trainer
        return trainer is not None and trainer.state.fn == "fit" and not trainer.state.finished

    def _averages(self) -> list["JCVMAModule"]:
        """The running averages of this module that the trainer's callbacks keep."""
        kept = (value for callback in self.trainer.callbacks for value in vars(callback).values())  # type: ignore[attr-defined]
        modules = (value.module for value in kept if isinstance(value, AveragedModel))
        return [module for module in modules if isinstance(module, JCVMAModule)]

    def _refresh_head(self, log: bool = True) -> None:
        """While training, fit the head to the present features, on the rows of all ranks."""
        if not self._fitting:
            return
        # A callback may put in other parameters without a step; their sums tell, alike on every rank.
        sums = (float(parameter.detach().float().sum()) for parameter in self.backbone.parameters())
        if (key := [self.global_step, *sums]) == self._head_key:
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
        if self.trainer.world_size > 1:
            for buffer in self.backbone.buffers():  # batch statistics drift apart on the last step
                torch.distributed.broadcast(buffer, src=0)
        loader: Any = self.trainer.train_dataloader
        if not isinstance(loader, DataLoader) or isinstance(loader.dataset, IterableDataset):
            shares = self._gather(self._extract(loader))
        else:
            shares = self._gather(self._extract(self._own_share(loader)))
        return [torch.cat(part) for part in zip(*filter(None, shares), strict=True)]

    def _own_share(self, loader: DataLoader) -> DataLoader:
        """This rank's part of the rows that `loader` draws, without shuffling, padding or dropping any."""
        size: int | None
        with generators_kept():
            if loader.batch_size is None and loader.batch_sampler is not None:
                batches = list(loader.batch_sampler)
                drawn, size = [row for batch in batches for row in batch], max(map(len, batches))
            else:
                drawn, size = list(loader.sampler), loader.batch_size
        rows = sorted({int(row) for share in self._gather(drawn) for row in share})
        own = np.array_split(rows, self.trainer.world_size)[self.global_rank].tolist()
        return DataLoader(
            loader.dataset,
            batch_size=size,
            sampler=own,
            collate_fn=loader.collate_fn,
            num_workers=loader.num_workers,
            worker_init_fn=loader.worker_init_fn,
            multiprocessing_context=loader.multiprocessing_context,
        )

    def _extract(self, batches: Iterable[Any]) -> list[Tensor]:
        # The same route to the device as a training batch takes, so the user's transfer hooks apply.
        moved = (self.trainer.strategy.batch_to_device(self._on_before_batch_transfer(b)) for b in batches)
        return extract(self.backbone, moved)

    def _gather(self, value: Any) -> list[Any]:
        values = [value] * self.trainer.world_size
        if len(values) > 1:
            torch.distributed.all_gather_object(values, value)
        return values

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
