"""Folds: which rows each one trains on and tests, and the out-of-fold predictions."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .inputs import Data, as_tensor, check_count, check_data, check_finite, check_seed, is_integer
from .memory import remembered

FoldSpec = Any  # a number of folds, labels (..., n), (train, test) pairs, or a BlockedFolds

# Pairs that are not a partition are held as a dense table of folds by rows, of at most this many entries.
MAX_PAIR_ENTRIES = 2**27


@dataclass(frozen=True)
class Folds:
    """A *test* is one row predicted by one fold. Folds that partition the rows have one test for each row."""

    count: int
    label: Tensor  # (..., N): each test's fold
    rows: Tensor | None = None  # (N,): each test's row, unless the folds partition the rows
    train: Tensor | None = None  # (J, n): how often each fold trains on each row, unless likewise


def random_labels(n: int, folds: int, seed: int | None) -> Tensor:
    """The paper's split: `n // folds` random rows in each fold, and the remainder in the last."""
    if not 2 <= folds <= n:
        raise ValueError(f"folds must be at least 2 and at most the number of rows, {n}, got {folds}")
    seed = check_seed(seed)
    generator = None if seed is None else torch.Generator().manual_seed(seed)
    return (torch.randperm(n, generator=generator, device="cpu") // (n // folds)).clamp(max=folds - 1)


def _as_numbers(labels: Any, name: str) -> Tensor:
    """Labels of any type as numbers that are equal where the labels are."""
    if not isinstance(labels, Tensor) and np.asarray(labels).dtype.kind in "OUSM":
        array = np.asarray(labels)
        missing = np.isin(array.astype(str), ("None", "nan", "NaT", "<NA>")) & (array.dtype.kind in "OM")
        if missing.any():
            place = np.argwhere(missing)[0].tolist()
            raise ValueError(f"{name} must have a label for every row, got none at {name}{place}")
        labels = np.unique(array.astype(str), return_inverse=True)[1].reshape(array.shape)
    return as_tensor(labels, name)


def group_numbers(groups: Any) -> Tensor:
    """Each row's group, numbered from 0."""
    check_finite(numbers := _as_numbers(groups, "groups"), "groups")
    return numbers.unique(return_inverse=True)[1]


def _from_labels(labels: Any, n: int | None) -> Folds:
    labels = _as_numbers(labels, "folds")
    if labels.ndim == 0 or labels.shape[-1] == 0 or n not in (None, labels.shape[-1]):
        raise ValueError(f"folds, as labels, must have shape (..., {n or 'n'}), got {tuple(labels.shape)}")
    check_finite(labels, "folds")
    return _ranked(labels)


@remembered
def _ranked(labels: Tensor) -> Folds:
    ordered, rows = labels.sort(-1)
    ranks = torch.nn.functional.pad(ordered[..., 1:] != ordered[..., :-1], (1, 0)).cumsum(-1)
    if (ranks[..., -1] == 0).any():
        raise ValueError("folds, as labels, must have at least 2 distinct values, got 1")
    return Folds(int(ranks.max()) + 1, torch.empty_like(ranks).scatter_(-1, rows, ranks))


def _row_numbers(index: Any, n: int | None, name: str) -> Tensor:
    rows = as_tensor(index, name).cpu()
    if rows.dtype == torch.bool and rows.ndim == 1 and n in (None, len(rows)):
        rows = rows.nonzero()[:, 0]
    if rows.ndim != 1 or len(rows) == 0 or rows.is_floating_point() or rows.dtype == torch.bool:
        raise ValueError(
            f"{name} must be a non-empty list of row numbers, got shape {tuple(rows.shape)}, {rows.dtype}"
        )
    outside = rows[rows < 0] if n is None else rows[(rows < 0) | (rows >= n)]
    if len(outside):
        last = "n - 1" if n is None else n - 1
        raise ValueError(f"{name} must hold row numbers from 0 to {last}, got {outside[0].item()}")
    return rows.long()


def _pair(pair: Any, n: int | None, name: str) -> list[Tensor]:
    if not isinstance(pair, list | tuple) or len(pair) != 2:
        raise ValueError(f"{name} must be a (train, test) pair, got {type(pair).__name__}")
    return [_row_numbers(rows, n, f"{name}[{side}]") for side, rows in enumerate(pair)]


def _from_pairs(given: list[Any], n: int | None) -> Folds:
    pairs = [_pair(pair, n, f"folds[{j}]") for j, pair in enumerate(given)]
    n = n or 1 + max(int(rows.max()) for pair in pairs for rows in pair)
    trains, tests, complements = [], [], True
    for j, (train, test) in enumerate(pairs):
        counts = train.bincount(minlength=n)
        if counts[test].any():
            raise ValueError(
                f"folds[{j}] must not train on a row that it tests, got row {test[counts[test] > 0][0]}"
            )
        complements = complements and bool((counts + test.bincount(minlength=n) == 1).all())
        trains.append(train)
        tests.append(test)
    rows = torch.cat(tests)
    label = torch.cat([torch.full_like(test, j) for j, test in enumerate(tests)])
    if complements and (rows.bincount(minlength=n) == 1).all():
        return Folds(len(pairs), label[rows.argsort()])
    if len(pairs) * n > MAX_PAIR_ENTRIES:
        raise ValueError(
            f"folds that do not partition the rows are limited to {MAX_PAIR_ENTRIES:,} folds times rows, "
            f"got {len(pairs):,} x {n:,}; use fewer splits"
        )
    return Folds(
        len(pairs), label, rows, torch.stack([train.bincount(minlength=n) for train in trains]).double()
    )


def _is_pair(value: Any) -> bool:
    """Two lists of rows, as against one batch item's labels."""
    return isinstance(value, list | tuple) and len(value) == 2 and np.iterable(value[0])


def is_blocked(folds: FoldSpec) -> bool:
    """Whether this is a `BlockedFolds`. Only a splitter is worth the import of scikit-learn."""
    if not hasattr(folds, "get_n_splits"):
        return False
    from .blocked import BlockedFolds

    return isinstance(folds, BlockedFolds)


def _given_folds(folds: FoldSpec, n: int | None) -> Folds:
    """Labels, pairs or blocks, for `n` rows or for as many as they mention."""
    if n is not None and is_blocked(folds):
        return _from_pairs(list(folds.split(range(n))), n)
    if hasattr(folds, "dtype"):
        return _from_labels(folds, n)
    if not isinstance(folds, Iterable) or isinstance(folds, str):
        hint = "; for a splitter, pass splitter.split(X)" if hasattr(folds, "get_n_splits") else ""
        raise TypeError(
            "folds must be a whole number, labels or (train, test) pairs, or BlockedFolds, "
            f"got {folds!r}{hint}"
        )
    listed = list(folds)
    if not listed:
        raise ValueError("folds must not be empty; a splitter's `split(X)` can be used only once")
    if isinstance(folds, tuple) and _is_pair(folds) and not _is_pair(folds[0]):
        raise ValueError("folds must be a list of pairs, got one pair; write folds=[(train, test)]")
    return _from_pairs(listed, n) if _is_pair(listed[0]) else _from_labels(listed, n)


def check_folds(folds: FoldSpec) -> None:
    """Refuse folds that would suit no data."""
    if is_integer(folds):
        check_count(folds, "folds", least=2)
    elif not is_blocked(folds):
        _given_folds(folds, None)


def make_folds(folds: FoldSpec, seed: int | None, data: Data) -> Folds:
    """The folds that the `folds` option describes, on the data's device."""
    n, device = data.X.shape[-2], data.X.device
    made = (
        Folds(int(folds), random_labels(n, int(folds), seed)) if is_integer(folds) else _given_folds(folds, n)
    )
    rows, train = (None if part is None else part.to(device) for part in (made.rows, made.train))
    return Folds(made.count, made.label.to(device), rows, train)


def check_weighted_folds(folds: Folds, weight: Tensor) -> None:
    """Refuse row weights that leave a fold nothing to train on, or the criterion nothing to test."""
    present = weight > 0
    if folds.train is None:
        lowest = torch.where(present, folds.label, folds.count).amin(-1)
        is_one_fold = lowest == torch.where(present, folds.label, -1).amax(-1)
        empty = torch.cat([is_one_fold.nonzero(), lowest[is_one_fold][:, None]], 1)
    else:
        empty = (present.double() @ folds.train.T == 0).nonzero()
        if len(untested := (~present[..., folds.rows].any(-1)).nonzero()):
            raise ValueError(
                "sample_weight must be positive for some tested row, got zero for all of them"
                + _of_sample(untested[0].tolist())
            )
    if len(empty):
        *sample, fold = empty[0].tolist()
        raise ValueError(
            f"sample_weight must be positive for some training row of each fold, got none in fold {fold} "
            f"(counting from 0, in the order of the labels){_of_sample(sample)}"
        )


def _of_sample(place: list[int]) -> str:
    return f" in sample {place} of the batch, which has too few rows for these folds" if place else ""


def training_counts(label: Tensor, train: Tensor | None, item: Tensor, fit: Tensor) -> Tensor:
    """How often the listed fits use each row, `(P, n)`. Fit 0 is on all rows; fit `j + 1` is fold `j`'s."""
    return (
        label[item] != fit[:, None] - 1
        if train is None
        else torch.where(fit[:, None] == 0, 1, train[fit - 1])
    )


def _pick(values: Tensor, index: Tensor) -> Tensor:
    """`values[b, index[b]]` for each item `b`; an index for one item serves all."""
    items, count = values.shape[:2]
    flat = index + count * torch.arange(items, device=index.device)[:, None]
    return values.flatten(0, 1).index_select(0, flat.flatten()).unflatten(0, flat.shape)


def predict_tests(X: Tensor, coef: Tensor, label: Tensor, rows: Tensor | None) -> Tensor:
    """Each test's predictions `(B, N, M)` from `X` `(B, n, K)` and the folds' `coef` `(B, J, M, K + 1)`.

    The tests of each fold are packed into tiles of one size, so that one batched product makes them all.
    """
    label = label[:1] if label.stride(0) == 0 else label
    (items, tests), folds = label.shape, coef.shape[1]
    size = -(-tests // folds)
    counts = label.new_zeros(items, folds).scatter_add_(1, label, torch.ones_like(label))
    tiles = (counts + size - 1) // size
    gaps = size * (tiles.cumsum(1) - tiles) - (counts.cumsum(1) - counts)
    seat = label.argsort(dim=1, stable=True).argsort(dim=1) + gaps.gather(1, label)
    total = int(tiles.sum(1).max())
    row = torch.arange(tests, device=X.device) if rows is None else rows
    tile_rows = label.new_zeros(items, total * size).scatter_(1, seat, row.expand(items, -1))
    tile_fold = label.new_zeros(items, total).scatter_(1, seat // size, label)

    tiled = _pick(X, tile_rows).unflatten(1, (total, size)).flatten(0, 1)
    fitted = _pick(coef, tile_fold).flatten(0, 1).mT
    predictions = torch.baddbmm(fitted[:, :1], tiled, fitted[:, 1:])
    return _pick(predictions.view(len(X), total * size, -1), seat)


def by_row(predictions: Tensor, rows: Tensor | None, n: int) -> Tensor:
    """The tests' predictions in the rows' order: the mean if a row is tested often, NaN if never."""
    if rows is None:
        return predictions
    counts = predictions.new_zeros(n).index_add(0, rows, predictions.new_ones(len(rows)))[:, None]
    sums = predictions.new_zeros(len(predictions), n, predictions.shape[-1]).index_add(1, rows, predictions)
    return torch.where(counts > 0, sums / counts.clamp(min=1), torch.nan)


class Splits:
    """The rows on each side of every fold, for code that loops over the folds itself."""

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
