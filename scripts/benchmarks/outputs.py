"""What many outputs cost an `EnsembleHead`, and how `recalibrate` follows a drift.

`outputs` fits simulated targets of 2,500 rows and 64 features together, and each alone. With `--series`, it
does the same for a 24-step forecast from a small recurrent network: give a CSV file of one hourly series in
the column `y`. `drift` takes `.npz` files as `features.py` does. Everything runs on one thread, timed by the
CPU's clock.
"""

import argparse
import copy
import math
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from features import seconds_for_a_row, state_bytes
from torch import Tensor, nn

import jcvma_torch as jt

LEVELS = [0.1, 0.5, 0.9]
ROWS, TEST_ROWS, FEATURES, TARGETS = 2_500, 3_000, 64, 16
WINDOW, HORIZON, NETWORK_ROWS = 48, 24, 8_000
NEW_ROWS, DRAWS = 200, 10


def simulated(kind: str) -> tuple[Tensor, Tensor]:
    torch.manual_seed(0)
    n = ROWS + TEST_ROWS
    noise = torch.randn(n, TARGETS)
    if kind == "curves of six hidden numbers":
        hidden = torch.randn(n, 6)
        X = torch.tanh(hidden @ torch.randn(6, FEATURES) / 2) + 0.05 * torch.randn(n, FEATURES)
        curves = torch.sin(hidden @ torch.randn(6, TARGETS) / 2)
        return X, curves + hidden @ torch.randn(6, TARGETS) / 3 + 0.3 * noise
    X = torch.randn(n, FEATURES)
    if kind == "two features each":
        return X, X[:, :TARGETS] + torch.sin(2 * X[:, TARGETS : 2 * TARGETS]) + 0.5 * noise
    curves = torch.tanh(X @ torch.randn(FEATURES, TARGETS) / 8)
    return X, curves + X @ torch.randn(FEATURES, TARGETS) / 16 + 0.3 * noise


def from_a_network(file: Path) -> tuple[Tensor, Tensor]:
    """A GRU's last state and the next day's values, for the hours after those that it was trained on."""
    torch.manual_seed(0)
    y = torch.tensor(pd.read_csv(file)["y"].interpolate().to_numpy()).float()
    z = (y - y.mean()) / y.std()
    day = torch.arange(len(y)) * 2 * math.pi / 24
    inputs = torch.stack([z, day.sin(), day.cos(), (day / 7).sin(), (day / 7).cos()], 1)
    windows = inputs.unfold(0, WINDOW, 1).mT[:-HORIZON]
    coming = z[WINDOW:].unfold(0, HORIZON, 1)
    network = nn.GRU(inputs.shape[1], FEATURES, batch_first=True)
    output = nn.Linear(FEATURES, HORIZON)
    optimiser = torch.optim.Adam([*network.parameters(), *output.parameters()], 5e-3)
    for rows in torch.randint(NETWORK_ROWS, (400, 64)):
        optimiser.zero_grad()
        (output(network(windows[rows])[1][0]) - coming[rows]).abs().mean().backward()
        optimiser.step()
    with torch.no_grad():
        features = network(windows[NETWORK_ROWS:])[1][0]
    return features, y[WINDOW:].unfold(0, HORIZON, 1)[NETWORK_ROWS:]


def score(forecasts: Tensor, y: Tensor) -> Tensor:
    """For each target, the geometric mean of the levels' losses."""
    losses = jt.FlexibleLoss(LEVELS, reduction="none", batch_first=True)(forecasts, y)
    return losses.mean(0).log().mean(-1).exp()


def costs(X: Tensor, y: Tensor) -> dict[str, float]:
    test = slice(ROWS + HORIZON, None)  # no window of a series then overlaps a training row's
    head = jt.EnsembleHead(LEVELS)
    start = time.process_time()
    head.fit(X[:ROWS], y[:ROWS])
    return {
        "seconds": time.process_time() - start,
        "MB": state_bytes(head) / 1e6,
        "ms for a row": 1e3 * seconds_for_a_row(head, X[:1]),
        "loss": float(score(head(X[test]), y[test]).log().mean().exp()),
    }


def compare_outputs(name: str, X: Tensor, y: Tensor) -> None:
    together = pd.Series(costs(X, y))
    alone = np.exp(np.log(pd.DataFrame([costs(X, own) for own in y.T])).mean())
    table = pd.DataFrame({"all together": together, "one alone": alone, "ratio": together / alone}).T
    print(f"{name}, {y.shape[1]} outputs\n{table.to_string(float_format='{:.4g}'.format)}", flush=True)


def compare_drifts(file: Path, rows: int) -> None:
    """The drift adds two standard deviations to the level, and doubles the errors."""
    with np.load(file) as arrays:
        X = torch.tensor(arrays["X"]).float()
        y = torch.tensor(arrays["y"]).float()
    head = jt.EnsembleHead(LEVELS)
    start = time.process_time()
    head.fit(X[:rows], y[:rows])
    fit_seconds = time.process_time() - start
    X, y = X[rows:], y[rows:]
    middle = head(X)[:, 1]
    records = []
    for drift, target in {"none": y, "level and spread": middle + 2 * y.std() + 2 * (y - middle)}.items():
        for seed in range(DRAWS):
            order = torch.randperm(len(y), generator=torch.Generator().manual_seed(seed))
            new, test = order[:NEW_ROWS], order[NEW_ROWS:]
            updated = copy.deepcopy(head)
            start = time.process_time()
            updated.recalibrate(X[new], target[new])
            record = {"drift": drift, "time over the fit's": (time.process_time() - start) / fit_seconds}
            forecasts = updated(X[test])
            is_inside = (forecasts[:, 0] <= target[test]) & (target[test] <= forecasts[:, -1])
            record["cover"] = float(is_inside.float().mean())
            ratio = score(forecasts, target[test]) / score(head(X[test]), target[test])
            records.append(record | {"loss over the old head's": float(ratio)})
    print(f"{file.stem}\n{pd.DataFrame(records).groupby('drift').mean().round(3).to_string()}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["outputs", "drift"])
    parser.add_argument("files", nargs="*", type=Path, help="for drift")
    parser.add_argument("--series", type=Path, metavar="FILE", help="in place of the simulated targets")
    parser.add_argument("--rows", type=int, default=1_000, help="the rows of the first fit, for drift")
    args = parser.parse_args()
    for category in (jt.TableWarning, jt.RankWarning):
        warnings.simplefilter("ignore", category)
    torch.set_num_threads(1)
    jt.EnsembleHead().fit(torch.randn(200, 4), torch.randn(200, 3))  # imports and compiles
    if args.what == "drift":
        for file in args.files:
            compare_drifts(file, args.rows)
    elif args.series:
        compare_outputs(args.series.name, *from_a_network(args.series))
    else:
        for kind in ("curves of six hidden numbers", "curves of all features", "two features each"):
            compare_outputs(kind, *simulated(kind))


if __name__ == "__main__":
    main()
