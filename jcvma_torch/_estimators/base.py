"""What the scikit-learn estimators share: taking a table in, predicting, scoring and saving."""

import inspect
import os
import warnings
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
import pyarrow as pa
import scipy.sparse
import torch
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.model_selection import GroupKFold, check_cv
from sklearn.utils import Tags, check_array, check_consistent_length, check_random_state, column_or_1d
from sklearn.utils.validation import check_is_fitted

from .._api.functions import regress
from .._api.other_levels import at_levels
from .._core.blocked import BlockedFolds
from .._core.errors import notify
from .._core.inputs import as_tensor, check_levels, check_power
from .._core.labels import column_labels, in_fitted_order, warn_of_shuffled_rows
from .._core.levels import spelt_out
from .._core.loss import mean_loss
from .._core.names import listing
from .._encoding.design import as_frame, kinds_of
from .._encoding.encoding import Encoding
from .._encoding.leaks import notify_of_codes
from .._encoding.vectors import places_by_column, with_vectors_spread
from .._io.clocks import zone_of
from .._io.frames import from_arrow, with_categories
from .._io.values import Kind, Table
from .._io.written import Writing
from .._models.context import plain_torch, safe_threads
from .candidates import resolve
from .dated.order import date_columns, ignored_dates, notify_of_disorder
from .model import TableModel
from .model_file import from_document, load_model, save_model, to_document

DEFAULT_FOLDS = 5


class FileRows(NamedTuple):
    """Rows that a command has read from a file, which a forecaster takes in place of `X`."""

    values: pd.DataFrame
    written: dict[str, Writing]  # how each column stood in the file
    dates: pd.DataFrame  # the cells of all the file's columns of dates
    excluded: list[list[str]]  # the first and the last instant of periods not to learn from


@dataclass
class Training:
    """The checked arguments of `fit`."""

    values: pd.DataFrame  # numbers, dates and texts, with their gaps
    kinds: dict[str, Kind | None]
    named: bool
    y: np.ndarray
    target: str | None
    weight: np.ndarray | None
    folds: Any  # as `jcvma` takes them
    settings: dict[str, Any]
    written: dict[str, Writing]
    labels: tuple[str, ...] | None
    ignored_dates: str | None
    zones: dict[str, str | None]  # of the columns of dates that came with a time zone

    @property
    def counted(self) -> pd.DataFrame:
        """The rows that have weight, from which alone anything is learned."""
        return self.values if self.weight is None else self.values[self.weight > 0]

    def description(self, encoding: Encoding) -> dict[str, Any]:
        """The fields of a `TableModel` that say what it was fitted to."""
        about: dict[str, Any] = {
            "settings": self.settings,
            "target": self.target,
            "named": self.named,
            "rows": len(self.y),
        }
        about |= {"written": self.written, "labels": self.labels, "ignored_dates": self.ignored_dates}
        return about | {"inputs": tuple(self.values.columns), "encoding": encoding}

    def release(self) -> None:
        """Free the values, once a matrix stands for them. Their names stay."""
        self.values = self.values[:0].copy()

    def terms(self, encoding: Encoding, matrix: np.ndarray) -> pd.DataFrame:
        """The encoding's matrix as a frame, in which each column has the precision that it came in."""
        return as_frame(matrix, encoding, self.written)


class TableEstimator(RegressorMixin, BaseEstimator):
    """A subclass declares its parameters, and turns a `Training` into a model in `_fit`."""

    # With metadata routing on, `groups` reaches the splitter without a call to `set_fit_request`.
    __metadata_request__fit: ClassVar = {"groups": True}
    _MODEL: ClassVar[type[TableModel] | tuple[type[TableModel], ...]]

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Fit an array, or a pandas or polars frame. `groups` goes to the splitter."""
        with safe_threads():
            self._fit(self._training(X, y, sample_weight, groups))
        return self

    def predict(self, X: Any, tau: Any = None, row_tau: Any = None) -> np.ndarray:
        """(n,) predictions, or (n, T) for a sequence of levels. A frame's columns are matched by name.

        `tau` asks for other levels between the fitted ones, and `row_tau` (n,) for one level for each row.
        """
        model = self._fitted_model
        table = self._matched(X).remembering(model.written)
        try:
            forecasts = model.predict(table)
        except ValueError:
            # MAPIE asks for one unnamed row of zeros, to see whether an estimator is fitted. It has no date.
            if not (isinstance(X, np.ndarray) and X.dtype.kind == "f" and len(X) == 1 and not X.any()):
                raise
            forecasts = np.full((len(model.levels), 1), np.nan)
        if tau is None and row_tau is None:
            return model.shaped(forecasts).T
        warn_of_shuffled_rows(X=X, row_tau=row_tau)
        with plain_torch():
            by_row = torch.from_numpy(forecasts).T
            return at_levels(by_row, model.levels, by_row.shape[:1], tau, row_tau).numpy()

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The share of the best constant's loss that the model removes, averaged over the levels."""
        warn_of_shuffled_rows(X=X, y=y, sample_weight=sample_weight)
        predictions = np.atleast_2d(self.predict(X).T)
        y, weight = _vector(y, "y"), _weights(sample_weight)
        check_consistent_length(predictions.T, y, weight)
        tau, p = self._model.levels, self._model.settings["p"]
        constant = regress(np.empty((len(y), 0)), y, tau, p, smoothing=0, sample_weight=weight).intercept
        both = torch.stack(torch.broadcast_tensors(torch.tensor(predictions), constant[:, None]), -1)
        losses = mean_loss(both, torch.tensor(y), None if weight is None else torch.tensor(weight), tau, p)
        return float(np.mean([1 - ours / base if base else ours == 0 for ours, base in losses.tolist()]))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model file that `jcvma fit --out` writes and `jcvma predict` reads."""
        save_model(self._fitted_model, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """A fitted estimator from a model file. Reading one runs no code from it."""
        return cls._of_model(load_model(path), path)

    @classmethod
    def _of_model(cls, model: TableModel, path: object) -> Self:
        if not isinstance(model, cls._MODEL):
            raise ValueError(
                f"{path} holds a model of kind {model.KIND!r}: load it with {model.ESTIMATOR}.load"
            )
        settings = dict(model.settings)
        if isinstance(settings["cv"], dict):
            settings["cv"] = BlockedFolds(**settings["cv"])
        own = cls._get_param_names()
        if any(value for name, value in settings.items() if name not in own):
            raise ValueError(
                f"{path} holds a model that needs {model.ESTIMATOR}: load it with {model.ESTIMATOR}.load"
            )
        estimator = cls(**{name: value for name, value in settings.items() if name in own})
        estimator._adopt(model)
        return estimator

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        return state | ({"_model": to_document(state["_model"])} if "_model" in state else {})

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Parameters that are newer than the pickle take their defaults."""
        super().__setstate__(self._default_params() | state)
        if isinstance(state.get("_model"), dict):
            self._model = from_document(state["_model"], "the pickled estimator")

    @classmethod
    def _default_params(cls) -> dict[str, Any]:
        parameters = inspect.signature(cls).parameters.values()
        return {each.name: each.default for each in parameters if each.default is not each.empty}

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        return tags

    @property
    def _fitted_model(self) -> Any:
        check_is_fitted(self)
        return self._model

    def _fit(self, training: Training) -> Any:
        """Adopt a fitted model, and return the candidates' held-out predictions and weights, for the logs."""
        raise NotImplementedError

    def _training(
        self,
        X: Any,
        y: Any,
        sample_weight: Any,
        groups: Any,
        written: dict[str, Writing] | None = None,
        dates: pd.DataFrame | None = None,
    ) -> Training:
        """If `X` is from a file, `written` tells how its columns stood, and `dates` are all its dates."""
        warn_of_shuffled_rows(X=X, y=y, sample_weight=sample_weight, groups=groups)
        cells, named = _cells(X)
        name = getattr(y, "name", None)
        y, weight = _vector(y, "y"), _weights(sample_weight)
        check_consistent_length(cells, y, weight, groups)
        settings = self._settings(list(cells.columns))
        folds = self._folds(X, y, groups, settings["random_state"])
        table = Table(cells).with_gaps(settings["missing"])
        values, kinds = self._values(table, settings)
        dates = values[date_columns(values)] if dates is None else dates
        ignored = None
        if isinstance(self.cv, BlockedFolds):
            notify_of_disorder(dates, "BlockedFolds needs them sorted by date")
        elif not settings.get("time"):
            ignored = ignored_dates(dates, folds)
        target = name if isinstance(name, str) and name else None
        if named:
            notify_of_codes(values, y, target)
        written, labels = written or table.written(table.names), None if named else column_labels(X)
        zones = {name: zone_of(cells[name]) for name, dtype in cells.dtypes.items() if dtype.kind == "M"}
        return Training(
            values, kinds, named, y, target, weight, folds, settings, written, labels, ignored, zones
        )

    def _values(self, table: Table, settings: dict[str, Any]) -> tuple[pd.DataFrame, dict[str, Kind | None]]:
        """The table's columns, and what each was declared to be."""
        kinds = kinds_of(table.cells, settings["categorical"], settings.get("trend", ()))
        return table.values(kinds), kinds

    def _settings(self, names: list[str]) -> dict[str, Any]:
        """The parameters as JSON values, with columns by name."""
        tau = spelt_out(self.tau)
        if np.ndim(tau) > 1 or np.asarray(tau).dtype.kind not in "fiu":
            raise ValueError(f'tau must be a level between 0 and 1, a list of them, or "all"; got {tau!r}')
        check_levels(tau)
        seed = self.random_state
        if not isinstance(seed, Integral):
            seed = check_random_state(seed).randint(np.iinfo(np.int32).max)
        missing = [self.missing] if isinstance(self.missing, str | Real) else self.missing
        return {
            "tau": np.asarray(tau, dtype=float).tolist(),
            "p": check_power(self.p),
            "cv": _stored_folds(self.cv),
            "categorical": resolve(self.categorical, names, "categorical"),
            "missing": [] if missing is None else list(map(str, missing)),
            "random_state": int(seed),
        }

    def _folds(self, X: Any, y: np.ndarray, groups: Any, seed: int) -> Any:
        cv = DEFAULT_FOLDS if self.cv is None else self.cv
        if isinstance(cv, Integral):
            if not 2 <= int(cv) <= len(y):
                raise ValueError(f"the number of folds must be from 2 to n_samples={len(y)}; got {cv}")
            if groups is None:
                return int(cv)
            cv = GroupKFold(cv, shuffle=True, random_state=seed)
        return list(check_cv(cv).split(X, y, groups))

    def _adopt(self, model: Any) -> None:
        self._model = model
        names = list(places_by_column(model.inputs))
        self.n_features_in_ = len(names)
        if model.named:
            self.feature_names_in_ = np.array(names, dtype=object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_
        self.weights_, self.converged_ = model.shaped(model.weights), model.shaped(model.converged)
        self.cv_loss_ = model.shaped(model.cv_loss)
        self.candidate_cv_loss_ = model.shaped(model.candidate_cv_loss)

    def _matched(self, X: Any) -> Table:
        """New rows under the training names: their own if both have names, else by position."""
        model, me = self._model, type(self).__name__
        has_text = any(column.kind != "number" for column in model.encoding.columns)
        cells, named = _cells(
            in_fitted_order(X, model.labels), dtype=None if has_text and model.named else float
        )
        if named and model.named:
            return Table(cells)
        if cells.shape[1] != len(model.inputs):
            raise ValueError(
                f"X has {cells.shape[1]} features, but {me} is expecting "
                f"{len(model.inputs)} features as input"
            )
        if named:
            warnings.warn(f"X has feature names, but {me} was fitted without feature names", stacklevel=3)
        elif model.named:
            message = f"X does not have valid feature names, but {me} was fitted with feature names"
            warnings.warn(message, stacklevel=3)
        return Table(cells.set_axis(model.inputs, axis="columns"))


def _stored_folds(cv: Any) -> int | dict[str, int] | None:
    """What a model file remembers of the folds. Any other splitter would be code."""
    if isinstance(cv, BlockedFolds):
        return {"n_splits": cv.n_splits, "gap": cv.gap}
    return int(cv) if isinstance(cv, Integral) else None


def _cells(X: Any, dtype: type | None = float) -> tuple[pd.DataFrame, bool]:
    """`X` as a pandas frame with text names, and whether those names are its own."""
    if scipy.sparse.issparse(X):
        X = as_tensor(X, "X").numpy()
    if hasattr(type(X), "to_arrow") and hasattr(X, "columns"):
        X = X.to_arrow()
    if isinstance(X, pa.Table | pa.RecordBatch):
        X = from_arrow(pa.table(X))
    elif hasattr(type(X), "to_pandas") and hasattr(X, "columns"):
        X = X.to_pandas()
    if not isinstance(X, pd.DataFrame):
        X = _ticks(X, "X")
        dtypes = [np.float64, np.float32] if dtype else None
        X = pd.DataFrame(check_array(X, dtype=dtypes, ensure_all_finite="allow-nan", input_name="X"))
    X = with_categories(X)
    if not len(X):
        raise ValueError("X has no rows")
    if not any(isinstance(name, str) for name in X.columns):
        return X.set_axis([f"x{place}" for place in range(X.shape[1])], axis="columns"), not X.shape[1]
    X = X.set_axis(list(map(str, X.columns)), axis="columns")
    if X.columns.has_duplicates:
        raise ValueError(f"X has several columns named {listing(X.columns[X.columns.duplicated()].unique())}")
    return with_vectors_spread(X), True


def _ticks(values: Any, name: str) -> Any:
    """An array of durations or moments as numbers, with NaN for NaT, which a cast would make -9e18."""
    if not hasattr(values, "__array__") or (times := np.asarray(values)).dtype.kind not in "mM":
        return values
    notify(f"took {name} as a count of the units of its dtype, {times.dtype}")
    return np.where(np.isnat(times), np.nan, times.astype(float))


def _vector(values: Any, name: str) -> np.ndarray:
    if values is None:
        raise ValueError("this estimator requires y to be passed, but the target y is None")
    values = check_array(_ticks(values, name), dtype=float, ensure_2d=False, input_name=name, copy=True)
    return column_or_1d(values, warn=True)


def _weights(sample_weight: Any) -> np.ndarray | None:
    if sample_weight is None:
        return None
    weight = _vector(sample_weight, "sample_weight")
    if (weight < 0).any():
        raise ValueError(f"sample_weight must be 0 or more; got {weight.min():g} in row {weight.argmin()}")
    if not weight.any():
        raise ValueError("sample_weight is zero in every row")
    return weight
