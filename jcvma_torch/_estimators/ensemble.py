"""The ensemble as a scikit-learn regressor."""

import os
from typing import Any

import numpy as np
import pandas as pd
from sklearn import get_config
from tqdm.auto import tqdm

from .._api.ensemble_settings import check_bounds, is_auto, notify_of_thin_tails
from .._core.inputs import check_count
from .._core.names import listing
from .._core.progress import DELAY
from .._encoding.vectors import places_by_column
from .._io.clocks import on_local_clocks
from .._io.values import Kind, Table
from .._models.context import plain_torch
from .base import DEFAULT_FOLDS, TableEstimator, Training
from .dated import summary as dated_summary
from .dated.calendar import local_dates
from .dated.fit import Forecasts, dated_settings, fit_dated
from .dated.model import DatedModel
from .dated.order import date_columns
from .undated.fit import HeldOut, fit_undated
from .undated.model import EnsembleModel
from .undated.settings import families_of, limits_of
from .undated.summary import summarise


class JCVMAEnsemble(TableEstimator):
    """A cross-validated average of linear, smooth and interacting models, for quantiles or expectiles.

    Parameters
    ----------
    tau : float or sequence of T floats
        The level: the cost of a unit too few, over the sum of the two costs.
    p : {1, 2}
        1 for quantiles, 2 for expectiles.
    members : "auto" or list
        Any of the families "nested", "ridge", "additive", "kernel" and "rough", and of scikit-learn
        regressors. "auto" stands for all five families, also inside a list.
    bounds : "auto" or (low, high)
        Limits of the forecasts, either of which may be None. "auto" is `(0, None)` if `y` is never negative.
    time : column
        The rows' dates. The members then follow trend and seasons, and validation looks forward.
    series : columns
        With `time`, what tells several series in one table apart.
    horizon : int
        With `time`, how many steps ahead validation looks; about one season by default.
    cv : int, splitter, or (train, test) pairs
        A number of random folds, which keep `groups` together if they are given. With `time`, how many of
        the last horizons are forecast again.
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
        With `time`, those are earlier rows, and all but the last horizons are NaN.
    feature_importances_ : (columns,)
        How far the forecast moves when a column is shuffled. A model of dated rows has none.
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

    @property
    def feature_importances_(self) -> np.ndarray:
        model = self._fitted_model
        if isinstance(model, DatedModel):
            raise AttributeError("a model of dated rows has no feature_importances_")
        found = dict(zip(model.encoding.names, model.effects.importances, strict=True))
        moves = np.array([found.get(name, 0.0) for name in model.inputs])
        return np.array([moves[places].sum() for places in places_by_column(model.inputs).values()])

    def summary(self) -> Any:
        """What carries the weight, and the gain over the linear average or the seasonal naive forecast."""
        model = self._fitted_model
        return dated_summary.summarise(model) if isinstance(model, DatedModel) else summarise(model)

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
        return super()._settings(names) | {
            "members": "auto" if is_auto(self.members) else list(families_of(self.members)),
            "bounds": check_bounds(self.bounds),
            "bagging": check_count(self.bagging, "bagging", least=0),
            **dated_settings(self, names),
        }

    def _folds(self, X: Any, y: np.ndarray, groups: Any, seed: int) -> Any:
        if self.time is None:
            return super()._folds(X, y, groups, seed)
        if groups is not None and not get_config()["enable_metadata_routing"]:  # else an outer splitter's
            raise ValueError("groups do not apply with time=, whose folds run forward; see series=")
        return None

    def _values(self, table: Table, settings: dict[str, Any]) -> tuple[pd.DataFrame, dict[str, Kind | None]]:
        time, categorical = settings["time"], settings["categorical"] + settings["series"]
        dates = (
            [name for name in date_columns(table.cells) if name not in categorical]
            if time is None
            else [time]
        )
        if time is None:
            table = on_local_clocks(table, dict.fromkeys(dates))
        values, kinds = super()._values(table, {"categorical": categorical, "trend": dates})
        return values if time is None else values.assign(**{time: local_dates(table, time)}), kinds

    def _fit(self, training: Training) -> HeldOut | Forecasts:
        with plain_torch():
            fit = self._fit_undated if training.settings["time"] is None else self._fit_dated
            return fit(training, limits_of(training))

    def _fit_dated(self, training: Training, limits: tuple[float, float]) -> Forecasts:
        with tqdm(desc="Fitting", disable=None, delay=DELAY, leave=False, unit="series") as bar:
            model, forecasts = fit_dated(training, limits, bar)
        notify_of_thin_tails(model.levels, int(np.median(forecasts.panel.rows)))
        self._adopt(model)
        self.oof_prediction_ = model.shaped(forecasts.by_row(forecasts.average)).T
        return forecasts

    def _fit_undated(self, training: Training, limits: tuple[float, float]) -> HeldOut:
        model, oof, held_out = fit_undated(training, self.members, limits)
        self._adopt(model)
        self.oof_prediction_ = model.shaped(oof).T
        return held_out

    def _adopt(self, model: Any) -> None:
        super()._adopt(model)
        self.candidates_ = model.candidate_labels


JCVMAEnsemble.__module__ = "jcvma_torch"  # the path by which pickles name it
