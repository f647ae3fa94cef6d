"""A fit of dated rows is the same whatever the caller's settings of torch, and in a forked child."""

import os
import subprocess
import sys

import pytest
import torch
from numpy.testing import assert_array_equal

from .test_forecasts import fit, monthly, stacked

FORKING = """
import multiprocessing, torch
from tests.estimators.dated.test_surroundings import forecasts
torch.set_num_threads(2)
torch.ones(10**6).exp()
expected = forecasts()
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert abs(pool.apply_async(forecasts).get(120) - expected).max() < 1e-6
"""


def forecasts():
    table = stacked({shop: monthly(48, shop) for shop in range(12)})
    future = table["date"] >= "2018-07"
    return fit(table[~future], series="shop", cv=1).predict(table[future])


def test_the_default_dtype_and_device_change_nothing():
    expected = forecasts()
    torch.set_default_dtype(torch.float64)
    try:
        with torch.device("meta"):
            assert_array_equal(forecasts(), expected)
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork here")
def test_a_forked_child_finishes(request):
    subprocess.run([sys.executable, "-c", FORKING], check=True, cwd=request.config.rootpath)
