"""From a table of dated rows to a fitted model."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from ..._core.errors import notify
from ..._core.names import count, distinct, quote
from ..._io.clocks import zone_of
from ..._io.series_names import merge_spellings
from ..._io.values import Table
from ..._models.series.batches import Workers
from ..._models.series.evidence import MIN_ROWS
from ..._models.series.fit import SeriesFit, fit_series
from ..._models.series.members import KINDS
from ..._models.series.observations import Observations, Rows
from ..._models.series.plan import Plan
from ..base import Training
from .calendar import Calendar, clock_times
from .clock import clock_at, step_of
from .holidays import Holidays
from .model import DatedModel, plan_settings
from .notes import notify_of_parts, notify_of_shocks, notify_of_short_series
from .offsets import Offsets
from .outside import Forecaster, Layout, Outside
from .panel import Panel
from .predictors import descriptions_of, learn_predictors
from .pretrained import Pretrained, load_weights
from .steps import calendar_of, refuse_stray_date, summed, with_zeros
from .validation import Validation, shares_below

_SHORTEST_HORIZON = 3  # by default, for steps that have no season


class Source(NamedTuple):
    """What the cells showed, and their values no longer do."""

    offsets: Offsets
    numbered: list[str]  # the columns of labels that held numbers
    excluded: list[list[str]]  # the first and the last instant of periods not to learn from


class DatedFit(NamedTuple):
    model: DatedModel
    validation: Validation
    oof: np.ndarray  # (T, n): the held-out forecast of each of the table's rows, or NaN
    usual_rows: int  # of a series


def fit_dated(
    training: Training, source: Source, functions: dict[str, Forecaster], workers: Workers
) -> DatedFit:
    """Fit every series of a table, with the caller's forecasters as further candidates."""
    given = training
    settings = training.settings
    weights = load_weights(settings["pretrained"]) if settings["pretrained"] else None
    if settings["pretrained"] in functions:
        raise ValueError(
            f"a forecaster and the pretrained model are both named {quote(settings['pretrained'])}"
        )

    training, panel, own_row = _on_steps(training, source.excluded)
    if panel.rows.max() < MIN_ROWS:
        raise ValueError(f"a forecast needs a series of {MIN_ROWS} dates; the longest has {panel.rows.max()}")
    notify_of_short_series(panel.keys, panel.rows)
    notify_of_parts(panel, training.y)
    calendar = panel.calendar
    horizon = _horizon(settings["horizon"], calendar.season, int(panel.rows.max()))
    encoded = learn_predictors(training, panel, horizon, keeps_descriptions=bool(functions))
    holidays = Holidays.of(settings["holidays"], calendar, panel.first.min(), panel.last.max())
    weight = np.ones(len(training.y)) if training.weight is None else training.weight
    columns = (panel.series, panel.position, training.y, weight, encoded.X)
    observations = Observations.of(Rows(*(torch.from_numpy(each[panel.used]) for each in columns)))
    plan = Plan(
        **plan_settings(settings),
        horizon=horizon,
        step=step_of(calendar),
        clock=partial(clock_at, calendar, holidays),
        last=int(panel.last.max()),
        span=int(observations.spans.max()),
        predictors=encoded.predictors,
    )

    layout = Layout(
        inputs=list(given.values.columns),
        time=settings["time"],
        by=settings["series"],
        target=distinct([*given.values.columns, given.target or "y"])[-1],
        known=encoded.known.columns,
        past_only=encoded.past_only.columns,
        numbered=source.numbered,
        descriptions=descriptions_of(
            training.values[panel.used], panel.series[panel.used], encoded.describing
        ),
        keys=panel.keys,
        calendar=calendar,
        zone=zone_of(given.values[settings["time"]]),
    )
    outside = dict(functions)
    if weights is not None:
        outside[settings["pretrained"]] = Pretrained(weights.pipeline, layout, plan.p)
    asks = {name: Outside(name, each, layout, observations, sees_all=False) for name, each in outside.items()}
    fit = fit_series(plan, observations, KINDS, asks, workers)
    notify_of_shocks(calendar, panel.keys, panel.last, fit.shocks.numpy())

    order = fit.order.numpy()
    validation, scores = _scores(plan, fit)
    model = DatedModel(
        **given.description(encoded.known),
        **scores,
        weights=fit.weights.numpy(),
        converged=np.full(len(plan.levels), fit.converged),
        holidays=holidays,
        calendar=calendar,
        zone=layout.zone,
        offsets=[] if layout.zone else source.offsets,
        end=int(panel.position[panel.position <= plan.last + plan.span].max()),  # rows of weight 0 may follow
        horizon=horizon,
        keys=[panel.keys[series] for series in order],
        last=panel.last[order],
        traits=fit.traits,
        forecaster=fit.forecaster,
        past_encoding=encoded.past_only,
        numbered=source.numbered,
        descriptions={name: [own[series] for series in order] for name, own in layout.descriptions.items()},
        forecasters=list(functions),
        checksum=None if weights is None else weights.checksum,
    )
    return DatedFit(model, validation, _by_row(fit, panel, own_row), int(np.median(panel.rows)))


def _scores(plan: Plan, fit: SeriesFit) -> tuple[Validation, dict[str, Any]]:
    """The held-out forecasts, and the fields of a model that sum them up."""
    held_out = fit.held_out
    total_weight = float(held_out.weight.sum())
    by_rule = held_out.summed_losses(plan, held_out.rules).numpy() / total_weight
    has_recurred = np.array(plan.step.lags) < plan.span
    rule = int(np.where(has_recurred, by_rule.mean(0), np.inf).argmin())
    validation = Validation(
        series=fit.order.argsort()[held_out.series].numpy(),
        position=held_out.position.numpy(),
        lead=(held_out.position - held_out.origin).numpy(),
        y=held_out.y.numpy(),
        weight=held_out.weight.numpy(),
        average=fit.average.T.numpy(),
        naive=held_out.rules[..., rule].T.numpy(),
        candidates=held_out.candidates.transpose(0, 1).numpy(),
    )
    return validation, {
        "cv_loss": held_out.summed_losses(plan, fit.average[..., None])[:, 0].numpy() / total_weight,
        "candidate_cv_loss": fit.candidate_losses.numpy() / total_weight,
        "naive_loss": by_rule[:, rule],
        "naive_lag": plan.step.lags[rule],
        "shares": shares_below(validation.y, validation.average, validation.weight, plan.p),
        "scored": len(validation.y),
    }


def _by_row(fit: SeriesFit, panel: Panel, own_row: np.ndarray) -> np.ndarray:
    """(T, n): the held-out forecast of each given row's step."""
    series = fit.held_out.series.numpy()
    position = fit.held_out.position.numpy()
    rows = np.flatnonzero(own_row >= 0)
    rows = rows[panel.used[own_row[rows]] & (panel.position[own_row[rows]] >= position.min())]
    own = pd.MultiIndex.from_arrays([panel.series[own_row[rows]], panel.position[own_row[rows]]])
    place = pd.MultiIndex.from_arrays([series, position]).get_indexer(own)
    forecasts = np.full((fit.average.shape[1], len(own_row)), np.nan)
    forecasts[:, rows[place >= 0]] = fit.average.numpy()[place[place >= 0]].T
    return forecasts


def _on_steps(training: Training, excluded: list[list[str]]) -> tuple[Training, Panel, np.ndarray]:
    """The rows to be fitted, their places, and for each given row the number of its own among them, or -1."""
    time = training.settings["time"]
    by = training.settings["series"]
    step = training.settings["step"]
    absent = training.settings["absent"] or ("zero" if step else None)
    times = clock_times(Table(training.values), time)
    counted = slice(None) if training.weight is None else training.weight > 0
    refuse_stray_date(times[counted], training.values.index[counted], time)
    names = merge_spellings(training.values[by], None if step else times)
    training = replace(training, values=training.values.assign(**names))

    own_row = np.arange(len(training.y))
    calendar = calendar_of(step) if step else None
    if calendar:
        training, own_row = summed(training, calendar, times)
        times = training.values[time].to_numpy()
    if absent == "zero":
        if calendar is None and len(dates := np.unique(times)) > 1:
            calendar = Calendar.learn(dates, np.zeros(len(dates)), time)
        training = with_zeros(training, calendar, times) if calendar else training
    for start, stop in excluded:
        times = clock_times(Table(training.values), time)
        kept = (times < np.datetime64(start)) | (times > np.datetime64(stop))
        if kept.all() or not kept.any():
            raise ValueError(f"--exclude: {'no' if kept.any() else 'every'} row lies from {start} to {stop}")
        training = replace(training, weight=kept * (1.0 if training.weight is None else training.weight))
        absent = absent or "unknown"
    used = np.ones(len(training.y), bool) if training.weight is None else training.weight > 0
    return training, Panel.learn(training.values, time, by, used, calendar, absent), own_row


def _horizon(given: int | None, season: int, longest: int) -> int:
    if given is None:
        return min(max(season, _SHORTEST_HORIZON), max(longest // 4, 1))
    if given > longest // 2:
        notify(
            f"validation looks {count(longest // 2, 'step')} ahead, which is half the longest series, "
            f"and not the horizon of {given:,}"
        )
    return min(given, longest // 2)
