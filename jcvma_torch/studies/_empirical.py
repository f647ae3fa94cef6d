"""The paper's two protocols for real data: repeated random splits, and forecasts through time."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import torch

from .._core.candidates import Candidates
from .._core.folds import is_blocked
from .._core.inputs import ArrayLike, Levels, check_choice, check_count, is_integer
from .._estimators.dated.calendar import Calendar
from .._models.series.naive import seasonal_naive
from .._models.series.plan import Pairs
from ._common import chunks, progress_bar
from ._comparison import Comparison, in_order, tabulate
from ._forecast_tests import against_sample, breach_tests
from ._protocol import REFERENCE, SAMPLE, Protocol, distinct, fold_count

# Expanding windows are padded to the longest of their batch, so a batch must stay short.
_MOST_EXPANDING = 32
NAIVE = "naive"
BACKTEST_METHODS = ("JCVMA5", "SAIC", "SBIC", "EWA", "sample")


def compare(
    X: ArrayLike,
    y: ArrayLike,
    *,
    train_size: float | Sequence[float] = 0.75,
    repeats: int = 500,
    methods: str | Sequence[str] = ("JCVMA5", "SAIC", "SBIC", "EWA"),
    tau: Levels = 0.5,
    p: int | Sequence[int] = 1,
    candidates: Candidates = "nested",
    order: str | Sequence[str | None] | None = ("correlation", "pvalue"),
    order_on: str = "train",
    groups: ArrayLike | None = None,
    smoothing: float | str = 0,
    seed: int = 0,
    device: str | torch.device = "cpu",
    progress: bool = False,
) -> Comparison:
    """Score methods on the held-out rows of repeated random splits (the paper's section 4).

    >>> X = np.random.default_rng(0).normal(size=(60, 3))
    >>> len(jt.studies.compare(X[:, :2], X.sum(1), repeats=5).table)  # two orders and four methods
    8

    Args:
        X: `(n, K)`. A NaN takes the median of its column in the training rows.
        y: `(n,)`.
        train_size: Numbers of training rows, or shares of `n` below 1.
        repeats: Splits for each size. Every setting and method sees the same ones.
        methods: As in `baselines.fit_methods`, and `"ensemble"` for `JCVMAEnsemble` with its defaults.
        order: How nested candidates add columns: `"correlation"`, `"pvalue"`, or None for as they stand.
        order_on: The rows that order the columns: `"train"`, or `"all"` as in the paper, which looks at
            the test rows too.
        groups: `(K,)` labels. Columns with one label, such as a category's dummies, enter together.
        progress: Show a bar with the time remaining, on standard error.

    `train_size`, `tau`, `p` and `order` take one value or several. Other options are as in `jcvma`.
    """
    protocol = Protocol(locals())
    n, repeats = len(protocol.y), check_count(repeats, "repeats", 1)
    sizes = _training_sizes(train_size, "train_size", protocol, n - 1)

    parts = []
    with progress_bar("Splits", len(protocol.variants) * sum(sizes) * repeats, shown=progress) as bar:
        for variant, size in product(protocol.variants, sizes):
            losses = np.empty((repeats, len(protocol.levels), len(protocol.fitted)))
            for chunk in chunks(repeats, protocol.footprint(n), protocol.batch_limit):
                shuffled = [np.random.default_rng([seed, repeat]).permutation(n) for repeat in chunk]
                train, test = np.hsplit(np.stack(shuffled), [size])
                losses[chunk] = protocol.loss(variant, protocol.forecast(variant, train, test), test).mean(-1)
                bar.update(len(chunk) * size)
            parts += tabulate(protocol, variant, losses, train_size=size)
    protocol.warn_of_dropped()
    return Comparison(table=in_order(parts))


def backtest(
    X: ArrayLike,
    y: ArrayLike,
    *,
    window: float | Sequence[float],
    expanding: bool = False,
    gap: int = 0,
    refit_every: int = 1,
    time: ArrayLike | None = None,
    folds: Any = None,
    methods: str | Sequence[str] = BACKTEST_METHODS,
    tau: Levels = 0.5,
    p: int | Sequence[int] = 1,
    candidates: Candidates = "nested",
    order: str | Sequence[str | None] | None = "correlation",
    order_on: str = "train",
    groups: ArrayLike | None = None,
    smoothing: float | str = 0,
    seed: int = 0,
    device: str | torch.device = "cpu",
    progress: bool = False,
) -> Comparison:
    """Forecast each row from earlier rows only. Rows are in time order, and `X[t]` is known before `y[t]`.

    >>> X = np.random.default_rng(0).normal(size=(60, 3))
    >>> len(jt.studies.backtest(X[:, :2], X.sum(1), window=50).forecasts)  # the rows after the first window
    10

    Args:
        X, y: `(n, K)` and `(n,)`.
        window: Numbers of training rows, or shares of `n` below 1.
        expanding: Train on all earlier rows; `window` is then the first training set's size.
        gap: Rows left out before each forecast, whose `y` is not yet known: `h - 1` for `h` steps ahead.
        refit_every: Forecast this many rows from each fit.
        time: Each row's date, if the index of `y` or `X` does not give it. Only `"naive"` uses it.
        folds: The folds inside each window: None or a number for random ones, or a `BlockedFolds`. A number
            in a method's name, as in `"JCVMA10"`, takes the place of theirs.
        methods: As in `compare`, and `"naive"`, which repeats the last season, or without dates the last row.

    Other options are as in `compare`; `order_on="all"` does look ahead.
    """
    given = dict(locals())
    if methods is BACKTEST_METHODS and (is_integer(folds) or is_blocked(folds)):
        methods = [f"JCVMA{fold_count(folds)}", *methods[1:]]
    methods = [methods] if isinstance(methods, str) else list(methods)
    fitted = ["largest"] if methods == [NAIVE] else [each for each in methods if each != NAIVE]
    protocol = Protocol(given | {"methods": fitted}, [REFERENCE, SAMPLE])
    n, gap = len(protocol.y), check_count(gap, "gap", 0)
    step = min(check_count(refit_every, "refit_every", 1), n)
    check_choice(expanding, "expanding", (True, False))
    sizes = _training_sizes(window, "window", protocol, n - gap - 1)
    index = _time_index(X, y, n)
    steps = _steps(index, time) if NAIVE in methods else None

    parts, frames = [], []
    work = len(protocol.variants) * sum(n - gap - size for size in sizes)
    with progress_bar("Windows", work, shown=progress) as bar:
        for variant, size in product(protocol.variants, sizes):
            rows = np.arange(size + gap, n)
            forecasts = np.empty((n, len(protocol.levels), len(protocol.fitted)))
            for train, test in _windows(protocol, size, expanding, gap, step):
                forecasts[test] = np.moveaxis(protocol.forecast(variant, train, test), -1, 1)
                bar.update(int(test.max() - test.min() + 1))
            forecasts, names = forecasts[rows], [method.name for method in protocol.fitted]
            if steps:
                known = size - 1 + (rows - rows[0]) // step * step
                naive = _naive(protocol, *steps, known, rows, variant.p)
                forecasts, names = np.dstack([forecasts, naive.T]), [*names, NAIVE]
            losses = protocol.loss(variant, forecasts[..., None], rows[:, None])[..., 0]
            lags = max(gap, int(4 * (len(rows) / 100) ** (2 / 9)))  # Newey and West's (1994) rule
            tables = tabulate(protocol, variant, losses, lags, names[len(protocol.fitted) :], window=size)
            setting = {"window": size, "row": index[rows].to_flat_index(), "actual": protocol.y[rows]}
            for level, each in enumerate(protocol.levels):
                columns = dict(zip(names, forecasts[:, level].T, strict=True))
                shown = tables[level]["method"].tolist()
                tests = [
                    breach_tests(protocol.y[rows], columns[name], each, variant.p, gap) for name in shown
                ]
                own = losses[:, level, [names.index(name) for name in shown]]
                compared = against_sample(own, losses[:, level, names.index(SAMPLE.name)], lags)
                parts.append(tables[level].assign(**compared).join(pd.DataFrame(tests)))
                if SAMPLE.name not in methods:
                    del columns[SAMPLE.name]
                frames.append(pd.DataFrame(protocol.labels(variant, each) | setting | columns))
    protocol.warn_of_dropped()
    return Comparison(table=in_order(parts), forecasts=in_order(frames))


def _windows(
    protocol: Protocol, size: int, expanding: bool, gap: int, step: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Batches of training and test rows, as `Protocol.forecast` takes them."""
    n = len(protocol.y)
    ends = np.arange(size, n - gap, step)[:, None]  # each training set stops just before its end
    floats = protocol.footprint((n if expanding else size) + step)
    limit = protocol.batch_limit or (_MOST_EXPANDING if expanding else None)
    for chunk in chunks(len(ends), floats, limit):
        end = ends[chunk]
        start = np.zeros_like(end) if expanding else end - size
        train = start + np.arange((end - start).max())
        yield np.where(train < end, train, -1), np.minimum(end + gap + np.arange(step), n - 1)


def _steps(index: pd.Index, time: Any) -> tuple[np.ndarray, int]:
    """The number of each row's step, from 0, and the steps in a season."""
    dates = index if time is None else pd.Index(time)
    dates = dates.to_timestamp() if isinstance(dates, pd.PeriodIndex) else dates
    if time is None and not isinstance(dates, pd.DatetimeIndex):
        return np.arange(len(index)), 1
    if len(dates) != len(index) or not isinstance(dates, pd.DatetimeIndex) or dates.hasnans:
        raise ValueError(f"time must hold a datetime for each of the {len(index)} rows")
    if dates.has_duplicates or not dates.is_monotonic_increasing:
        raise ValueError(f"the method {NAIVE!r} needs one row for each date, from the oldest to the newest")
    times = dates.tz_localize(None).to_numpy("datetime64[us]")
    ordered = np.unique(times)  # an hour comes twice when clocks go back
    calendar = Calendar.learn(ordered, np.zeros(len(ordered)), str(dates.name or "time"))
    return calendar.positions(times) - calendar.positions(ordered[:1]), calendar.season


def _naive(
    protocol: Protocol, position: np.ndarray, season: int, known: np.ndarray, rows: np.ndarray, p: int
) -> np.ndarray:
    """`(T, rows)`: the seasonal naive forecast of each row, from the rows up to its `known` one."""
    y = np.full((1, position.max() + 1), np.nan)
    first = np.unique(position, return_index=True)[1]
    y[0, position[first]] = protocol.y[first]
    origin = np.minimum(position[known], position[rows] - 1)
    pairs = Pairs(torch.from_numpy(origin), torch.from_numpy(position[rows]))
    return seasonal_naive(torch.from_numpy(y), season, pairs, protocol.levels, p)[:, 0].numpy()


def _time_index(X: ArrayLike, y: ArrayLike, n: int) -> pd.Index:
    indexes = [part.index for part in (y, X) if isinstance(part, pd.Series | pd.DataFrame)]
    for index in indexes:
        if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) and not index.is_monotonic_increasing:
            raise ValueError("the rows must run from oldest to newest, and their index does not; sort it")
    return indexes[0] if indexes else pd.RangeIndex(n)


def _training_sizes(given: Any, name: str, protocol: Protocol, most: int) -> list[int]:
    n, sizes = len(protocol.y), []
    for size in distinct(given, name):
        rows = round(size * n) if isinstance(size, float | np.floating) and 0 < size < 1 else size
        if not is_integer(rows) or not protocol.least_rows <= rows <= most:
            raise ValueError(
                f"{name} must be a whole number of rows or a share below 1, with at least "
                f"{protocol.least_rows} rows to train on and one of the {n} left to test, got {size!r}"
            )
        sizes.append(int(rows))
    return distinct(sizes, name)
