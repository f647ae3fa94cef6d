"""From the training rows to the table of intervals, with a warning wherever it should not be trusted."""

import math
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from sklearn.utils import check_consistent_length

from ..._core.dependence import neighbours_correlation
from ..._core.errors import ConvergenceWarning, TableWarning, notify, silenced, warn
from ..._core.folds import group_numbers
from ..._core.inputs import Data, check_data
from ..._core.names import advice, count, listing, quote
from ..._core.options import Options
from ..._encoding.encoding import Column
from ..._io.values import Table
from ..._io.written import Writing
from ..model import Model, totals_of
from .refits import Refits, refit
from .resampling import Resampling

# Each end of an interval should have this many draws beyond it.
LEAST_DRAWS_BEYOND = 5
# The independent pieces, times the share of intervals that may miss, should be at least this. That is
# 20 clusters at 95%, the least that Cameron and Miller (2015) would trust.
LEAST_PIECES = 1.0
# With fewer rows than this beyond a level, drawing them again cannot mimic its tail.
LEAST_TAIL_ROWS = 10
# Numbers that agree to this share of their size are the same, perhaps after a trip through float32.
SAME = 1e-6
SAME_ROWS = "conf_int needs the rows that the model was fitted to"


def check_level(level: Any) -> float:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95; got {level!r}")
    return float(level)


def _check_training_rows(model: Model, y: np.ndarray, weight: np.ndarray) -> None:
    """Intervals from other rows would not belong to the model's coefficients."""
    if len(y) != model.rows:
        raise ValueError(f"{SAME_ROWS}: there were {model.rows:,}, and here are {len(y):,}")
    if model.totals is None:
        return
    totals = totals_of(y, weight)
    if not math.isclose(totals[0], model.totals[0]):
        raise ValueError(
            f"{SAME_ROWS}, with the same sample_weight: its sum was {model.totals[0]:g}, not {totals[0]:g}"
        )
    if not np.allclose(totals[1:], model.totals[1:], rtol=0, atol=SAME * np.abs(model.totals[1:]).sum()):
        raise ValueError(f"{SAME_ROWS}, but y or sample_weight has other values")


def training_data(model: Model, table: Table, y: np.ndarray, weight: np.ndarray | None) -> Data:
    """The rows as the fit saw them, once it is clear that they are the same."""
    encoding = model.encoding
    with silenced(TableWarning):  # the fit has given its notes on these rows
        values = encoding.values_in(table.remembering(model.written).with_gaps(model.settings["missing"]))
        matrix = encoding.matrix(values)
    check_consistent_length(matrix, y, weight)
    counted = np.ones(len(y)) if weight is None else weight
    _check_training_rows(model, y, counted)
    for column in encoding.columns:
        if not _is_as_fitted(column, values[column.name], counted > 0):
            raise ValueError(f"{SAME_ROWS}, but the column {quote(column.name)} has other values")
    by_column = [model.written.get(name, Writing()).single for name in encoding.names]
    single = tuple(by_column[place] for place in encoding.groups)
    return replace(check_data(matrix, y, weight, "auto"), single=single)


def _is_as_fitted(column: Column, cells: pd.Series, is_counted: np.ndarray) -> bool:
    if column.kind == "category":
        return set(column.codes(cells)[is_counted].tolist()) == set(range(len(column.categories)))
    if not np.isfinite(column.span).all():
        return True
    numbers = cells.to_numpy()[is_counted]
    span = np.fmin.reduce(numbers), np.fmax.reduce(numbers)
    return np.allclose(span, column.span, rtol=0, atol=SAME * np.abs(column.span).max())


def cluster_numbers(groups: Any, rows: int) -> np.ndarray:
    numbers = group_numbers(groups).numpy()
    if numbers.shape != (rows,):
        raise ValueError(f"groups must have a label for each of the {rows:,} rows, got shape {numbers.shape}")
    if numbers.max() == 0:
        raise ValueError("groups must name at least 2 clusters, got 1")
    return numbers


def _tail_share(level: float, pieces: float) -> float:
    """The share of the draws to leave beyond each end.

    Percentiles are too narrow when few pieces are drawn, as normal quantiles are beside Student's. This
    widens them by as much (Hesterberg, 2015).
    """
    freedom = max(pieces - 1, 1)
    return float(special.ndtr(math.sqrt(1 + 1 / freedom) * special.stdtrit(freedom, (1 - level) / 2)))


def _percentiles(coef: np.ndarray, share: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The standard deviation and the two ends, over the draws that are not NaN. Fewer than 2 give NaN."""
    ordered = np.sort(coef, axis=0)  # NaN goes last
    known = np.count_nonzero(~np.isnan(coef), axis=0)
    last = np.maximum(known - 1, 0)

    def at(share: float) -> np.ndarray:
        place = np.clip(share * (known + 1) - 1, 0, last)
        below = np.take_along_axis(ordered, np.floor(place).astype(int)[None], 0)[0]
        above = np.take_along_axis(ordered, np.ceil(place).astype(int)[None], 0)[0]
        return np.where(known > 1, below + place % 1 * (above - below), np.nan)

    mean = np.nansum(coef, axis=0) / np.maximum(known, 1)
    spread = np.sqrt(np.nansum((coef - mean) ** 2, axis=0) / np.where(known > 1, last, np.nan))
    return spread, at(share), at(1 - share)


def _warn_of_too_little(model: Model, resampling: Resampling, level: float, draws: int) -> None:
    if draws < (least := math.ceil(round(2 * LEAST_DRAWS_BEYOND / (1 - level), 6)) - 1):
        notify(
            f"{count(draws, 'draw')} are too few for {level:.4g} intervals, whose ends are then "
            f"noisy: take at least {least:,}"
        )
    if resampling.pieces < (least := round(LEAST_PIECES / (1 - level))):
        notify(
            f"{count(int(resampling.pieces), resampling.name)} are too few for {level:.4g} intervals, "
            f"which then cover less often than they claim: they need about {least:,}"
        )
    if thin := [tau for tau in model.levels if model.rows * min(tau, 1 - tau) < LEAST_TAIL_ROWS * (1 - 1e-9)]:
        notify(
            f"fewer than {LEAST_TAIL_ROWS} rows lie beyond the level {listing(thin, spell='{:g}'.format)}, "
            "so its intervals may cover less often than they claim"
        )


def _warn_of_dependence(model: Model, data: Data) -> None:
    fitted = data.X.numpy() @ model.coef.mean(0) + model.intercept.mean()
    y = data.y.numpy()
    if correlation := neighbours_correlation(y, y - fitted, np.arange(len(y))):
        notify(
            f"the errors of neighbouring rows go together (correlation {correlation:.2f}), so these "
            "intervals are too narrow: draw runs of rows or whole clusters, with "
            + advice("--gap or --cluster", "block= or groups=")
        )


def _warn_of_lost_draws(refits: Refits, draws: int) -> None:
    if refits.failed:
        warn(
            f"{refits.failed:,} of {count(draws, 'draw')} did not converge, or had too few distinct rows for "
            "their folds; the intervals rest on the others",
            ConvergenceWarning,
        )
    if refits.lacking:
        each = [f"{quote(name)} in {times:,}" for name, times in refits.lacking.most_common()]
        notify(
            f"of {count(draws, 'draw')}, some lack a category, or all that varies in a column: "
            f"{listing(each, spell=str)}. The intervals of those terms rest on the other draws"
        )


def interval_table(
    model: Model, data: Data, options: Options, resampling: Resampling, level: float, draws: int
) -> pd.DataFrame:
    """A row for each level and term."""
    _warn_of_too_little(model, resampling, level, draws)
    if resampling.name == "row":
        _warn_of_dependence(model, data)
    refits = refit(data, model.encoding, options, resampling, draws, model.weights.shape[1])
    _warn_of_lost_draws(refits, draws)
    spread, low, high = _percentiles(refits.coef, _tail_share(level, resampling.pieces))

    shown = slice(0 if model.settings["fit_intercept"] else 1, None)
    terms = ["(intercept)", *model.encoding.terms][shown]
    values = {
        "coef": np.column_stack([model.intercept, model.coef]),
        "std_error": spread,
        "low": low,
        "high": high,
    }
    columns = {"term": terms * len(model.levels), "tau": np.repeat(model.levels, len(terms))}
    table = pd.DataFrame(columns | {name: each[:, shown].ravel() for name, each in values.items()})
    table.attrs = {"level": level, "draws": draws, "failed": refits.failed, "lacking": dict(refits.lacking)}
    return table
