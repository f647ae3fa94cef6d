"""A `LightningDataModule` that serves one fold at a time."""

import copy
import math
from typing import Any

import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader

from .._core.folds import Splits
from .._core.inputs import check_count
from .._core.labels import warn_of_shuffled_rows
from ._backbone import to_device
from ._rows import Collate, InputRows, as_column, as_targets


class FoldDataModule(LightningDataModule):
    """Train on the other folds; test and predict on fold number `fold`, counted from 0.

    Validation rows are taken from the training rows, so that early stopping never sees the held-out fold.
    With `fold=None` no row is held out. Batches are `(inputs, y)` or `(inputs, y, sample_weight)`.

    >>> data = FoldDataModule(torch.randn(50, 3), torch.randn(50), folds=5, fold=0)  # X (n, ...) and y (n,)
    >>> len(data.train_rows), len(data.test_rows)
    (40, 10)
    """

    def __init__(
        self,
        X: Any,
        y: Any = None,
        *,
        folds: Any = 5,
        fold: int | None = 0,
        sample_weight: Any = None,
        validation_fraction: float = 0.0,
        batch_size: int = 256,
        num_workers: int = 0,
        collate_fn: Collate | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.batch_size = batch_size
        check_count(num_workers, "num_workers", least=0)
        check_count(seed, "seed", least=0)
        if not 0 <= validation_fraction < 1:
            raise ValueError(f"validation_fraction must be in [0, 1), got {validation_fraction!r}")
        warn_of_shuffled_rows(X=X, y=y, sample_weight=sample_weight, folds=folds)
        self._rows = InputRows(X, collate_fn)
        n = len(self._rows)
        self._y = as_targets(list(self._rows.responses()) if y is None else y, n)
        self._weight = None if sample_weight is None else as_column(sample_weight, "sample_weight", n)
        self._rows.columns = (self._y,) if self._weight is None else (self._y, self._weight)
        self._splits = Splits(folds, self._y.reshape(n, -1)[:, 0], self._weight, seed)
        self._validation_fraction = validation_fraction
        self._num_workers = num_workers
        self._seed = int(seed)
        self._select(fold)

    @property
    def batch_size(self) -> int:
        """The most rows in a batch. Lightning's tuner looks for this name, and sets it."""
        return self._batch_size

    @batch_size.setter
    def batch_size(self, rows: int) -> None:
        self._batch_size = check_count(rows, "batch_size")

    @property
    def n_folds(self) -> int:
        return self._splits.count

    def with_fold(self, fold: int | None) -> "FoldDataModule":
        """The same data and splits with another fold held out. The data is not copied."""
        other = copy.copy(self)
        other._select(fold)
        return other

    def __getstate__(self) -> dict[str, Any]:
        """A copy belongs to no trainer. One that has run cannot be sent to the processes of `ddp_spawn`."""
        return self.__dict__ | {"trainer": None}

    def train_dataloader(self) -> DataLoader:
        processes = 1 if self.trainer is None else self.trainer.world_size
        count = math.ceil(len(self.train_rows) / processes)
        # Batches of nearly equal size: a short last one would give a noisy criterion.
        size = math.ceil(count / math.ceil(count / self._batch_size))
        return self._rows.loader(
            self.train_rows,
            batch_size=size,
            shuffle=True,
            drop_last=count % size == 1,  # batch normalisation refuses a single row
            num_workers=self._num_workers,
            generator=torch.Generator().manual_seed(self._seed),
        )

    def val_dataloader(self) -> DataLoader | list[DataLoader]:
        return self._in_order(self.validation_rows) if len(self.validation_rows) else []

    def test_dataloader(self) -> DataLoader:
        if self.fold is None:
            raise ValueError("fold=None holds out no rows to test or predict")
        return self._in_order(self.test_rows)

    def predict_dataloader(self) -> DataLoader:
        return self.test_dataloader()

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return to_device(batch, device)

    def _in_order(self, rows: Tensor) -> DataLoader:
        return self._rows.loader(rows, batch_size=self._batch_size, num_workers=self._num_workers)

    def _select(self, fold: int | None) -> None:
        if fold is None:
            train = torch.arange(len(self._rows))
            test = torch.arange(0)
        elif fold in range(self.n_folds):
            train = self._splits.train_rows(fold)
            test = self._splits.test_rows(fold)
        else:
            raise ValueError(f"fold must be None or from 0 to {self.n_folds - 1}, got {fold!r}")
        if self._weight is not None:
            train = train[self._weight[train] > 0]
        count = math.ceil(self._validation_fraction * len(train))
        if len(train) - count < 1:
            raise ValueError(f"fold {fold} has no row left to train on: lower validation_fraction")
        shuffled = train[torch.randperm(len(train), generator=torch.Generator().manual_seed(self._seed))]
        self.fold = fold
        self.validation_rows = shuffled[:count].sort().values
        self.train_rows = shuffled[count:].sort().values
        self.test_rows = test
