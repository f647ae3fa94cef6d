"""The problems that are timed, and the clock."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

import jcvma_torch as jt

FOLDS = 5


@dataclass(frozen=True)
class Workload:
    X: torch.Tensor  # (B, n, K)
    y: torch.Tensor
    masks: torch.Tensor
    labels: torch.Tensor

    def __len__(self) -> int:
        return len(self.y)

    def first(self, items: int) -> "Workload":
        return replace(self, X=self.X[:items], y=self.y[:items])

    def fit(self, tau: float = 0.5, p: int = 1, smoothing: float | str = 0, **options: Any) -> jt.JCVMAResult:
        options = {"folds": self.labels, **options}
        return jt.jcvma(self.X, self.y, tau, p, self.masks, smoothing=smoothing, **options)


def from_arrays(X: np.ndarray, y: np.ndarray, subsets: bool = False) -> Workload:
    n, K = X.shape[1:]
    labels = torch.from_numpy(np.random.default_rng(0).permutation(n) % FOLDS)
    return Workload(
        torch.from_numpy(X), torch.from_numpy(y), (jt.all_subsets if subsets else jt.nested)(K), labels
    )


def dgp1(items: int, n: int = 400, K: int = 15, subsets: bool = False) -> Workload:
    """The paper's DGP 1 at R-squared 0.5. The defaults are workload W."""
    rng = np.random.default_rng(1)
    X, coef = rng.standard_normal((items, n, K)), 1 / np.arange(2, 1001)
    signal = 1 + X @ coef[:K] + np.linalg.norm(coef[K:]) * rng.standard_normal((items, n))
    noise = (X[..., :5] ** 2).sum(-1) * rng.standard_normal((items, n))
    return from_arrays(X, np.sqrt(35) / np.linalg.norm(coef) * signal + noise, subsets)


def red_wine(data: Path) -> Workload:
    """UCI Wine Quality (Cortez et al., 2009), whose target is a whole number and so has heavy ties."""
    wine = np.loadtxt(data / "winequality-red.csv", delimiter=";", skiprows=1)[None]
    return from_arrays(wine[..., :-1].copy(), wine[..., -1].copy())


def best_seconds(*runs: Callable[[], object], repeats: int = 5) -> list[float]:
    """Each run's shortest wall time. Runs take turns, so that a slow spell of the machine hits them alike."""
    best = [np.inf] * len(runs)
    for _ in range(repeats):
        for position, run in enumerate(runs):
            start = time.perf_counter()
            run()
            best[position] = min(best[position], time.perf_counter() - start)
    return best


def report(what: str, figure: str) -> None:
    print(f"  {what:<66} {figure}", flush=True)
