"""A model of each kind. `python -m tests.compatibility.models FOLDER` records a release with them."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import jcvma_torch as jt

STEP = np.arange(36)
TABLE = pd.DataFrame(
    {
        "date": pd.date_range("2020-01-01", periods=36, freq="MS"),
        "price": np.where(STEP % 11 == 3, np.nan, np.exp(np.sin(STEP))),
        "shop": ["north", "south", "west"] * 12,
    }
)
y = np.round(5 + 2 * np.cos(STEP * np.pi / 6) + np.sin(STEP) ** 2 + (STEP % 3 == 1) + np.sin(7 * STEP))
NEW = TABLE.assign(date=TABLE["date"] + pd.DateOffset(years=3), price=1.1 * TABLE["price"]).head(6)
MODELS = {
    "linear": jt.JCVMARegressor(tau=[0.2, 0.8], trend="date"),
    "ensemble": jt.JCVMAEnsemble([0.2, 0.8], bagging=8),  # bags spread the weight over many candidates
    "dated": jt.JCVMAEnsemble([0.2, 0.8], time="date"),
}

if __name__ == "__main__":
    for kind, model in MODELS.items():
        model.fit(TABLE, y).save(Path(sys.argv[1]) / f"{kind}.json")
    np.savez(
        Path(sys.argv[1]) / "forecasts.npz", **{kind: model.predict(NEW) for kind, model in MODELS.items()}
    )
