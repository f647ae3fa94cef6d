"""JCVMA as a scikit-learn regressor."""

from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn.model_selection import TimeSeriesSplit

from .._api.ensemble_fit import notify_of_copies
from .._api.functions import cross_validate
from .._api.results import JCVMAResult
from .._core.blocked import BlockedFolds
from .._core.candidates import ORDERS
from .._core.inputs import check_choice, check_count
from .._core.labels import warn_of_shuffled_rows
from .._core.options import Options
from .._encoding.encoding import Encoding
from .._encoding.leaks import notify_leaks
from .._encoding.relations import sample_rows
from .._models.context import plain_torch, safe_threads
from .._models.ensemble.copies import find_cases
from .._models.ensemble.distinct import case_labels
from .base import DEFAULT_FOLDS, TableEstimator, Training, _vector, _weights
from .candidates import resolve, resolve_candidates
from .intervals.resampling import Resampling, default_block
from .intervals.table import check_level, cluster_numbers, interval_table, training_data
from .linear_fit import fit_options, names_a_set, notify_of_few_rows, notify_of_unseen_effects, planned_masks
from .model import Model, totals_of
from .summary import Summary, summarise


class JCVMARegressor(TableEstimator):
    """A cross-validated average of linear quantile or expectile regressions.

    Parameters
    ----------
    tau : float, sequence of T floats, or "all"
        The level: the cost of a unit too few, over the sum of the two costs. "all" is a grid of levels.
    p : {1, 2}
        1 for quantiles, 2 for expectiles.
    candidates : "nested", "subsets", "auto", "components", "ridge", "lasso", lists of columns, or a bool mask
        The models to average. Columns go by name or number; a category enters as a whole. For many columns
        and few rows take "auto", which stands for "components", "ridge" and "lasso" together.
    order : "correlation", "pvalue" or None
        The order in which nested candidates add columns; None is the order of `X`.
    order_on : "auto", "train" or "all"
        The rows that set that order: each fold's training rows, or all rows as in the paper.
        "auto" is "train" below 20 rows for each term.
    always : columns
        Columns that every candidate holds.
    cv : int, splitter, or (train, test) pairs
        A number of random folds, which keep `groups` together if they are given. For rows in time order,
        take `BlockedFolds`.
    smoothing : "auto" or float
        The bandwidth in the units of `y`; 0 gives the exact fits.
    bagging : int
        Average the weights over this many draws of row weights, such as 16; 0 gives the paper's weights.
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
        Seeds the random folds and the bags.

    Attributes
    ----------
    coef_, intercept_ : ([T,] K), ([T])
        The averaged model. `term_names_` names the K terms.
    weights_, candidate_cv_loss_ : ([T,] M)
        For each candidate; `candidates_` lists its columns, or names it if it is a set's.
    cv_loss_, converged_ : ([T])
    feature_importances_ : (n_features_in_,)
        How far each column of `X` moves the training predictions, on average. It is 0 for one left out.
    oof_prediction_ : (n[, T])
        Each training row predicted by the fits that did not see it. It is not saved.

    Examples
    --------
    >>> X = pd.DataFrame({"price": np.linspace(1, 9, 50)})
    >>> model = JCVMARegressor(tau=[0.1, 0.9]).fit(X, 80 - 4 * X["price"] + np.tile([-1, 1], 25))
    >>> model.predict(X[:3]).shape, model.coef_.round().tolist()
    ((3, 2), [[-4.0], [-4.0]])
    """

    _MODEL = Model
    _model: Model
    _has_no_copies = False  # whether the fit has seen so, which spares `conf_int` the search

    def __init__(
        self,
        *,
        tau: Any = 0.5,
        p: int = 1,
        candidates: Any = "nested",
        order: str | None = "correlation",
        order_on: str = "auto",
        always: Any = None,
        cv: Any = DEFAULT_FOLDS,
        smoothing: float | str = "auto",
        bagging: int = 0,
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
        self.order_on = order_on
        self.always = always
        self.cv = cv
        self.smoothing = smoothing
        self.bagging = bagging
        self.fit_intercept = fit_intercept
        self.categorical = categorical
        self.trend = trend
        self.missing = missing
        self.sort_levels = sort_levels
        self.random_state = random_state

    def summary(self) -> Summary:
        """The CV losses, the weights, the averaged coefficients and the total weight on each column."""
        return summarise(self._fitted_model)

    def conf_int(
        self,
        X: Any,
        y: Any,
        *,
        level: float = 0.95,
        draws: int = 499,
        groups: Any = None,
        block: int | None = None,
        sample_weight: Any = None,
    ) -> pd.DataFrame:
        """Confidence intervals for the coefficients, from drawing the training rows `X` and `y` again.

        Each draw repeats the whole fit. Averaging shrinks the optional columns, so a column whose effect is
        the question belongs in `always`. The frame has the columns term, tau, coef, std_error, low and high.

        Parameters
        ----------
        level : float
            How often the intervals should cover.
        draws : int
            How many times to draw the rows. `random_state` seeds them.
        groups : (n,) labels
            Draw whole clusters, and keep each in one fold.
        block : int
            For rows in time order, draw runs of so many. A model with `BlockedFolds` does so by default.
        sample_weight : (n,)
            As it was given to `fit`.
        """
        model = self._fitted_model
        level = check_level(level)
        draws = check_count(draws, "draws", least=2)
        warn_of_shuffled_rows(X=X, y=y, sample_weight=sample_weight, groups=groups)
        data = training_data(model, self._matched(X), _vector(y, "y"), _weights(sample_weight))
        n = len(data.y)
        cv = DEFAULT_FOLDS if self.cv is None else self.cv
        if groups is not None and block is not None:
            raise ValueError("give groups to draw clusters, or block to draw runs of rows, but not both")
        if groups is None and block is None and isinstance(cv, BlockedFolds | TimeSeriesSplit):
            block = default_block(n, cv.gap)

        with safe_threads(), plain_torch():
            if groups is not None:
                resampling = Resampling(cluster_numbers(groups, n), "cluster")
            elif block is not None:
                if check_count(block, "block") > n // 2:
                    raise ValueError(f"block must be at most half of the {n:,} rows, got {block}")
                resampling = Resampling(np.arange(n), "run", int(block))
            elif self._has_no_copies:
                resampling = Resampling(np.arange(n), "row")
            else:
                resampling = Resampling(_cases(data.X.numpy(), data.y.numpy()).numpy(), "row")
            given = fit_options(model.settings, model.encoding, model.candidates, data.weight.numpy())
            if isinstance(cv, BlockedFolds | Integral):
                given["folds"] = int(cv) if isinstance(cv, Integral) else cv
            else:
                given["folds"] = self._folds(X, data.y.numpy(), groups, given["seed"])
            return interval_table(model, data, Options.among(given), resampling, level, draws)

    def _fit(self, training: Training) -> JCVMAResult:
        settings = training.settings
        y = training.y
        weight = np.ones(len(y)) if training.weight is None else training.weight
        encoding = Encoding.learn(training.counted, training.kinds, wide=names_a_set(settings))
        matrix = encoding.matrix(training.values)
        if training.named:
            notify_leaks(matrix, y, encoding)
        notify_of_few_rows(settings, int(np.count_nonzero(weight)), matrix.shape[1])
        terms = training.terms(encoding, matrix)
        masks = planned_masks(settings, encoding, terms, y, training.weight)
        given = fit_options(settings, encoding, masks, weight)
        if "order" in given and "order_on" not in given:  # the masks are in that order already
            given |= {"candidates": torch.from_numpy(masks[:, encoding.groups]), "order": None}
        training.release()
        if isinstance(training.folds, int):
            given["folds"] = _folds_that_keep_copies(matrix, training)
        else:
            given["folds"] = training.folds
        fit = cross_validate(terms, y, training.weight, Options.among(given), JCVMAResult)
        if not isinstance(training.folds, int):
            notify_of_unseen_effects(settings, encoding, matrix, training.folds)

        results = ("weights", "coef", "intercept", "cv_loss", "candidate_cv_loss", "converged")
        arrays = {name: getattr(fit, name).contiguous().numpy() for name in results}
        model = Model(
            **training.description(encoding),
            **arrays,
            candidates=_columns_in_use(fit, encoding) if names_a_set(settings) else masks,
            importances=_importances(training, encoding, matrix, arrays["coef"]),
            families=fit._families,
            sizes=None if fit._sizes is None else fit._sizes.mean(0).numpy(),
            totals=totals_of(y, weight),
        )
        self._adopt(model)
        self._has_no_copies = isinstance(given["folds"], int)
        oof = (fit.oof @ fit.weights[..., None])[..., 0].numpy()
        self.oof_prediction_ = model.shaped(model.uncross(oof)).T
        return fit

    def _settings(self, names: list[str]) -> dict[str, Any]:
        if self.order not in ORDERS:
            raise ValueError(f"order must be 'correlation', 'pvalue' or None; got {self.order!r}")
        return super()._settings(names) | {
            "candidates": resolve_candidates(self.candidates, names),
            "order": self.order,
            "order_on": check_choice(self.order_on, "order_on", ("auto", "train", "all")),
            "always": resolve(self.always, names, "always"),
            "smoothing": float(self.smoothing) if isinstance(self.smoothing, Real) else self.smoothing,
            "bagging": check_count(self.bagging, "bagging", least=0),
            "fit_intercept": bool(self.fit_intercept),
            "trend": resolve(self.trend, names, "trend"),
            "sort_levels": bool(self.sort_levels),
        }

    def _adopt(self, model: Model) -> None:
        super()._adopt(model)
        self.term_names_ = np.array(model.encoding.terms, dtype=object)
        self.candidates_ = model.candidate_columns if model.families is None else model.candidate_labels
        self.coef_, self.intercept_ = model.shaped(model.coef), model.shaped(model.intercept)
        if model.importances is not None:
            self.feature_importances_ = model.importances


JCVMARegressor.__module__ = "jcvma_torch"  # the path by which pickles name it


def _cases(matrix: np.ndarray, y: np.ndarray) -> torch.Tensor:
    """`(n,)`: a number from 0 for each row, which it shares with the rows that only repeat it."""
    target = torch.from_numpy(y)
    is_number = [True] * matrix.shape[1]
    case, are_copies = find_cases(torch.from_numpy(matrix), target, torch.ones_like(target), is_number)
    return case if are_copies and case.max() < len(y) - 1 else torch.arange(len(y))


def _folds_that_keep_copies(matrix: np.ndarray, training: Training) -> int | torch.Tensor:
    """The number of random folds; or if some rows repeat others, labels that keep those together."""
    with plain_torch():
        case = _cases(matrix, training.y)
        if not (copies := len(case) - 1 - int(case.max())):
            return training.folds
        notify_of_copies(copies)
        return case_labels(case, training.folds, training.settings["random_state"])


def _columns_in_use(fit: JCVMAResult, encoding: Encoding) -> np.ndarray:
    """`(M, C)`: the columns to which each candidate of a set gives a coefficient, at any level."""
    candidate, term = fit.candidates.any(0).numpy().nonzero()
    masks = np.zeros((fit.weights.shape[1], len(encoding.columns)), dtype=bool)
    masks[candidate, encoding.groups[term]] = True
    return masks


def _importances(training: Training, encoding: Encoding, matrix: np.ndarray, coef: np.ndarray) -> np.ndarray:
    """For each input column, the mean distance of its part of the predictions from that part's mean."""
    importances = dict.fromkeys(training.values.columns, 0.0)
    weight = np.ones(len(matrix)) if training.weight is None else training.weight
    rows = np.flatnonzero(weight)
    rows = rows[sample_rows(len(rows))]
    sample, share = matrix[rows], weight[rows] / weight[rows].sum()
    starts = encoding.groups.searchsorted(np.arange(len(encoding.columns) + 1))
    for name, start, stop in zip(encoding.names, starts, starts[1:], strict=False):
        part = sample[:, start:stop] @ coef[:, start:stop].T
        importances[name] = (share @ np.abs(part - share @ part)).mean()
    return np.array(list(importances.values()))
