"""Held-out loss of the default smoothing over that of the exact estimator, on the same draws and folds."""

import warnings
from collections.abc import Iterator

import numpy as np
from sklearn.datasets import load_diabetes
from workloads import DATA

import jcvma_torch as jt

REPLICATIONS = 300
LEVELS = (0.05, 0.5, 0.95)
TEST_ROWS = 1000

Setting = tuple[str, np.ndarray, np.ndarray, int]  # name, X, y, and how many of the rows are for training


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
        yield from ((name, X, y, n) for name, y in responses.items())


def real(rng: np.random.Generator) -> Iterator[Setting]:
    tables = {"diabetes": load_diabetes(return_X_y=True)}
    if DATA.is_dir():
        wine = np.loadtxt(DATA / "winequality-red.csv", delimiter=";", skiprows=1)
        bike = np.loadtxt(DATA / "bike_day.csv", delimiter=",", skiprows=1, usecols=[*range(2, 13), 15])
        tables |= {"wine": (wine[:, :-1], wine[:, -1]), "bike": (bike[:, :-1], bike[:, -1])}
    for name, (X, y) in tables.items():
        rows = rng.random((REPLICATIONS, len(y))).argsort(1)
        yield from ((name, X[rows], y[rows], n) for n in (100, 300))


def loss_ratios(X: np.ndarray, y: np.ndarray, n: int, p: int) -> list[float]:
    fits = (jt.jcvma(X[:, :n], y[:, :n], LEVELS, p, order="correlation", smoothing=h) for h in ("auto", 0))
    residuals = (y[:, None, n:] - fit.predict(X[:, n:]).numpy() for fit in fits)
    smoothed, exact = (jt.flexible_loss(residual, LEVELS, p).mean((0, 2)) for residual in residuals)
    return (smoothed / exact).tolist()


if __name__ == "__main__":
    warnings.simplefilter("ignore", jt.RankWarning)
    print(f"{'':22}", *(f"p={p} {tau:<4}" for p in (1, 2) for tau in LEVELS))
    generator, table = np.random.default_rng(0), []
    for source in (simulated, real):
        for name, X, y, n in source(generator):
            table.append(loss_ratios(X, y, n, 1) + loss_ratios(X, y, n, 2))
            print(f"{name:16} n={n:<3}", *(f"{ratio:8.3f}" for ratio in table[-1]), flush=True)
    for p, ratios in enumerate(np.split(np.array(table), 2, axis=1), 1):
        print(
            f"p={p}, {ratios.size} settings: mean {ratios.mean():.4f}, "
            f"best {ratios.min():.4f}, worst {ratios.max():.4f}"
        )
