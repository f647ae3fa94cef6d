"""How the ensemble's time and memory grow with the rows, on simulated data.

Each fit runs in a process of its own, on one thread, timed by the CPU's clock.
"""

import argparse
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import torch
from threadpoolctl import threadpool_limits

import jcvma_torch as jt

LEVELS = [0.1, 0.5, 0.9]
# The larger number of rows, and the columns.
SHAPES = {"features": (50_000, 768), "table": (1_000_000, 20)}


def measure(kind: str, rows: int, columns: int) -> tuple[float, float]:
    """The fit's seconds, and the process's peak memory in GB."""
    rng = np.random.default_rng(0)
    X = hidden = rng.standard_normal((rows, 20), np.float32)
    if kind == "features":
        X = np.tanh(hidden @ rng.standard_normal((20, columns), np.float32) / 4)
    a, b, c, d = hidden.T[:4]
    y = np.sin(2 * a) + b * c + (d > 0.5) + np.exp(d / 3) * rng.standard_normal(rows) / 2
    make = jt.EnsembleHead if kind == "features" else jt.JCVMAEnsemble
    warnings.simplefilter("ignore", jt.TableWarning)
    torch.set_num_threads(1)
    with threadpool_limits(1):
        make(LEVELS).fit(X[:200], y[:200])  # imports and compiles
        start = time.process_time()
        make(LEVELS).fit(X, y)
    return time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=list(SHAPES))
    kind, seconds = parser.parse_args().kind, []
    most_rows, columns = SHAPES[kind]
    for rows in (most_rows // 10, most_rows):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            took, peak = pool.submit(measure, kind, rows, columns).result()
        seconds.append(took)
        print(f"{rows:,} rows of {columns}: {took:.1f} s, {peak:.2f} GB", flush=True)
    print(f"Ten times the rows take {seconds[1] / seconds[0]:.1f} times as long")


if __name__ == "__main__":
    main()
