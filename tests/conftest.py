from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers

pytest.register_assert_rewrite("tests.helpers")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
# Hypothesis also draws literals from the source files imported so far, which would undo the seed.
providers.is_local_module_file = lambda path: False


@pytest.fixture(autouse=True)
def seeded_torch():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def data_folder():
    """The public tables that are kept beside the checkout, not in it."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real tables are not beside this checkout")
    return folder


@pytest.fixture(params=["compiled", "tensor"])
def engine(request):
    return request.param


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
