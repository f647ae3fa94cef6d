"""From a table of dated rows to a fitted model."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from tqdm.auto import tqdm

from ..._core.errors import NoPredictorWarning, notify, silenced
from ..._core.inputs import check_count, is_integer
from ..._core.names import advice, count, listing, option, quote
from ..._encoding.encoding import Encoding
from ..._encoding.leaks import notify_leaks
from ..._io.values import Table
from ..._models.series.fit import MIN_ROWS, fit_series
from ..._models.series.plan import Plan
from ..._models.series.rows import Rows
from ..._models.series.terms import Predictors
from ..base import DEFAULT_FOLDS, Training
from ..candidates import resolve
from .calendar import zone_of
from .clock import clock_at, step_of
from .holidays import Holidays
from .model import DatedModel, with_gaps
from .order import date_columns
from .panel import Panel, key_label

MAX_PREDICTOR_TERMS = 200  # the work grows with the square of their number
_SHORTEST_HORIZON = 3  # by default, for steps that have no season


class Forecasts(NamedTuple):
    """A fit's forecasts of the last rows of its own table."""

    panel: Panel
    rows: np.ndarray  # (P,): their numbers
    lead: np.ndarray  # (P,)
    average: np.ndarray  # (T, P)
    naive: np.ndarray  # (T, P)
    members: np.ndarray  # (T, P, M); with no candidates for a table of very many series

    def by_row(self, forecasts: np.ndarray) -> np.ndarray:
        """One of the last three fields for all of the table's rows, with NaN for those not forecast."""
        every = np.full((len(forecasts), len(self.panel.series), *forecasts.shape[2:]), np.nan)
        every[:, self.rows] = forecasts
        return every


def dated_settings(estimator: Any, names: list[str]) -> dict[str, Any]:
    """An ensemble's `time`, `series` and `horizon`, checked against its other parameters."""
    time, series = (resolve(getattr(estimator, name), names, name) for name in ("time", "series"))
    horizon = None if estimator.horizon is None else check_count(estimator.horizon, "horizon", 1)
    about = {name: getattr(estimator, name) for name in ("step", "absent", "holidays")}
    if estimator.time is None:
        if series or horizon or any(each is not None for each in about.values()):
            raise ValueError("series=, horizon=, step=, absent= and holidays= need time=")
        return {"time": None, "series": [], "horizon": None}
    if not isinstance(about["holidays"], str | None):
        raise ValueError(f"holidays must be a country's code, such as 'DE'; got {about['holidays']!r}")
    if len(time) != 1:
        raise ValueError(f"time must be one column; got {estimator.time!r}")
    if time[0] in series:
        raise ValueError(f"the column {quote(time[0])} cannot be both the time and a series")
    if not (isinstance(estimator.members, str) and estimator.members == "auto"):
        raise ValueError('dated rows have members of their own: with time=, members must be "auto"')
    cv = DEFAULT_FOLDS if estimator.cv is None else estimator.cv
    if not is_integer(cv) or cv < 1:
        raise ValueError(
            f"with {option('time')}, {advice('--folds', 'cv')} must be a number from 1 up; got {cv!r}"
        )
    return {"time": time[0], "series": series, "horizon": horizon, "cv": int(cv)} | about


def fit_dated(training: Training, limits: tuple[float, float], bar: tqdm) -> tuple[DatedModel, Forecasts]:
    """Fit every series of a table."""
    table = Table(training.values)
    settings, y = training.settings, training.y
    weight = np.ones(len(y)) if training.weight is None else training.weight
    panel = Panel.learn(table, settings["time"], settings["series"], weight > 0)
    _check_lengths(panel)
    calendar = panel.calendar
    encoding, X = _predictors(training, panel)
    holidays = Holidays.of(settings["holidays"], calendar, panel.first.min(), panel.last.max())
    plan = Plan(
        levels=tuple(np.ravel(settings["tau"]).tolist()),
        p=settings["p"],
        bounds=None if settings["bounds"] == "auto" else limits,
        horizon=_horizon(settings["horizon"], calendar.season, int(panel.rows.max())),
        folds=settings["cv"],
        bags=settings["bagging"],
        seed=settings["random_state"],
        step=step_of(calendar),
        clock=partial(clock_at, calendar, holidays),
        last=int(panel.last.max()),
        span=int((panel.last - panel.first).max()) + 1,
        predictors=Predictors.learn(torch.from_numpy(X[panel.used])),
    )
    used, bar.total = panel.sorted_rows, len(panel.keys)
    rows = Rows(*(torch.from_numpy(column[used]) for column in (panel.series, panel.position, y, weight, X)))
    fit = fit_series(plan, rows, bar.update)

    order, losses, held_out = (
        fit.order.numpy(),
        fit.losses.numpy(),
        fit.validation.forecasts.transpose(0, 1).numpy(),
    )
    lags = plan.step.lags
    rule = 1 + int((losses[:, 1 : 1 + len(lags)] + np.finfo(float).tiny).mean(0).argmin())
    _notify_of_shocks(panel, used[fit.shocked.numpy()])
    model = DatedModel(
        **training.description(encoding),
        weights=fit.weights.numpy(),
        cv_loss=losses[:, 0],
        naive_loss=losses[:, rule],
        naive_lag=lags[rule - 1],
        holidays=holidays,
        candidate_cv_loss=losses[:, 1 + len(lags) :],
        converged=fit.converged.numpy(),
        calendar=calendar,
        zone=zone_of(table.cells[settings["time"]]),
        horizon=plan.horizon,
        keys=[panel.keys[series] for series in order],
        last=panel.last[order],
        traits=fit.traits,
        forecaster=fit.forecaster,
        scored=len(fit.validation.rows),
    )
    scored, lead = used[fit.validation.rows.numpy()], fit.validation.lead.numpy()
    return model, Forecasts(
        panel, scored, lead, held_out[..., 0], held_out[..., rule], held_out[..., 1 + len(lags) :]
    )


def _notify_of_shocks(panel: Panel, rows: np.ndarray) -> None:
    """Name the longest runs of dates that were left out, in the series that had most of them."""
    if not len(rows):
        return
    series = np.flatnonzero(counts := np.bincount(panel.series[rows]))
    worst = series[np.argsort(-counts[series], kind="stable")]
    steps, label = np.unique(panel.position[rows[panel.series[rows] == worst[0]]]), panel.calendar.label
    runs = np.split(steps, np.flatnonzero(np.diff(steps) > 1) + 1)
    dates = [
        label(run[0]) + f" to {label(run[-1])}" * (len(run) > 1)
        for run in sorted(runs, key=len, reverse=True)
    ]
    where = f" in {quote(key_label(panel.keys[worst[0]]))}" * (len(panel.keys) > 1)
    others = f", and {count(len(rows) - counts[worst[0]], 'row')} in {len(worst) - 1:,} other series" * (
        len(worst) > 1
    )
    notify(
        f"kept a shock that has passed out of the seasons and the bands: {listing(dates, 3, spell=str)}"
        f"{where}{others}; if such rows will come again, mark them with a predictor"
    )


def _check_lengths(panel: Panel) -> None:
    if panel.rows.max() < MIN_ROWS:
        raise ValueError(f"a forecast needs a series of {MIN_ROWS} dates; the longest has {panel.rows.max()}")
    if short := [key_label(panel.keys[each]) for each in np.flatnonzero(panel.rows < MIN_ROWS)]:
        notify(
            f"the series {listing(short, 3)} had fewer than {MIN_ROWS} rows, so the forecast is a constant: "
            "the series' mean, with the band that the latest rows of all series have around theirs"
        )


def _horizon(given: int | None, season: int, longest: int) -> int:
    if given is None:
        return min(max(season, _SHORTEST_HORIZON), max(longest // 4, 1))
    if given > longest // 2:
        notify(
            f"validation looks {count(longest // 2, 'step')} ahead, which is half the longest series, "
            f"and not the horizon of {given:,}"
        )
    return min(given, longest // 2)


def _predictors(training: Training, panel: Panel) -> tuple[Encoding, np.ndarray]:
    """The other columns, less those that only describe a series, which its own level already does."""
    values = training.values.drop(columns=[training.settings["time"], *training.settings["series"]])
    if dates := date_columns(values):
        notify(f"left out {listing(dates)}: the trend and the seasons come from one column of dates")
        values = values.drop(columns=dates)
    varies = values[panel.used].groupby(panel.series[panel.used]).nunique().max() > 1
    if not varies.all():
        notify(f"left out {listing(values.columns[~varies])}: no change within any series")
    with silenced(NoPredictorWarning):  # the dates are enough
        encoding = Encoding.learn(values.loc[panel.used, varies], training.kinds)
    if len(encoding.terms) > MAX_PREDICTOR_TERMS:
        widest = max(encoding.columns, key=lambda column: len(column.terms))
        raise ValueError(
            f"the predictors make {len(encoding.terms):,} terms, and the limit for dated rows is "
            f"{MAX_PREDICTOR_TERMS}; the column {quote(widest.name)} alone makes {len(widest.terms):,}"
        )
    X = with_gaps(encoding, values)
    complete = panel.used & ~np.isnan(X).any(1)
    notify_leaks(X[complete], training.y[complete], encoding)
    return encoding, X
