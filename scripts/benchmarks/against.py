"""Time this checkout beside an older one: `python scripts/benchmarks/against.py OLD [CASE ...]`.

Make the older one with `git worktree add OLD COMMIT`. Each side of a case runs in a process of its own, on
one thread, and the two must reach the same loss.
"""

import argparse
import json
import math
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from workloads import Workload, dgp1, red_wine, report

import jcvma_torch as jt

ROOT = Path(__file__).resolve().parents[2]
REPEAT_SECONDS = 3.0  # a quick case is repeated for this long, and its best time counts
STRENGTHS, LEVELS = (0.1, 1.0, 10.0, 100.0, 1000.0), (0.1, 0.5, 0.9)

Run = Callable[[], float]  # fits, and returns the loss that both sides must reach


def on_tensors(work: Workload) -> Run:
    dgp1(1).fit(engine="tensor")
    return lambda: float(work.fit(engine="tensor").candidate_cv_loss.sum())


def penalised(data: Path) -> Run:
    """Five strengths at three levels, with five folds. The loss is the summed penalised objective."""
    table = np.load(data / "features" / "emobank.npz")
    X, y = (torch.from_numpy(table[name][:2000]).double() for name in ("X", "y"))
    penalty, tau = torch.tensor(STRENGTHS).double(), torch.tensor(LEVELS).double()[:, None, None]
    every_column = torch.ones(len(STRENGTHS), X.shape[1], dtype=torch.bool)
    dgp1(1).fit(engine="tensor")

    def run() -> float:
        fit = jt.jcvma(X, y, LEVELS, 1, every_column, smoothing=0, penalty=penalty[:, None], engine="tensor")
        error = y - fit.candidate_coef @ X.T - fit.candidate_intercept[..., None]
        ridge = penalty * fit.candidate_coef.square().sum(-1) / 2
        return float(torch.maximum(tau * error, (tau - 1) * error).sum() + ridge.sum())

    return run


CASES: dict[str, Callable[[Path], Run]] = {
    "w": lambda data: on_tensors(dgp1(100)),
    "tall": lambda data: on_tensors(dgp1(1, 50_000, 19)),
    "wide": lambda data: on_tensors(dgp1(1, 2000, 99)),
    "tied": lambda data: on_tensors(red_wine(data)),
    "penalised": penalised,
    "first_fit": lambda data: lambda: float(dgp1(1).fit(smoothing="auto").cv_loss),
}
NEED_DATA = {"tied", "penalised"}


def measure(case: str, data: Path) -> tuple[float, float]:
    """The least CPU time of the case in this process, and its loss."""
    run, seconds = CASES[case](data), []
    while sum(seconds) < REPEAT_SECONDS and not (seconds and case == "first_fit"):
        start = time.process_time()
        loss = run()
        seconds.append(time.process_time() - start)
    return min(seconds), loss


def python_in(checkout: Path, cache: str, *arguments: object) -> subprocess.CompletedProcess[str]:
    settings = {"PYTHONPATH": str(checkout), "NUMBA_CACHE_DIR": cache, "OMP_NUM_THREADS": "1"}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(
        command, env=os.environ | settings, cwd=cache, check=True, capture_output=True, text=True
    )


def later_commands(cache: str) -> None:
    """Commands on another table, with other options, should need only the first fit's cache."""
    work = dgp1(1, 200, 5)
    table = pd.DataFrame(work.X[0].numpy()).add_prefix("x").assign(y=work.y[0].numpy())
    table.to_csv(Path(cache, "table.csv"), index=False)
    for command in (
        "fit table.csv --target y --tau 0.1 0.9 --out model.json",
        "predict model.json table.csv",
        "compare table.csv --target y --repeats 5",
    ):
        compiled = "compiling" in python_in(ROOT, cache, "-m", "jcvma_torch", *command.split()).stderr
        report(f"then jcvma {command}", "COMPILES" if compiled else "compiles nothing")


def compare(case: str, old: Path, data: Path | None) -> None:
    with tempfile.TemporaryDirectory() as old_cache, tempfile.TemporaryDirectory() as cache:
        arguments = Path(__file__).resolve(), "--measure", case, data
        (before, old_loss), (now, loss) = (
            json.loads(python_in(*side, *arguments).stdout) for side in ((old, old_cache), (ROOT, cache))
        )
        if not math.isclose(loss, old_loss, rel_tol=1e-9):
            sys.exit(f"{case}: the loss is {loss}, and was {old_loss}")
        report(f"{case}: {now:.3g} s; the older {before:.3g} s", f"{before / now:.3g} x as fast")
        if case == "first_fit":
            later_commands(cache)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jt.RankWarning)
    if sys.argv[1:2] == ["--measure"]:
        print(json.dumps(measure(sys.argv[2], Path(sys.argv[3]))))
        sys.exit()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("old", type=Path, help="the older checkout")
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {', '.join(CASES)}; default all")
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="the tables of docs/performance.md")
    chosen = parser.parse_args()
    if unknown := set(chosen.cases) - set(CASES):
        parser.error(f"no such case: {', '.join(unknown)}")
    if not (chosen.old / "jcvma_torch").is_dir():
        parser.error(f"{chosen.old} is no checkout of this project")
    for name in chosen.cases or CASES:
        if name in NEED_DATA and chosen.data is None:
            report(name, "(needs --data)")
        else:
            compare(name, chosen.old.resolve(), chosen.data and chosen.data.resolve())
