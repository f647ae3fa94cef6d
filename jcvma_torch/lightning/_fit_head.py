"""A callback that fits a head to the features of anyone's `LightningModule`."""

import tempfile
import uuid
from collections.abc import Iterable
from contextlib import nullcontext
from operator import attrgetter
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.utilities import move_data_to_device
from lightning.pytorch.utilities.warnings import PossibleUserWarning

from .._api.fit_from import Backbone, FitFrom, Gathered, batch_rows, extracting
from .._core.errors import warn
from .._core.inputs import check_count
from .._report.tensorboard import head_scalars
from . import _store
from ._backbone import generators_kept, holding, redundant_features_allowed, trainable
from ._gathering import agree_on_buffers, is_fitting, over_all_rows, training_state, validation_loader

STATE_VERSION = 1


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
        held_out: A loader of rows that the module does not train on; by default the first validation loader.
        every_n_epochs: How often to fit the head and log it, besides for checkpoints and at the end.
    """

    def __init__(
        self,
        head: FitFrom | str,
        backbone: Backbone | str = "backbone",
        *,
        held_out: Iterable[Any] | None = None,
        every_n_epochs: int = 1,
    ) -> None:
        self._name = head if isinstance(head, str) else None
        self._head: Any = None if self._name else _checked(head)
        self._backbone: Any = backbone
        self._held_out = held_out
        self._every_n_epochs = check_count(every_n_epochs, "every_n_epochs")
        self._fitted_to: list[float] | None = None
        # Spawned and forked processes hand back only the module's state, so a kept head comes by this file.
        self._handover = Path(tempfile.gettempdir(), f"jcvma-head-{uuid.uuid4().hex}.pt")

    @property
    def head(self) -> Any:
        """The head, as it was last fitted or loaded."""
        if self._handover.exists():
            self._head.load_state_dict(_store.load(self._handover, "head")["state"])
            self._handover.unlink()
        return self._head

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._fitted_to = None
        if self._name:
            self._head = _checked(_attribute(pl_module, self._name, "head"))
        self._backbone_of(pl_module)  # a wrong name is refused before the training

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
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
        """Lightning has already taken the states, so those of the head are replaced."""
        state = checkpoint["state_dict"]
        is_average = "current_model_state" in checkpoint  # which `WeightAveraging` stores as the model
        with holding(pl_module, state) if is_average else nullcontext():
            self._refresh(trainer, pl_module)
        checkpoint["callbacks"][self.state_key] = self.state_dict()
        if self._name and self._head is not None:
            for key in [key for key in state if key.startswith(f"{self._name}.")]:
                del state[key]
            state.update(self._head.state_dict(prefix=f"{self._name}."))

    def state_dict(self) -> dict[str, Any]:
        return {"version": STATE_VERSION} | ({} if self._name else {"head": self.head.state_dict()})

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if state_dict["version"] > STATE_VERSION:
            raise ValueError("this checkpoint was written by a newer jcvma_torch; upgrade to load it")
        if not self._name:
            self.head.load_state_dict(state_dict["head"])

    def _is_due(self, trainer: Trainer) -> bool:
        return not trainer.sanity_checking and (trainer.current_epoch + 1) % self._every_n_epochs == 0

    def _backbone_of(self, module: LightningModule) -> Backbone:
        is_name = isinstance(self._backbone, str)
        return _attribute(module, self._backbone, "backbone") if is_name else self._backbone

    def _refresh(self, trainer: Trainer, module: LightningModule) -> None:
        """While training, fit the head to the present features, unless it is fitted to them already."""
        if not is_fitting(trainer) or (state := training_state(trainer, module)) == self._fitted_to:
            return
        trainer.fit_loop.setup_data()  # the sanity check runs before the training data is loaded
        loader = validation_loader(trainer) if self._held_out is None else self._held_out
        with torch.inference_mode(False), generators_kept(), redundant_features_allowed():
            agree_on_buffers(trainer, module)
            training = self._rows(trainer, module, trainer.train_dataloader)
            held_out = None if loader is None else self._rows(trainer, module, loader)
            # Every process solves the same problem, so that bad data stops them all and none is left waiting.
            fit = self._head._fit_rows(training, held_out)
            if trainer.world_size > 1:
                self._head.load_state_dict(trainer.strategy.broadcast(self._head.state_dict()))
        self._fitted_to = state
        trainer.callback_metrics["head_loss"] = fit.cv_loss.detach().mean()
        scored = (training if held_out is None else held_out).rows
        values = head_scalars(fit, scored.y, scored.weight, is_held_out=held_out is not None)
        for logger in trainer.loggers:
            logger.log_metrics(values, trainer.global_step)

    def _rows(self, trainer: Trainer, module: LightningModule, loader: Any) -> Gathered:
        """The features and targets of all processes' rows."""
        backbone = self._backbone_of(module)

        def extracted(batches: Iterable[Any]) -> list[Gathered]:
            with extracting(module):
                return [move_data_to_device(batch_rows(backbone, batch), "cpu") for batch in batches]

        shares = over_all_rows(trainer, loader, extracted)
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
