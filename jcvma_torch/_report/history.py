"""What the report of dated rows shows: each series' history, forecasts and accuracy, as plain values."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from .._core.levels import shown_places
from .._estimators.dated.model import DatedModel
from .._estimators.dated.panel import key_label
from .._estimators.dated.validation import Validation
from .._estimators.model import shorten
from .figures import bare_axes

_SHOWN_HORIZONS, _LEAST_SHOWN = 4, 28  # of history: the forecast is then a fifth of the chart
_LEAD_GROUPS = 12  # a longer horizon is scored in groups of steps
_EFFECT_SERIES = 200  # the largest, on which the predictors' effects are measured


def describe(model: DatedModel, validation: Validation) -> dict[str, Any]:
    """The `chart` is for the page's script. Series come largest first, at their latest predictors."""
    observations = model.forecaster.observations
    assert observations is not None
    horizon = model.horizon
    places = shown_places(model.levels)
    size = model.forecaster.size.numpy()  # the series that were too short for candidates have none
    order = np.r_[np.argsort(-size, kind="stable"), len(size) : len(model.keys)]
    rank = np.argsort(order)[validation.series]
    first = int((observations.last - observations.spans).min()) + 1
    steps = np.arange(max(model.end + 1 - max(_SHOWN_HORIZONS * horizon, _LEAST_SHOWN), first), model.end + 1)

    past = np.full((len(order), 1 + len(places), len(steps)), np.nan)
    past[:, 0] = observations.y_at(torch.from_numpy(order)[:, None], torch.from_numpy(steps)).numpy()
    recent = validation.position >= steps[0]
    past[rank[recent], 1:, validation.position[recent] - steps[0]] = validation.average[places][:, recent].T

    rows = observations.rows()
    X = rows.X[:, : len(model.encoding.terms)].numpy()
    latest = pd.DataFrame(X).groupby(rows.series.numpy()).last().to_numpy(float)[order]
    ahead = model.end + np.arange(1, horizon + 1)
    wanted = order.repeat(horizon), np.tile(ahead, len(order)), latest.repeat(horizon, 0)
    forecasts = model.predict_steps(*wanted)[places].reshape(len(places), len(order), horizon).swapaxes(0, 1)
    totals = model.predict_steps(*wanted, summed=horizon)[places].T

    losses = _losses(model, validation)
    by_series = losses.groupby(rank).mean().reindex(range(len(order)))
    width = -(-horizon // _LEAD_GROUPS)
    by_lead = losses.groupby((validation.lead - 1) // width * width + 1).mean()
    if width > 1:
        by_lead.index = [f"{low} to {min(low + width - 1, horizon)}" for low in by_lead.index]
    names = [key_label(model.keys[each]) or model.target or "The series" for each in order]
    chart = {
        "levels": [model.levels[place] for place in places],
        "dates": [model.calendar.label(step) for step in (*steps, *ahead)],
        "assumed": [_in_words(model, each) for each in latest],
        **{name: _rounded(each) for name, each in (("past", past), ("ahead", forecasts), ("totals", totals))},
    }
    return {
        "chart": chart,
        "series": list(zip(names, totals, by_series["ours"], by_series["rule"], strict=True)),
        "losing": int((by_series["ours"] > by_series["rule"]).sum()),
        "by_lead": by_lead,
        "effects": _effects(model, X, rows.series.numpy(), order[:_EFFECT_SERIES], latest[:_EFFECT_SERIES]),
    }


def first_series(described: dict[str, Any], figure: Figure) -> None:
    """The largest series, for a reader whose browser runs no scripts."""
    chart, ax = described["chart"], bare_axes(figure.subplots())
    dates = pd.to_datetime(chart["dates"], format="mixed")
    observed, *past = np.array(chart["past"][0], float)
    ax.plot(dates[: len(observed)], observed, color="#1d2329", lw=1, marker=".", label="Observed")
    for times, lines, color, label in (
        (dates[: len(observed)], np.array(past), "#0072B2", "Past forecasts"),
        (dates[len(observed) :], np.array(chart["ahead"][0]), "#D55E00", "Forecast"),
    ):
        ax.fill_between(times, lines.min(0), lines.max(0), color=color, alpha=0.22)
        ax.plot(times, np.median(lines, 0), color=color, lw=1.2, marker=".", label=label)
    ax.xaxis.set_major_locator(locator := AutoDateLocator())
    ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    ax.set_title(shorten(described["series"][0][0], 60), size="medium", parse_math=False)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)


def _rounded(values: np.ndarray) -> list[Any]:
    """Five digits of each series' largest value keep the page small. A gap becomes None."""
    rounded = []
    for own in values:
        digits = 4 - int(np.floor(np.log10(np.abs(np.nan_to_num(own)).max() or 1)))
        rounded.append(np.where(np.isnan(own), np.array(None), own.round(digits)).tolist())
    return rounded


def _losses(model: DatedModel, validation: Validation) -> pd.DataFrame:
    """Of each row that was forecast, as the mean over the levels."""
    errors = validation.y - np.stack([validation.average, validation.naive])
    levels = np.array(model.levels)[:, None]
    losses = np.abs(levels - (errors <= 0)) * np.abs(errors) ** model.settings["p"]
    return pd.DataFrame(losses.mean(1).T, columns=["ours", "rule"])


def _in_words(model: DatedModel, terms: np.ndarray) -> str:
    """One row's predictors, as in "price 2.5, offer no"."""
    described = []
    for place, column in enumerate(model.encoding.columns):
        own = terms[model.encoding.groups == place]
        if column.kind == "category":
            value = column.categories[1 + own.argmax() if (own > 0).any() else 0] or "(missing)"
        else:
            value = "unknown" if np.isnan(own[0]) else f"{own[0]:,.6g}"
        described.append(f"{column.name} {value}")
    return ", ".join(described)


def _effects(
    model: DatedModel, X: np.ndarray, of_row: np.ndarray, series: np.ndarray, latest: np.ndarray
) -> list[tuple[str, float, float, float]]:
    """For each term the typical low and high value within a series, and the next forecast's mean change.

    Each of these `series` goes between its own low and high, while its other predictors are the `latest`.
    """
    middle = int(np.abs(np.array(model.levels) - 0.5).argmin())
    is_shown = np.isin(of_row, series)
    by_series = pd.DataFrame(X[is_shown]).groupby(of_row[is_shown])
    lows, highs = (by_series.quantile(share, interpolation="nearest").loc[series] for share in (0.1, 0.9))
    is_rare = lows == highs
    lows = lows.mask(is_rare, by_series.min()).to_numpy()
    highs = highs.mask(is_rare, by_series.max()).to_numpy()
    effects = []
    for place, term in enumerate(model.encoding.terms):
        varies = lows[:, place] < highs[:, place]
        if not varies.any():
            continue
        ends = np.stack([lows[varies, place], highs[varies, place]])
        rows = np.tile(latest[varies], (2, 1))
        rows[:, model.encoding.groups == model.encoding.groups[place]] = 0  # a category's other terms
        rows[:, place] = ends.ravel()
        found = model.predict_steps(np.tile(series[varies], 2), np.full(len(rows), model.end + 1), rows)
        low, high = np.median(ends, 1)
        effects.append((term, low, high, float(np.diff(found[middle].reshape(2, -1).mean(1))[0])))
    return sorted(effects, key=lambda effect: -abs(effect[-1]))
