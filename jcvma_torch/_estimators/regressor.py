"""JCVMA as a scikit-learn regressor."""

from numbers import Real
from typing import Any

import numpy as np
import torch

from .._api.ensemble_fit import notify_of_copies
from .._api.functions import cross_validate
from .._api.results import JCVMAResult
from .._core.candidates import ORDERS
from .._core.inputs import check_choice, check_count
from .._core.options import Options
from .._encoding.encoding import Encoding
from .._encoding.leaks import notify_leaks
from .._encoding.relations import sample_rows
from .._models.context import plain_torch
from .._models.ensemble.copies import find_cases
from .._models.ensemble.distinct import case_labels
from .base import DEFAULT_FOLDS, TableEstimator, Training
from .candidates import column_groups, column_masks, resolve, resolve_candidates
from .model import Model
from .summary import Summary, summarise

# With fewer rows than this for each term, an order that has seen the held-out rows flatters the CV loss.
ROWS_TO_ORDER_ON_ALL = 20
# Terms for each row: of the steady candidates, of the largest that may join them, and of its stand-in.
STEADY_TERMS, MOST_TERMS, STAND_IN_TERMS = 1 / 3, 0.75, 0.5


class JCVMARegressor(TableEstimator):
    """A cross-validated average of linear quantile or expectile regressions.

    Parameters
    ----------
    tau : float, sequence of T floats, or "all"
        The level: the cost of a unit too few, over the sum of the two costs. "all" is a grid of levels.
    p : {1, 2}
        1 for quantiles, 2 for expectiles.
    candidates : "nested", "subsets", lists of columns, or a bool mask
        The models to average. Columns go by name or number; a category enters as a whole.
    order : "correlation", "pvalue" or None
        The order in which nested candidates add columns; None is the order of `X`.
    order_on : "auto", "train" or "all"
        The rows that set that order: each fold's training rows, or all rows as in the paper.
        "auto" is "train" below 20 rows for each term.
    always : columns
        Columns that every candidate holds.
    cv : int, splitter, or (train, test) pairs
        A number of random folds, which keep `groups` together if they are given.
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
        For each candidate; `candidates_` lists its columns.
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

    def _fit(self, training: Training) -> JCVMAResult:
        settings, y, weight = training.settings, training.y, training.weight
        encoding = Encoding.learn(training.counted, training.kinds)
        matrix = encoding.matrix(training.values)
        if training.named:
            notify_leaks(matrix, y, encoding)
        terms = training.terms(encoding, matrix)
        masks = column_masks(encoding, settings, terms, y, weight)
        given = {
            "tau": np.ravel(settings["tau"]).tolist(),
            "p": self.p,
            "candidates": torch.from_numpy(masks[:, encoding.groups]),
            "folds": training.folds,
            "smoothing": self.smoothing,
            "bagging": settings["bagging"],
            "intercept": self.fit_intercept,
            "seed": settings["random_state"],
        }
        few_rows = len(training.counted) < ROWS_TO_ORDER_ON_ALL * matrix.shape[1]
        on_train = self.order_on == "train" or (self.order_on == "auto" and few_rows)
        if on_train and self.order and settings["candidates"] == "nested":
            given |= {"candidates": "nested", "order": self.order, "order_on": "train"}
            given |= {"column_groups": column_groups(encoding, settings)}
            rows = len(y) if weight is None else max(float(weight.sum()), int((weight > 0).sum()))
            given |= {"eligible": _steady_candidates(masks[:, encoding.groups].sum(1), rows)}
        training.release()
        if isinstance(training.folds, int):
            given["folds"] = _folds_that_keep_copies(matrix, training)
        fit = cross_validate(terms, y, weight, Options.among(given), JCVMAResult)
        results = ("weights", "coef", "intercept", "cv_loss", "candidate_cv_loss", "converged")
        arrays = {name: getattr(fit, name).contiguous().numpy() for name in results}
        importances = _importances(training, encoding, matrix, arrays["coef"])
        model = Model(**training.description(encoding), candidates=masks, importances=importances, **arrays)
        self._adopt(model)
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
        self.candidates_ = model.candidate_columns
        self.coef_, self.intercept_ = model.shaped(model.coef), model.shaped(model.intercept)
        if model.importances is not None:
            self.feature_importances_ = model.importances


JCVMARegressor.__module__ = "jcvma_torch"  # the path by which pickles name it


def _folds_that_keep_copies(matrix: np.ndarray, training: Training) -> int | torch.Tensor:
    """The number of random folds; or if some rows repeat others, labels that keep those together."""
    with plain_torch():
        y, is_number = torch.from_numpy(training.y), [True] * matrix.shape[1]
        case, are_copies = find_cases(torch.from_numpy(matrix), y, torch.ones_like(y), is_number)
        if not (copies := len(y) - 1 - int(case.max()) if are_copies else 0):
            return training.folds
        notify_of_copies(copies)
        return case_labels(case, training.folds, training.settings["random_state"])


def _steady_candidates(terms: np.ndarray, rows: float) -> list[int]:
    """The nested candidates that may have weight, given their rising numbers of terms.

    Fits with nearly as many terms as rows are wild, and the weights would use many of them to fit the
    held-out noise. One of them stays, in case most columns do matter.
    """
    steady, stand_in = (
        int(terms.searchsorted(share * rows, "right")) or 1 for share in (STEADY_TERMS, STAND_IN_TERMS)
    )
    return sorted({*range(steady), (len(terms) if terms[-1] <= MOST_TERMS * rows else stand_in) - 1})


def _importances(training: Training, encoding: Encoding, matrix: np.ndarray, coef: np.ndarray) -> np.ndarray:
    """For each input column, the mean distance of its part of the predictions from that part's mean."""
    importances = dict.fromkeys(training.values.columns, 0.0)
    weight = np.ones(len(matrix)) if training.weight is None else training.weight
    rows = np.flatnonzero(weight)
    rows = rows[sample_rows(len(rows))]
    sample, share = matrix[rows], weight[rows] / weight[rows].sum()
    groups = encoding.groups
    for place, name in enumerate(encoding.names):
        part = sample[:, groups == place] @ coef[:, groups == place].T
        importances[name] = (share @ np.abs(part - share @ part)).mean()
    return np.array(list(importances.values()))
