"""What the third release added and a user may have saved: heads, trees, words, totals and their states.

`python -m tests.compatibility.objects3 FOLDER` stores them and their outputs, to record a release.
"""

import gzip
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import jcvma_torch as jt

from .objects import X, y
from .objects2 import DAYS, HOURS, LEVELS, panel, table

STEP = torch.arange(90.0, dtype=torch.float64)
FEATURES = torch.sin(STEP[:, None] ** 1.5 * torch.linspace(0.1, 3, 32, dtype=torch.float64))
TARGETS = (
    torch.stack([FEATURES[:, 0] + FEATURES[:, 1] ** 2, FEATURES[:, 2].exp()], 1) + STEP.cos()[:, None] / 4
)
WORDS = "the crisp red apple and a soft green pear with ripe dark plum or sour lime".split()  # noqa: SIM905
HEADS = {
    "head": {"tau": LEVELS, "bagging": 4},
    "tree_head": {"tau": 0.7, "p": 2, "members": ["boosted", "forest"], "bagging": 4},
    "two_outputs": {"tau": [0.2, 0.8], "members": ["ridge", "kernel"]},
}


def reviews(rows):
    texts = [
        " ".join(WORDS[(row * step + step**2) % len(WORDS)] for step in range(1, 9)) for row in range(rows)
    ]
    frame = pd.DataFrame({"review": [f"{text} lot {row}" for row, text in enumerate(texts)]})
    return frame, np.array([text.count("plum") for text in texts]) + np.sin(np.arange(rows))


def christmases():
    days = pd.date_range("2021-10-01", "2023-12-10")
    closed = (days.month == 12) & days.day.isin([25, 26])
    return pd.DataFrame({"date": days}), np.where(closed, 5, 40 + 9 * (days.dayofweek == 5)) + np.sin(
        days.day
    )


def fitted():
    dated = {"time": "date", "series": "shop"}
    objects = {name: jt.EnsembleHead(**options) for name, options in HEADS.items()}
    for name, head in objects.items():
        head.fit(FEATURES[:80], TARGETS[:80] if name == "two_outputs" else TARGETS[:80, 0])
    states = {f"{name}_state": head.state_dict() for name, head in objects.items()}
    objects |= {
        "ensemble": jt.JCVMAEnsemble(LEVELS, bagging=4).fit(*table(120)),
        "words": jt.JCVMAEnsemble(0.6, members=["ridge", "block"]).fit(*reviews(120)),
        "hourly": jt.JCVMAEnsemble(LEVELS, **dated).fit(*panel(HOURS[:80])),
        "daily": jt.JCVMAEnsemble(0.7, 2, bagging=4, **dated).fit(*panel(DAYS[:80])),
        "holidays": jt.JCVMAEnsemble(LEVELS, time="date", holidays="DE").fit(*christmases()),
        "spline": jt.SplineFeatures(3).fit(X),
        "kernel": jt.KernelFeatures(8, rough=True).fit(X),
        "linear_head": jt.JCVMA([0.2, 0.8], folds=3, penalty=0.5, batch_first=True),
        "result": jt.jcvma(X, y, [0.2, 0.8], folds=3),
    }
    objects["linear_head"].fit(X, y)
    states |= {f"{name}_state": objects[name].state_dict() for name in ("spline", "kernel")}
    return objects | states


def outputs(objects):
    """What each object gives, as arrays."""
    found = {
        "ensemble": objects["ensemble"].predict(table(150)[0][110:]),
        "words": objects["words"].predict(reviews(130)[0][115:]),
        "hourly": objects["hourly"].predict(panel(HOURS[80:])[0]),
        "daily": objects["daily"].predict(panel(DAYS[80:])[0]),
        "holidays": objects["holidays"].forecast(20).filter(like="prediction"),
        "totals": objects["holidays"].forecast(7, total=True).filter(like="prediction"),
        "linear_head": objects["linear_head"](torch.tensor(X)),
        "result": objects["result"].predict(X),
    }
    for name, options in HEADS.items():
        fresh = jt.EnsembleHead(**options)
        fresh.load_state_dict(objects[f"{name}_state"])
        found[name] = objects[name](FEATURES[80:]).detach()
        found[f"{name}_state"] = fresh(FEATURES[80:]).detach()
    for name, fresh in {"spline": jt.SplineFeatures(3), "kernel": jt.KernelFeatures(8, rough=True)}.items():
        fresh.load_state_dict(objects[f"{name}_state"])
        found[f"{name}_state"] = fresh(torch.tensor(X)).detach()
    return {name: np.asarray(value) for name, value in found.items()}


def backbone():
    return torch.nn.Sequential(torch.nn.Linear(3, 4), torch.nn.Tanh())


def save_cross_fit(folder):
    rows = torch.tensor(X).float()
    fit = jt.lightning.cross_fit(
        rows,
        torch.tensor(y).float(),
        backbone=backbone,
        tau=[0.2, 0.8],
        folds=2,
        head="ensemble",
        max_epochs=2,
    )
    fit.save(folder / "cross_fit.pt")
    np.save(folder / "cross_fit.npy", fit.predict(rows).numpy())


def calls():
    """Results of the linear average that must not move, whatever the solvers do inside."""
    wide, target = FEATURES[:40, :20].numpy(), TARGETS[:40, 0].numpy()
    found = {}
    for p in (1, 2):
        for smoothing in (0, "auto"):
            options = {"tau": [0.2, 0.5], "p": p, "smoothing": smoothing}
            fits = {
                "nested": jt.jcvma(wide, target, order="correlation", **options),
                "subsets": jt.jcvma(X, y, candidates="subsets", bagging=4, **options),
                "ridge": jt.jcvma(wide, target, penalty=2.0, **options),
                "wide ridge": jt.regress(FEATURES[:20], TARGETS[:20, 0], penalty=0.3, **options),
            }
            found |= {f"{name} {p} {smoothing}": fit.coef.numpy() for name, fit in fits.items()}
            found[f"regressor {p} {smoothing}"] = jt.JCVMARegressor(**options).fit(wide, target).coef_
    backtest = jt.studies.backtest(wide[:, :4], target, window=25, gap=1, refit_every=3)
    found["backtest"] = backtest.table[["fpe", "fpe_se", "relative_fpe", "relative_fpe_se"]].to_numpy()
    return found


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    objects = fitted()
    (folder / "objects.pickle.gz").write_bytes(gzip.compress(pickle.dumps(objects), mtime=0))
    np.savez(folder / "outputs.npz", **outputs(objects))
    np.savez(folder / "calls.npz", **calls())
    save_cross_fit(folder)
