"""What the report of dated rows shows: each series' history, forecasts and accuracy, as plain values."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from .._core.levels import shown_places
from .._estimators.dated.fit import Forecasts
from .._estimators.dated.model import DatedModel
from .._estimators.dated.panel import key_label
from .._estimators.model import shorten
from .figures import bare_axes

_SHOWN_HORIZONS, _LEAST_SHOWN = 4, 28  # of history: the forecast is then a fifth of the chart
_LEAD_GROUPS = 12  # a longer horizon is scored in groups of steps
_EFFECT_SERIES = 200  # the largest, on which the predictors' effects are measured


def describe(model: DatedModel, fit: Forecasts) -> dict[str, Any]:
    """The `chart` is for the page's script. Series come largest first; predictors have usual values."""
    panel, horizon, places = fit.panel, model.horizon, shown_places(model.levels)
    size = model.forecaster.size.numpy()  # the series that were too short for candidates have none
    order = np.r_[np.argsort(-size, kind="stable"), len(size) : len(model.keys)]
    rank = {model.keys[series]: place for place, series in enumerate(order)}
    series = np.array([rank[key] for key in panel.keys])[panel.series]
    shown = max(_SHOWN_HORIZONS * horizon, _LEAST_SHOWN)
    steps = np.arange(max(model.end + 1 - shown, panel.first.min()), model.end + 1)

    past = np.full((len(order), 1 + len(places), len(steps)), np.nan)
    rows = np.flatnonzero((panel.series >= 0) & (panel.position >= steps[0]))
    past[series[rows], 0, panel.position[rows] - steps[0]] = fit.y[rows]
    recent = panel.position[fit.rows] >= steps[0]
    rows = fit.rows[recent]
    past[series[rows], 1:, panel.position[rows] - steps[0]] = fit.average[places][:, recent].T
    ahead = model.end + np.arange(1, horizon + 1)
    unknown = np.full((len(order) * horizon, fit.X.shape[1]), np.nan)
    wanted = order.repeat(horizon), np.tile(ahead, len(order)), unknown
    forecasts = model.predict_steps(*wanted)[places].reshape(len(places), len(order), horizon).swapaxes(0, 1)
    totals = model.predict_steps(*wanted, summed=horizon)[places].T

    losses = _losses(model, fit)
    by_series = losses.groupby(series[fit.rows]).mean().reindex(range(len(order)))
    width = -(-horizon // _LEAD_GROUPS)
    by_lead = losses.groupby((fit.lead - 1) // width * width + 1).mean()
    if width > 1:
        by_lead.index = [f"{low} to {min(low + width - 1, horizon)}" for low in by_lead.index]
    names = [key_label(model.keys[each]) or model.target or "The series" for each in order]
    chart = {
        "levels": [model.levels[place] for place in places],
        "dates": [model.calendar.label(step) for step in (*steps, *ahead)],
        **{name: _rounded(each) for name, each in (("past", past), ("ahead", forecasts), ("totals", totals))},
    }
    return {
        "chart": chart,
        "series": list(zip(names, totals, by_series["ours"], by_series["rule"], strict=True)),
        "losing": int((by_series["ours"] > by_series["rule"]).sum()),
        "by_lead": by_lead,
        "effects": _effects(model, fit.X[panel.used], order[:_EFFECT_SERIES]),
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


def _losses(model: DatedModel, fit: Forecasts) -> pd.DataFrame:
    """Of each row that was forecast, as the mean over the levels."""
    errors, levels = fit.y[fit.rows] - np.stack([fit.average, fit.naive]), np.array(model.levels)[:, None]
    losses = np.abs(levels - (errors <= 0)) * np.abs(errors) ** model.settings["p"]
    return pd.DataFrame(losses.mean(1).T, columns=["ours", "rule"])


def _effects(model: DatedModel, X: np.ndarray, series: np.ndarray) -> list[tuple[str, float, float, float]]:
    """For each term a low and a high value, and the mean change in the next forecast between them."""
    middle, effects = int(np.abs(np.array(model.levels) - 0.5).argmin()), []
    for place, term in enumerate(model.encoding.terms):
        low, high = np.nanquantile(X[:, place], [0.1, 0.9], method="nearest")
        low, high = (low, high) if low < high else (np.nanmin(X[:, place]), np.nanmax(X[:, place]))
        rows = np.full((2 * len(series), X.shape[1]), np.nan)
        rows[:, model.encoding.groups == model.encoding.groups[place]] = 0  # a category's other terms
        rows[:, place] = np.repeat([low, high], len(series))
        found = model.predict_steps(np.tile(series, 2), np.full(len(rows), model.end + 1), rows)[middle]
        effects.append((term, low, high, float(np.diff(found.reshape(2, -1).mean(1))[0])))
    return sorted(effects, key=lambda effect: -abs(effect[-1]))
