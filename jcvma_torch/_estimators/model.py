"""A fitted model as plain numbers: all that predicting, explaining and saving need."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np

from .._core.names import advice, distinct, quote, set_labels, tidy
from .._encoding.encoding import Encoding
from .._io.values import Table
from .._io.written import Writing

_LABEL_LENGTH = 48


def uncrossed(predictions: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """(T, n) with each row's predictions rising with the level, in whatever order the levels stand."""
    return np.sort(predictions, axis=0)[np.argsort(np.argsort(levels))]


def limits_from(entry: Sequence[float | None]) -> tuple[float, float]:
    low, high = entry
    return -math.inf if low is None else float(low), math.inf if high is None else float(high)


@dataclass(frozen=True, eq=False)
class TableModel:
    """What every kind of model holds: T levels, and the weights of M candidates."""

    KIND: ClassVar[str]  # its name in a model file
    ESTIMATOR: ClassVar[str]
    SETTINGS: ClassVar[dict[str, Any]] = {
        "tau": float | list,
        "p": int,
        "cv": int | dict | None,  # a dict holds the arguments of BlockedFolds
        "categorical": list,
        "missing": list,
        "random_state": int,
    }

    settings: dict[str, Any]  # the estimator's parameters, as JSON values of the types in SETTINGS
    target: str | None
    inputs: tuple[str, ...]  # every column given to the fit, also those that were left out
    named: bool  # False if the inputs came without names, and are x0, x1, ...
    rows: int
    encoding: Encoding
    weights: np.ndarray  # (T, M)
    cv_loss: np.ndarray  # (T,)
    candidate_cv_loss: np.ndarray  # (T, M)
    converged: np.ndarray  # (T,) bool
    written: dict[str, Writing] = field(default_factory=dict, kw_only=True)  # how the inputs were written
    labels: tuple[str, ...] | None = field(default=None, kw_only=True)  # of a frame's columns, if not names
    ignored_dates: str | None = field(default=None, kw_only=True)  # a column of dates that the folds mixed

    @property
    def caution(self) -> str:
        """What the summary and the report say if dated rows were validated as if they were in no order."""
        if self.ignored_dates is None:
            return ""
        return (
            f"The rows are dated by {quote(self.ignored_dates)}, but the folds mix earlier and later rows, "
            "so these figures do not measure the future. To forecast, name that column with "
            + advice("--time.", "JCVMAEnsemble(time=), or --time in the command.")
        )

    @property
    def levels(self) -> list[float]:
        return np.ravel(self.settings["tau"]).tolist()

    @property
    def used_columns(self) -> list[str]:
        return self.encoding.names

    def shaped(self, by_level: np.ndarray) -> Any:
        """(T, ...) as users get it: without the first axis if `tau` was a single number."""
        return by_level if isinstance(self.settings["tau"], list) else by_level[0]

    def uncross(self, predictions: np.ndarray) -> np.ndarray:
        """(T, n) with each row's predictions rising with the level, unless that was turned off."""
        if not self.settings.get("sort_levels", True):
            return predictions
        return uncrossed(predictions, self.levels)

    def predict(self, table: Table) -> np.ndarray:
        """(T, n) predictions for a table whose columns are matched by name."""
        raise NotImplementedError

    def results(self) -> dict[str, Any]:
        """What `jcvma fit --json` says of this kind of model alone."""
        return {}

    def entries(self) -> dict[str, Any]:
        """A subclass's own fields, as JSON values."""
        raise NotImplementedError

    @classmethod
    def from_entries(cls, document: dict[str, Any], shared: dict[str, Any]) -> Self:
        """The model with the `shared` fields, and its own checked and taken from `document`."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Model(TableModel):
    """The linear average, over C table columns that are K terms once categories are expanded."""

    KIND, ESTIMATOR = "linear", "JCVMARegressor"
    SETTINGS = TableModel.SETTINGS | {
        "candidates": str | list,
        "order": str | None,
        "order_on": str,
        "always": list,
        "smoothing": str | float | int,
        "bagging": int,
        "fit_intercept": bool,
        "trend": list,
        "sort_levels": bool,
    }

    candidates: np.ndarray  # (M, C) bool
    coef: np.ndarray  # (T, K)
    intercept: np.ndarray  # (T,)
    importances: np.ndarray | None  # one for each of the inputs; a version 1 model has none
    families: tuple[str, ...] | None = None  # (M,): the kind of each candidate, if they are a set's
    sizes: np.ndarray | None = None  # (M,): and its degrees of freedom
    totals: np.ndarray | None = None  # as `totals_of` gives them; a model before version 4 has none

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A version 1 pickle holds this object, with fewer fields, in place of its document."""
        vars(self).update({"written": written_in_version_1(state["encoding"]), "importances": None} | state)

    def results(self) -> dict[str, Any]:
        by_family = {name: self.shaped(weights).tolist() for name, weights in self.family_weights.items()}
        return ({"family_weights": by_family} if by_family else {}) | {
            "intercept": self.shaped(self.intercept).tolist(),
            "coefficients": dict(zip(self.encoding.terms, self.shaped(self.coef).T.tolist(), strict=True)),
            "column_weights": dict(
                zip(self.encoding.names, self.shaped(self.column_weights).T.tolist(), strict=True)
            ),
        }

    def entries(self) -> dict[str, Any]:
        return {
            "terms": self.encoding.terms,
            "candidates": [
                None if self.families and mask.all() else np.flatnonzero(mask).tolist()
                for mask in self.candidates
            ],
            "families": self.families,
            "sizes": None if self.sizes is None else self.sizes.tolist(),
            "totals": None if self.totals is None else self.totals.tolist(),
            "intercept": self.intercept.tolist(),
            "coef": self.coef.tolist(),
            "importances": None if self.importances is None else self.importances.tolist(),
        }

    @classmethod
    def from_entries(cls, document: dict[str, Any], shared: dict[str, Any]) -> Self:
        (T, M), encoding = shared["weights"].shape, shared["encoding"]
        require(encoding.terms == document["terms"], "terms")
        require(len(document["candidates"]) == M, "weights")
        candidates = np.zeros((M, len(encoding.columns)), dtype=bool)
        for mask, columns in zip(candidates, document["candidates"], strict=True):
            mask[slice(None) if columns is None else columns] = True
        coef, intercept = numbers(document, "coef", T, len(encoding.terms)), numbers(document, "intercept", T)
        lengths = {"importances": len(shared["inputs"]), "sizes": M, "totals": 3}
        optional: dict[str, Any] = {
            name: None if document.get(name) is None else numbers(document, name, length)
            for name, length in lengths.items()
        }
        if optional["sizes"] is not None:
            require(len(document["families"]) == M, "families")
            optional["families"] = tuple(map(str, document["families"]))
        return cls(**shared, candidates=candidates, coef=coef, intercept=intercept, **optional)

    def predict(self, table: Table) -> np.ndarray:
        X = self.encoding.matrix(self.encoding.select(table.with_gaps(self.settings["missing"])))
        return self.uncross(self.coef @ X.T + self.intercept[:, None])

    @property
    def column_weights(self) -> np.ndarray:
        """(T, C) the total weight of the candidates that hold each column."""
        return np.minimum(self.weights @ self.candidates, 1.0)

    @property
    def family_weights(self) -> dict[str, np.ndarray]:
        """(T,) the total weight of each kind of candidate; nothing unless the candidates are a set's."""
        families = np.array(self.families or ())
        return {name: self.weights[:, families == name].sum(1) for name in dict.fromkeys(self.families or ())}

    @property
    def candidate_columns(self) -> list[list[str]]:
        """Each candidate's columns, in the order in which nested candidates add them."""
        order = np.argsort(-self.candidates.sum(axis=0), kind="stable")
        names = np.array(self.encoding.names, dtype=object)[order]
        return [names[mask].tolist() for mask in self.candidates[:, order]]

    @property
    def candidate_listings(self) -> list[str]:
        """All the columns of each candidate, as text; for a set's candidate, its label."""
        if self.families:
            return self.candidate_labels
        described = zip(self.candidate_columns, self.candidate_labels, strict=True)
        return [", ".join(columns) or label for columns, label in described]

    @property
    def candidate_labels(self) -> list[str]:
        """A short description of each candidate."""
        if self.families and self.sizes is not None:
            return set_labels(self.families, self.sizes.tolist())
        empty = "intercept only" if self.settings["fit_intercept"] else "always 0"
        return [_label(columns) or empty for columns in self.candidate_columns]


def totals_of(y: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The total weight, the mean and the mean deviation, by which to know the training rows again."""
    share = weight / weight.sum()
    mean = share @ y
    return np.array([weight.sum(), mean, share @ np.abs(y - mean)])


def written_in_version_1(encoding: Encoding) -> dict[str, Writing]:
    """Such a model remembers nothing, but it read two-digit years as 1969 to 2068."""
    return {column.name: Writing(year=2018) for column in encoding.columns if column.kind == "date"}


def require(condition: object, entry: str) -> None:
    if not condition:
        raise ValueError(f"its entry {entry!r} is not valid")


def numbers(document: dict[str, Any], entry: str, *shape: int | None) -> np.ndarray:
    """A document's entry as finite floats of this shape, in which None is any length."""
    array = np.array(document[entry], dtype=float)
    require(array.ndim == len(shape) and np.isfinite(array).all(), entry)
    require(all(wanted in (None, found) for wanted, found in zip(shape, array.shape, strict=True)), entry)
    return array


def shorten(name: str, length: int) -> str:
    name = tidy(name)
    return name if len(name) <= length else name[: length - 3] + "..."


def _label(columns: list[str]) -> str:
    whole = ", ".join(columns)
    if len(whole) <= _LABEL_LENGTH or len(columns) == 1:
        return shorten(whole, _LABEL_LENGTH)
    between = ", ..., " if len(columns) > 2 else ", "
    return f"{shorten(columns[0], 16)}{between}{shorten(columns[-1], 20)} ({len(columns)} columns)"


def prediction_names(levels: list[float]) -> list[str]:
    return distinct([f"prediction_{level}" for level in levels] if levels[1:] else ["prediction"])
