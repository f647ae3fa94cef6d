"""The training rows as the families of members take them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeVar

import torch
from torch import Tensor

from ..._core.folds import Folds
from ..._core.inputs import is_integer
from ..._core.options import Options
from ..features.blocks import Block
from .basis import Basis, Layout, learn_basis
from .distinct import DistinctRows
from .rows import CHUNK_ROWS, Columns, Rows
from .transform import Transform, transforms
from .views import Views

Model = TypeVar("Model")

# Past the first number of entries the terms are kept in float32, and past the second they are refused.
PRECISE_ENTRIES, MAX_ENTRIES = 2**17, 400_000_000
# What is fitted to held-out predictions is cross-validated in turn, in at most this many folds. On few rows
# it takes them all, since weights from four fifths of few rows are much worse than the final ones.
LATER_FOLDS, FEW_ROWS = 20, 1_000


class Split(NamedTuple):
    """The rows of one fit. Number 0 is the fit on all rows, which tests none; the folds' fits follow."""

    number: int
    train: Tensor
    weight: Tensor  # of the rows in `train`
    test: Tensor


@dataclass(frozen=True, eq=False)
class Sample:
    """Distinct rows of positive weight, in a random order, so that the first so many are a random sample."""

    distinct: DistinctRows
    columns: Columns
    views: Views
    options: Options
    basis: Basis
    layout: Layout
    block: Block | None
    rows: Rows
    transforms: list[Transform]
    shared: dict[Any, Any] = field(default_factory=dict)  # work that serves several families

    @classmethod
    def of(cls, distinct: DistinctRows, columns: Columns, views: Views, options: Options) -> Self:
        table = distinct.table
        basis, layout = learn_basis(table, views.single, columns.is_number)
        entries = len(table) * (len(layout.kind) + len(layout.input_column) + sum(map(len, views.blocks)))
        if entries > MAX_ENTRIES:
            raise ValueError(
                f"the ensemble would hold {entries:,} numbers for these {len(table):,} rows, and the limit "
                f"is {MAX_ENTRIES:,}: use fewer rows, columns or categories, or the linear average"
            )
        dtype = torch.float64 if entries <= PRECISE_ENTRIES else torch.float32
        terms, inputs = _in_chunks(basis, dtype, table)
        block, features, components = None, terms[:, :0], terms[:, :0]
        if views.blocks:
            others = inputs if inputs.shape[1] and not views.overlap else None
            block = Block.learn(table, views.blocks, others, views.standardise)
            features, components = _in_chunks(block, torch.float32, table, inputs)
        rows = Rows(table, terms, inputs, features, components)
        scales = transforms(distinct.y, distinct.weight)
        return cls(distinct, columns, views, options, basis, layout, block, rows, scales)

    @property
    def y(self) -> Tensor:
        return self.distinct.y

    @property
    def weight(self) -> Tensor:
        return self.distinct.weight

    @property
    def levels(self) -> tuple[float, ...]:
        assert isinstance(self.options.tau, tuple)
        return self.options.tau

    def generator(self) -> torch.Generator:
        """Random numbers are drawn on the CPU, so that every device gets the same."""
        return torch.Generator().manual_seed(self.distinct.seed)

    def splits(self) -> Iterator[Split]:
        folds, everything = self.distinct.folds, torch.arange(len(self.y))
        yield Split(0, everything, self.weight, everything[:0])
        for fold in range(folds.count):
            weight = self.weight * (folds.label != fold if folds.train is None else folds.train[fold])
            test = (everything if folds.rows is None else folds.rows)[folds.label == fold]
            yield Split(1 + fold, weight.nonzero()[:, 0], weight[weight > 0], test)

    def rotation(self, count: int) -> tuple[Tensor, list[Tensor]]:
        """For models that are all kept and averaged: their row weights `(models, n)`, and each one's tests.

        With fewer folds than `count`, each serves several models. With more, they are merged if they can be.
        """
        folds = self.distinct.folds
        if folds.train is None and folds.count > count:
            folds = Folds(count, folds.label % count)
        rows = torch.arange(len(self.y)) if folds.rows is None else folds.rows
        turns = list(range(folds.count)) * -(-count // folds.count)
        trains = [folds.label != fold if folds.train is None else folds.train[fold] for fold in turns]
        return self.weight * torch.stack(trains), [rows[folds.label == fold] for fold in turns]

    def cross_fit(self, fit: Callable[[Split], tuple[Model, Tensor]]) -> tuple[Model, Tensor]:
        """The model of all rows, and the held-out predictions `(..., tested rows)`.

        `fit` takes a split, and returns a model and its predictions `(..., test rows)`.
        """
        splits = self.splits()
        whole = fit(next(splits))[0]
        return whole, self.held_out((split.test, fit(split)[1]) for split in splits)

    def held_out(self, predictions: Iterator[tuple[Tensor, Tensor]]) -> Tensor:
        """`(..., tested rows)` from some rows and their predictions at a time; the mean if a row recurs."""
        sums, counts = None, torch.zeros_like(self.y)
        for rows, predicted in predictions:
            sums = predicted.new_zeros(*predicted.shape[:-1], len(self.y)) if sums is None else sums
            sums.index_add_(-1, rows, predicted)
            counts.index_add_(0, rows, torch.ones_like(rows, dtype=counts.dtype))
        assert sums is not None
        return (sums / counts)[..., self.tested]

    @cached_property
    def tested(self) -> Tensor:
        """The rows that some fold tests."""
        rows = self.distinct.folds.rows
        return torch.arange(len(self.y)) if rows is None else rows.unique()

    @cached_property
    def later_labels(self) -> Tensor:
        """Folds of the tested rows, for what is fitted to their predictions: the same, if they serve."""
        label, rows = self.distinct.folds.label, self.distinct.folds.rows
        if rows is not None:
            label = label.new_zeros(len(self.y)).scatter_reduce(0, rows, label, "amax")[self.tested]
        if len(label) < 2:
            raise ValueError("the ensemble needs folds that test at least 2 rows with weight, got 1")
        distinct, label = label.unique(return_inverse=True)
        finer = len(distinct) == 1 or (is_integer(self.options.folds) and len(label) <= FEW_ROWS)
        return (torch.arange(len(label)) if finer else label) % LATER_FOLDS


def _in_chunks(expand: Callable[..., tuple[Tensor, ...]], dtype: torch.dtype, *given: Tensor) -> list[Tensor]:
    """The results of `expand` for all rows, in this dtype, without ever holding them whole in a wider one."""
    n = len(given[0])
    results = [torch.empty(n, each.shape[1], dtype=dtype) for each in expand(*(each[:1] for each in given))]
    for start in range(0, n, CHUNK_ROWS):
        rows = slice(start, start + CHUNK_ROWS)
        for result, chunk in zip(results, expand(*(each[rows] for each in given)), strict=True):
            result[rows] = chunk
    return results
