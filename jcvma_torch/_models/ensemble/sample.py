"""The training rows as the families of members take them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeVar

import torch
from torch import Tensor

from ..._core.inputs import is_integer
from ..._core.options import Options
from ..features.blocks import Block
from .basis import Basis, Layout, learn_basis
from .distinct import DistinctRows
from .ridge import Moments
from .rows import CHUNK_ROWS, Columns, RowForms
from .transform import Transform, transforms
from .views import Views

Model = TypeVar("Model")

# Past the first number of entries the terms are kept in float32, and past the second they are refused.
PRECISE_ENTRIES, MAX_ENTRIES = 2**17, 400_000_000
# What is fitted to held-out predictions is cross-validated in turn, in at most this many folds. On few rows
# it takes them all, since weights from four fifths of few rows are much worse than the final ones.
LATER_FOLDS, FEW_ROWS = 10, 1_000
# A family that keeps its folds' models has about this many, so that its time does not grow with the folds.
KEPT_MODELS = 5
# The moments of up to this many folds are held at once.
SHARING_FOLDS = 10


class Split(NamedTuple):
    """The rows of one fit. Number 0 is the fit on all rows, which tests none; the folds' fits follow."""

    number: int | None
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
    rows: RowForms
    transforms: list[Transform]
    is_joint: bool  # whether other targets are fitted with it, so that its own members should be quick
    is_trial: bool = False  # whether the members will only be compared, and may be rougher
    shared: dict[Any, Any] = field(default_factory=dict)  # work that serves several families

    @classmethod
    def of_each_target(
        cls, distinct: DistinctRows, columns: Columns, views: Views, options: Options
    ) -> list[Self]:
        """They share everything but their targets."""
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
        block = None
        features = components = terms[:, :0]
        if views.blocks:
            others = inputs if inputs.shape[1] and not views.overlap else None
            block = Block.learn(table, views.blocks, others, views.standardise)
            features, components = _in_chunks(block, torch.float32, table, inputs)
        rows = RowForms(table, terms, inputs, features, components)
        shared = columns, views, options, basis, layout, block, rows
        is_joint = len(distinct.y) > 1
        return [
            cls(distinct._replace(y=y), *shared, transforms(y, distinct.weight), is_joint) for y in distinct.y
        ]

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
        folds = self.distinct.folds
        everything = torch.arange(len(self.y))
        yield Split(0, everything, self.weight, everything[:0])
        for fold in range(folds.count):
            weight = self.weight * (folds.label != fold if folds.train is None else folds.train[fold])
            test = (everything if folds.rows is None else folds.rows)[folds.label == fold]
            yield Split(1 + fold, weight.nonzero()[:, 0], weight[weight > 0], test)

    def rotation(self, least: int = 1) -> list[Split]:
        """The splits of models that are all kept and averaged, so that none is fitted to all rows.

        Many folds are merged if they can be, and then have no number. Few recur, to give `least` models.
        """
        folds = self.distinct.folds
        if folds.train is not None or folds.count <= KEPT_MODELS:
            return list(self.splits())[1:] * -(-least // folds.count)
        is_tested = [folds.label % KEPT_MODELS == turn for turn in range(KEPT_MODELS)]
        return [
            Split(None, (~own).nonzero()[:, 0], self.weight[~own], own.nonzero()[:, 0]) for own in is_tested
        ]

    def moments(
        self, terms: Callable[[Tensor], Tensor], z: Tensor, weight: Tensor
    ) -> Iterator[tuple[Split, Moments]]:
        """Each split with its `Moments.of` these rows. A few folds that partition the rows share one pass."""
        folds = self.distinct.folds
        parts = []
        if folds.train is None and folds.count <= SHARING_FOLDS:
            parts = [
                Moments.of(terms, each.test, z[..., each.test], weight[each.test])
                for each in list(self.splits())[1:]
            ]
        for place, split in enumerate(self.splits()):
            if parts:
                yield split, Moments.joined([part for own, part in enumerate(parts, 1) if own != place])
            else:
                counts = split.weight / self.weight[split.train]
                yield split, Moments.of(terms, split.train, z[..., split.train], weight[split.train] * counts)

    def cross_fit(
        self, fit: Callable[..., tuple[Model, Tensor]], given: Iterator[tuple[Split, Any]] | None = None
    ) -> tuple[Model, Tensor]:
        """The model of all rows, and the held-out predictions `(..., tested rows)`.

        `fit` takes a split, or what is `given` for it, and returns a model and its predictions of the tests.
        """
        arguments = ((split,) for split in self.splits()) if given is None else given
        whole = fit(*next(arguments))[0]
        return whole, self.held_out((each[0].test, fit(*each)[1]) for each in arguments)

    def held_out(self, predictions: Iterator[tuple[Tensor, Tensor]]) -> Tensor:
        """`(..., tested rows)` from some rows and their predictions at a time; the mean if a row recurs."""
        sums = None
        counts = torch.zeros_like(self.y)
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
        label = self.distinct.folds.label
        rows = self.distinct.folds.rows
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
