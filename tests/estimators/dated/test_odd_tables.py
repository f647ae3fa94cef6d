"""Random tables of awkward series: every forecast is finite and ordered, and no solver complains."""

import warnings

import numpy as np
import pandas as pd
import pytest

from jcvma_torch import TableWarning

from .test_forecasts import fit

SHAPES = [
    lambda random, n: np.zeros(n),
    lambda random, n: np.full(n, 0.1),
    lambda random, n: np.arange(n) * 1.0,
    lambda random, n: random.poisson(0.05, n),
    lambda random, n: random.poisson(3, n) * (np.arange(n) < n // 3),
    lambda random, n: random.poisson(30, n) * (np.arange(n) > n - 4),
    lambda random, n: random.normal(size=n).cumsum(),
    lambda random, n: 1e12 * random.lognormal(0, 2, n),
    lambda random, n: 1e-9 * random.random(n),
    lambda random, n: 5.0 * (np.arange(n) % 7 == 0),
    lambda random, n: -100 + random.standard_cauchy(n),
]


@pytest.mark.parametrize("seed", range(10))
def test_awkward_series(seed):
    random = np.random.default_rng(seed)
    dates = pd.date_range(
        "2020", periods=random.choice([6, 9, 30, 90]), freq=random.choice(["D", "MS", "W", "h", "YS"])
    )
    tables = []
    for shop in range(random.choice([1, 2, 12])):
        first, last = (
            np.sort(random.integers(len(dates), size=2))
            if shop and random.random() < 0.5
            else (0, len(dates))
        )
        own = pd.DataFrame(
            {"date": dates, "shop": shop, "y": SHAPES[random.integers(len(SHAPES))](random, len(dates))}
        )
        tables.append(own[first : last + 1].sample(frac=0.8 if shop % 3 == 2 else 1, random_state=0))
    table = pd.concat(tables)
    if seed % 2:
        table["price"] = np.where(random.random(len(table)) < 0.1, np.nan, random.poisson(0.3, len(table)))
    with warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", TableWarning)
        model = fit(table, series="shop", p=1 + seed // 2 % 2, cv=2, holidays="US" if seed % 5 == 0 else None)
        wanted = pd.DataFrame({"shop": range(13), "price": np.resize([0, 1, np.nan], 13)})
        for total in (False, True):
            forecasts = model.forecast(20, wanted, total=total).iloc[:, -3:].to_numpy()
            assert np.isfinite(forecasts).all() and (np.diff(forecasts) >= 0).all()
            assert np.abs(forecasts).max() <= 1e4 * table["y"].abs().max()
    assert np.isfinite(model.cv_loss_).all() and np.allclose(model.weights_.sum(1), 1)
