"""Candidate sets, as bool masks `(..., M, K)`, and the orders in which columns enter them."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from .batching import chunk_size, row_blocks
from .inputs import ArrayLike, Data, as_tensor, broadcast_batches, check_choice, is_integer
from .memory import remembered
from .names import find
from .noise import without_noise
from .whitening import roundings, whiten

Candidates = str | Sequence[Sequence[int]] | Tensor

KINDS = ("nested", "subsets")
SETS = ("auto", "components", "ridge", "lasso")  # which are made from the data, and have no mask
ORDERS = (None, "correlation", "pvalue")
MAX_SUBSET_COLUMNS = 16
# Scores that agree to this many decimals are tied, and the earlier column goes first.
TIE_DECIMALS = 12


def _column_numbers(columns: Iterable[int], K: int | None, name: str) -> list[int]:
    listed: Any = columns.tolist() if hasattr(columns, "tolist") else columns
    if not isinstance(listed, Iterable) or isinstance(listed, str):
        raise TypeError(f"{name} must be a list of column numbers, got {columns!r}")
    listed = list(listed)
    for column in listed:
        if not is_integer(column) or column < 0 or (K is not None and column >= K):
            last = "K - 1" if K is None else K - 1
            raise ValueError(f"{name} must hold column numbers from 0 to {last}, got {column!r}")
    if len(set(listed)) < len(listed):
        raise ValueError(f"{name} must name each column once, got {listed}; a mask must hold bools")
    return [int(column) for column in listed]


def check_always(always: Any) -> tuple[int | str, ...]:
    """Column numbers or a table's names; one column may stand for a list of one."""
    if always is None:
        return ()
    always = always.tolist() if hasattr(always, "tolist") else always
    listed = list(always) if isinstance(always, Iterable) and not isinstance(always, str) else [always]
    _column_numbers([each for each in listed if not isinstance(each, str)], None, "always")
    return tuple(listed)


def always_columns(always: Sequence[int | str], data: Data) -> list[int]:
    """The numbers of the columns that the `always` option names."""
    numbers = []
    for column in always:
        if not isinstance(column, str):
            numbers.append(column)
        elif data.names is None:
            raise ValueError(f"always names the column {column!r}, but X has no names: give its number")
        else:
            numbers.append(data.names.index(find(column, data.names)))
    return _column_numbers(numbers, data.X.shape[-1], "always")


def _optional_columns(K: int, always: Iterable[int]) -> list[int]:
    if not is_integer(K) or K < 0:
        raise ValueError(f"K must be a number of columns, got {K!r}")
    fixed = set(_column_numbers(always, K, "always"))
    return [column for column in range(K) if column not in fixed]


def _with_fixed_columns(choices: Tensor, K: int, optional: list[int]) -> Tensor:
    mask = torch.ones(len(choices), K, dtype=torch.bool, device="cpu")
    mask[:, optional] = choices
    return mask


def nested(K: int, always: Iterable[int] = ()) -> Tensor:
    """The mask `(M, K)` that starts from the `always` columns and adds the others one at a time.

    >>> jt.nested(3, always=[1]).int().tolist()
    [[0, 1, 0], [1, 1, 0], [1, 1, 1]]
    """
    optional = _optional_columns(K, always)
    choices = torch.ones(len(optional) + 1, len(optional), dtype=torch.bool, device="cpu").tril(-1)
    return _with_fixed_columns(choices, K, optional)


def all_subsets(K: int, always: Iterable[int] = ()) -> Tensor:
    """The mask `(M, K)` of the `always` columns with each subset of the others, in binary order.

    >>> jt.all_subsets(2).int().tolist()
    [[0, 0], [1, 0], [0, 1], [1, 1]]
    """
    optional = _optional_columns(K, always)
    count = len(optional)
    if count > MAX_SUBSET_COLUMNS:
        total = f"2**{count} = {2**count:,}" if count < 64 else f"2**{count}"
        raise ValueError(
            f"all subsets of {count} columns are {total} candidates, and the limit is "
            f'{2**MAX_SUBSET_COLUMNS:,} ({MAX_SUBSET_COLUMNS} columns); use candidates="nested" with '
            'order="correlation", or all_subsets(K, always=...) to fix some columns'
        )
    bits = torch.arange(2**count, device="cpu")[:, None] >> torch.arange(count, device="cpu")
    return _with_fixed_columns(bits & 1 == 1, K, optional)


class Groups(NamedTuple):
    """Columns that enter a candidate together, as the dummies of a category do."""

    of_column: list[int]
    total: int
    always: Sequence[int] = ()  # the groups that every candidate holds

    @classmethod
    def of(cls, labels: ArrayLike) -> Self:
        distinct, numbers = np.unique(labels, return_inverse=True)
        return cls(numbers.tolist(), len(distinct))

    def masks(self, kind: str, ranking: Tensor | None = None) -> Tensor:
        """`(..., M, groups)`. Nested groups take the place of their best column in `ranking` `(..., K)`."""
        if kind == "subsets":
            return all_subsets(self.total, self.always)
        K, steps = len(self.of_column), len(set(self.of_column) - set(self.always))
        place = torch.arange(K, device="cpu") if ranking is None else ranking.argsort(-1)
        best = place.new_full((*place.shape[:-1], self.total), K)
        best.scatter_reduce_(-1, place.new_tensor(self.of_column).expand_as(place), place, "amin")
        best[..., list(self.always)] = -1
        turn = best.argsort(-1).argsort(-1) - len(self.always)
        return turn[..., None, :] < torch.arange(steps + 1, device=place.device)[:, None]

    def column_masks(self, kind: str, ranking: Tensor | None = None) -> Tensor:
        """The same candidates as `(..., M, K)`."""
        return self.masks(kind, ranking)[..., self.of_column]


def average(weights: Tensor, coef: Tensor) -> Tensor:
    """The averaged coefficients `(..., K)` of candidates whose own are `(..., M, K)`."""
    return (weights.unsqueeze(-1) * coef).sum(-2)


def _given_mask(candidates: Any, K: int | None) -> Tensor:
    """A mask or lists of columns, for `K` columns or for as many as they mention."""
    if not hasattr(candidates, "dtype"):
        if not isinstance(candidates, Iterable):
            raise TypeError(
                f'candidates must be "nested", "subsets", a bool mask or lists of columns, got {candidates!r}'
            )
        lists: Any = list(candidates)
        if not _holds_bools(lists):
            numbers = [_column_numbers(columns, K, f"candidates[{m}]") for m, columns in enumerate(lists)]
            width = 1 + max((max(columns, default=0) for columns in numbers), default=0) if K is None else K
            lists = np.zeros((len(numbers), width), dtype=bool)
            for row, columns in zip(lists, numbers, strict=True):
                row[columns] = True
        candidates = lists
    mask = as_tensor(candidates, "candidates")
    if mask.dtype != torch.bool:
        raise TypeError(
            f"an array of candidates must be a bool mask, got {mask.dtype}; give column numbers as lists"
        )
    if mask.ndim < 2 or K not in (None, mask.shape[-1]) or mask.shape[-2] == 0:
        raise ValueError(
            f"candidates must have shape (..., M, {'K' if K is None else K}) with M at least 1, "
            f"got {tuple(mask.shape)}"
        )
    return mask


def _holds_bools(value: Any) -> bool:
    while isinstance(value, list | tuple) and value:
        value = value[0]
    return isinstance(value, bool) or str(getattr(value, "dtype", "")).endswith("bool")


def _kind(candidates: Candidates, order: str | None) -> str | None:
    kind = check_choice(candidates, "candidates", KINDS + SETS) if isinstance(candidates, str) else None
    if order is not None and kind != "nested":
        raise ValueError(f'order={order!r} needs candidates="nested"; other candidates have no order to set')
    return kind


def is_set(candidates: Candidates, order: str | None = None) -> bool:
    return _kind(candidates, order) in SETS


def check_candidates(candidates: Candidates, order: str | None) -> None:
    """Refuse candidates that would suit no data."""
    if _kind(candidates, order) is None:
        _given_mask(candidates, None)


def candidate_count(candidates: Candidates, K: int, always: int = 0) -> int:
    """How many candidates there are over `K` columns, of which every candidate holds `always` many."""
    if (kind := _kind(candidates, None)) is None:
        return _given_mask(candidates, K).shape[-2]
    return K - always + 1 if kind == "nested" else len(all_subsets(K - always))


def candidate_mask(
    candidates: Candidates,
    order: str | None,
    intercept: bool,
    data: Data,
    groups: Groups | None = None,
    always: Sequence[int | str] = (),
) -> Tensor:
    """The mask that the `candidates`, `order` and `always` options describe."""
    K = data.X.shape[-1]
    kind = _kind(candidates, order)
    if kind in SETS:
        raise ValueError(
            f"candidates={kind!r} is made anew from each set of rows, and here the candidates must be "
            'lists of columns: give "nested", "subsets" or your own'
        )
    held = always_columns(always, data)
    if order is not None:
        broadcast_batches(X=data.X.shape[:-2], y=data.y.shape[:-1], sample_weight=data.weight.shape[:-1])
        ranking = column_order(data.X, data.y, order, data.weight, intercept=intercept, single=data.single)
        return (groups or Groups(list(range(K)), K, held)).column_masks("nested", ranking)
    mask = (nested if kind == "nested" else all_subsets)(K, held) if kind else _given_mask(candidates, K)
    mask = mask.to(data.X.device, copy=True)
    if held:
        mask[..., held] = True
    return mask


def column_order(
    X: ArrayLike,
    y: ArrayLike,
    order: str,
    sample_weight: ArrayLike | None = None,
    *,
    intercept: bool = True,
    single: Sequence[bool] = (),
) -> Tensor:
    """Column numbers `(..., K)`, best first: by absolute correlation with `y`, or by OLS p-value."""
    check_choice(order, "order", ORDERS[1:])
    X, y = as_tensor(X, "X").detach(), as_tensor(y, "y").detach()
    weight = as_tensor(torch.ones_like(y) if sample_weight is None else sample_weight, "weight").detach()
    (n, K), precision = X.shape[-2:], roundings(X, single)
    batch = np.broadcast_shapes(X.shape[:-2], y.shape[:-1], weight.shape[:-1])  # torch's would import SymPy
    if K == 0:
        return torch.zeros(*batch, 0, dtype=torch.int64, device=X.device)
    chunk = chunk_size(n * K, X.device, cpu_share=16)
    parts = (
        value.expand(*batch, *tail).reshape(-1, *tail).split(chunk)
        for value, tail in ((X, (n, K)), (y, (n,)), (weight, (n,)))
    )
    scores = []
    for rows, response, mass in zip(*parts, strict=True):
        columns = without_noise(rows, mass, intercept, precision).mT
        response, share = response.double(), mass / mass.double().sum(-1, True)
        if order == "correlation":
            scores.append(_correlations(columns, response, share, precision))
        else:
            scores.append(_t_statistics(columns, response, share, intercept, precision))
    score = torch.cat(scores)
    score = score / score.amax(-1, keepdim=True).clamp(min=1e-300)
    return score.round(decimals=TIE_DECIMALS).argsort(dim=-1, descending=True, stable=True).reshape(*batch, K)


def _centred(values: Tensor, share: Tensor) -> Tensor:
    return values - (values * share).sum(-1, keepdim=True)


def _correlations(columns: Tensor, y: Tensor, share: Tensor, precision: Tensor) -> Tensor:
    """Absolute correlations up to a common factor; 0 for a constant column."""
    mean, response = columns @ share[..., None], (share * _centred(y, share))[..., None]
    drift, covariance, square = torch.zeros_like(mean), torch.zeros_like(mean), torch.zeros_like(mean)
    for rows in row_blocks(columns.mT):
        centred = columns[..., rows] - mean
        drift += centred @ share[:, rows, None]  # what rounding left of the mean
        covariance += centred @ response[:, rows]
        square += centred.square_() @ share[:, rows, None]
    covariance -= drift * response.sum(1, keepdim=True)
    spread = (square - drift.square()).clamp(min=0).sqrt()
    varies = spread > precision[:, None] * torch.hypot(mean, spread)
    return torch.where(varies, covariance.abs() / spread, 0)[..., 0]


def _t_statistics(columns: Tensor, y: Tensor, share: Tensor, intercept: bool, precision: Tensor) -> Tensor:
    """Absolute t statistics up to a common factor; 0 for a column that earlier ones span."""
    if intercept:
        columns, y = torch.nn.functional.pad(columns, (0, 0, 1, 0), value=1.0), _centred(y, share)
        precision = torch.nn.functional.pad(precision, (1, 0))
    q, recipe, kept = whiten(columns, share, intercept, precision)
    coef = (recipe.mT @ (q @ (share * y)[..., None]))[..., 0]
    return torch.where(kept, coef.abs() / torch.linalg.vector_norm(recipe, dim=-2), 0)[:, int(intercept) :]


@remembered
def entry_order(mask: Tensor, intercept: bool) -> Tensor:
    """Each candidate's design columns `(B, M, K + 1)`, the most widely shared first, and then -1.

    Design column 0 is the intercept. In this order nested candidates extend one another.
    """
    mask = torch.nn.functional.pad(mask, (1, 0), value=intercept)
    order = mask.sum(-2, keepdim=True).argsort(dim=-1, descending=True, stable=True).expand_as(mask)
    present, place = mask.gather(-1, order).sort(dim=-1, descending=True, stable=True)
    return torch.where(present, order.gather(-1, place), -1)
