import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def shops():
    """A frame with numbers, a gap and a category, and the sales that depend on them."""
    random = np.random.default_rng(0)
    n = 90
    X = pd.DataFrame(
        {
            "noise": random.normal(size=n),
            "region": random.permutation(["north"] * 45 + ["south"] * 27 + ["west"] * 18),
            "price": random.uniform(1, 9, n),
        }
    )
    y = 50 - 4 * X["price"] + 9 * (X["region"] == "south") + random.normal(size=n)
    X.loc[3, "noise"] = np.nan
    return X, y.rename("sales")
