"""The rows that a fit learns from: those with weight, each case once, in a random order."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.folds import Folds, check_weighted_folds, make_folds, random_labels
from ..._core.inputs import Data, is_integer
from ..._core.options import Options
from .copies import find_cases, first_of_each

# Whole weights up to this count repeats of a row. Any others only say how rows compare, so that survey
# weights in the thousands are not taken for thousands of rows.
MAX_REPEATS = 10


class DistinctRows(NamedTuple):
    """A row's copies become its weight, so that a row given twice and a row of weight 2 are the same."""

    table: Tensor  # (n, V)
    y: Tensor  # (targets, n), or within a `Sample` its own target
    weight: Tensor
    folds: Folds
    kept: Tensor  # for each row here, its number among those given
    place: Tensor  # for each row given, its number here, or -1 if it has no weight
    copies: int  # how many of the rows given only repeat another
    seed: int

    @classmethod
    def of(cls, data: Data, is_number: list[bool], options: Options) -> "DistinctRows":
        seed = int(torch.randint(2**62, (), device="cpu")) if options.seed is None else options.seed
        present = (data.weight > 0).nonzero()[:, 0]
        table = data.X if len(present) == len(data.X) else data.X[present]
        targets = torch.atleast_2d(data.y)[:, present].double()
        y = _identifying(targets)
        weight = data.weight[present]
        are_repeats = bool((weight == weight.round()).all() and weight.max() <= MAX_REPEATS)
        case, are_copies = find_cases(table, y, weight if are_repeats else torch.ones_like(weight), is_number)

        if is_integer(options.folds):
            label = case_labels(case if are_copies else torch.arange(len(y)), options.folds, seed)
            folds = Folds(options.folds, present.new_zeros(len(data.X)).index_copy(0, present, label))
        else:
            folds = make_folds(options.folds, seed, data)
        check_weighted_folds(folds, data.weight)
        if not are_copies:  # then only the equal rows of one fold are merged, which changes no fit
            fold = folds.label[present] if folds.rows is None else torch.arange(len(y))
            case = (case * len(data.X) + fold).unique(return_inverse=True)[1]

        cases = int(case.max()) + 1
        shuffled = torch.randperm(cases, generator=torch.Generator().manual_seed(seed), device="cpu")
        case = shuffled.to(case)[case]
        first = first_of_each(case)
        place = torch.full_like(data.weight, -1, dtype=torch.int64).index_copy(0, present, case)
        total = weight.new_zeros(cases).index_add(0, case, weight)
        own = targets[:, first]
        mean = own + torch.zeros_like(own).index_add(1, case, weight * (targets - own[:, case])) / total
        if are_copies or not are_repeats:  # a copy adds to its row's share of the loss, but is no evidence
            total = total / (total if are_copies else weight).mean()
        copies = len(y) - cases if are_copies else 0
        kept = present[first]
        return cls(table[first], mean, total, _folds_at(folds, kept, place), kept, place, copies, seed)


def _identifying(targets: Tensor) -> Tensor:
    """One number for each row that is equal where all targets `(D, n)` are, and near where they are near."""
    if len(targets) == 1:
        return targets[0]
    spread = (targets - targets.mean(1, keepdim=True)).abs().mean(1).clamp(min=1e-300)
    unrelated = torch.arange(2, 2 + len(targets), dtype=targets.dtype).log().sqrt()
    return sum(target * factor for target, factor in zip(targets, unrelated / spread, strict=True))  # type: ignore[return-value]


def case_labels(case: Tensor, folds: int, seed: int | None) -> Tensor:
    """Random folds `(n,)` that keep each case whole. Rows without copies get those of `random_labels`."""
    by_first_row = first_of_each(case).argsort().argsort()
    if len(by_first_row) < len(case):  # few cases get a fold each
        folds = min(folds, len(by_first_row))
    return random_labels(len(by_first_row), folds, seed).to(case)[by_first_row[case]]


def _folds_at(folds: Folds, kept: Tensor, place: Tensor) -> Folds:
    """The same folds over the rows `kept`, without those that now test nothing."""
    if folds.rows is None or folds.train is None:
        left, label = folds.label[kept].unique(return_inverse=True)
        found = Folds(len(left), label)
    else:
        present = place >= 0
        rows = place[folds.rows]
        train = folds.train.new_zeros(folds.count, len(kept))
        train.scatter_reduce_(1, place[present].expand(folds.count, -1), folds.train[:, present], "amax")
        is_new = (rows >= 0) & (train[folds.label, rows] == 0)  # no copy of it is trained on
        tests = (folds.label[is_new] * len(kept) + rows[is_new]).unique()
        left, label = (tests // len(kept)).unique(return_inverse=True)
        found = Folds(len(left), label, tests % len(kept), train[left])
    if found.count < (2 if found.rows is None else 1):
        raise ValueError(
            "every row that these folds test is a copy of a training row: give a number of folds"
        )
    return found
