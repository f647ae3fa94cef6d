"""Held-out loss of the default smoothing over that of the exact estimator, on the same draws and folds.

Where the rows fall into groups of unequal noise, the worst ratio within one group is given too.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from sklearn.datasets import load_diabetes

import jcvma_torch as jt

REPLICATIONS = 300
LEVELS = (0.05, 0.5, 0.8, 0.95)
TEST_ROWS = 1000

# This share of the whole loss is added to a group's, which is only rounding where both fits are perfect.
ROUNDING = 1e-9


class Setting(NamedTuple):
    name: str
    X: np.ndarray
    y: np.ndarray
    n: int  # how many of the rows are for training
    group: np.ndarray | None = None


def simulated(rng: np.random.Generator) -> Iterator[Setting]:
    for n in (50, 200):
        X = rng.standard_normal((REPLICATIONS, n + TEST_ROWS, 8))
        signal = X @ (1 / np.arange(1, 9))
        responses = {
            "normal": signal + rng.standard_normal(signal.shape),
            "heteroskedastic": signal + (0.5 + X[..., 0] ** 2) * rng.standard_normal(signal.shape),
            "Student t, 3 df": signal + rng.standard_t(3, signal.shape),
            "exponential": signal + rng.exponential(size=signal.shape),
            "log-normal": signal + rng.lognormal(size=signal.shape),
            "counts": rng.poisson(np.exp(0.5 + 0.5 * signal)).astype(float),
            "half zeros": (signal + rng.standard_normal(signal.shape)).clip(0),
        }
        yield from (Setting(name, X, y, n) for name, y in responses.items())


def grouped(rng: np.random.Generator) -> Iterator[Setting]:
    """Each table has the columns that tell its groups apart, and then two that have no effect."""
    for n in (100, 300):
        shape = (REPLICATIONS, n + TEST_ROWS)
        idle, noise = rng.standard_normal((*shape, 2)), rng.standard_normal(shape)
        store, shop, hour = (rng.integers(count, size=shape) for count in (3, 10, 24))
        few, spread = rng.random(shape) < 0.1, rng.random(shape)
        sales = (5 + noise).clip(0)
        counts = rng.poisson(np.array([1, 40, 2000])[store] * np.exp(0.3 * noise))
        sun = np.sin(np.pi * (hour - 6) / 12).round(9).clip(0)
        solar = 100 * sun * rng.beta(3, 2, shape)
        stores, shops = store[..., None] == [1, 2], shop[..., None] == np.arange(1, 10)
        tables = {  # the columns, the response and the groups
            "stores 1:30:1000": (stores, np.array([1, 30, 1000])[store] * sales, store),
            "stores, counts": (stores, counts, store),
            "ten shops 1:512": (shops, 2.0**shop * sales, shop),
            "a tenth is quiet": (few, np.where(few, 1, 100) * sales, few),
            "a tenth is loud": (few, np.where(few, 100, 1) * sales, few),
            "a tenth is shut": (few, ~few * sales, few),
            "proportional": (spread, spread * sales, np.digitize(spread, [0.1, 0.5])),
            "intermittent": (few, rng.poisson(0.05 + 3 * few), few),
            "lumpy": (few, (spread < 0.15 + 0.5 * few) * np.exp(noise), few),
            "solar, by sun": (sun, solar, sun > 0),
            "solar, by hours": (hour[..., None] // 3 == np.arange(1, 8), solar, sun > 0),
            "solar, noisy": (sun, solar + 0.1 * noise, sun > 0),
        }
        for name, (columns, y, group) in tables.items():
            yield Setting(name, np.dstack([columns, idle]), y.astype(float), n, group)


def real(rng: np.random.Generator, data: Path | None) -> Iterator[Setting]:
    tables = {"diabetes": load_diabetes(return_X_y=True)}
    if data:
        wine = np.loadtxt(data / "winequality-red.csv", delimiter=";", skiprows=1)
        bike = np.loadtxt(data / "bike_day.csv", delimiter=",", skiprows=1, usecols=[*range(2, 13), 15])
        tables |= {"wine": (wine[:, :-1], wine[:, -1]), "bike": (bike[:, :-1], bike[:, -1])}
    for name, (X, y) in tables.items():
        rows = rng.random((REPLICATIONS, len(y))).argsort(1)
        yield from (Setting(name, X[rows], y[rows], n) for n in (100, 300))


def loss_ratios(setting: Setting, p: int) -> np.ndarray:
    """Two rows, with a column for each level: the ratio on all new rows, and the worst in one group."""
    _, X, y, n, group = setting
    fits = (jt.jcvma(X[:, :n], y[:, :n], LEVELS, p, order="correlation", smoothing=h) for h in ("auto", 0))
    residuals = (y[:, None, n:] - fit.predict(X[:, n:]).numpy() for fit in fits)
    smoothed, exact = (jt.flexible_loss(residual, LEVELS, p).numpy().swapaxes(0, 1) for residual in residuals)
    labels = np.zeros(exact.shape[1:]) if group is None else group[:, n:]
    floor = ROUNDING * exact.mean((1, 2))
    within = [
        (smoothed[:, labels == label].mean(1) + floor) / (exact[:, labels == label].mean(1) + floor)
        for label in np.unique(labels)
    ]
    return np.stack([smoothed.mean((1, 2)) / exact.mean((1, 2)), np.max(within, 0)])


def summarise(what: str, table: np.ndarray) -> None:
    """`table` is settings by losses by the two ratios by levels."""
    for p, (ratios, within) in enumerate(table.transpose(1, 2, 0, 3), 1):
        print(
            f"{what}, p={p}, {ratios.size} settings: mean {ratios.mean():.4f}, best {ratios.min():.4f}, "
            f"worst {ratios.max():.4f}, worst group {within.max():.4f}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="the tables of docs/performance.md")
    data = parser.parse_args().data
    warnings.simplefilter("ignore", jt.RankWarning)
    print(f"{'':22}", *(f"p={p} {tau:<4}" for p in (1, 2) for tau in LEVELS), "   group")
    generator, tables = np.random.default_rng(0), {}
    sources = {
        "simulated": simulated(generator),
        "grouped": grouped(generator),
        "real": real(generator, data),
    }
    for source, settings in sources.items():
        table = tables[source] = []
        for setting in settings:
            table.append(ratios := np.array([loss_ratios(setting, p) for p in (1, 2)]))
            shown = (f"{ratio:8.3f}" for ratio in (*ratios[:, 0].flat, ratios[:, 1].max()))
            print(f"{setting.name:16} n={setting.n:<3}", *shown, flush=True)
    for what, table in (*tables.items(), ("all", np.concatenate(list(tables.values())))):
        summarise(what, np.array(table))
