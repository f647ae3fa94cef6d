"""A callback that fits a head to the features of anyone's `LightningModule`."""

import tempfile
import uuid
from collections.abc import Iterable
from operator import attrgetter
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer, callbacks
from lightning.pytorch.utilities import move_data_to_device
from lightning.pytorch.utilities.warnings import PossibleUserWarning

from .._api.batches import Backbone, Gathered, batch_rows
from .._api.fit_from import FitFrom, extracting
from .._core.errors import warn
from .._core.inputs import check_count
from .._report.tensorboard import head_scalars
from . import _store
from ._backbone import trainable
from ._gathering import listed_loaders, over_all_rows, training_batches, validation_batches, validation_loader
from ._refitting import NetworkState, as_stored, holds_average, refit, refuse_newer, store_head

STATE_VERSION = 1
_AVERAGING = tuple(
    getattr(callbacks, name)
    for name in ("StochasticWeightAveraging", "WeightAveraging")
    if hasattr(callbacks, name)
)


class FitHead(Callback):
    """Fits an `EnsembleHead` or a `JCVMA` to a module's features `(rows, K)`, while the module trains.

    The training rows fit the candidates, and the validation rows set their weights and the calibration. The
    head is fitted again for each checkpoint and at the end, so it always suits the parameters beside it.

    >>> module = JCVMAModule(nn.Linear(3, 4))  # or any other LightningModule
    >>> fit_head = FitHead(jt.JCVMA([0.1, 0.9], batch_first=True), backbone="backbone")
    >>> data = FoldDataModule(torch.randn(80, 3), torch.randn(80), validation_fraction=0.3)
    >>> Trainer(max_epochs=1, callbacks=fit_head, barebones=True).fit(module, data)
    >>> fit_head.head(module.backbone(torch.randn(5, 3))).shape
    torch.Size([5, 2])

    Args:
        head: A head, which the callback then keeps; or the name of the module's attribute that holds one.
        backbone: The name of the submodule or method that gives the features; or that submodule or method.
            It and the batches take the forms that `fit_from` does.
        training: A loader of the rows to fit; by default the Trainer's training loader, if it has just one.
        held_out: A loader of rows that the module does not train on; by default the first validation loader.
        every_n_epochs: How often to fit the head and log it, besides for checkpoints and at the end.
    """

    _training: Iterable[Any] | None = None
    _number: int | None = None  # its place among a Trainer's FitHeads, from 1

    def __init__(
        self,
        head: FitFrom | str,
        backbone: Backbone | str = "backbone",
        *,
        training: Iterable[Any] | None = None,
        held_out: Iterable[Any] | None = None,
        every_n_epochs: int = 1,
    ) -> None:
        self._name = head if isinstance(head, str) else None
        self._head: Any = None if self._name else _checked(head)
        self._backbone: Any = backbone
        self._training = training
        self._held_out = held_out
        self._every_n_epochs = check_count(every_n_epochs, "every_n_epochs")
        self._fitted_to: NetworkState | None = None
        # Spawned and forked processes hand back only the module's state, so a kept head comes by this file.
        self._handover = Path(tempfile.gettempdir(), f"jcvma-head-{uuid.uuid4().hex}.pt")

    @property
    def head(self) -> Any:
        """The head, as it was last fitted or loaded."""
        if self._handover.exists():
            self._head.load_state_dict(_store.load(self._handover, "head")["state"])
            self._handover.unlink()
        return self._head

    @property
    def state_key(self) -> str:
        """`"FitHead"`, and for a second one `"FitHead_2"`. The Trainer wants them distinct before `setup`."""
        return super().state_key + (f"_at_{id(self)}" if self._number is None else self._suffix)

    @property
    def _suffix(self) -> str:
        return "" if self._number in (None, 1) else f"_{self._number}"

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._fitted_to = None
        listed = trainer.callbacks  # type: ignore[attr-defined]
        self._number = 1 + [each for each in listed if isinstance(each, FitHead)].index(self)
        # Callbacks that put in averaged parameters must have done so when the head is fitted.
        trainer.callbacks = sorted(listed, key=lambda each: not isinstance(each, _AVERAGING))  # type: ignore[attr-defined]
        self._check_patience(trainer)
        if self._name:
            self._head = _checked(_attribute(pl_module, self._name, "head"))
        self._backbone_of(pl_module)  # a wrong name is refused before the training

    def _check_patience(self, trainer: Trainer) -> None:
        """Between two fits the head's loss stands still, which must not pass for a lack of progress."""
        for stopper in trainer.early_stopping_callbacks:
            if stopper.monitor == self._metric and stopper.patience < self._every_n_epochs:
                raise ValueError(
                    f"EarlyStopping would stop before {self._metric} is next measured: raise its patience "
                    f"from {stopper.patience} to at least FitHead's every_n_epochs, {self._every_n_epochs}"
                )

    @property
    def _metric(self) -> str:
        return f"head_loss{self._suffix}"

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._training_loader(trainer)  # several are refused before the training
        if self._held_out is None and validation_loader(trainer) is None and trainable(pl_module):
            warn(
                "FitHead has no held-out rows, so it calibrates on rows that the network was trained on, and "
                "its bands will be too narrow. Give the Trainer a validation loader, or FitHead held_out=",
                PossibleUserWarning,
            )

    def on_validation_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._is_due(trainer) or (self._name and self._fitted_to is None):  # the module may call its own
            self._refresh(trainer, pl_module)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._is_due(trainer) and not trainer.enable_validation:
            self._refresh(trainer, pl_module)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._refresh(trainer, pl_module)
        is_spawned = hasattr(trainer.strategy.launcher, "_recover_results_in_main_process")
        if is_spawned and not self._name and trainer.is_global_zero:
            _store.save(self._handover, "head", {"state": self._head.state_dict()})

    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict) -> None:
        with as_stored(pl_module, checkpoint):
            self._refresh(trainer, pl_module)
            checkpoint["callbacks"][self.state_key] = self.state_dict()
            if self._name and self._head is not None:
                store_head(checkpoint["state_dict"], self._name, self._head)
        if self._name and holds_average(checkpoint):  # the module has its earlier head back
            self._fitted_to = None

    def state_dict(self) -> dict[str, Any]:
        return {"version": STATE_VERSION} | ({} if self._name else {"head": self.head.state_dict()})

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        refuse_newer(state_dict["version"], STATE_VERSION)
        if not self._name:
            self.head.load_state_dict(state_dict["head"])

    def _is_due(self, trainer: Trainer) -> bool:
        """Also the first time that another callback will look for the head's loss."""
        if trainer.sanity_checking:
            return False
        watchers = [*trainer.early_stopping_callbacks, *trainer.checkpoint_callbacks]
        is_watched = any(getattr(each, "monitor", None) == self._metric for each in watchers)
        is_awaited = is_watched and self._metric not in trainer.callback_metrics
        return is_awaited or (trainer.current_epoch + 1) % self._every_n_epochs == 0

    def _backbone_of(self, module: LightningModule) -> Backbone:
        is_name = isinstance(self._backbone, str)
        return _attribute(module, self._backbone, "backbone") if is_name else self._backbone

    def _refresh(self, trainer: Trainer, module: LightningModule) -> None:
        """While training, fit the head to the present features, unless it is fitted to them already."""

        def fit() -> tuple[Any, Gathered, Gathered | None]:
            training = self._rows(trainer, module, *self._training_loader(trainer))
            loader, most_batches = self._held_out_loader(trainer)
            held_out = None if loader is None else self._rows(trainer, module, loader, most_batches)
            return self._head._fit_rows(training, held_out), training, held_out

        if (done := refit(trainer, module, self._head, fit, self._fitted_to)) is not None:
            self._fitted_to = done.network_state
            self._log(trainer, *done.result)

    def _log(self, trainer: Trainer, fit: Any, training: Gathered, held_out: Gathered | None) -> None:
        trainer.callback_metrics[self._metric] = fit.cv_loss.detach().mean()
        scored = (training if held_out is None else held_out).rows
        values = head_scalars(fit, scored.y, scored.weight, is_held_out=held_out is not None)
        for logger in trainer.loggers:
            logger.log_metrics(
                {tag + self._suffix: value for tag, value in values.items()}, trainer.global_step
            )

    def _training_loader(self, trainer: Trainer) -> tuple[Any, int | None]:
        """With the most batches to take, if it is a stream."""
        if self._training is not None:
            return self._training, None
        loaders = listed_loaders(trainer.train_dataloader)
        if len(loaders) > 1:
            raise ValueError(
                f"the Trainer has {len(loaders)} training loaders: give FitHead the one whose rows should "
                "fit the head, as training="
            )
        return loaders[0], training_batches(trainer)

    def _held_out_loader(self, trainer: Trainer) -> tuple[Any, int | None]:
        if self._held_out is not None:
            return self._held_out, None
        return validation_loader(trainer), validation_batches(trainer)

    def _rows(
        self, trainer: Trainer, module: LightningModule, loader: Any, most_batches: int | None
    ) -> Gathered:
        """The features and targets of all processes' rows."""
        backbone = self._backbone_of(module)

        def extracted(batches: Iterable[Any]) -> list[Gathered]:
            with extracting(module):
                return [move_data_to_device(batch_rows(backbone, batch), "cpu") for batch in batches]

        shares = over_all_rows(trainer, loader, extracted, most_batches)
        gathered = Gathered.joined(part for share in shares for part in share)
        return gathered._replace(rows=move_data_to_device(gathered.rows, module.device))


def _checked(head: Any) -> Any:
    if not isinstance(head, FitFrom):
        raise TypeError(f"head must be an EnsembleHead or a JCVMA, or name one; got {type(head).__name__}")
    return head


def _attribute(module: LightningModule, name: str, option: str) -> Any:
    try:
        return attrgetter(name)(module)
    except AttributeError:
        parts = ", ".join(repr(child) for child, _ in module.named_children())
        raise ValueError(
            f"FitHead's {option} is {name!r}, but {type(module).__name__} has no such attribute; "
            f"its submodules are {parts}"
        ) from None
