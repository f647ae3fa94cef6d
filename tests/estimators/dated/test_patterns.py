"""Each kind of series in `patterns`, over seeded draws. Set JCVMA_DRAWS=20 for the full check."""

import os

import numpy as np
import pandas as pd
import pytest

from .patterns import KINDS
from .test_forecasts import fit

DRAWS = int(os.environ.get("JCVMA_DRAWS", "2"))
pytestmark = pytest.mark.filterwarnings("ignore::jcvma_torch.TableWarning")


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.__name__)
def test_nine_draws_in_ten_are_right(kind):
    wrong = [seed for seed in range(DRAWS) if not kind(np.random.default_rng(seed))]
    assert len(wrong) <= DRAWS // 10, wrong


def test_the_band_holds_real_weeks_with_a_promotion_and_without(data_folder):
    table = pd.read_csv(data_folder / "orange_juice.csv.gz").rename(columns={"units": "y"})
    table = table[table["store"].isin(table["store"].unique()[:: 1 if DRAWS >= 20 else 6])]
    weeks = np.sort(table["date"].unique())
    held = []
    for start, stop in ((-16, -8), (-8, None)):
        future = table[table["date"].isin(weeks[start:stop])]
        model = fit(table[table["date"] < weeks[start]], series=["store", "brand"], horizon=8)
        low, _, high = model.predict(future).T
        held.append(future.assign(held=future["y"].between(low, high)))
    held = pd.concat(held)
    assert held.groupby(held["feat"] > 0)["held"].mean().between(0.74, 0.86).all()
