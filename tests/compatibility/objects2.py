"""What the second release added and a user may have pickled or saved: ensembles, feature maps and states.

`python -m tests.compatibility.objects2 FOLDER` stores them and their outputs, to record a release.
"""

import gzip
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from sklearn.linear_model import LinearRegression

import jcvma_torch as jt

from .objects import X, y

LEVELS = [0.9, 0.1, 0.5]
FEATURES = torch.tensor(X)


def table(rows):
    """Skewed prices, a code, a gap, a category and zoned times: each takes a path of its own."""
    step = np.arange(rows)
    frame = pd.DataFrame(
        {
            "size": np.exp(2 * np.sin(step)),
            "code": step * 7 % 20,
            "age": np.where(step % 9 == 0, np.nan, np.cos(5 * step)),
            "shop": np.array(["north", "south", "west"])[step % 3],
            "sold": pd.date_range("2023-06-01", periods=rows, freq="23h", tz="Europe/London"),
        }
    )
    return frame, np.exp(np.sin(step) + np.sin(step**2) / 2 + (step % 3 == 1))


def panel(dates):
    """Two shops with a predictor, one of them with zeros, and a third that is too short for members."""
    step = np.arange(len(dates))
    frame = pd.concat(
        [pd.DataFrame({"date": dates, "shop": shop, "price": 2 + np.sin(step / 5)}) for shop in "abc"]
    ).iloc[: 2 * len(dates) + 3]
    wave = np.resize(5 + 3 * np.sin(step * np.pi / 12) + np.sin(step**2), len(frame))
    return frame, np.where(frame["shop"] == "b", np.maximum(wave - 4, 0).round(), wave * frame["price"])


HOURS, DAYS = (pd.date_range("2024-01-01", periods=100, freq=step) for step in ("h", "D"))


def fitted():
    frame, price = table(120)
    dated = {"time": "date", "series": "shop"}
    objects = {
        "ensemble": jt.JCVMAEnsemble(LEVELS, bagging=4).fit(frame, price),
        "expectiles": jt.JCVMAEnsemble(0.7, 2, bounds=(0.5, 4), bagging=4).fit(frame, price),
        "few_centres": jt.JCVMAEnsemble(members=["kernel", "rough"], bagging=4).fit(*table(4100)),
        "outsider": jt.JCVMAEnsemble(members=["ridge", LinearRegression()], bagging=4).fit(frame, price),
        "no_columns": jt.JCVMAEnsemble(LEVELS).fit(frame[["code"]] * 0, price),
        "hourly": jt.JCVMAEnsemble(LEVELS, **dated).fit(*panel(HOURS[:80])),
        "daily": jt.JCVMAEnsemble(0.7, 2, bagging=4, **dated).fit(*panel(DAYS[:80])),
        "unfitted": jt.JCVMAEnsemble(0.3, members="ridge"),
        "spline": jt.SplineFeatures(3).fit(X),
        "kernel": jt.KernelFeatures(8, rough=True).fit(X),
        "head": jt.JCVMA([0.2, 0.8], folds=3, penalty=0.5),
    }
    objects["head"].fit(X, y)
    summaries = {f"{name}_summary": objects[name].summary() for name in ("ensemble", "hourly")}
    states = {f"{name}_state": objects[name].state_dict() for name in ("spline", "kernel", "head")}
    return objects | summaries | states


def outputs(objects):
    """What each object gives, as arrays."""
    new = table(150)[0][110:].assign(size=lambda frame: 1.4 * frame["size"])
    tables = ("ensemble", "expectiles", "few_centres", "outsider", "no_columns")
    found = {name: objects[name].predict(new) for name in tables}
    found["hourly"] = objects["hourly"].predict(panel(HOURS[80:])[0])
    found["daily"] = objects["daily"].predict(panel(DAYS[80:])[0])
    found["oof"] = objects["ensemble"].oof_prediction_
    found["importances"] = objects["ensemble"].feature_importances_
    for name in ("ensemble", "hourly"):
        found[f"{name}_summary"] = objects[f"{name}_summary"].weights
        found[f"{name}_weights"] = objects[name].summary().weights
    fresh = {
        "spline": jt.SplineFeatures(3),
        "kernel": jt.KernelFeatures(8, rough=True),
        "head": jt.JCVMA([0.2, 0.8]),
    }
    for name, module in fresh.items():
        module.load_state_dict(objects[f"{name}_state"])
        found[name], found[f"{name}_state"] = (each(FEATURES).detach() for each in (objects[name], module))
    return {name: np.asarray(value) for name, value in found.items()}


if __name__ == "__main__":
    objects = fitted()
    (Path(sys.argv[1]) / "objects.pickle.gz").write_bytes(gzip.compress(pickle.dumps(objects), mtime=0))
    np.savez(Path(sys.argv[1]) / "outputs.npz", **outputs(objects))
