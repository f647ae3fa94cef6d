"""The report's figure of a model of dated rows: the history, the past forecasts, and the band ahead."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from .._estimators.base import Training
from .._estimators.dated.fit import Forecasts
from .._estimators.dated.model import DatedModel
from .._estimators.dated.panel import key_label
from .._estimators.model import shorten
from .figures import bare_axes

_MOST_SERIES = 4
_SHOWN_SPANS = 2.5  # times the steps that were forecast again, so that those stay readable
_LEAST_SHOWN = 120


def history(model: DatedModel, training: Training, forecasts: Forecasts, figure: Figure) -> None:
    """A panel for each of the largest series. The predictors ahead stay at their recent means."""
    panel, place = forecasts.panel, {key: number for number, key in enumerate(forecasts.panel.keys)}
    largest = np.argsort(-model.forecaster.size.numpy(), kind="stable")[:_MOST_SERIES]
    figure.set_figheight(max(3.9, 0.6 + 2.2 * len(largest)))
    past = forecasts.by_row(forecasts.average)
    shown = max(_LEAST_SHOWN, int(_SHOWN_SPANS * model.settings["cv"] * model.horizon))
    panels = figure.subplots(len(largest), squeeze=False)[:, 0]
    for series, ax in zip(largest, map(bare_axes, panels), strict=True):
        last, own = model.last[series], panel.used & (panel.series == place[model.keys[series]])
        rows = np.flatnonzero(own & (panel.position > last - shown))
        steps = (
            pd.DataFrame(np.vstack([training.y[rows], past[:, rows]]).T).groupby(panel.position[rows]).mean()
        )
        steps = steps.reindex(range(steps.index[0], last + 1))  # a missing date breaks the lines
        times = model.calendar.times(steps.index.to_numpy())
        ax.plot(times, steps[0], color="#1d2329", lw=1, marker=".", ms=2.5, label="Observed")
        _band(ax, times, steps.to_numpy().T[1:], "#0072B2", "Past forecasts")

        with warnings.catch_warnings(action="ignore"):  # the fit has already told of these rows' gaps
            X = model.encoding.matrix(training.values[own & (panel.position > last - model.horizon)]).mean(0)
        position = last + np.arange(1, model.horizon + 1)
        ahead = model.predict_steps(np.full_like(position, series), position, np.tile(X, (model.horizon, 1)))
        _band(ax, model.calendar.times(position), ahead, "#D55E00", "Forecast")
        ax.xaxis.set_major_locator(locator := AutoDateLocator())
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
        ax.set_title(shorten(key_label(model.keys[series]), 60), size="medium", parse_math=False)
    figure.supylabel(shorten(model.target or "", 40), size="medium", parse_math=False)
    legend = dict(zip(*panels[0].get_legend_handles_labels()[::-1], strict=True))
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=3, frameon=False)


def _band(ax: Axes, times: np.ndarray, by_level: np.ndarray, color: str, label: str) -> None:
    """Shade from the lowest level to the highest, with a line at each level between them."""
    ordered = np.sort(by_level, axis=0)
    if len(ordered) > 1:
        ax.fill_between(times, ordered[0], ordered[-1], color=color, alpha=0.22, label=label)
    style: dict[str, Any] = {"marker": "o", "ms": 4} if len(times) == 1 else {}
    for line in ordered[1:-1] if len(ordered) > 2 else ordered:
        ax.plot(times, line, color=color, lw=1.2, label=label, **style)
