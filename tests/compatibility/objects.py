"""Fitted objects of every kind that a user may have pickled.

`python -m tests.compatibility.objects FOLDER` stores them and their outputs, to record a release.
"""

import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import jcvma_torch as jt

STEP = np.arange(30.0)
X = np.column_stack([np.sin(STEP), np.cos(3 * STEP), STEP / 10])
y = 2 + X @ [1, -2, 0.5] + np.sin(7 * STEP)
TABLE = pd.DataFrame({"price": X[:, 0], "size": X[:, 1], "shop": ["north", "south", "west"] * 10})


def fitted():
    head = jt.JCVMA([0.2, 0.8], folds=3)
    head.fit(X, y)
    regressor = jt.JCVMARegressor(tau=[0.2, 0.8], cv=3).fit(TABLE, y)
    return {
        "regressor": regressor,
        "unfitted_regressor": jt.JCVMARegressor(tau=0.9, smoothing=0, order=None),
        "summary": regressor.summary(),
        "head": head,
        "criterion": jt.JCVCriterion(0.3, 2, folds=3, smoothing=0, intercept=False),
        "layer": jt.SimplexWeights(0.7),
        "result": jt.jcvma(X, y, 0.8, folds=3),
        "method": jt.baselines.fit_methods(X, y, methods="SAIC")["SAIC"],
        "data_module": jt.lightning.FoldDataModule(X, y, folds=3),
    }


def outputs(objects):
    """What each object gives, as arrays."""
    features, target = torch.tensor(X), torch.tensor(y)
    found = {
        "regressor": objects["regressor"].predict(TABLE),
        "regressor_oof": objects["regressor"].oof_prediction_,
        "regressor_coef": objects["regressor"].coef_,
        "unfitted_regressor": objects["unfitted_regressor"].fit(X, y).predict(X),
        "summary": objects["summary"].coefficients,
        "head": objects["head"](features),
        "criterion": objects["criterion"](features, target),
        "layer": objects["layer"](features + 2, target),
        "result": objects["result"].predict(X),
        "method": objects["method"].predict(X),
        "data_module": objects["data_module"].with_fold(1).test_rows,
    }
    return {name: np.asarray(value) for name, value in found.items()}


if __name__ == "__main__":
    objects = fitted()
    (Path(sys.argv[1]) / "objects.pickle").write_bytes(pickle.dumps(objects))
    np.savez(Path(sys.argv[1]) / "outputs.npz", **outputs(objects))
