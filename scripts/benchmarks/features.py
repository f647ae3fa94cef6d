"""`EnsembleHead`'s test loss and time on learned features, beside five ordinary heads.

It takes a folder of `.npz` files, each with features `X` and a target `y`. The published figures are from
all-MiniLM-L6-v2 embeddings of Wine Enthusiast reviews (collected by Zack Thoutt) with their prices, and of
EmoBank's sentences (Buechel and Hahn, 2017) with their valence; and from ResNet-50 features of scikit-learn's
digits (Alpaydin and Kaynak), each turned by a random angle, with that angle.
Everything runs on one thread, timed by the CPU's clock. LightGBM runs if it is installed.
"""

import argparse
import copy
import time
import timeit
import warnings
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from sklearn.linear_model import RidgeCV
from threadpoolctl import threadpool_limits
from torch import nn

import jcvma_torch as jt

LEVELS = np.array([0.1, 0.5, 0.9])
# Training rows are drawn from the first 2,000 rows of a set, or from the first 1,200 of a small one.
POOL, SMALL_POOL, SMALL_SET = 2_000, 1_200, 3_000
FEW_ROWS, DRAWS_OF_FEW_ROWS = 300, 3
EPOCHS, PATIENCE, BATCH_ROWS = 200, 15, 64

Forecast = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]  # gives (new rows, levels)


def loss(y: np.ndarray, forecast: np.ndarray) -> np.ndarray:
    residual = y[:, None] - np.sort(forecast, axis=1)
    return (np.abs(LEVELS - (residual < 0)) * np.abs(residual)).mean(0)


def ridge(X: np.ndarray, y: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Moved to each level by its leave-one-out residuals."""
    penalties = X.var(0).sum() * np.logspace(-3, 3, 25)
    model = RidgeCV(penalties, scoring="neg_mean_squared_error", store_cv_results=True).fit(X, y)
    left_out = model.cv_results_[:, np.argmin(np.abs(penalties - model.alpha_))]
    return model.predict(new)[:, None] + np.quantile(y - left_out, LEVELS)


def network(X: np.ndarray, y: np.ndarray, new: np.ndarray, hidden: bool = True, fifth: int = 0) -> np.ndarray:
    """A pinball head for all levels, stopped early on one fifth of the rows."""
    torch.manual_seed(fifth)
    centre, scale = X.mean(0), np.sqrt(X.var(0).sum())  # of three scales tried, the best on few rows
    features, new_features = (torch.tensor((each - centre) / scale).float() for each in (X, new))
    target, levels = torch.tensor((y - y.mean()) / y.std()).float(), torch.tensor(LEVELS).float()
    is_held_out = torch.arange(len(y)) % 5 == fifth
    train = (~is_held_out).nonzero()[:, 0]
    layers = [nn.Linear(X.shape[1], 64), nn.SiLU(), nn.Dropout(0.2)] if hidden else []
    model = nn.Sequential(*layers, nn.Linear(64 if hidden else X.shape[1], len(LEVELS)))
    optimiser = torch.optim.AdamW(model.parameters(), lr=3e-3)

    def pinball(rows: torch.Tensor) -> torch.Tensor:
        residual = target[rows, None] - model(features[rows])
        return torch.maximum(levels * residual, (levels - 1) * residual).mean()

    best_loss, best_epoch, best_model = np.inf, 0, model
    for epoch in range(EPOCHS):
        model.train()
        for rows in train[torch.randperm(len(train))].split(BATCH_ROWS):
            optimiser.zero_grad()
            pinball(rows).backward()
            optimiser.step()
        model.eval()
        if (held_out := pinball(is_held_out).item()) < best_loss:
            best_loss, best_epoch, best_model = held_out, epoch, copy.deepcopy(model)
        if epoch - best_epoch >= PATIENCE:
            break
    return best_model(new_features).detach().numpy() * y.std() + y.mean()


def lightgbm(X: np.ndarray, y: np.ndarray, new: np.ndarray) -> np.ndarray:
    import lightgbm as lgb

    is_held_out = np.arange(len(y)) % 5 == 0
    train, held_out = (lgb.Dataset(X[rows], y[rows]) for rows in (~is_held_out, is_held_out))
    given = {"objective": "quantile", "num_leaves": 8, "num_threads": 1, "verbose": -1}
    stop = [lgb.early_stopping(20, verbose=False)]
    models = (lgb.train(given | {"alpha": tau}, train, 500, [held_out], callbacks=stop) for tau in LEVELS)
    return np.column_stack([model.predict(new) for model in models])


PEERS: dict[str, Forecast] = {
    "ridge": ridge,
    "linear": lambda X, y, new: network(X, y, new, hidden=False),
    "one network": network,
    "five networks": lambda X, y, new: np.mean([network(X, y, new, fifth=each) for each in range(5)], 0),
    "lightgbm": lightgbm,
}


def cases(folder: Path) -> Iterator[tuple[str, np.ndarray, np.ndarray, list[np.ndarray], slice]]:
    """Each set twice, with its draws of a few training rows and with its whole pool; and its test rows."""
    for file in sorted(folder.glob("*.npz")):
        with np.load(file) as arrays:
            X, y = arrays["X"].astype(np.float32), arrays["y"].astype(float)
        pool = POOL if len(y) >= SMALL_SET else SMALL_POOL
        for rows, draws in ((FEW_ROWS, DRAWS_OF_FEW_ROWS), (pool, 1)):
            trains = [np.random.RandomState(seed).permutation(pool)[:rows] for seed in range(draws)]
            yield f"{file.stem}, {rows:,} rows", X, y, trains, slice(pool, None)


def state_bytes(head: nn.Module) -> int:
    return sum(each.nbytes for each in head.state_dict().values())


def seconds_for_a_row(head: nn.Module, row: torch.Tensor) -> float:
    """The best of several runs of 20 forecasts."""
    return min(timeit.repeat(lambda: head(row), timer=time.process_time, repeat=7, number=20)) / 20


def measure(
    X: np.ndarray, y: np.ndarray, trains: list[np.ndarray], test: slice, peers: list[str]
) -> dict[str, float]:
    records = []
    for train in trains:
        start, head = time.process_time(), jt.EnsembleHead(LEVELS)
        fit = head.fit(X[train], y[train])
        forecast = head(torch.from_numpy(X[test])).numpy()
        record = {"seconds": time.process_time() - start, "head": loss(y[test], forecast)}
        record["MB"] = state_bytes(head) / 1e6
        record["ms for a row"] = 1e3 * seconds_for_a_row(head, torch.from_numpy(X[test][:1]))
        record["cv"] = fit.cv_loss.numpy()
        record["cover"] = np.mean((forecast[:, 0] <= y[test]) & (y[test] <= forecast[:, -1]))
        for name in peers:
            start = time.process_time()
            record[name] = loss(y[test], PEERS[name](X[train], y[train], X[test]))
            record[f"{name} seconds"] = time.process_time() - start
        records.append(record)
    return {name: geometric(np.mean([each[name] for each in records], 0)) for name in records[0]}


def geometric(values: np.ndarray) -> float:
    return float(np.exp(np.log(values).mean()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--peers", nargs="+", choices=list(PEERS), default=list(PEERS))
    args = parser.parse_args()
    peers = [name for name in args.peers if name != "lightgbm" or find_spec("lightgbm")]
    warnings.simplefilter("ignore", jt.RankWarning)
    torch.set_num_threads(1)
    jt.EnsembleHead().fit(torch.eye(20), torch.arange(20.0))  # imports and compiles
    network(np.eye(20), np.arange(20.0), np.eye(20))
    with threadpool_limits(1):
        found = pd.DataFrame({name: measure(*case, peers) for name, *case in cases(args.folder)}).T

    ratios = found[peers].rdiv(found["head"], axis="index")
    ratios["best peer"] = ratios.max(axis="columns")
    ratios["own CV loss"] = found["cv"] / found["head"]
    if "five networks" in peers:
        ratios["time, five networks"] = found["seconds"] / found["five networks seconds"]
    print("The head's loss and time over its peers', and its own CV loss over its test loss")
    print(
        ratios.join(found[["head", "cover", "seconds", "MB", "ms for a row"]]).to_string(
            float_format="{:.4g}".format
        )
    )
    print(ratios.agg([geometric, "median", "max"]).round(3).to_string())
    print(f"Mean cover of the band: {found['cover'].mean():.4f}")


if __name__ == "__main__":
    main()
