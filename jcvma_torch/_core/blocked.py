"""Folds for rows in time order: the h-block cross-validation of Burman, Chow and Nolan (1994), in blocks."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.model_selection import BaseCrossValidator

from .errors import warn
from .inputs import check_count


class BlockedFolds(BaseCrossValidator):
    """Folds for rows in time order. It is a scikit-learn splitter, and good wherever `folds` or `cv` is.

    Each fold tests a run of neighbouring rows, and trains on none within `gap` rows of it, on either side.

    >>> for train, test in jt.BlockedFolds(3, gap=1).split(np.zeros((9, 1))):
    ...     print(train, test)
    [4 5 6 7 8] [0 1 2]
    [0 1 7 8] [3 4 5]
    [0 1 2 3 4] [6 7 8]

    Args:
        n_splits: The number of folds.
        gap: For a target that spans the next `h` steps, take `h`: nearer rows share its outcome.
    """

    def __init__(self, n_splits: int = 5, gap: int = 0) -> None:
        self.n_splits = check_count(n_splits, "n_splits", least=2)
        self.gap = check_count(gap, "gap", least=0)

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        return self.n_splits

    def split(self, X: Any, y: Any = None, groups: Any = None) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each fold's training and test rows. Only the number of rows in `X` matters."""
        if groups is not None:
            warn("BlockedFolds ignores groups: its folds follow the order of the rows alone", UserWarning)
        n = X.shape[0] if hasattr(X, "shape") else len(X)
        if n < self.n_splits:
            raise ValueError(f"{self!r} needs at least {self.n_splits} rows, got {n}")
        rows = np.arange(n)
        pairs = []
        for test in np.array_split(rows, self.n_splits):
            is_far = (rows < test[0] - self.gap) | (rows > test[-1] + self.gap)
            if not is_far.any():
                raise ValueError(
                    f"{self!r} leaves one fold none of the {n} rows to train on: take a smaller gap"
                )
            pairs.append((rows[is_far], test))
        return iter(pairs)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, BlockedFolds) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash((self.n_splits, self.gap))


BlockedFolds.__module__ = "jcvma_torch"  # the path by which pickles name it
