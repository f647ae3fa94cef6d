"""The ensemble as a scikit-learn regressor."""

import os
from typing import Any, Self

import numpy as np
import pandas as pd

from .._api.ensemble_settings import check_bounds, is_auto
from .._core.inputs import check_count
from .._core.names import listing
from .._encoding.vectors import places_by_column
from .._io.clocks import on_local_clocks
from .._io.values import Kind, Table
from .._models.context import plain_torch
from .base import DEFAULT_FOLDS, TableEstimator, Training
from .candidates import resolve
from .dated.model import DatedModel
from .dated.order import date_columns
from .forecaster import JCVMAForecaster
from .undated.fit import HeldOut, fit_undated
from .undated.model import EnsembleModel
from .undated.settings import families_of, limits_of
from .undated.summary import summarise


class JCVMAEnsemble(TableEstimator):
    """A cross-validated average of linear, smooth and interacting models, for quantiles or expectiles.

    Parameters
    ----------
    tau : float, sequence of T floats, or "all"
        The level: the cost of a unit too few, over the sum of the two costs. "all" fits a grid from 0.01 to
        0.99, between which `predict` and `forecast` give any level.
    p : {1, 2}
        1 for quantiles, 2 for expectiles.
    members : "auto" or list
        Any of the families "nested", "ridge", "additive", "kernel", "rough", "boosted", "forest",
        "components", "block" and "network", and of scikit-learn regressors. "auto" stands for the families
        that suit the table, also inside a list.
    bounds : "auto" or (low, high)
        Limits of the forecasts, either of which may be None. "auto" is `(0, None)` if `y` is never negative.
    time, series, horizon, step, absent, holidays
        With `time`, the work is done by a `JCVMAForecaster` with these parameters. New code should use that.
    cv : int, splitter, or (train, test) pairs
        A number of random folds, which keep `groups` together if they are given.
    bagging : int
        Average the weights over this many draws of row weights.
    categorical : columns
        Columns to take as categories although they hold numbers, dates or nearly unique texts.
    missing : texts or numbers
        Further spellings of a gap in `X`, such as -999.
    random_state : int, RandomState or None
        Seeds the folds, and the choice of rows inside the kernels.

    Attributes
    ----------
    weights_, candidate_cv_loss_ : ([T,] M)
        For each candidate; `candidates_` describes it.
    cv_loss_, converged_ : ([T])
        The loss is that of `oof_prediction_`.
    oof_prediction_ : (n[, T])
        Each training row predicted by fits, weights and a calibration from other rows. It is not saved.
    feature_importances_ : (columns,)
        How far the forecast moves when a column is shuffled. A model of dated rows has none.

    Examples
    --------
    `X` is a table `(n, columns)`, and `y` is `(n,)`.

    >>> X = np.random.default_rng(0).uniform(-3, 3, (100, 2))
    >>> model = jt.JCVMAEnsemble([0.1, 0.9], members=["additive"]).fit(X, np.sin(X[:, 0]) + X[:, 1])
    >>> model.predict(X[:5]).shape
    (5, 2)
    """

    _MODEL = (EnsembleModel, DatedModel)

    def __init__(
        self,
        tau: Any = 0.5,
        p: int = 1,
        *,
        members: Any = "auto",
        bounds: Any = "auto",
        time: Any = None,
        series: Any = None,
        horizon: int | None = None,
        step: str | None = None,
        absent: str | None = None,
        holidays: str | None = None,
        cv: Any = DEFAULT_FOLDS,
        bagging: int = 0,
        categorical: Any = None,
        missing: Any = None,
        random_state: Any = 0,
    ) -> None:
        self.tau = tau
        self.p = p
        self.members = members
        self.bounds = bounds
        self.time = time
        self.series = series
        self.horizon = horizon
        self.step = step
        self.absent = absent
        self.holidays = holidays
        self.cv = cv
        self.bagging = bagging
        self.categorical = categorical
        self.missing = missing
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Fit an array, or a pandas or polars frame. `groups` goes to the splitter."""
        if self.time is None:
            return super().fit(X, y, sample_weight, groups)
        if not is_auto(self.members):
            raise ValueError('dated rows have members of their own: with time=, members must be "auto"')
        parameters = {name: value for name, value in self.get_params(deep=False).items() if name != "members"}
        forecaster = JCVMAForecaster(**parameters).fit(X, y, sample_weight, groups)
        self._adopt(forecaster._model)
        self.oof_prediction_ = forecaster.oof_prediction_
        return self

    @property
    def feature_importances_(self) -> np.ndarray:
        model = self._fitted_model
        if isinstance(model, DatedModel):
            raise AttributeError("a model of dated rows has no feature_importances_")
        found = dict(zip(model.encoding.names, model.effects.importances, strict=True))
        moves = np.array([found.get(name, 0.0) for name in model.inputs])
        return np.array([moves[places].sum() for places in places_by_column(model.inputs).values()])

    def forecast(self, ahead: int, X: Any = None, *, tau: Any = None, total: bool = False) -> pd.DataFrame:
        """`JCVMAForecaster.forecast`, for a model that was fitted with `time`."""
        if not isinstance(self._fitted_model, DatedModel):
            raise ValueError(
                "forecast needs a model that was fitted with time=; give this one's predict its rows"
            )
        return JCVMAForecaster._of_model(self._model, self).forecast(ahead, X, tau=tau, total=total)

    def summary(self) -> Any:
        """What carries the weight, and the gain over the linear average."""
        if isinstance(self._fitted_model, DatedModel):
            return JCVMAForecaster._of_model(self._model, self).summary()
        return summarise(self._fitted_model)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model file that `jcvma fit --out` writes and `jcvma predict` reads."""
        if names := [member.family for member in self._outsiders]:
            raise ValueError(
                f"a model file holds no code, so it cannot hold the member {listing(names)}: "
                "pickle this estimator, or fit it with the built-in families alone"
            )
        super().save(path)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_regressors": [member.regressors for member in self._outsiders]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({key: value for key, value in state.items() if key != "_regressors"})
        for member, regressors in zip(self._outsiders, state["_regressors"], strict=True):
            member.regressors.extend(regressors)

    @property
    def _outsiders(self) -> list[Any]:
        return getattr(getattr(self, "_model", None), "outsiders", [])

    def _settings(self, names: list[str]) -> dict[str, Any]:
        of_dates = (self.horizon, self.step, self.absent, self.holidays)
        if resolve(self.series, names, "series") or any(each is not None for each in of_dates):
            raise ValueError("series=, horizon=, step=, absent= and holidays= need time=")
        return super()._settings(names) | {
            "members": "auto" if is_auto(self.members) else list(families_of(self.members)),
            "bounds": check_bounds(self.bounds),
            "bagging": check_count(self.bagging, "bagging", least=0),
            "time": None,
            "series": [],
            "horizon": None,
        }

    def _values(self, table: Table, settings: dict[str, Any]) -> tuple[pd.DataFrame, dict[str, Kind | None]]:
        dates = [name for name in date_columns(table.cells) if name not in settings["categorical"]]
        table = on_local_clocks(table, dict.fromkeys(dates))
        return super()._values(table, {"categorical": settings["categorical"], "trend": dates})

    def _fit(self, training: Training) -> HeldOut:
        with plain_torch():
            model, oof, held_out = fit_undated(training, self.members, limits_of(training))
        self._adopt(model)
        self.oof_prediction_ = model.shaped(oof).T
        return held_out

    def _adopt(self, model: Any) -> None:
        super()._adopt(model)
        self.candidates_ = model.candidate_labels


JCVMAEnsemble.__module__ = "jcvma_torch"  # the path by which pickles name it
