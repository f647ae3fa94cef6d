"""A fitted model as plain numbers: all that predicting, explaining and saving need."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.names import tidy
from .._encoding.encoding import Encoding
from .._io.values import Table

_LABEL_LENGTH = 48


@dataclass(frozen=True, eq=False)
class Model:
    """T levels, M candidates, C table columns, and K terms once categories are expanded."""

    settings: dict[str, Any]  # the estimator's parameters, as JSON values
    target: str | None
    inputs: tuple[str, ...]  # every column given to the fit, also those that were left out
    named: bool  # False if the inputs came without names, and are x0, x1, ...
    rows: int
    encoding: Encoding
    candidates: np.ndarray  # (M, C) bool
    weights: np.ndarray  # (T, M)
    coef: np.ndarray  # (T, K)
    intercept: np.ndarray  # (T,)
    cv_loss: np.ndarray  # (T,)
    candidate_cv_loss: np.ndarray  # (T, M)
    converged: np.ndarray  # (T,) bool

    @property
    def levels(self) -> list[float]:
        return np.ravel(self.settings["tau"]).tolist()

    def shaped(self, by_level: np.ndarray) -> Any:
        """(T, ...) as users get it: without the first axis if `tau` was a single number."""
        return by_level if isinstance(self.settings["tau"], list) else by_level[0]

    def predict(self, table: Table) -> np.ndarray:
        """(T, n) predictions for a table whose columns are matched by name."""
        X = self.encoding.matrix(self.encoding.select(table.with_gaps(self.settings["missing"])))
        return self.uncross(self.coef @ X.T + self.intercept[:, None])

    def uncross(self, predictions: np.ndarray) -> np.ndarray:
        """(T, n) with each row's predictions rising with the level, unless that was turned off."""
        if not self.settings["sort_levels"]:
            return predictions
        return np.sort(predictions, axis=0)[np.argsort(np.argsort(self.levels))]

    @property
    def column_weights(self) -> np.ndarray:
        """(T, C) the total weight of the candidates that hold each column."""
        return np.minimum(self.weights @ self.candidates, 1.0)

    @property
    def candidate_columns(self) -> list[list[str]]:
        """Each candidate's columns, in the order in which nested candidates add them."""
        order = np.argsort(-self.candidates.sum(axis=0), kind="stable")
        names = np.array(self.encoding.names, dtype=object)[order]
        return [names[mask].tolist() for mask in self.candidates[:, order]]

    @property
    def candidate_labels(self) -> list[str]:
        """A short description of each candidate."""
        empty = "intercept only" if self.settings["fit_intercept"] else "always 0"
        return [_label(columns) or empty for columns in self.candidate_columns]


def shorten(name: str, length: int) -> str:
    name = tidy(name)
    return name if len(name) <= length else name[: length - 3] + "..."


def _label(columns: list[str]) -> str:
    whole = ", ".join(columns)
    if len(whole) <= _LABEL_LENGTH or len(columns) == 1:
        return shorten(whole, _LABEL_LENGTH)
    between = ", ..., " if len(columns) > 2 else ", "
    return f"{shorten(columns[0], 16)}{between}{shorten(columns[-1], 20)} ({len(columns)} columns)"
