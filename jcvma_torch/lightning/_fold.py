"""One fold: a fresh `Trainer` trains a fresh backbone, and the candidates predict the held-out rows."""

import copy
import inspect
import logging
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, EarlyStopping
from torch import Tensor, nn
from tqdm.auto import tqdm

from .._averaging.scoring import Scorer
from .._core.config import suggest
from .._report.tensorboard import live_logger
from ._backbone import extract, finite, trainable
from ._data import FoldDataModule
from ._ensembles import AnyHeads
from ._heads import Fold, Heads, Record
from ._module import JCVMAModule
from ._training import BackboneTraining, LinearHeadTraining

DEFAULT_EPOCHS = 100
# Lightning's advice that does not apply to this loop, by the start of each message.
_IDLE_ADVICE = (
    "The '.*_dataloader' does not have many workers",
    "The number of training batches",
    "Total length of `list` across ranks is zero",
    r"Found \d+ module\(s\) in eval mode",
    r"`isinstance\(treespec, LeafSpec\)` is deprecated",
)


@dataclass(frozen=True)
class Recipe:
    """How each fold's backbone is trained and watched."""

    objective: str
    lr: float
    weight_decay: float
    trainer: Mapping[str, Any]
    evaluations: int
    progress: bool | None


def trainer_options(given: Mapping[str, Any], own: Iterable[str]) -> dict[str, Any]:
    """The user's `Trainer` options, with this loop's defaults. `own` names the other options, for hints."""
    known = inspect.signature(Trainer).parameters
    for name in given:
        if name == "logger":
            raise TypeError("cross_fit gives each fold a logger of its own: pass logdir, not logger")
        if name not in known:
            raise TypeError(
                f"{name!r} is an option of neither cross_fit nor Trainer; {suggest(name, [*own, *known])}"
            )
    callbacks = given.get("callbacks") or []
    callbacks = [callbacks] if isinstance(callbacks, Callback) else list(callbacks)
    defaults = {
        "devices": 1,
        "enable_checkpointing": any(isinstance(callback, Checkpoint) for callback in callbacks),
        "enable_model_summary": False,
        "enable_progress_bar": False,
        "num_sanity_val_steps": 0,
    }
    if given.get("max_steps", -1) == -1:
        defaults["max_epochs"] = DEFAULT_EPOCHS
    return {**defaults, **given, "callbacks": callbacks}


def run_fold(
    data: FoldDataModule, backbone: nn.Module | None, heads: AnyHeads, recipe: Recipe, run: Path | None
) -> tuple[dict[str, Any], Trainer]:
    """Train, and return the fold's record. Every rank gets the first rank's."""
    options = copy.deepcopy(dict(recipe.trainer))  # callbacks and strategies keep state
    if backbone is None or not trainable(backbone):
        module: LightningModule = _NothingToTrain(
            nn.Identity() if backbone is None else backbone, 0.5, 1, recipe.lr, 0.0
        )
        options |= {"max_epochs": 1, "min_epochs": None, "min_steps": None, "enable_checkpointing": False}
        options |= {"limit_train_batches": 1, "limit_val_batches": 0, "val_check_interval": None}
        options["callbacks"] = [
            c for c in options["callbacks"] if not isinstance(c, Checkpoint | EarlyStopping)
        ]
    else:
        module = _training_module(data, backbone, heads, recipe)
    held_out = _HeldOut(data, module, backbone, heads, recipe.evaluations if run else 1)
    options["callbacks"] += [
        held_out,
        _Progress(f"fold {(data.fold or 0) + 1}/{data.n_folds}", recipe.progress),
    ]
    logger: Any = False
    if run is not None:
        options.setdefault("default_root_dir", run)
        logger = live_logger(run.parent, "", run.name)
    with _quiet_lightning():
        trainer = Trainer(logger=logger, **options)
        trainer.fit(module, datamodule=data)
    if not held_out.record:  # training ran in spawned processes, which hand back only the parameters
        held_out.finish(max(trainer.current_epoch, trainer.max_epochs or 0))
    return trainer.strategy.broadcast(held_out.record), trainer


def _training_module(
    data: FoldDataModule, backbone: nn.Module, heads: AnyHeads, recipe: Recipe
) -> LightningModule:
    options = heads.options
    shared: dict[str, Any] = {"tau": options.tau, "p": options.p}
    shared |= {"lr": recipe.lr, "weight_decay": recipe.weight_decay}
    if recipe.objective == "head":
        return LinearHeadTraining(backbone, heads.width, data._y[data.train_rows], **shared)
    if isinstance(heads, Heads) and heads.penalty is not None:  # of the last candidate that uses the features
        shared["penalty"] = heads.penalty[heads.learned][-1, heads.raw.shape[1] :]
    return _CriterionTraining(backbone, smoothing=options.smoothing, engine=options.engine, **shared)


class _NothingToTrain(BackboneTraining):
    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        return 0 * self.placeholder

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        pass


class _CriterionTraining(JCVMAModule):
    """Its own head serves only `val_loss`; the logged criterion and weights are those across the folds."""

    loss_name = "train_loss"

    def on_train_end(self) -> None:
        pass

    def _log_head(self, fit: Any, scorer: Scorer) -> None:
        pass


class _HeldOut(Callback):
    """Fits the candidates and predicts the fold, now and then and at the end. Training never sees this."""

    def __init__(
        self,
        data: FoldDataModule,
        module: LightningModule,
        backbone: nn.Module | None,
        heads: AnyHeads,
        evaluations: int,
    ) -> None:
        self._data = data
        self._backbone = backbone
        self._heads = heads
        self._evaluations = evaluations
        self._module = module
        self._fitted_rows = torch.cat([data.train_rows, data.validation_rows]).sort().values
        self._predictions: dict[int, Tensor] = {}
        self._epochs = 0
        self.record: dict[str, Any] = {}

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        _count_in_epochs(trainer, pl_module)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        _count_in_epochs(trainer, pl_module)
        self._epochs = trainer.current_epoch + 1
        total = _planned_epochs(trainer)
        interval = -(-total // self._evaluations) if total else 1
        if self._evaluations > 1 and self._epochs % interval == 0 and self._epochs != total:
            self._evaluate(self._epochs)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.finish(self._epochs)

    def finish(self, epochs: int) -> None:
        fits = self._evaluate(epochs, is_final=True)
        state = {} if self._backbone is None else self._backbone.state_dict()
        state.update({name: value.cpu() for name, value in state.items() if isinstance(value, Tensor)})
        self.record = {"backbone": state, **fits, "predictions": self._predictions}

    def _evaluate(self, epochs: int, is_final: bool = False) -> Record:
        data = self._data
        rows = self._fitted_rows
        test = self._data.test_rows
        fold = Fold(
            number=data.fold or 0,
            rows=rows,
            features=self._features(rows),
            unseen=torch.isin(rows, data.validation_rows),
            test=test,
            test_features=self._features(test),
            output=self._module.output() if isinstance(self._module, LinearHeadTraining) else None,
            is_final=is_final,
        )
        fits, self._predictions[epochs] = self._heads.fit_fold(fold)
        return fits

    def _features(self, rows: Tensor) -> Tensor:
        if self._backbone is None:
            return torch.empty(len(rows), 0)
        return finite(extract(self._backbone, self._data._in_order(rows))[0])


class _Progress(Callback):
    """One bar for the fold, counted in epochs; Lightning's own would restart at every one."""

    def __init__(self, title: str, shown: bool | None) -> None:
        self._title = title
        self._shown = shown
        self._bar: Any = None

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        hidden = None if self._shown is None else not self._shown
        if trainer.progress_bar_callback is not None or not trainer.is_global_zero:
            hidden = True
        self._bar = tqdm(desc=self._title, total=_planned_epochs(trainer), unit="epoch", disable=hidden)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._bar.set_postfix(trainer.progress_bar_metrics, refresh=False)
        self._bar.update()

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if self._bar is not None:
            self._bar.close()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self.teardown(trainer, pl_module, "fit")


def _planned_epochs(trainer: Trainer) -> int | None:
    limits = [trainer.max_epochs or -1]
    if trainer.max_steps > 0:
        limits.append(
            int(-(-trainer.max_steps * trainer.accumulate_grad_batches // trainer.num_training_batches))
        )
    return min((limit for limit in limits if limit > 0), default=None)


def _count_in_epochs(trainer: Trainer, module: LightningModule) -> None:
    """Folds differ in their numbers of steps, so all their curves are drawn against epochs."""
    if trainer.loggers:
        module.log("step", float(trainer.current_epoch + 1), sync_dist=True)


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Keep Lightning from announcing its devices and tips again for every fold."""
    logger = logging.getLogger("lightning.pytorch.utilities.rank_zero")
    level = logger.level
    logger.setLevel(max(level, logging.WARNING))
    try:
        with warnings.catch_warnings():
            for advice in _IDLE_ADVICE:
                warnings.filterwarnings("ignore", advice)
            yield
    finally:
        logger.setLevel(level)
