"""JCVMA as a scikit-learn regressor."""

import os
import warnings
from numbers import Integral, Real
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import torch
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.model_selection import GroupKFold, check_cv
from sklearn.utils import Tags, check_array, check_consistent_length, check_random_state, column_or_1d
from sklearn.utils.validation import check_is_fitted

from .._api.functions import jcvma, regress
from .._core.loss import mean_loss
from .._core.names import listing
from .._encoding.design import kinds_of
from .._encoding.encoding import Encoding
from .._encoding.leaks import notify_leaks
from .._io.values import Table
from .candidates import column_masks, resolve, resolve_candidates
from .model import Model
from .model_file import from_document, load_model, save_model, to_document
from .summary import Summary, summarise

_DEFAULT_FOLDS = 5


class JCVMARegressor(RegressorMixin, BaseEstimator):
    """A cross-validated average of linear quantile or expectile regressions.

    Parameters
    ----------
    tau : float or sequence of T floats
        The level: the cost of a unit too few, over the sum of the two costs.
    p : {1, 2}
        1 for quantiles, 2 for expectiles.
    candidates : "nested", "subsets", lists of columns, or a bool mask
        The models to average. Columns go by name or number; a category enters as a whole.
    order : "correlation", "pvalue" or None
        The order in which nested candidates add columns; None is the order of `X`.
    always : columns
        Columns that every candidate holds.
    cv : int, splitter, or (train, test) pairs
        A number of random folds, which keep `groups` together if they are given.
    smoothing : "auto" or float
        The bandwidth in the units of `y`; 0 gives the exact fits.
    fit_intercept : bool
    categorical : columns
        Columns to take as categories although they hold numbers, dates or many different texts.
    trend : columns
        Date columns to use, as a count of days. Other date columns are left out.
    missing : texts or numbers
        Further spellings of a gap in `X`, such as -999.
    sort_levels : bool
        Sort each row's predictions, so that levels do not cross.
    random_state : int, RandomState or None
        Seeds the random folds.

    Attributes
    ----------
    coef_, intercept_ : ([T,] K), ([T])
        The averaged model. `term_names_` names the K terms.
    weights_, candidate_cv_loss_ : ([T,] M)
        For each candidate; `candidates_` lists its columns.
    cv_loss_, converged_ : ([T])
    oof_prediction_ : (n[, T])
        Each training row predicted by the fits that did not see it. It is not saved.
    """

    # With metadata routing on, `groups` reaches the splitter without a call to `set_fit_request`.
    __metadata_request__fit: ClassVar = {"groups": True}

    def __init__(
        self,
        *,
        tau: Any = 0.5,
        p: int = 1,
        candidates: Any = "nested",
        order: str | None = "correlation",
        always: Any = None,
        cv: Any = _DEFAULT_FOLDS,
        smoothing: float | str = "auto",
        fit_intercept: bool = True,
        categorical: Any = None,
        trend: Any = None,
        missing: Any = None,
        sort_levels: bool = True,
        random_state: Any = 0,
    ) -> None:
        self.tau = tau
        self.p = p
        self.candidates = candidates
        self.order = order
        self.always = always
        self.cv = cv
        self.smoothing = smoothing
        self.fit_intercept = fit_intercept
        self.categorical = categorical
        self.trend = trend
        self.missing = missing
        self.sort_levels = sort_levels
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Fit an array, or a pandas or polars frame. `groups` goes to the splitter."""
        self._fit(X, y, sample_weight, groups)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """(n,) predictions, or (n, T) for a sequence of levels. A frame's columns are matched by name."""
        check_is_fitted(self)
        return self._model.shaped(self._model.predict(self._matched(X))).T

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The share of the best constant's loss that the model removes, averaged over the levels."""
        predictions = np.atleast_2d(self.predict(X).T)
        y, weight = _vector(y, "y"), _weights(sample_weight)
        check_consistent_length(predictions.T, y, weight)
        tau, p = self._model.levels, self._model.settings["p"]
        constant = regress(np.empty((len(y), 0)), y, tau, p, smoothing=0, sample_weight=weight).intercept
        both = torch.stack(torch.broadcast_tensors(torch.tensor(predictions), constant[:, None]), -1)
        losses = mean_loss(both, torch.tensor(y), None if weight is None else torch.tensor(weight), tau, p)
        return float(np.mean([1 - ours / base if base else ours == 0 for ours, base in losses.tolist()]))

    def summary(self) -> Summary:
        """The CV losses, the weights, the averaged coefficients and the total weight on each column."""
        check_is_fitted(self)
        return summarise(self._model)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model file that `jcvma fit --out` writes and `jcvma predict` reads."""
        check_is_fitted(self)
        save_model(self._model, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """A fitted regressor from a model file. Reading one runs no code from it."""
        model = load_model(path)
        regressor = cls(**model.settings)
        regressor._adopt(model)
        return regressor

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        return state | ({"_model": to_document(state["_model"])} if "_model" in state else {})

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Parameters that are newer than the pickle take their defaults."""
        super().__setstate__(JCVMARegressor().get_params() | state)
        if isinstance(state.get("_model"), dict):
            self._model = from_document(state["_model"], "the pickled estimator")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _fit(self, X: Any, y: Any, sample_weight: Any, groups: Any) -> tuple[Any, dict[str, Any]]:
        """Fit, and return the result of `jcvma` with the options that it was given."""
        cells, named = _cells(X)
        target = getattr(y, "name", None)
        y, weight = _vector(y, "y"), _weights(sample_weight)
        check_consistent_length(cells, y, weight, groups)
        settings = self._settings(list(cells.columns))
        folds = self._folds(X, y, groups, settings["random_state"])

        kinds = kinds_of(list(cells.columns), settings["categorical"], settings["trend"])
        values = Table(cells).with_gaps(settings["missing"]).values(kinds)
        encoding = Encoding.learn(values if weight is None else values[weight > 0], kinds)
        matrix = encoding.matrix(values)
        if named:
            notify_leaks(matrix, y, encoding)
        masks = column_masks(encoding, settings, matrix, y, weight)
        options = {
            "tau": np.ravel(settings["tau"]).tolist(),
            "p": self.p,
            "folds": folds,
            "seed": settings["random_state"],
            "sample_weight": weight,
        }
        fit = jcvma(
            pd.DataFrame(matrix, columns=encoding.terms, copy=False),
            y,
            candidates=torch.from_numpy(masks[:, encoding.groups]),
            smoothing=self.smoothing,
            intercept=self.fit_intercept,
            **options,
        )
        results = ("weights", "coef", "intercept", "cv_loss", "candidate_cv_loss", "converged")
        model = Model(
            settings=settings,
            target=target if isinstance(target, str) and target else None,
            inputs=tuple(cells.columns),
            named=named,
            rows=len(y),
            encoding=encoding,
            candidates=masks,
            **{name: getattr(fit, name).contiguous().numpy() for name in results},
        )
        self._adopt(model)
        oof = (fit.oof @ fit.weights[..., None])[..., 0].numpy()
        self.oof_prediction_ = model.shaped(model.uncross(oof)).T
        return fit, options

    def _settings(self, names: list[str]) -> dict[str, Any]:
        """The parameters as JSON values, with columns by name."""
        if self.order not in ("correlation", "pvalue", None):
            raise ValueError(f"order must be 'correlation', 'pvalue' or None; got {self.order!r}")
        if np.ndim(self.tau) > 1 or np.asarray(self.tau).dtype.kind not in "fiu":
            raise ValueError(f"tau must be a level between 0 and 1, or a list of them; got {self.tau!r}")
        seed = self.random_state
        if not isinstance(seed, Integral):
            seed = check_random_state(seed).randint(np.iinfo(np.int32).max)
        missing = [self.missing] if isinstance(self.missing, str | Real) else self.missing
        return {
            "tau": np.asarray(self.tau, dtype=float).tolist(),
            "p": 2 if self.p == 2 else 1,  # `jcvma` refuses any other
            "candidates": resolve_candidates(self.candidates, names),
            "order": self.order,
            "always": resolve(self.always, names, "always"),
            "cv": int(self.cv) if isinstance(self.cv, Integral) else None,
            "smoothing": float(self.smoothing) if isinstance(self.smoothing, Real) else self.smoothing,
            "fit_intercept": bool(self.fit_intercept),
            "categorical": resolve(self.categorical, names, "categorical"),
            "trend": resolve(self.trend, names, "trend"),
            "missing": [] if missing is None else list(map(str, missing)),
            "sort_levels": bool(self.sort_levels),
            "random_state": int(seed),
        }

    def _folds(self, X: Any, y: np.ndarray, groups: Any, seed: int) -> Any:
        cv = _DEFAULT_FOLDS if self.cv is None else self.cv
        if isinstance(cv, Integral):
            if not 2 <= int(cv) <= len(y):
                raise ValueError(f"the number of folds must be from 2 to n_samples={len(y)}; got {cv}")
            if groups is None:
                return int(cv)
            cv = GroupKFold(cv, shuffle=True, random_state=seed)
        return list(check_cv(cv).split(X, y, groups))

    def _adopt(self, model: Model) -> None:
        self._model = model
        self.n_features_in_ = len(model.inputs)
        if model.named:
            self.feature_names_in_ = np.array(model.inputs, dtype=object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_
        self.term_names_ = np.array(model.encoding.terms, dtype=object)
        self.candidates_ = model.candidate_columns
        self.coef_, self.intercept_ = model.shaped(model.coef), model.shaped(model.intercept)
        self.weights_, self.converged_ = model.shaped(model.weights), model.shaped(model.converged)
        self.cv_loss_ = model.shaped(model.cv_loss)
        self.candidate_cv_loss_ = model.shaped(model.candidate_cv_loss)

    def _matched(self, X: Any) -> Table:
        """New rows under the training names: their own if both have names, else by position."""
        model, me = self._model, type(self).__name__
        has_text = any(column.kind != "number" for column in model.encoding.columns)
        cells, named = _cells(X, dtype=None if has_text and model.named else float)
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


JCVMARegressor.__module__ = "jcvma_torch"  # the path by which pickles name it


def _cells(X: Any, dtype: type | None = float) -> tuple[pd.DataFrame, bool]:
    """`X` as a pandas frame with text names, and whether those names are its own."""
    if hasattr(X, "to_pandas") and hasattr(X, "columns"):
        X = X.to_pandas()
    if not isinstance(X, pd.DataFrame):
        X = pd.DataFrame(check_array(X, dtype=dtype, ensure_all_finite="allow-nan", input_name="X"))
    if not len(X):
        raise ValueError("X has no rows")
    if not any(isinstance(name, str) for name in X.columns):
        return X.set_axis([f"x{place}" for place in range(X.shape[1])], axis="columns"), not X.shape[1]
    X = X.set_axis(list(map(str, X.columns)), axis="columns")
    if X.columns.has_duplicates:
        raise ValueError(f"X has several columns named {listing(X.columns[X.columns.duplicated()].unique())}")
    return X, True


def _vector(values: Any, name: str) -> np.ndarray:
    if values is None:
        raise ValueError("JCVMARegressor requires y to be passed, but the target y is None")
    values = check_array(values, dtype=float, ensure_2d=False, input_name=name, copy=True)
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
