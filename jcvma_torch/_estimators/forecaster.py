"""The forecaster of dated rows, as a scikit-learn regressor."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from sklearn import get_config
from sklearn.utils import check_consistent_length
from tqdm.auto import tqdm

from .._api.ensemble_settings import bounds_for, notify_of_thin_tails
from .._api.other_levels import at_levels
from .._core.errors import notify
from .._core.inputs import check_count
from .._core.labels import warn_of_shuffled_rows
from .._core.levels import ALL_LEVELS
from .._core.names import distinct, listing
from .._core.progress import DELAY
from .._io.date_parts import with_whole_dates
from .._io.series_names import series_names
from .._io.values import Kind, Table
from .._models.context import plain_torch
from .._models.series.batches import Workers
from .base import DEFAULT_FOLDS, FileRows, TableEstimator, _cells, _vector, _weights
from .dated.calendar import local_dates
from .dated.fit import Source, fit_dated
from .dated.forecast import forecast
from .dated.model import DatedModel
from .dated.offsets import offsets_of
from .dated.outside import Forecaster
from .dated.settings import check_forecasters, check_jobs, dated_settings
from .dated.summary import DatedSummary, summarise, why_fit_again
from .dated.update import updated
from .model import prediction_names
from .model_file import load_model


class JCVMAForecaster(TableEstimator):
    """Quantiles or expectiles of the future of one series or many, by an average of candidates.

    Parameters
    ----------
    tau : float, sequence of T floats, or "all"
        The level: the cost of a unit too few, over the sum of the two costs. "all" fits a grid from 0.01 to
        0.99, between which `predict` and `forecast` give any level.
    p : {1, 2}
        1 for quantiles, 2 for expectiles.
    time : column
        The rows' dates.
    series : columns
        What tells several series in one table apart.
    horizon : int
        How many steps ahead validation looks; about one season by default.
    step : "hour", "day", "week", "month", "15 minutes", ...
        Sum the rows of each such step, as for receipts.
    absent : "zero" or "unknown"
        What a date without a row means, from a series' first row to the table's last. The default is "zero"
        with `step`, and otherwise "unknown", with a note.
    holidays : str
        The country, "DE", or the region, "US-CA", whose public holidays matter.
    past_only : columns
        Predictors whose future is not known. They enter by their earlier values.
    pretrained : str or path
        A Chronos-2 or Chronos-Bolt model as a further candidate: a name on the Hugging Face hub, or a path.
    forecasters : {name: function}
        Further candidates. `function(past, coming, levels)` takes two frames and a list, and returns an array
        `(len(coming), len(levels))`.
    bounds : "auto" or (low, high)
        Limits of the forecasts, either of which may be None. "auto" is `(0, None)` for each series that has
        never been negative.
    cv : int
        How many of the last horizons are forecast again, to score the model and weigh costly candidates.
    bagging : int
        Average the weights over this many draws of row weights.
    categorical : columns
        Predictors to take as categories although they hold numbers or nearly unique texts.
    missing : texts or numbers
        Further spellings of a gap in `X`, such as -999.
    random_state : int, RandomState or None
        Seeds the trees and the bags.
    n_jobs : int
        Send batches of series to this many workers through joblib; -1 for all.

    Attributes
    ----------
    weights_, candidate_cv_loss_ : ([T,] M)
        For each candidate; `candidates_` describes it. The weights are the mean over the series.
    cv_loss_, converged_ : ([T])
        The loss is that of `oof_prediction_`.
    oof_prediction_ : (n[, T])
        The rows of the last horizons, each forecast from earlier rows alone; NaN for others. It is not saved.
    target_name_ : str or None
        The name that `y` had.

    Examples
    --------
    `X` is a table `(n, columns)`, and `y` is `(n,)`.

    >>> days = pd.DataFrame({"date": pd.date_range("2025-01-01", periods=60)})
    >>> model = jt.JCVMAForecaster(0.9, time="date").fit(days, np.random.default_rng(0).poisson(2, 60))
    >>> model.forecast(7).shape, list(model.forecast(7, total=True))
    ((7, 2), ['from', 'to', 'prediction'])
    """

    _MODEL = DatedModel
    _model: DatedModel

    def __init__(
        self,
        tau: Any = 0.5,
        p: int = 1,
        *,
        time: Any,
        series: Any = None,
        horizon: int | None = None,
        step: str | None = None,
        absent: str | None = None,
        holidays: str | None = None,
        past_only: Any = None,
        pretrained: str | os.PathLike[str] | None = None,
        forecasters: Mapping[str, Forecaster] | None = None,
        bounds: Any = "auto",
        cv: int = DEFAULT_FOLDS,
        bagging: int = 0,
        categorical: Any = None,
        missing: Any = None,
        random_state: Any = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.tau = tau
        self.p = p
        self.time = time
        self.series = series
        self.horizon = horizon
        self.step = step
        self.absent = absent
        self.holidays = holidays
        self.past_only = past_only
        self.pretrained = pretrained
        self.forecasters = forecasters
        self.bounds = bounds
        self.cv = cv
        self.bagging = bagging
        self.categorical = categorical
        self.missing = missing
        self.random_state = random_state
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Fit a pandas or polars frame. Every column but the dates and the series' names is a predictor."""
        if groups is not None and not get_config()["enable_metadata_routing"]:  # else an outer splitter's
            raise ValueError("groups do not apply with time=, whose folds run forward; see series=")
        functions = check_forecasters(self.forecasters)
        with self._workers() as workers:
            if isinstance(X, FileRows):
                training = self._training(X.values, y, sample_weight, None, X.written, X.dates)
                cells = X.dates.get(training.settings["time"])
                source = training.settings.pop("source")
                source = source._replace(
                    offsets=[] if cells is None else offsets_of(cells), excluded=X.excluded
                )
            else:
                training = self._training(X, y, sample_weight, None)
                source = training.settings.pop("source")
            counted = training.y if training.weight is None else training.y[training.weight > 0]
            bounds_for(counted, training.settings["bounds"])  # for its note on rows outside them
            fit = fit_dated(training, source, functions, workers)
        levels = fit.model.levels
        notify_of_thin_tails(levels[-1:] if levels == list(ALL_LEVELS) else levels, fit.usual_rows)
        fit.model.functions.update(functions)
        self._adopt(fit.model)
        self._validation = fit.validation
        self.oof_prediction_ = fit.model.shaped(fit.oof).T
        return self

    def update(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Take in later rows, of old or new series. The states move on, and the weights and the bands stay.

        `summary` then says how the forecasts for those rows fared, and a note says when a new fit is due.
        """
        model = self._fitted_model
        warn_of_shuffled_rows(X=X, y=y, sample_weight=sample_weight)
        table = X if isinstance(X, Table) else self._matched(X)
        y = _vector(y, "y")
        weight = _weights(sample_weight)
        check_consistent_length(table.cells, y, weight)
        with self._workers() as workers:
            self._adopt(updated(model, table.remembering(model.written), y, weight, workers))
        if reason := why_fit_again(self._model):
            notify(f"a new fit is due: {reason}")
        return self

    def forecast(self, ahead: int, X: Any = None, *, tau: Any = None, total: bool = False) -> pd.DataFrame:
        """The next `ahead` steps after the table's last date: a row for each series and step.

        The columns are those of the series, the date, and "prediction", or "prediction_0.9" and so on for
        several levels. `tau` asks for other levels between the fitted ones. With `total`, each series has one
        row, with the level of its sum over those steps and their dates, "from" and "to".

        `X` gives the predictors, with a row for each series and date. Or it has no dates, and then names the
        series that are wanted, one in each row. Its columns stay in the result.
        """
        model = self._fitted_model
        given = None if X is None else Table(_cells(X, None)[0]).remembering(model.written)
        table, forecasts = forecast(model, check_count(ahead, "ahead", 1), given, total)
        if tau is not None:
            with plain_torch():
                by_row = torch.from_numpy(forecasts).T
                by_row = at_levels(by_row, model.levels, by_row.shape[:1], tau, None)
            forecasts = np.atleast_2d(by_row.numpy().T)
        names = prediction_names(model.levels if tau is None else np.ravel(tau).tolist())
        cells = table.cells.set_axis(distinct(names + table.names)[len(names) :], axis="columns")
        return cells.reset_index(drop=True).assign(**dict(zip(names, forecasts, strict=True)))

    def summary(self) -> DatedSummary:
        """What carries the weight, and the gain over the best simple rule."""
        return summarise(self._fitted_model)

    @classmethod
    def load(cls, path: str | os.PathLike[str], forecasters: Mapping[str, Forecaster] | None = None) -> Self:
        """A fitted forecaster from a model file. That holds no code, so give its `forecasters` again."""
        estimator = cls._of_model(load_model(path), path)
        model = estimator._model
        functions = check_forecasters(forecasters)
        if unknown := [name for name in functions if name not in model.forecasters]:
            fitted = f"only {listing(model.forecasters)}" if model.forecasters else "none"
            raise ValueError(f"{path} was not fitted with the forecaster {listing(unknown)}: it has {fitted}")
        model.functions.update(functions)
        model.require_functions()
        if model.settings["pretrained"]:
            model.pretrained_pipeline()
        return estimator.set_params(forecasters=forecasters)

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in super().__getstate__().items() if name != "_validation"}
        return state | ({"_functions": self._model.functions} if "_model" in state else {})

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({name: value for name, value in state.items() if name != "_functions"})
        if "_functions" in state:
            self._model.functions.update(state["_functions"])

    @contextmanager
    def _workers(self) -> Iterator[Workers]:
        bar = tqdm(desc="Fitting", disable=None, delay=DELAY, leave=False, unit=" series")
        with bar, plain_torch():
            yield Workers(check_jobs(self.n_jobs), bar.update)

    def _settings(self, names: list[str]) -> dict[str, Any]:
        return super()._settings(names) | dated_settings(self, names)

    def _folds(self, X: Any, y: np.ndarray, groups: Any, seed: int) -> None:
        """They run forward, and are made with the steps."""

    def _values(self, table: Table, settings: dict[str, Any]) -> tuple[pd.DataFrame, dict[str, Kind | None]]:
        categorical = settings["categorical"] + settings["series"]
        table, time = with_whole_dates(table, settings["time"], settings["series"])
        numbered = [name for name in table.names if _holds_numbers(table.cells[name])]
        # What a date in parts is called, and how the cells were written, show only here.
        settings |= {"time": time, "source": Source(offsets_of(table.cells[time]), numbered, [])}
        values, kinds = super()._values(table, {"categorical": categorical, "trend": [time]})
        return values.assign(
            **series_names(table, settings["series"]), **{time: local_dates(table, time)}
        ), kinds

    def _adopt(self, model: Any) -> None:
        super()._adopt(model)
        self.candidates_ = model.candidate_labels
        self.target_name_ = model.target


def _holds_numbers(column: pd.Series) -> bool:
    values = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else column
    return values.dtype.kind in "iuf"


JCVMAForecaster.__module__ = "jcvma_torch"  # the path by which pickles name it
