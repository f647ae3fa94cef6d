"""The paper's two protocols for real data: repeated random splits, and forecasts through time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch

from .._candidates import Candidates
from .._inputs import ArrayLike, Levels, check_choice, is_integer
from ._common import chunks, progress_bar, whole_number
from ._comparison import Comparison, tabulate
from ._protocol import Protocol, distinct

# Expanding windows are padded to the longest of their batch, so a batch must stay short.
_MOST_EXPANDING = 32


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

    Args:
        X: `(n, K)`. A NaN takes the median of its column in the training rows.
        y: `(n,)`.
        train_size: Numbers of training rows, or shares of `n` below 1.
        repeats: Splits for each size. Every setting and method sees the same ones.
        methods: As in `baselines.fit_methods`.
        order: How nested candidates add columns: `"correlation"`, `"pvalue"`, or None for as they stand.
        order_on: The rows that order the columns: `"train"`, or `"all"` as in the paper, which looks at
            the test rows and flatters small models.
        groups: `(K,)` labels. Columns with one label, such as a category's dummies, enter together.
        progress: Show a bar with the time remaining, on standard error.

    `train_size`, `tau`, `p` and `order` take one value or several. Other options are as in `jcvma`.
    """
    protocol = Protocol(
        X, y, methods=methods, tau=tau, p=p, candidates=candidates, order=order, order_on=order_on,
        groups=groups, smoothing=smoothing, seed=seed, device=device,
    )  # fmt: skip
    n, repeats = len(protocol.y), whole_number(repeats, "repeats", 1)
    sizes = [
        _training_rows(size, "train_size", protocol, n - 1) for size in distinct(train_size, "train_size")
    ]
    sizes = distinct(sizes, "train_size")

    parts = []
    with progress_bar("Splits", len(protocol.variants) * sum(sizes) * repeats, shown=progress) as bar:
        for variant in protocol.variants:
            by_size = []
            for size in sizes:
                losses = []
                for chunk in chunks(repeats, protocol.footprint(n)):
                    shuffled = np.stack(
                        [np.random.default_rng([seed, repeat]).permutation(n) for repeat in chunk]
                    )
                    train, test = shuffled[:, :size], shuffled[:, size:]
                    losses.append(
                        protocol.loss(variant, protocol.forecast(variant, train, test), test).mean(-1)
                    )
                    bar.update(len(chunk) * size)
                by_size.append(tabulate(protocol, variant, np.concatenate(losses), train_size=size))
            parts += [part for level in zip(*by_size, strict=True) for part in level]
    protocol.warn_of_dropped()
    return Comparison(table=pd.concat(parts, ignore_index=True))


def backtest(
    X: ArrayLike,
    y: ArrayLike,
    *,
    window: float | Sequence[float],
    expanding: bool = False,
    gap: int = 0,
    refit_every: int = 1,
    methods: str | Sequence[str] = ("JCVMA5", "SAIC", "SBIC", "EWA", "sample"),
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

    Args:
        window: Numbers of training rows, or shares of `n` below 1.
        expanding: Train on all earlier rows; `window` is then the first training set's size.
        gap: Rows left out before each forecast, whose `y` is not yet known: `h - 1` for `h` steps ahead.
        refit_every: Forecast this many rows from each fit.

    Other options are as in `compare`; `order_on="all"` does look ahead.
    """
    protocol = Protocol(
        X, y, methods=methods, tau=tau, p=p, candidates=candidates, order=order, order_on=order_on,
        groups=groups, smoothing=smoothing, seed=seed, device=device,
    )  # fmt: skip
    n, gap = len(protocol.y), whole_number(gap, "gap", 0)
    step = min(whole_number(refit_every, "refit_every", 1), n)
    check_choice(expanding, "expanding", (True, False))
    windows = [_training_rows(size, "window", protocol, n - gap - 1) for size in distinct(window, "window")]
    ends = {size: np.arange(size, n - gap, step) for size in windows}  # a training set stops before its end
    lengths = {size: ends[size] if expanding else np.full_like(ends[size], size) for size in ends}
    index = next(
        (part.index for part in (y, X) if isinstance(part, pd.Series | pd.DataFrame)), pd.RangeIndex(n)
    )
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) and not index.is_monotonic_increasing:
        raise ValueError(
            "the rows must run from oldest to newest, and their index does not: use sort_index()"
        )

    parts, frames = [], []
    work = len(protocol.variants) * sum(int(each.sum()) for each in lengths.values())
    with progress_bar("Windows", work, shown=progress) as bar:
        for variant in protocol.variants:
            by_size = []
            for size, length in lengths.items():
                batches = []
                floats = protocol.footprint(int(length[-1]) + step)
                for chunk in chunks(len(length), floats, limit=_MOST_EXPANDING if expanding else None):
                    end, count = ends[size][chunk, None], length[chunk, None]
                    place = np.arange(count.max())
                    train = np.where(place < count, end - count + place, -1)
                    test = np.minimum(end + gap + np.arange(step), n - 1)
                    batches.append(protocol.forecast(variant, train, test))
                    bar.update(int(count.sum()))
                rows = np.arange(size + gap, n)
                forecasts = np.concatenate(np.moveaxis(np.concatenate(batches), -1, 1))[: len(rows)]
                losses = protocol.loss(variant, forecasts[..., None], rows[:, None])[..., 0]
                lags = max(gap, int(4 * (len(rows) / 100) ** (2 / 9)))  # Newey and West's (1994) rule
                by_size.append(tabulate(protocol, variant, losses, lags, window=size))
                for level, each in enumerate(protocol.levels):
                    setting = {"window": size, "row": index[rows].to_flat_index(), "actual": protocol.y[rows]}
                    columns = {m.name: forecasts[:, level, place] for place, m in enumerate(protocol.fitted)}
                    frames.append(pd.DataFrame(protocol.labels(variant, each) | setting | columns))
            parts += [part for level in zip(*by_size, strict=True) for part in level]
    protocol.warn_of_dropped()
    return Comparison(
        table=pd.concat(parts, ignore_index=True), forecasts=pd.concat(frames, ignore_index=True)
    )


def _training_rows(size: Any, name: str, protocol: Protocol, most: int) -> int:
    share = isinstance(size, float | np.floating) and 0 < size < 1
    rows = round(size * len(protocol.y)) if share else size
    if not is_integer(rows) or not protocol.least_rows <= rows <= most:
        raise ValueError(
            f"{name} must be a whole number of rows or a share below 1, with at least "
            f"{protocol.least_rows} rows to train on and one of the {len(protocol.y)} left to test, "
            f"got {size!r}"
        )
    return int(rows)
