"""Tensors and Datasets behind one interface: row numbers in, a batch out."""

import copy
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset, Subset, default_collate

from .._core.inputs import as_tensor, check_finite

Collate = Callable[[list[Any]], Any]


def as_numbers(values: Any, name: str) -> Tensor:
    """A detached tensor on the CPU, in which every number is finite."""
    values = as_tensor(values, name).detach().cpu()
    if values.ndim == 0:
        raise ValueError(f"{name} must have one entry for each row, got the single value {values.item()}")
    check_finite(values, name)
    return values.clone() if values.is_inference() else values


def as_column(values: Any, name: str, n: int) -> Tensor:
    """One number for each of `n` rows."""
    column = as_numbers(values, name)
    if column.shape not in ((n,), (n, 1)):
        raise ValueError(f"{name} must have shape ({n},), one value a row of X, got {tuple(column.shape)}")
    return column.reshape(n) if column.is_floating_point() else column.reshape(n).double()


def as_targets(values: Any, n: int) -> Tensor:
    """`(n,)`, or `(n, targets)` if there are several."""
    targets = as_numbers(values, "y")
    if targets.ndim == 2 and len(targets) == n and targets.shape[1] > 1:
        return targets if targets.is_floating_point() else targets.double()
    return as_column(targets, "y", n)


class InputRows(Dataset):
    """The inputs `X`, served in batches `(inputs, *columns)` with any further `columns` of numbers."""

    def __init__(self, X: Any, collate_fn: Collate | None = None) -> None:
        if isinstance(X, IterableDataset | DataLoader) or (
            isinstance(X, Dataset) and not hasattr(X, "__len__")
        ):
            raise TypeError(
                f"X must be a tensor, an array or a Dataset with a length, so that rows can be put in folds, "
                f"got {type(X).__name__}"
            )
        self.X: Any = X if isinstance(X, Dataset) else as_numbers(X, "X")
        if collate_fn is not None and isinstance(self.X, Tensor):
            raise ValueError("collate_fn applies to a Dataset, but X is a tensor or an array")
        if len(self) == 0:
            raise ValueError("X has no rows")
        self.collate_fn = collate_fn or default_collate
        self.columns: tuple[Tensor, ...] = ()

    def __len__(self) -> int:
        return len(self.X)

    def __getitem__(self, row: int) -> tuple[Any, ...]:
        return self.__getitems__([row])

    def __getitems__(self, rows: Sequence[int]) -> tuple[Any, ...]:
        index = torch.tensor(rows)
        if isinstance(self.X, Tensor):
            inputs = self.X[index]
        else:
            inputs = self.collate_fn([self.input(row) for row in rows])
        return (inputs, *(column[index] for column in self.columns))

    @property
    def table(self) -> Tensor | None:
        """`X` itself, if it is a table of numbers."""
        return self.X if isinstance(self.X, Tensor) and self.X.ndim == 2 else None

    def standardized(self, center: Tensor, scale: Tensor) -> "InputRows":
        if self.table is None or self.table.shape[1] != len(center):
            raise ValueError(f"X must be a table of {len(center)} columns, as it was in the fit")
        other = copy.copy(self)
        other.X = (self.table - center) / scale
        return other

    def input(self, row: int) -> Any:
        item = self.X[row]
        return item[0] if isinstance(item, tuple) else item

    def responses(self) -> Iterator[float | list[float]]:
        """The second entry of each of a Dataset's items."""
        if isinstance(self.X, Tensor):
            raise ValueError("y is needed unless X is a Dataset of (input, response) pairs")
        for row in range(len(self)):
            item = self.X[row]
            if not isinstance(item, tuple) or len(item) != 2 or np.squeeze(item[1]).ndim > 1:
                raise ValueError(f"without y, each item must be a pair (input, response); item {row} is not")
            yield np.squeeze(item[1]).tolist()

    def loader(self, rows: Tensor | None = None, **options: Any) -> DataLoader:
        dataset = self if rows is None else Subset(self, rows.tolist())
        return DataLoader(dataset, collate_fn=_already_a_batch, **options)


Rows = InputRows  # its name in released pickles of a FoldDataModule


def _already_a_batch(batch: Any) -> Any:
    return batch
