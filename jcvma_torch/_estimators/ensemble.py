"""The ensemble as a scikit-learn regressor."""

import os
from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn import get_config
from tqdm.auto import tqdm

from .._api.ensemble_settings import check_bounds, is_auto, notify_of_thin_tails
from .._api.other_levels import at_levels
from .._core.inputs import check_count
from .._core.levels import ALL_LEVELS
from .._core.names import distinct, listing
from .._core.progress import DELAY
from .._encoding.vectors import places_by_column
from .._io.clocks import on_local_clocks
from .._io.date_parts import with_whole_dates
from .._io.series_names import series_names
from .._io.values import Kind, Table
from .._models.context import plain_torch
from .base import DEFAULT_FOLDS, TableEstimator, Training, _cells
from .dated import summary as dated_summary
from .dated.calendar import local_dates
from .dated.fit import Forecasts, dated_settings, fit_dated
from .dated.forecast import forecast
from .dated.model import DatedModel
from .dated.offsets import offsets_of
from .dated.order import date_columns
from .model import prediction_names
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
        Limits of the forecasts, either of which may be None. "auto" is `(0, None)` if `y` is never negative;
        with `time`, each series is judged by itself.
    time : column
        The rows' dates. The members then follow trend and seasons, and validation looks forward.
    series : columns
        With `time`, what tells several series in one table apart.
    horizon : int
        With `time`, how many steps ahead validation looks; about one season by default.
    step : "hour", "day", "week", "month", "15 minutes", ...
        With `time`, sum the rows of each such step, as for receipts.
    absent : "zero" or "unknown"
        With `time`, what a date without a row means, from a series' first row to the table's last. The
        default is "zero" with `step`, and otherwise "unknown", with a note.
    holidays : str
        With `time`, the country, "DE", or the region, "US-CA", whose public holidays matter.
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

    Examples
    --------
    `X` is a table `(n, columns)`, and `y` is `(n,)`. For dated rows, see `forecast`.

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

    @property
    def feature_importances_(self) -> np.ndarray:
        model = self._fitted_model
        if isinstance(model, DatedModel):
            raise AttributeError("a model of dated rows has no feature_importances_")
        found = dict(zip(model.encoding.names, model.effects.importances, strict=True))
        moves = np.array([found.get(name, 0.0) for name in model.inputs])
        return np.array([moves[places].sum() for places in places_by_column(model.inputs).values()])

    def forecast(self, ahead: int, X: Any = None, *, tau: Any = None, total: bool = False) -> pd.DataFrame:
        """The next `ahead` steps after the table's last date: a row for each series and step.

        The columns are those of the series, the date, and "prediction", or "prediction_0.9" and so on for
        several levels. `tau` asks for other levels between the fitted ones. With `total`, each series has one
        row, with the level of its sum over those steps and their dates, "from" and "to".

        `X` gives the predictors, with a row for each series and date. Or it has no dates, and then names the
        series that are wanted, one in each row. Its columns stay in the result.

        >>> days = pd.DataFrame({"date": pd.date_range("2025-01-01", periods=60)})
        >>> model = jt.JCVMAEnsemble(0.9, time="date").fit(days, np.random.default_rng(0).poisson(2, 60))
        >>> model.forecast(7).shape, list(model.forecast(7, total=True))
        ((7, 2), ['from', 'to', 'prediction'])
        """
        model = self._fitted_model
        if not isinstance(model, DatedModel):
            raise ValueError(
                "forecast needs a model that was fitted with time=; give this one's predict its rows"
            )
        given = None if X is None else Table(_cells(X, None)[0]).remembering(model.written)
        table, forecasts = forecast(model, check_count(ahead, "ahead", 1), given, total)
        if tau is not None:
            with plain_torch():
                by_row = torch.from_numpy(forecasts).T
                forecasts = np.atleast_2d(
                    at_levels(by_row, model.levels, by_row.shape[:1], tau, None).numpy().T
                )
        names = prediction_names(model.levels if tau is None else np.ravel(tau).tolist())
        cells = table.cells.set_axis(distinct(names + table.names)[len(names) :], axis="columns")
        return cells.reset_index(drop=True).assign(**dict(zip(names, forecasts, strict=True)))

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
        if time is None:
            dates = [name for name in date_columns(table.cells) if name not in categorical]
            table = on_local_clocks(table, dict.fromkeys(dates))
            return super()._values(table, {"categorical": categorical, "trend": dates})
        table, time = with_whole_dates(table, time, settings["series"])
        # What a date in parts is called, and how its times were written, show only in the cells.
        settings |= {"time": time, "offsets": offsets_of(table.cells[time])}
        values, kinds = super()._values(table, {"categorical": categorical, "trend": [time]})
        return values.assign(
            **series_names(table, settings["series"]), **{time: local_dates(table, time)}
        ), kinds

    def _fit(self, training: Training) -> HeldOut | Forecasts:
        with plain_torch():
            fit = self._fit_undated if training.settings["time"] is None else self._fit_dated
            return fit(training, limits_of(training))

    def _fit_dated(self, training: Training, limits: tuple[float, float]) -> Forecasts:
        with tqdm(desc="Fitting", disable=None, delay=DELAY, leave=False, unit="series") as bar:
            model, forecasts = fit_dated(training, limits, training.settings.pop("offsets"), bar)
        levels = model.levels[-1:] if model.levels == list(ALL_LEVELS) else model.levels  # one note will do
        notify_of_thin_tails(levels, int(np.median(forecasts.panel.rows)))
        self._adopt(model)
        by_row = forecasts.by_row(forecasts.average)[:, forecasts.source]
        by_row[:, forecasts.source < 0] = np.nan
        self.oof_prediction_ = model.shaped(by_row).T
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
