"""From a table of dated rows to a fitted model, a batch of series at a time."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from tqdm.auto import tqdm

from ..._core.batching import chunk_size
from ..._core.errors import ConvergenceWarning, NoPredictorWarning, notify, silenced, warn
from ..._core.inputs import check_count, is_integer
from ..._core.loss import mean_loss
from ..._core.names import advice, count, listing, option, quote
from ..._encoding.encoding import Encoding
from ..._encoding.leaks import notify_leaks
from ..._io.values import Table
from ..._models.averaging import location
from ..base import DEFAULT_FOLDS, Training
from ..candidates import resolve
from ..model import uncrossed
from .calendar import zone_of
from .forward import Plan, fit_series
from .members import OWN, RECIPES, TRAITS
from .model import DatedModel, terms_at
from .naive import seasonal_naive
from .order import date_columns
from .panel import Panel, key_label
from .seasons import pace

MIN_ROWS = 6  # of a series that gets members of its own
MAX_PREDICTOR_TERMS = 200  # the work grows with the square of their number
_SHORTEST_HORIZON = 3  # by default, for steps that have no season
_LATEST_ROWS = 12  # of each series, from which the forecasts of short and unseen series are made
_COPIES = 4  # of its largest array that a batch holds at once
_HEAVIEST = 1e4  # a row with more than this times the usual weight is fitted no better, and costs digits


class Forecasts(NamedTuple):
    """A fit's forecasts of the last rows of its own table."""

    panel: Panel
    rows: np.ndarray  # (P,): their numbers
    average: np.ndarray  # (T, P)
    naive: np.ndarray  # (T, P)
    members: np.ndarray  # (T, P, M)

    def by_row(self, forecasts: np.ndarray) -> np.ndarray:
        """One of the last three fields for all of the table's rows, with NaN for those not forecast."""
        every = np.full((len(forecasts), len(self.panel.series), *forecasts.shape[2:]), np.nan)
        every[:, self.rows] = forecasts
        return every


def dated_settings(estimator: Any, names: list[str]) -> dict[str, Any]:
    """An ensemble's `time`, `series` and `horizon`, checked against its other parameters."""
    time, series = (resolve(getattr(estimator, name), names, name) for name in ("time", "series"))
    horizon = None if estimator.horizon is None else check_count(estimator.horizon, "horizon", 1)
    if estimator.time is None:
        if series or horizon:
            raise ValueError("series= and horizon= need time=, the column of dates")
        return {"time": None, "series": [], "horizon": None}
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
    return {"time": time[0], "series": series, "horizon": horizon, "cv": int(cv)}


def fit_dated(training: Training, limits: tuple[float, float], bar: tqdm) -> tuple[DatedModel, Forecasts]:
    """Fit every series of a table."""
    table = Table(training.values)
    settings, y = training.settings, training.y
    weight = np.ones(len(y)) if training.weight is None else training.weight
    panel = Panel.learn(table, settings["time"], settings["series"], weight > 0)
    calendar, levels = panel.calendar, np.ravel(settings["tau"]).tolist()
    long, short = _long_and_short(panel)
    horizon = _horizon(settings["horizon"], calendar.season, int(panel.rows.max()))
    plan = Plan(
        levels,
        settings["p"],
        limits,
        horizon,
        settings["cv"],
        calendar.season,
        pace(calendar),
        settings["bagging"],
        settings["random_state"],
    )
    encoding, X = _predictors(training, panel)
    columns, curved = np.column_stack([y, weight, X]), np.isin(X[panel.used], (0, 1), invert=True).sum(0) > 0

    width = OWN + len(terms_at(calendar, panel.position[:1], X[:1], curved).variance)
    batches, bar.total = [], len(long)
    for each in _batches(plan, panel, long, width):
        batches.append(_fit_batch(plan, panel, each, columns, curved))
        bar.update(len(each))
    arrays: dict[str, Any] = {
        name: np.concatenate([own[name] for own, _, _ in batches]) for name in batches[0][0]
    }
    for name in ("history", "series_weights", "reach", "correction"):
        arrays[name] = arrays[name].swapaxes(0, 1)
    # Laid out as a loaded model's are, they round alike.
    arrays = {name: np.ascontiguousarray(array) for name, array in arrays.items()}
    _, rows, *by_level = zip(*(forecasts for _, forecasts, _ in batches), strict=True)
    average, naive, members = (np.concatenate(each, 1) for each in by_level)
    average = uncrossed(average, levels)
    forecasts, order = (
        Forecasts(panel, np.concatenate(rows), average, naive, members),
        np.concatenate([long, short]),
    )
    model = DatedModel(
        **training.description(encoding),
        **arrays,
        **_scores(plan, forecasts, y[forecasts.rows], weight[forecasts.rows]),
        weights=arrays["series_weights"].mean(1),
        converged=np.all([converged for _, _, converged in batches], axis=0),
        calendar=calendar,
        zone=zone_of(table.cells[settings["time"]]),
        horizon=horizon,
        limits=limits,
        keys=[panel.keys[series] for series in order],
        last=panel.last[order],
        constants=_constants(plan, panel, short, y, weight),
        curved=curved,
    )
    if not model.converged.all():
        warn("the solver of the weights reached its iteration limit for some series", ConvergenceWarning)
    return model, forecasts


def _long_and_short(panel: Panel) -> tuple[np.ndarray, np.ndarray]:
    """The series that get members, the longest first and like ones together, and those that do not."""
    order = np.lexsort([panel.last, panel.first - panel.last])
    long, short = order[panel.rows[order] >= MIN_ROWS], np.flatnonzero(panel.rows < MIN_ROWS)
    if not len(long):
        raise ValueError(f"a forecast needs a series of {MIN_ROWS} dates; the longest has {panel.rows.max()}")
    if len(short):
        notify(
            f"the series {listing([key_label(panel.keys[each]) for each in short], 3)} had fewer than "
            f"{MIN_ROWS} rows, so the forecast is a constant: the series' mean, with the band that the "
            "latest rows of all series have around theirs"
        )
    return long, short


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
    X = encoding.matrix(values)
    notify_leaks(X[panel.used], training.y[panel.used], encoding)
    return encoding, X


def _batches(plan: Plan, panel: Panel, series: np.ndarray, width: int) -> Iterator[np.ndarray]:
    while len(series):
        n = int(panel.last[series[0]] - panel.first[series[0]]) + 1
        weighing = (1 + plan.folds) * len(plan.evidence(n)[0]) * len(TRAITS)
        size = chunk_size(_COPIES * max(weighing, len(RECIPES) * width**2, n * width), torch.device("cpu"))
        yield series[:size]
        series = series[size:]


def _fit_batch(
    plan: Plan, panel: Panel, batch: np.ndarray, columns: np.ndarray, curved: np.ndarray
) -> tuple[dict[str, np.ndarray], Forecasts, np.ndarray]:
    """The model's arrays with the series first, the forecasts, and which levels' solvers converged.

    The `columns` are the target, the weight and the predictors.
    """
    rows, series, step, grid = panel.on_steps(batch, columns)
    n, y, weight, X = grid.shape[1], grid[..., 0], np.nan_to_num(grid[..., 1]), grid[..., 2:]
    # Scales come from the first half of a series, so that no scored forecast has seen a later row.
    early = (weight > 0) & ((weight > 0).cumsum(1) <= (panel.rows[batch, None] + 1) // 2)
    weight = np.minimum(weight / weight.mean(1, where=early, keepdims=True), _HEAVIEST)
    centre, unit = _standardisation(X, early[..., None])
    standard = np.nan_to_num((X - centre[:, None]) / unit[:, None])
    position = panel.last[batch, None] + np.arange(1 - n, 1)
    alike = not X.shape[-1] and (position == position[0]).all() and (weight == weight[0]).all()
    own = slice(1 if alike else None)
    terms = terms_at(panel.calendar, position[own], standard[own], curved)
    fitted = fit_series(plan, terms, torch.from_numpy(np.nan_to_num(y)), torch.from_numpy(weight[own]))

    spread, weights, reach, correction = (torch.stack(each, 1) for each in zip(*fitted.blends, strict=True))
    tensors = {
        "coef": fitted.coef * (weights > 0).any(1)[..., None],
        "history": torch.stack(fitted.history, 1),
        "spread": spread[:, 0] * (weights > 0).any(1),
        "series_weights": weights,
        "reach": reach,
        "correction": correction,
    }
    arrays = {name: tensor.numpy() for name, tensor in tensors.items()} | {"centre": centre, "unit": unit}

    origin, target = (each.numpy() for each in plan.held_out(n))
    naive = seasonal_naive(y, plan.season, origin, target, plan.levels, plan.p).clip(*plan.bounds)
    pair = np.minimum(n - 1 - step, len(target) - 1)
    scored = (target[pair] == step) & ~fitted.held_out[0].isnan().numpy()[series, pair]
    forecasts = (fitted.held_out.numpy(), naive, fitted.members.numpy())
    picked = (each[:, series[scored], pair[scored]] for each in forecasts)
    return arrays, Forecasts(panel, rows[scored], *picked), fitted.converged.numpy()


def _standardisation(X: np.ndarray, early: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each series' centre and unit of each predictor. One that changes only later takes its unit there."""
    centre = X.mean(1, where=early)
    moves = X.max(1, where=early, initial=-np.inf) > X.min(1, where=early, initial=np.inf)
    ever = np.nanmax(X, 1) > np.nanmin(X, 1)
    return centre, np.where(moves, X.std(1, where=early), np.where(ever, np.nanstd(X, 1), np.abs(centre) + 1))


def _scores(plan: Plan, forecasts: Forecasts, y: np.ndarray, weight: np.ndarray) -> dict[str, Any]:
    every = torch.from_numpy(np.dstack([forecasts.average, forecasts.naive, forecasts.members]))
    losses = mean_loss(every, torch.from_numpy(y), torch.from_numpy(weight), plan.levels, plan.p).numpy()
    return {
        "cv_loss": losses[:, 0],
        "naive_loss": losses[:, 1],
        "candidate_cv_loss": losses[:, 2:],
        "scored": len(y),
    }


def _constants(plan: Plan, panel: Panel, short: np.ndarray, y: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """(T, short series + 1): the forecasts of the short series, and then of any unseen one."""
    latest = panel.used & (panel.position > panel.last[panel.series] - _LATEST_ROWS)
    series, y, weight = panel.series[latest], y[latest], weight[latest]
    mean, size = (np.bincount(series, weight * each) / np.bincount(series, weight) for each in (y, np.abs(y)))
    relative = (y - mean[series]) / np.where(size > 0, size, 1)[series]
    both = torch.from_numpy(np.stack([relative, y]))
    found = np.stack([location(both, torch.from_numpy(weight), tau, plan.p).numpy() for tau in plan.levels])
    return np.hstack([mean[short] + size[short] * found[:, :1], found[:, 1:]]).clip(*plan.bounds)
