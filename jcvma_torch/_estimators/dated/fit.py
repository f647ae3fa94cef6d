"""From a table of dated rows to a fitted model."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from tqdm.auto import tqdm

from ..._core.errors import NoPredictorWarning, notify, silenced
from ..._core.inputs import check_count, is_integer
from ..._core.names import advice, count, find_all, listing, option, quote
from ..._encoding.encoding import Encoding
from ..._encoding.leaks import notify_leaks
from ..._io.clocks import zone_of
from ..._io.series_names import merge_spellings
from ..._io.values import Table
from ..._models.series.fit import MIN_ROWS, fit_series
from ..._models.series.plan import Plan
from ..._models.series.rows import Rows
from ..._models.series.terms import Predictors
from ..base import DEFAULT_FOLDS, Training
from ..candidates import resolve
from .calendar import Calendar, clock_times
from .clock import clock_at, step_of
from .holidays import Holidays
from .model import DatedModel, with_gaps
from .notes import notify_of_parts, notify_of_shocks
from .offsets import Offsets
from .order import date_columns
from .panel import Panel, key_label
from .steps import calendar_of, refuse_stray_date, summed, with_zeros

MAX_PREDICTOR_TERMS = 200  # the work grows with the square of their number
_SHORTEST_HORIZON = 3  # by default, for steps that have no season


class Forecasts(NamedTuple):
    """A fit's forecasts of its last rows. Its rows are the table's, but summed and with zeros if asked."""

    panel: Panel
    y: np.ndarray
    weight: np.ndarray
    X: np.ndarray
    source: np.ndarray  # for each of the table's rows, the number of its row here, or -1
    rows: np.ndarray  # (P,): the numbers of those that were forecast
    lead: np.ndarray  # (P,)
    average: np.ndarray  # (T, P)
    naive: np.ndarray  # (T, P)
    members: np.ndarray  # (T, P, M); with no candidates for a table of very many series

    def by_row(self, forecasts: np.ndarray) -> np.ndarray:
        """One of the last three fields for all rows, with NaN for those not forecast."""
        every = np.full((len(forecasts), len(self.y), *forecasts.shape[2:]), np.nan)
        every[:, self.rows] = forecasts
        return every


def dated_settings(estimator: Any, names: list[str]) -> dict[str, Any]:
    """An ensemble's `time`, `series` and `horizon`, checked against its other parameters."""
    given = estimator.time
    time = find_all([given], names) if isinstance(given, str) else resolve(given, names, "time")
    series = resolve(estimator.series, names, "series")
    horizon = None if estimator.horizon is None else check_count(estimator.horizon, "horizon", 1)
    about = {name: getattr(estimator, name) for name in ("step", "absent", "holidays")}
    if estimator.time is None:
        if series or horizon or any(each is not None for each in about.values()):
            raise ValueError("series=, horizon=, step=, absent= and holidays= need time=")
        return {"time": None, "series": [], "horizon": None}
    if not isinstance(about["holidays"], str | None):
        raise ValueError(f"holidays must be a country's code, such as 'DE'; got {about['holidays']!r}")
    if about["step"] is not None:
        calendar_of(about["step"])
    if about["absent"] not in (None, "zero", "unknown"):
        raise ValueError(f'absent must be "zero" or "unknown"; got {about["absent"]!r}')
    if not time:
        raise ValueError(f"time must name a column; got {estimator.time!r}")
    for name in set(time) & set(series):
        raise ValueError(f"the column {quote(name)} cannot be both the time and a series")
    if not (isinstance(estimator.members, str) and estimator.members == "auto"):
        raise ValueError('dated rows have members of their own: with time=, members must be "auto"')
    cv = DEFAULT_FOLDS if estimator.cv is None else estimator.cv
    if not is_integer(cv) or cv < 1:
        raise ValueError(
            f"with {option('time')}, {advice('--folds', 'cv')} must be a number from 1 up; got {cv!r}"
        )
    return {"time": ",".join(time), "series": series, "horizon": horizon, "cv": int(cv)} | about


def fit_dated(
    training: Training, limits: tuple[float, float], offsets: Offsets, bar: tqdm
) -> tuple[DatedModel, Forecasts]:
    """Fit every series of a table."""
    settings, given = training.settings, training
    zone = zone_of(training.values[settings["time"]])
    training, panel, source = _on_steps(training)
    y, weight = training.y, np.ones(len(training.y)) if training.weight is None else training.weight
    _check_lengths(panel)
    notify_of_parts(panel, y)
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

    # The last axis of these holds the average, each simple rule, and then the candidates.
    losses, held_out = fit.losses.numpy(), fit.validation.forecasts.transpose(0, 1).numpy()
    order, lags = fit.order.numpy(), plan.step.lags
    has_recurred = np.array(lags) < plan.span
    rule = 1 + int(np.where(has_recurred, losses[:, 1 : 1 + len(lags)].mean(0), np.inf).argmin())
    notify_of_shocks(panel, used[fit.shocked.numpy()])
    scored, lead = used[fit.validation.rows.numpy()], fit.validation.lead.numpy()
    model = DatedModel(
        **given.description(encoding),
        weights=fit.weights.numpy(),
        cv_loss=losses[:, 0],
        naive_loss=losses[:, rule],
        naive_lag=lags[rule - 1],
        holidays=holidays,
        candidate_cv_loss=losses[:, 1 + len(lags) :],
        converged=fit.converged.numpy(),
        calendar=calendar,
        zone=zone,
        offsets=[] if zone else offsets,
        end=int(panel.position[panel.position <= plan.last + plan.span].max()),  # rows of weight 0 may follow
        shares=_shares(y[scored], held_out[..., 0], weight[scored], plan.p),
        horizon=plan.horizon,
        keys=[panel.keys[series] for series in order],
        last=panel.last[order],
        traits=fit.traits,
        forecaster=fit.forecaster,
        scored=len(fit.validation.rows),
    )
    average, naive, members = held_out[..., 0], held_out[..., rule], held_out[..., 1 + len(lags) :]
    return model, Forecasts(panel, y, weight, X, source, scored, lead, average, naive, members)


def _on_steps(training: Training) -> tuple[Training, Panel, np.ndarray]:
    """The rows to be fitted, their places, and for each given row the number of its own among them."""
    settings, source, calendar = training.settings, np.arange(len(training.y)), None
    time, by, step = settings["time"], settings["series"], settings["step"]
    absent = settings["absent"] or ("zero" if step else None)
    times = clock_times(Table(training.values), time)
    counted = slice(None) if training.weight is None else training.weight > 0
    refuse_stray_date(times[counted], training.values.index[counted], time)
    names = merge_spellings(training.values[by], None if step else times)
    training = replace(training, values=training.values.assign(**names))
    if step:
        training, source = summed(training, calendar := calendar_of(step), times)
        times = training.values[time].to_numpy()
    if absent == "zero":
        if calendar is None and len(dates := np.unique(times)) > 1:
            calendar = Calendar.learn(dates, np.zeros(len(dates)), time)
        training = with_zeros(training, calendar, times) if calendar else training
    for start, stop in settings.get("exclude", ()):  # from the command line
        times = clock_times(Table(training.values), time)
        kept = (times < np.datetime64(start)) | (times > np.datetime64(stop))
        if kept.all() or not kept.any():
            raise ValueError(f"--exclude: {'no' if kept.any() else 'every'} row lies from {start} to {stop}")
        training = replace(training, weight=kept * (1.0 if training.weight is None else training.weight))
        absent = absent or "unknown"
    used = np.ones(len(training.y), bool) if training.weight is None else training.weight > 0
    return training, Panel.learn(training.values, time, by, used, calendar, absent), source


def _shares(y: np.ndarray, forecasts: np.ndarray, weight: np.ndarray, p: int) -> np.ndarray:
    """(T, 2): the shares of rows, or for expectiles of the error, below each forecast, and at or below it."""
    size = weight * np.abs(y - forecasts) ** (p - 1)
    below = np.column_stack([(size * (y < forecasts)).sum(1), (size * (y <= forecasts)).sum(1)])
    total = size.sum(1, keepdims=True)
    return np.where(total > 0, below / np.where(total > 0, total, 1), [0, 1])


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
    values = values.reset_index(drop=True)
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
