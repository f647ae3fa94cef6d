"""The rows on each side of every fold, for code that loops over the folds itself."""

from typing import Any

import torch
from torch import Tensor

from ._folds import check_weighted_folds, make_folds
from ._inputs import check_data


class Splits:
    """The folds that `jcvma` uses for a `folds` option. A *test* is one row predicted by one fold."""

    def __init__(self, folds: Any, y: Tensor, sample_weight: Tensor | None, seed: int | None) -> None:
        data = check_data(y.new_empty(len(y), 0), y, sample_weight, "auto")
        made = make_folds(folds, seed, data)
        if made.label.ndim > 1:
            raise ValueError(f"folds, as labels, must have shape ({len(y)},), got {tuple(made.label.shape)}")
        check_weighted_folds(made, data.weight)
        self.count = made.count
        self.label = made.label  # (N,): each test's fold
        self.rows = torch.arange(len(y)) if made.rows is None else made.rows  # (N,): each test's row
        self._train = made.train

    def tests(self, fold: int) -> Tensor:
        return (self.label == fold).nonzero()[:, 0]

    def test_rows(self, fold: int) -> Tensor:
        return self.rows[self.tests(fold)]

    def train_rows(self, fold: int) -> Tensor:
        """A row that the fold trains on twice is listed twice."""
        return torch.repeat_interleave(
            (self.label != fold if self._train is None else self._train[fold]).long()
        )
