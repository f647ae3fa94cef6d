"""What `compare` and `backtest` share: fit every method on batches of training rows, and forecast others."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._candidates import ORDERS, all_subsets, column_order
from .._errors import RankWarning, warn
from .._folds import random_labels
from .._inputs import check_choice, check_data, check_levels, check_power, column_names
from .._loss import elementwise_loss
from .._methods import FOLD_RULES, Method, fit_rules, parse_methods
from .._options import Options, check_options
from .._tables.names import listing
from ._common import finite_array, one_mask, usable_device, whole_number

REFERENCE = Method("largest", "largest")
_FOLDS = 5  # for a method whose name gives no number


@dataclass(frozen=True)
class Variant:
    """One ordering of the columns under one power of the loss; all levels are fitted together."""

    order: str | None
    p: int


class Protocol:
    """A checked table and the options of its fits. Arguments as in `compare`."""

    def __init__(
        self,
        X: Any,
        y: Any,
        *,
        methods: str | Sequence[str],
        tau: Any,
        p: Any,
        candidates: Any,
        order: Any,
        order_on: str,
        groups: Any,
        smoothing: float | str,
        seed: int,
        device: str | torch.device,
    ) -> None:
        self.X, self.y = finite_array(X, "X", axes=(2,), gaps=True), finite_array(y, "y", axes=(1,))
        if len(self.X) != len(self.y):
            raise ValueError(f"X and y must have the same rows, got {len(self.X)} and {len(self.y)}")
        self.names, self.device = column_names(X), usable_device(device)
        self.methods = parse_methods(methods)
        self.fitted = list(dict.fromkeys([*self.methods, REFERENCE]))
        self.least_rows = max(
            method.folds or _FOLDS if method.rule in FOLD_RULES else 2 for method in self.fitted
        )
        self.levels = tuple(distinct(check_levels(tau), "tau"))
        self.options: Options = check_options(
            self.levels, 1, candidates, None, _FOLDS, smoothing, True, whole_number(seed, "seed", 0), "auto"
        )

        self.dropped = torch.zeros(self.X.shape[1], dtype=torch.bool)
        self.groups = _group_numbers(groups, self.X.shape[1])
        self.group_count = len(self.groups.unique())
        self.whole_sample = check_choice(order_on, "order_on", ("train", "all")) == "all"
        orders = [check_choice(each, "order", ORDERS) for each in distinct(order, "order")]
        self.fixed_mask = self._fixed_mask(candidates)
        self.variants = [
            Variant(each, check_power(power))
            for each in (orders if self.fixed_mask is None else [None])
            for power in distinct(p, "p")
        ]

    def footprint(self, rows: int) -> int:
        """Roughly the numbers that one fit holds: its rows of data and of every candidate's predictions."""
        count = self.group_count + 1 if self.fixed_mask is None else len(self.fixed_mask)
        return len(self.levels) * rows * (self.X.shape[1] + count)

    def labels(self, variant: Variant, tau: float) -> dict[str, Any]:
        return {"order": variant.order or "table", "p": variant.p, "tau": tau}

    def forecast(self, variant: Variant, train: np.ndarray, test: np.ndarray) -> np.ndarray:
        """Forecasts `(B, T, methods, m)` of the rows `test` `(B, m)`, from the rows `train` `(B, n)` alone.

        A training set shorter than `n` ends in -1s. The methods are `self.fitted`.
        """
        present = train >= 0
        train = np.where(present, train, train[:, :1])
        filled = _fill_gaps(self.X[train], self.X[test], present)
        X, X_new, y, weight = (torch.from_numpy(a).to(self.device) for a in (*filled, self.y[train], present))
        ragged = not present.all()
        data = check_data(X, y, weight if ragged else None, "auto")

        def split(folds: int) -> int | Tensor:
            """The folds that each training set would get on its own."""
            if not ragged:
                return folds
            labels = [random_labels(size, folds, self.options.seed) for size in present.sum(1).tolist()]
            return torch.nn.utils.rnn.pad_sequence(labels, batch_first=True)

        mask = (
            self.fixed_mask if self.fixed_mask is not None else self._nested_mask(variant.order, X, y, weight)
        )
        options = replace(
            self.options, p=variant.p, candidates=mask, folds=split(min(_FOLDS, self.least_rows))
        )
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RankWarning)
            fits = fit_rules(data, options, self.fitted, split)
        for warning in caught:
            if warning.category is RankWarning:
                shared = fits[REFERENCE.name]
                self.dropped |= (shared.candidates & (shared.candidate_coef == 0)).flatten(0, -2).any(0).cpu()
            else:
                warn(str(warning.message), warning.category)
        return torch.stack([fit.predict(X_new) for fit in fits.values()], -2).cpu().numpy()

    def loss(self, variant: Variant, forecasts: np.ndarray, test: np.ndarray) -> np.ndarray:
        """The loss of each of `forecast`'s results."""
        residual = torch.from_numpy(self.y[test][:, None, None] - forecasts)
        return elementwise_loss(residual, residual.new_tensor(self.levels)[:, None, None], variant.p).numpy()

    def warn_of_dropped(self) -> None:
        """One warning for all the batches that `forecast` has fitted."""
        if columns := self.dropped.nonzero()[:, 0].tolist():
            listed = listing([self.names[c] if self.names else f"X[:, {c}]" for c in columns], 10)
            warn(
                "in some training sets these columns got coefficient 0, being constant or collinear there, "
                f"or for want of rows: {listed}",
                RankWarning,
            )

    def _fixed_mask(self, candidates: Any) -> Tensor | None:
        if isinstance(candidates, str) and candidates in ("nested", "subsets"):
            return all_subsets(self.group_count)[:, self.groups] if candidates == "subsets" else None
        return one_mask(candidates, len(self.groups))

    def _nested_mask(self, order: str | None, X: Tensor, y: Tensor, weight: Tensor) -> Tensor:
        """Candidates that add one group at a time; a group takes the place of its best column."""
        place = torch.arange(len(self.groups))
        if order is not None and self.whole_sample:
            filled, _ = _fill_gaps(self.X[None], self.X[None, :0], np.ones((1, len(self.X)), bool))
            place = column_order(filled[0], self.y, order).argsort(-1)
        elif order is not None:
            place = column_order(X, y, order, weight).argsort(-1).cpu()
        best = place.new_zeros(*place.shape[:-1], self.group_count)
        best.scatter_reduce_(-1, self.groups.expand_as(place), place, "amin", include_self=False)
        turn = best.argsort(-1).argsort(-1)[..., self.groups]
        return turn[..., None, :] < torch.arange(self.group_count + 1)[:, None]


def distinct(values: Any, name: str) -> list[Any]:
    """One value or several, as a list without repeats."""
    listed = [values] if np.ndim(values) == 0 else list(values)
    if not listed:
        raise ValueError(f"{name} must list one value or more, got {values!r}")
    return list(dict.fromkeys(listed))


def _group_numbers(groups: Any, columns: int) -> Tensor:
    if groups is None:
        return torch.arange(columns)
    if np.shape(groups) != (columns,):
        raise ValueError(
            f"groups must have one label for each of the {columns} columns, got {np.shape(groups)}"
        )
    return torch.from_numpy(np.unique(groups, return_inverse=True)[1])


def _fill_gaps(X: np.ndarray, X_new: np.ndarray, present: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Put each training set's median in the gaps; 0 in a column that it never saw."""
    gappy = np.isnan(X).any((0, 1)) | np.isnan(X_new).any((0, 1))
    if not gappy.any():
        return X, X_new
    known = np.where(present[..., None], X[..., gappy], np.nan)
    fill = np.zeros((len(X), 1, X.shape[-1]))
    fill[..., gappy] = np.nanmedian(
        np.where(np.isnan(known).all(1, keepdims=True), 0, known), 1, keepdims=True
    )
    return np.where(np.isnan(X), fill, X), np.where(np.isnan(X_new), fill, X_new)
