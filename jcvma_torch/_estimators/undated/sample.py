"""The training rows as the families of members take them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..._core.folds import Folds, check_weighted_folds, make_folds
from ..._core.inputs import check_data, is_integer
from ..._core.options import Options
from .basis import Basis, Layout, Rows
from .transform import Transform, transforms

# Whole weights up to this count repeats of a row. Any others only say how rows compare.
MAX_REPEATS = 10
# Past the first number of entries the terms are kept in float32, and past the second they are refused.
PRECISE_ENTRIES, MAX_ENTRIES = 2**17, 400_000_000
# What is fitted to held-out predictions is cross-validated in turn, in at most this many folds. On few rows
# it takes them all, since weights from four fifths of few rows are much worse than the final ones.
LATER_FOLDS, FEW_ROWS = 20, 1_000


class Split(NamedTuple):
    """The rows of one fit. The fit on all rows tests none."""

    train: Tensor
    weight: Tensor  # of the rows in `train`
    test: Tensor


@dataclass(frozen=True, eq=False)
class Sample:
    """Rows of positive weight, in an order that is random but does not depend on the table's.

    Equal rows of one fold are merged, so that a row given twice and a row of weight 2 are the same thing.
    """

    table: Tensor  # the `variables`
    y: Tensor
    weight: Tensor
    place: Tensor  # for each row given, its number here, or -1 if it has no weight
    folds: Folds
    options: Options
    basis: Basis
    layout: Layout
    rows: Rows
    transforms: list[Transform]
    on_fit: Callable[[], object]  # called after each fit, for a progress bar
    shared: dict[Any, Any] = field(default_factory=dict)  # work that serves several families

    @classmethod
    def of(
        cls,
        table: Tensor,
        is_number: np.ndarray,
        names: list[str],
        y: np.ndarray,
        weight: np.ndarray | None,
        options: Options,
        on_fit: Callable[[], object],
    ) -> Self:
        data = check_data(table, y, weight, "auto")
        folds, mass = make_folds(options.folds, options.seed, data), data.weight
        check_weighted_folds(folds, mass)
        if (mass != mass.round()).any() or mass.max() > MAX_REPEATS:
            mass = mass / mass[mass > 0].mean()

        fold = folds.label if folds.rows is None else torch.arange(len(y))
        columns = pd.DataFrame(table.numpy(), copy=False).assign(y=y, fold=fold.numpy(), seed=options.seed)
        present = (mass > 0).nonzero()[:, 0]
        keys = pd.util.hash_pandas_object(columns, index=False).to_numpy()[present.numpy()]
        _, first, inverse = map(torch.from_numpy, np.unique(keys, return_index=True, return_inverse=True))
        kept, place = present[first], torch.full((len(y),), -1).index_put((present,), inverse)
        mass, table = torch.bincount(inverse, mass[present]), table[kept]

        basis, layout = Basis.learn(table, is_number, names)
        entries = len(kept) * (len(layout.kind) + len(layout.input_part))
        if entries > MAX_ENTRIES:
            raise ValueError(
                f"the ensemble would hold {entries:,} numbers for these {len(kept):,} rows, and the limit is "
                f"{MAX_ENTRIES:,}: use fewer rows, columns or categories, or the linear average"
            )
        rows = basis.expand(table, torch.float64 if entries <= PRECISE_ENTRIES else torch.float32)
        found = transforms(data.y[kept], mass)
        folds = _folds_at(folds, kept, place)
        return cls(table, data.y[kept], mass, place, folds, options, basis, layout, rows, found, on_fit)

    def splits(self) -> Iterator[Split]:
        """The fit on all rows, and then each fold's."""
        folds, everything = self.folds, torch.arange(len(self.y))
        yield Split(everything, self.weight, everything[:0])
        for fold in range(folds.count):
            weight = self.weight * (folds.label != fold if folds.train is None else folds.train[fold])
            test = (everything if folds.rows is None else folds.rows)[folds.label == fold]
            yield Split(weight.nonzero()[:, 0], weight[weight > 0], test)

    def cross_fit(self, fit: Callable[[int, Split], tuple[Any, Tensor]]) -> tuple[Any, Tensor]:
        """The model of all rows, and the held-out predictions `(..., tested rows)`.

        `fit` takes a split and its number, and returns a model and its predictions `(..., test rows)`.
        """
        for number, split in enumerate(self.splits()):
            model, predictions = fit(number, split)
            if number == 0:
                whole, sums = model, predictions.new_zeros(*predictions.shape[:-1], len(self.y))
            sums.index_add_(-1, split.test, predictions)
            self.on_fit()
        return whole, (sums / self._tests)[..., self.tested]

    def by_given_row(self, values: Tensor) -> Tensor:
        """Values `(..., tested rows)` in the order of the rows given, with NaN for those never tested."""
        whole = values.new_full((*values.shape[:-1], len(self.y) + 1), torch.nan)
        return whole.index_copy_(-1, self.tested, values)[..., self.place]

    @cached_property
    def _tests(self) -> Tensor:
        rows = self.folds.rows
        return torch.ones_like(self.y) if rows is None else rows.bincount(minlength=len(self.y))

    @cached_property
    def tested(self) -> Tensor:
        return self._tests.nonzero()[:, 0]

    @cached_property
    def later_labels(self) -> Tensor:
        """Folds of the tested rows, for what is fitted to their predictions: the same, if they serve."""
        label, rows = self.folds.label, self.folds.rows
        if rows is not None:
            label = torch.zeros_like(self._tests).scatter_reduce(0, rows, label, "amax")[self.tested]
        if len(label) < 2:
            raise ValueError("the ensemble needs folds that test at least 2 rows with weight, got 1")
        distinct, label = label.unique(return_inverse=True)
        finer = len(distinct) == 1 or (is_integer(self.options.folds) and len(label) <= FEW_ROWS)
        return (torch.arange(len(label)) if finer else label) % LATER_FOLDS

    def later_weights(self) -> Tensor:
        """`(1 + folds, tested rows)`: the weights of a fit on all of them, and without each later fold."""
        label = self.later_labels
        return self.weight[self.tested] * (label != torch.arange(-1, int(label.max()) + 1)[:, None])


def _folds_at(folds: Folds, kept: Tensor, place: Tensor) -> Folds:
    """The same folds over the rows `kept`, without those that now test nothing."""
    if folds.rows is None or folds.train is None:
        left, label = folds.label[kept].unique(return_inverse=True)
        return Folds(len(left), label)
    rows = place[folds.rows]
    left, label = folds.label[rows >= 0].unique(return_inverse=True)
    return Folds(len(left), label, rows[rows >= 0], folds.train[left][:, kept])
