"""Plots of a fitted estimator and of any predictions. Each draws on `ax` or a new figure."""

from collections.abc import Iterator, Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter
from sklearn.utils.validation import check_is_fitted

from .._core.labels import warn_of_shuffled_rows
from .._core.levels import shown_places
from .._estimators.base import TableEstimator
from .._estimators.model import shorten
from .calibration import share_below

# Okabe and Ito's colours, each with a marker and a hatch for those who cannot tell them apart.
_STYLES = [
    ("#0072B2", "o", ""),
    ("#D55E00", "s", "///"),
    ("#009E73", "^", "..."),
    ("#CC79A7", "D", "xxx"),
    ("#E69F00", "v", "\\\\\\"),
]
_MOST_BARS = 15
_MOST_NAMED_CANDIDATES = 16
_MOST_POINTS = 3_000
_FAN_GROUPS = 30
_MOST_BINS, _ROWS_IN_BIN = 10, 40


def weights(model: TableEstimator, *, ax: Axes | None = None) -> Axes:
    """A bar for each candidate that has weight, up to the 15 heaviest.

    >>> jt.plots.weights(jt.JCVMARegressor().fit(torch.randn(40, 3), torch.randn(40))).get_xlabel()
    'Weight'
    """
    fitted, ax = _fitted(model), bare_axes(ax)
    total = fitted.weights.sum(axis=0)
    shown = np.sort(np.argsort(-total, kind="stable")[: min(np.count_nonzero(total), _MOST_BARS)])
    height = 0.8 / len(shown_places(fitted.levels))
    for turn, (place, level, (color, _, hatch)) in enumerate(few_styled(fitted.levels)):
        centres = np.arange(len(shown)) - 0.4 + (turn + 0.5) * height
        widths = fitted.weights[place, shown]
        ax.barh(centres, widths, height, color=color, hatch=hatch, ec="white", label=f"Level {level:g}")
    labels = fitted.candidate_labels
    ax.set_yticks(range(len(shown)), [labels[each] for each in shown], parse_math=False)
    margin = max(5 - len(shown), 0) / 2 + 0.6  # so that one or two bars do not fill the plot
    title = "Weight of each candidate" if len(shown) == np.count_nonzero(total) else "The heaviest candidates"
    ax.set(xlabel="Weight", ylim=(len(shown) - 1 + margin, -margin), title=title)
    if len(fitted.levels) > 1:
        _legend(ax)
    return ax


def cv_loss(model: TableEstimator, *, ax: Axes | None = None) -> Axes:
    """Each candidate's CV loss as a point, filled if it has weight, and the average's as a line.

    >>> jt.plots.cv_loss(jt.JCVMARegressor().fit(torch.randn(40, 3), torch.randn(40))).get_ylabel()
    'CV loss'
    """
    fitted, ax = _fitted(model), bare_axes(ax)
    places = np.arange(fitted.weights.shape[1])
    for place, level, (color, marker, _) in few_styled(fitted.levels):
        losses, used = fitted.candidate_cv_loss[place], fitted.weights[place] > 0
        names = ["Candidate without weight", "Candidate with weight", "Average"]
        if len(fitted.levels) > 1:
            names = ["", f"Candidates, level {level:g}", f"Average, level {level:g}"]
        ax.plot(places[~used], losses[~used], marker, color=color, mfc="none", ms=5, label=names[0])
        ax.plot(places[used], losses[used], marker, color=color, ms=6, label=names[1])
        ax.axhline(fitted.cv_loss[place], color=color, linestyle="--", linewidth=1.2, label=names[2])
    if families := getattr(fitted, "families", None):
        starts = [families.index(name) for name in dict.fromkeys(families)]
        kinds = [families[start] for start in starts]
        ax.set_xticks(starts, kinds, rotation=25, ha="right", rotation_mode="anchor")
        ax.set_xlabel("Candidates of each kind, from small to large")
    elif fitted.settings.get("candidates") != "nested":
        ax.set_xlabel("Candidate")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    elif len(places) > _MOST_NAMED_CANDIDATES:
        ax.set_xlabel("Number of columns added")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    else:
        added = [f"+ {shorten(columns[-1], 22)}" for columns in fitted.candidate_columns[1:]]
        labels = [shorten(fitted.candidate_labels[0], 24), *added]
        ax.set_xticks(places, labels, rotation=40, ha="right", rotation_mode="anchor", parse_math=False)
    ax.set(ylabel="CV loss", title="CV loss of each candidate and of the average")
    if len(fitted.levels) > 1:  # the points of several levels leave no room
        _legend(ax, loc="upper left", bbox_to_anchor=(1, 1))
    else:
        _legend(ax)
    return ax


def predictions(y: Any, prediction: Any, *, tau: Any = None, ax: Axes | None = None) -> Axes:
    """Predicted, (n,) or (n, T), against the observed `y`, (n,). `tau` labels the levels.

    >>> jt.plots.predictions([3, 5, 4], [[2, 4], [4, 7], [3, 5]], tau=[0.1, 0.9]).get_title()
    'Predicted against observed'
    """
    y, by_level = _paired(y, prediction, tau)
    ax = bare_axes(ax)
    step = (len(y) - 1) // _MOST_POINTS + 1
    levels = [None] * len(by_level) if tau is None else np.ravel(tau).tolist()
    for predicted, (level, (color, marker, _)) in zip(by_level, styled(levels), strict=True):
        label = "" if level is None else f"Level {level:g}"
        ax.plot(y[::step], predicted[::step], marker, color=color, ms=3.5, mew=0, alpha=0.5, label=label)
    ax.axline((y[0], y[0]), slope=1, color="black", linewidth=1, label="Predicted = observed")
    sampled = f" (one row in {step})" if step > 1 else ""
    ax.set(xlabel="Observed", ylabel="Predicted", title=f"Predicted against observed{sampled}")
    _legend(ax)
    return ax


def fan(y: np.ndarray, prediction: np.ndarray, levels: list[float], ax: Axes) -> None:
    """Many levels as nested bands: their means in groups of rows, from low forecasts to high ones."""
    y, by_level = _paired(y, prediction, levels)
    rising, ax = by_level[np.argsort(levels)], bare_axes(ax)
    order = np.argsort(rising[len(levels) // 2], kind="stable")
    groups = np.array_split(np.arange(len(y)), min(len(y), _FAN_GROUPS))
    middles = [rows.mean() for rows in groups]
    means = np.stack([rising[:, order[rows]].mean(1) for rows in groups], 1)
    for low, high in zip(means[: len(levels) // 2], means[::-1], strict=False):
        ax.fill_between(middles, low, high, color=_STYLES[0][0], alpha=2 / len(levels), linewidth=0)
    step = (len(y) - 1) // _MOST_POINTS + 1
    ax.plot(np.arange(len(y))[::step], y[order][::step], ".", color="black", ms=2.5, mew=0, alpha=0.6)
    title = f"Levels from {min(levels):g} to {max(levels):g}, and outcomes"
    ax.set(xlabel="Rows, from the lowest forecast to the highest", title=title)


def calibration(y: Any, prediction: Any, *, tau: Any, p: int = 1, ax: Axes | None = None) -> Axes:
    """For rows grouped by their prediction, the share that should equal `tau`.

    For `p=1` it is the share of rows at or below the prediction; for `p=2`, the share of the
    absolute error that those rows make. `y` is (n,), and `prediction` is (n,) or (n, T).

    >>> jt.plots.calibration([3, 5, 4, 9], [4, 6, 5, 7], tau=0.75).get_title()
    'Calibration'
    """
    y, by_level = _paired(y, prediction, tau)
    if p not in (1, 2):
        raise ValueError(f"p must be 1 or 2; got {p!r}")
    ax = bare_axes(ax)
    bins = min(max(len(y) // _ROWS_IN_BIN, 1), _MOST_BINS)
    for predicted, (level, (color, marker, _)) in zip(by_level, styled(np.ravel(tau).tolist()), strict=True):
        groups = np.array_split(np.argsort(predicted, kind="stable"), bins)
        shares = [share_below(y[rows], predicted[rows], p) for rows in groups]
        centres = [predicted[rows].mean() for rows in groups]
        ax.plot(centres, shares, marker=marker, color=color, linewidth=1, label=f"Found, level {level:g}")
        ax.axhline(level, color=color, linestyle="--", linewidth=1.2, label=f"Aim, level {level:g}")
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ylabel = "Rows at or below the prediction" if p == 1 else "Share of error from predicting too high"
    ax.set(
        xlabel="Mean prediction in a group of rows", ylabel=ylabel, ylim=(-0.03, 1.03), title="Calibration"
    )
    _legend(ax)
    return ax


def _fitted(model: TableEstimator) -> Any:
    check_is_fitted(model)
    if not hasattr(model, "_model"):
        raise TypeError(f"expected a JCVMARegressor or JCVMAEnsemble, got a {type(model).__name__}")
    return model._model


def bare_axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _legend(ax: Axes, **place: Any) -> None:
    ax.legend(fontsize="small", framealpha=0.85, edgecolor="none", **place)


def styled(levels: Sequence[Any]) -> Iterator[tuple[Any, tuple[str, str, str]]]:
    return zip(levels, cycle(_STYLES))


def few_styled(levels: Sequence[float]) -> list[tuple[int, float, tuple[str, str, str]]]:
    """The place, value and style of each of the few levels that stand for many."""
    return [(place, levels[place], style) for place, style in styled(shown_places(levels))]


def _paired(y: Any, prediction: Any, tau: Any) -> tuple[np.ndarray, np.ndarray]:
    """(n,) and (T, n), without the rows that have no prediction, as forward splits leave."""
    warn_of_shuffled_rows(y=y, prediction=prediction)
    y, prediction = np.asarray(y, dtype=float), np.asarray(prediction, dtype=float)
    if y.ndim != 1 or prediction.ndim > 2 or prediction.shape[:1] != y.shape:
        raise ValueError(f"expected y (n,) and prediction (n,) or (n, T); got {y.shape}, {prediction.shape}")
    by_level = np.atleast_2d(prediction.T)
    if tau is not None and np.size(tau) != len(by_level):
        raise ValueError(f"tau has {np.size(tau)} levels, and prediction has {len(by_level)}")
    known = np.isfinite(y) & np.isfinite(by_level).all(axis=0)
    if not known.any():
        raise ValueError("no row has both an observed and a predicted value")
    return y[known], by_level[:, known]
