"""Each coefficient against the level, with its band, as in Koenker and Hallock (2001)."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._core.names import find, listing
from .._estimators.model import shorten
from .figures import bare_axes

MOST_PANELS = 12
PANELS_ACROSS = 3
PANEL_INCHES = (2.55, 1.95)
# With fewer levels than this, a band between them would claim more than was estimated.
LEAST_BAND_LEVELS = 3
COLOR = "#0072B2"
COLUMNS = ("term", "tau", "coef", "low", "high")


def _panel(rows: pd.DataFrame, ax: Axes) -> None:
    rows = rows.sort_values("tau")
    if len(rows) >= LEAST_BAND_LEVELS:
        ax.fill_between(rows["tau"], rows["low"], rows["high"], color=COLOR, alpha=0.22, linewidth=0)
        ax.plot(rows["tau"], rows["coef"], "o-", color=COLOR, markersize=3, linewidth=1.2)
    else:
        ax.vlines(rows["tau"], rows["low"], rows["high"], color=COLOR, alpha=0.45, linewidth=5)
        ax.plot(rows["tau"], rows["coef"], "o", color=COLOR, markersize=4)
    term = rows["term"].iloc[0]
    if term != "(intercept)":
        ax.axhline(0, color="black", linewidth=0.8)
    ax.set_xlim(0, 1)
    ax.set_title(shorten(term, 28), fontsize="medium", parse_math=False)
    ax.tick_params(labelsize="small")


def _clearest(intervals: pd.DataFrame) -> list[str]:
    """The terms whose intervals lie farthest from 0 for their width, in their own order."""
    width = (intervals["high"] - intervals["low"]).replace(0, np.nan)
    clarity = (intervals["coef"].abs() / width).groupby(intervals["term"], sort=False).max().fillna(0)
    return clarity.index[clarity.rank(ascending=False, method="first") <= MOST_PANELS].tolist()


def coefficients(
    intervals: pd.DataFrame, terms: str | Sequence[str] | None = None, *, figure: Figure | None = None
) -> Figure:
    """A panel for each term of what `conf_int` gave: its coefficient against the level, with the interval.

    Without `terms` it shows them all, or of many the 12 that differ most clearly from 0.

    >>> X = torch.randn(200, 2)
    >>> y = X[:, 0] + torch.randn(200)
    >>> model = jt.JCVMARegressor(tau=[0.25, 0.5, 0.75], always=0).fit(X, y)
    >>> [ax.get_title() for ax in jt.plots.coefficients(model.conf_int(X, y)).axes]
    ['(intercept)', 'x0', 'x1']
    """
    if not isinstance(intervals, pd.DataFrame) or not set(COLUMNS) <= set(intervals.columns):
        raise TypeError(f"expected the frame that conf_int gives, with the columns {listing(COLUMNS)}")
    known = intervals["term"].unique().tolist()
    if terms is None:
        shown = _clearest(intervals)
    else:
        shown = [find(term, known, "term") for term in ([terms] if isinstance(terms, str) else terms)]
    if not shown:
        raise ValueError("there is no term to draw")
    across = min(len(shown), PANELS_ACROSS)
    down = math.ceil(len(shown) / across)
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure(layout="constrained")
    figure.set_size_inches(PANEL_INCHES[0] * max(across, 2), PANEL_INCHES[1] * down + 0.6)
    for place, term in enumerate(shown):
        _panel(intervals[intervals["term"] == term], bare_axes(figure.add_subplot(down, across, place + 1)))
    level = intervals.attrs.get("level")
    title = "Coefficients, with " + ("their intervals" if level is None else f"{100 * level:g}% intervals")
    is_cut = terms is None and len(shown) < len(known)
    figure.suptitle(title + f": the clearest {len(shown)} of {len(known):,}" * is_cut)
    figure.supxlabel("Level", fontsize="medium")
    return figure
