"""The keys of a `jcvma train` config, and the data, network and `cross_fit` call that they describe."""

import dataclasses
import os
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from torch import nn

from .._core.candidates import Groups
from .._core.inputs import check_levels
from .._encoding.design import load_design
from .._encoding.encoding import Encoding
from .._io import ReadOptions, read_table
from .._io.values import Table
from .._io.written import Writing

if TYPE_CHECKING:
    from ..lightning import CrossFit

ACTIVATIONS = {"silu": nn.SiLU, "relu": nn.ReLU, "gelu": nn.GELU, "tanh": nn.Tanh}
FRIEDMAN_ROWS = 1000
MAX_WIDTH, MAX_LAYERS = 4096, 32


@dataclass(frozen=True, kw_only=True)
class DataConfig:
    file: Path | None = None
    target: str | None = None
    example: Literal["friedman", "diabetes"] | None = None
    columns: tuple[str, ...] = ()
    drop: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    trend: tuple[str, ...] = ()
    reading: ReadOptions = dataclasses.field(default_factory=ReadOptions)

    def __post_init__(self) -> None:
        if self.example is None and (self.file is None or self.target is None):
            raise ValueError("give a file and its target, or an example")
        if self.example is not None and any((self.file, self.target, *self._choices().values())):
            raise ValueError("an example takes no file, target or choice of columns")

    def load(self, seed: int) -> tuple[pd.DataFrame, Encoding, np.ndarray, dict[str, Writing]]:
        """The predictors as named numbers, their encoding, the target, and how the file wrote them."""
        if self.file is not None and self.target is not None:
            design = load_design(self.file, self.target, reading=self.reading, **self._choices())
            return design.frame, design.encoding, design.y, design.written
        from sklearn.datasets import load_diabetes, make_friedman1

        if self.example == "diabetes":
            table, y = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
        else:
            X, y = make_friedman1(FRIEDMAN_ROWS, noise=1.0, random_state=seed)
            table = pd.DataFrame(X, columns=[f"x{k + 1}" for k in range(X.shape[1])])
        return table, Encoding.learn(table, dict.fromkeys(table.columns)), np.asarray(y), {}

    def read(self, path: str) -> Table:
        """A table of new rows, written like the training file. Lines to skip belong to that file alone."""
        return read_table(path, dataclasses.replace(self.reading, skip_rows=()), predicting=True)

    def _choices(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("columns", "drop", "categorical", "trend")}


@dataclass(frozen=True, kw_only=True)
class NetworkConfig:
    layers: tuple[int, ...] = (32, 8)
    activation: Literal["silu", "relu", "gelu", "tanh"] = "silu"
    dropout: float = 0.0

    def __post_init__(self) -> None:
        if not 1 <= len(self.layers) <= MAX_LAYERS or not all(
            1 <= width <= MAX_WIDTH for width in self.layers
        ):
            raise ValueError(
                f"layers must be 1 to {MAX_LAYERS} widths from 1 to {MAX_WIDTH}, got {self.layers}"
            )
        if not 0 <= self.dropout < 1:
            raise ValueError(f"dropout must be at least 0 and below 1, got {self.dropout}")

    def build(self, inputs: int) -> nn.Module:
        network = nn.Sequential()
        for depth, width in enumerate(self.layers):
            if depth and self.dropout:
                network.append(nn.Dropout(self.dropout))
            network.extend([nn.Linear(inputs, width), ACTIVATIONS[self.activation]()])
            inputs = width
        return network


@dataclass(frozen=True, kw_only=True)
class TrainingConfig:
    """Options of `cross_fit`, apart from `patience`; those left out keep its defaults."""

    objective: Literal["head", "jcv"] | None = None
    lr: float | None = None
    weight_decay: float | None = None
    batch_size: int | None = None
    max_epochs: int | None = None
    validation_fraction: float | None = None
    patience: int | None = None
    evaluations: int | None = None
    accelerator: str | None = None
    devices: int | None = None
    precision: str | int | None = None
    gradient_clip_val: float | None = None

    def __post_init__(self) -> None:
        if self.patience is not None and not self.validation_fraction:
            raise ValueError(
                "patience stops on the validation loss, so it needs a validation_fraction above 0"
            )
        for name in ("max_epochs", "patience", "devices"):
            if (value := getattr(self, name)) is not None and value < 1:
                raise ValueError(f"{name} must be at least 1, got {value}")


@dataclass(frozen=True, kw_only=True)
class TrainConfig:
    version: Literal[1] = 1
    data: DataConfig
    tau: tuple[float, ...] = (0.5,)
    p: Literal[1, 2] = 1
    head: Literal["linear", "ensemble"] = "linear"
    candidates: Literal["nested", "subsets"] = "nested"
    folds: int = 5
    smoothing: float | Literal["auto"] = "auto"
    seed: int = 0
    network: NetworkConfig | None = NetworkConfig()
    training: TrainingConfig = TrainingConfig()
    logdir: Path | None = None

    def __post_init__(self) -> None:
        check_levels(self.tau)
        if list(self.tau) != sorted(set(self.tau)):
            raise ValueError(f"tau must list its levels once each, in rising order, got {list(self.tau)}")

    def fit(
        self,
        X: pd.DataFrame,
        y: np.ndarray,
        groups: np.ndarray,
        logdir: str | os.PathLike[str] | None,
        progress: bool | None,
    ) -> "CrossFit":
        """`groups` gives each column's place in the table: a category's dummies enter candidates together."""
        from lightning.pytorch.callbacks import EarlyStopping

        from ..lightning import cross_fit

        if X.shape[1] == 0:
            raise ValueError("the table has no column to predict from")
        training = {name: value for name, value in vars(self.training).items() if value is not None}
        if patience := training.pop("patience", None):
            training["callbacks"] = [EarlyStopping("val_loss", patience=patience)]
        is_linear = self.head == "linear"
        return cross_fit(
            X,
            y,
            backbone=None if self.network is None else partial(self.network.build, X.shape[1]),
            logdir=logdir,
            tau=self.tau if self.tau[1:] else self.tau[0],
            p=self.p,
            head=self.head,
            candidates=Groups.of(groups).column_masks(self.candidates) if is_linear else self.candidates,
            folds=self.folds,
            smoothing=self.smoothing,
            seed=self.seed,
            standardize=self.network is not None,
            progress=progress,
            **training,
        )
