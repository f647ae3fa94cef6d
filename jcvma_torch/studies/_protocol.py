"""What `compare` and `backtest` share: fit every method on batches of training rows, and forecast others."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .._api.results import linear_map
from .._averaging.rivals import FOLD_RULES, Method, fit_rules, parse_methods
from .._core.blocked import BlockedFolds
from .._core.candidates import ORDERS, Groups, column_order, is_set
from .._core.errors import RankWarning, TableWarning, warn
from .._core.folds import FoldSpec, is_blocked, random_labels
from .._core.inputs import check_choice, check_count, check_data, check_levels, check_power, is_integer
from .._core.labels import column_names, single_precision, warn_of_shuffled_rows
from .._core.loss import elementwise_loss
from .._core.names import listing
from .._core.options import Options
from .._encoding.relations import Relations
from .._estimators.ensemble import JCVMAEnsemble
from ._common import SET_CANDIDATES, finite_array, one_mask, usable_device

REFERENCE = Method("largest", "largest")
ENSEMBLE = Method("ensemble", "ensemble")
SAMPLE = Method("sample", "sample")
_FOLDS = 5  # for a method whose name gives no number


@dataclass(frozen=True)
class Variant:
    """One ordering of the columns under one power of the loss; all levels are fitted together."""

    order: str | None
    p: int


class Protocol:
    """A checked table and the options of its fits, from the arguments `given` to `compare` or `backtest`."""

    def __init__(self, given: Mapping[str, Any], references: Sequence[Method] = (REFERENCE,)) -> None:
        """The `references` are fitted too, whether or not they are among the methods."""
        self.X = finite_array(given["X"], "X", axes=(2,), gaps=True)
        self.y = finite_array(given["y"], "y", axes=(1,))
        if len(self.X) != len(self.y):
            raise ValueError(f"X and y must have the same rows, got {len(self.X)} and {len(self.y)}")
        warn_of_shuffled_rows(X=given["X"], y=given["y"], time=given.get("time"))
        self.single = single_precision(given["X"])
        self.names, self.device = column_names(given["X"]), usable_device(given["device"])
        self.methods = parse_methods(given["methods"], [ENSEMBLE])
        self.fitted = list(dict.fromkeys([*self.methods, *references]))
        self.is_set = is_set(given["candidates"])
        self.least_rows = max(
            method.folds or _FOLDS if self.is_set or method.rule in (*FOLD_RULES, ENSEMBLE.rule) else 2
            for method in self.fitted
        )
        self.levels = tuple(distinct(check_levels(given["tau"]), "tau"))
        check_count(given["seed"], "seed", 0)
        self.options = Options.among({**given, "tau": self.levels, "p": 1, "order": None})
        self.folds: Any = given.get("folds")
        if not (self.folds is None or is_integer(self.folds) or is_blocked(self.folds)):
            raise TypeError(
                f"folds must be None, a number of random folds, or BlockedFolds, got {self.folds!r}"
            )

        self._kept: dict[tuple[int, int], np.ndarray] = {}
        self.batch_limit = 1 if ENSEMBLE in self.fitted else None  # its fits are slow enough to count singly
        if (
            is_blocked(self.folds) and given["expanding"]
        ):  # windows of different lengths have different blocks
            self.batch_limit = 1
        self.dropped = torch.zeros(self.X.shape[1], dtype=torch.bool)
        self.groups = _groups(given["groups"], self.X.shape[1])
        self.whole_sample = check_choice(given["order_on"], "order_on", ("train", "all")) == "all"
        orders = [check_choice(each, "order", ORDERS) for each in distinct(given["order"], "order")]
        self.fixed_mask = self._fixed_mask(self.options.candidates)
        self.variants = [
            Variant(each, check_power(power))
            for each in (orders if self.fixed_mask is None and not self.is_set else [None])
            for power in distinct(given["p"], "p")
        ]

    def footprint(self, rows: int) -> int:
        """Roughly the numbers that one fit holds: its rows of data and of every candidate's predictions."""
        if self.is_set:
            return len(self.levels) * (rows + SET_CANDIDATES) * (self.X.shape[1] + SET_CANDIDATES)
        count = self.groups.total + 1 if self.fixed_mask is None else len(self.fixed_mask)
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
        data = replace(check_data(X, y, None, "auto"), single=self.single)
        data = data.on_rows(weight) if ragged else data

        def split(folds: int) -> FoldSpec:
            """The folds that each training set would get on its own."""
            if is_blocked(self.folds):
                return BlockedFolds(folds, self.folds.gap)
            if not ragged:
                return folds
            labels = [random_labels(size, folds, self.options.seed) for size in present.sum(1).tolist()]
            return torch.nn.utils.rnn.pad_sequence(labels, batch_first=True)

        candidates = self.options.candidates if self.is_set else self.fixed_mask
        if candidates is None:
            candidates = self._nested_mask(variant.order, X, y, weight)
        count = min(_FOLDS, self.least_rows) if self.folds is None else fold_count(self.folds)
        options = replace(self.options, p=variant.p, candidates=candidates, folds=split(count))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RankWarning)
            fits = fit_rules(data, options, [each for each in self.fitted if each != ENSEMBLE], split)
        for warning in caught:
            if warning.category is RankWarning:
                held, coef = (fits[REFERENCE.name][name] for name in ("candidates", "candidate_coef"))
                self.dropped |= (held & (coef == 0)).flatten(0, -2).any(0).cpu()
            else:
                warn(str(warning.message), warning.category)
        forecasts = [linear_map(X_new, fit["coef"], fit["intercept"], True) for fit in fits.values()]
        if ENSEMBLE in self.fitted:
            found = [self._ensemble(variant.p, *each) for each in zip(train, present, test, strict=True)]
            forecasts.insert(self.fitted.index(ENSEMBLE), X.new_tensor(np.stack(found)))
        return torch.stack(forecasts, -2).cpu().numpy()

    @cached_property
    def _table(self) -> pd.DataFrame:
        """`X` with each group of dummies as one column of categories again."""
        columns = {}
        for group in range(self.groups.total):
            own = self.X[:, np.equal(self.groups.of_column, group)]
            if own.shape[1] > 1 and np.isin(own, (0, 1)).all() and own.sum(1).max() == 1:
                columns[f"{group}"] = pd.Categorical(own @ np.arange(1, 1 + own.shape[1]))
            else:
                columns |= {f"{group}.{place}": column for place, column in enumerate(own.T)}
        return pd.DataFrame(columns, range(len(self.X)))

    def _ensemble(self, p: int, train: np.ndarray, present: np.ndarray, test: np.ndarray) -> np.ndarray:
        """`(T, m)`. The ensemble has no order of columns, so its forecasts are kept for the other orders."""
        key, rows = (p, hash(train.tobytes() + test.tobytes())), train[present]
        if key not in self._kept:
            model = JCVMAEnsemble(
                list(self.levels), p, cv=self.folds or _FOLDS, random_state=self.options.seed
            )
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", TableWarning)  # they would come again for every split
                self._kept[key] = (
                    model.fit(self._table.iloc[rows], self.y[rows]).predict(self._table.iloc[test]).T
                )
        return self._kept[key]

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
        if isinstance(candidates, str):
            return self.groups.column_masks(candidates) if candidates == "subsets" else None
        return one_mask(candidates, self.X.shape[1])

    def _nested_mask(self, order: str | None, X: Tensor, y: Tensor, weight: Tensor) -> Tensor:
        if self.whole_sample:
            filled, _ = _fill_gaps(self.X[None], self.X[None, :0], np.ones((1, len(self.X)), bool))
            rows: tuple[Any, ...] = filled[0], self.y, order
        else:
            rows = X, y, order, weight
        return self.groups.column_masks(
            "nested", None if order is None else column_order(*rows, single=self.single)
        )


def fold_count(folds: Any) -> int:
    return folds.n_splits if is_blocked(folds) else check_count(folds, "folds", least=2)


def distinct(values: Any, name: str) -> list[Any]:
    """One value or several, as a list without repeats."""
    listed = [values] if np.ndim(values) == 0 else list(values)
    if not listed:
        raise ValueError(f"{name} must list one value or more, got {values!r}")
    return list(dict.fromkeys(listed))


def _groups(groups: Any, columns: int) -> Groups:
    if groups is not None and np.shape(groups) != (columns,):
        raise ValueError(
            f"groups must have one label for each of the {columns} columns, got {np.shape(groups)}"
        )
    return Groups.of(range(columns) if groups is None else groups)


def _fill_gaps(X: np.ndarray, X_new: np.ndarray, present: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fill the gaps as the estimators do, from each training set; with 0 in a column that it never saw."""
    gappy = np.isnan(X).any((0, 1)) | np.isnan(X_new).any((0, 1))
    if not gappy.any():
        return X, X_new
    known = np.where(present[..., None], X[..., gappy], np.nan)
    fill = np.zeros((len(X), 1, X.shape[-1]))
    fill[..., gappy] = np.nanmedian(
        np.where(np.isnan(known).all(1, keepdims=True), 0, known), 1, keepdims=True
    )
    filled = np.where(np.isnan(X), fill, X), np.where(np.isnan(X_new), fill, X_new)
    for item in np.flatnonzero(np.isnan(X).any((1, 2)) | np.isnan(X_new).any((1, 2))):
        if relations := Relations.learn(X[item, present[item]], gappy):
            for rows, given in zip(filled, (X, X_new), strict=True):
                relations.fill(rows[item], np.isnan(given[item]))
    return filled
