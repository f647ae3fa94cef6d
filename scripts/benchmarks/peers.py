"""Other ways to get the candidate fits. Each is timed on the fits alone, and checked against ours."""

import importlib.util
import os
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
from threadpoolctl import threadpool_limits
from workloads import FOLDS, Workload

from jcvma_torch import _solvers

# The interior-point peers stop at a gap of 1e-6.
AGREEMENT = 1e-6
# conquer smooths with another kernel and bandwidth, so its fits can only be near the exact optimum.
SMOOTHED_AGREEMENT = 0.1

Fits = tuple[float, np.ndarray]  # seconds, and coefficients (B, 1 + J, M, K + 1)


def _design(work: Workload) -> tuple[np.ndarray, np.ndarray]:
    design = np.pad(work.X.numpy(), ((0, 0), (0, 0), (1, 0)), constant_values=1)
    return design, np.pad(work.masks.numpy(), ((0, 0), (1, 0)), constant_values=True)


def _quantreg(method: str, work: Workload, tau: float) -> Fits:
    design, masks = _design(work)
    with tempfile.TemporaryDirectory() as folder:
        for name, array in {"design": design, "y": work.y, "masks": masks, "labels": work.labels}.items():
            np.asarray(array, dtype=float).tofile(Path(folder, name))
        sizes = map(str, (tau, *design.shape, len(masks), FOLDS))
        command = ["Rscript", str(Path(__file__).with_name("quantreg.R")), folder, method, *sizes]
        subprocess.run(
            command, check=True, env=os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        )
        result = np.fromfile(Path(folder, "result"))
    return result[0], result[1:].reshape(len(work), 1 + FOLDS, *masks.shape)


def _loop(solve: Callable[[np.ndarray, np.ndarray, float], np.ndarray], work: Workload, tau: float) -> Fits:
    design, masks = _design(work)
    seconds, coef = 0.0, np.zeros((len(work), 1 + FOLDS, *masks.shape))
    with threadpool_limits(1):
        for item, fit in np.ndindex(coef.shape[:2]):
            train = work.labels.numpy() != fit - 1
            designs, y = [design[item, train][:, mask] for mask in masks], work.y[item].numpy()[train]
            start = time.perf_counter()
            found = [solve(x, y, tau) for x in designs]
            seconds += time.perf_counter() - start
            coef[item, fit][masks] = np.concatenate(found)
    return seconds, coef


def _pinball(x: np.ndarray, y: np.ndarray, tau: float) -> np.ndarray:
    from pinball import get_solver

    return get_solver("fnb").solve(x, y, tau).coefficients


def _scikit_learn(x: np.ndarray, y: np.ndarray, tau: float) -> np.ndarray:
    from sklearn.linear_model import QuantileRegressor

    return QuantileRegressor(quantile=tau, alpha=0, fit_intercept=False).fit(x, y).coef_


def _reweighted_normal_equations(x: np.ndarray, y: np.ndarray, tau: float) -> np.ndarray:
    weight = np.full(len(y), 0.5)
    for _ in range(100):
        weighted = x.T * weight
        coef = np.linalg.solve(weighted @ x, weighted @ y)
        previous, weight = weight, np.where(y > x @ coef, tau, 1 - tau)
        if (weight == previous).all():
            break
    return coef


PEERS = {
    **{f"quantreg {method}": partial(_quantreg, method) for method in ("br", "fnb", "pfn")},
    "conquer": partial(_quantreg, "conquer"),
    "pinball-qr fnb": partial(_loop, _pinball),
    "scikit-learn": partial(_loop, _scikit_learn),
    "NumPy loop": partial(_loop, _reweighted_normal_equations),
}


@cache
def installed(name: str) -> bool:
    if name.startswith(("quantreg", "conquer")):
        probe = ["Rscript", "-e", f"library(quantreg); library({name.split()[0]})"]
        return bool(shutil.which("Rscript")) and subprocess.run(probe, capture_output=True).returncode == 0
    return not name.startswith("pinball") or importlib.util.find_spec("pinball") is not None


def _training_losses(work: Workload, coef: np.ndarray, tau: float, p: int) -> np.ndarray:
    design, losses = _design(work)[0], np.zeros(coef.shape[:3])
    for item, fit in np.ndindex(coef.shape[:2]):
        residual = (work.y[item].numpy() - coef[item, fit] @ design[item].T)[
            :, work.labels.numpy() != fit - 1
        ]
        losses[item, fit] = (np.abs(tau - (residual <= 0)) * np.abs(residual) ** p).mean(1)
    return losses


def peer_seconds(name: str, work: Workload, tau: float) -> float:
    """The peer's time for one item, once each of its fits has been found to have the loss of ours."""
    p = 2 if name == "NumPy loop" else 1
    seconds, coef = PEERS[name](work, tau)
    solutions, solve = [], _solvers.fit
    with patch.object(_solvers, "fit", lambda *args: solutions.append(solve(*args)) or solutions[-1]):
        work.fit(tau, p)
    ours = _training_losses(work, np.concatenate([solution.coef for solution in solutions]), tau, p)
    excess = _training_losses(work, coef, tau, p) / ours - 1
    if excess.min() < -1e-9 or excess.max() > (SMOOTHED_AGREEMENT if name == "conquer" else AGREEMENT):
        raise SystemExit(
            f"{name} disagrees: its losses exceed ours by {excess.min():.1e} to {excess.max():.1e}"
        )
    return seconds / len(work)
