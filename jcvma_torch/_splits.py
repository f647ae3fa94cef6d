"""The rows on each side of every fold, for code that loops over folds itself."""

from typing import Any

import torch
from torch import Tensor

from ._folds import random_labels


def row_splits(folds: Any, n: int, seed: int) -> list[tuple[Tensor, Tensor]]:
    """The (train, test) row numbers that `jcvma` uses for this `folds` option."""
    if isinstance(folds, int):
        folds = random_labels(n, folds, seed)
    if isinstance(folds[0], tuple | list):
        return [(torch.as_tensor(train), torch.as_tensor(test)) for train, test in folds]
    labels = torch.as_tensor(folds)
    rows = torch.arange(n)
    return [(rows[labels != label], rows[labels == label]) for label in labels.unique()]
