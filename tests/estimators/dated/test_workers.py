"""Batches of series on other processes, through joblib."""

import os

import joblib
import pytest
from numpy.testing import assert_array_equal

from jcvma_torch._models.series import batches

from .test_forecasts import fit, monthly, stacked


def test_a_dask_cluster_gives_the_digits_of_one_process(monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(batches, "CPU_CHUNK_FLOATS", 2**18)  # a sample of 20 series, and small batches
    table = stacked({shop: monthly(40, shop)[shop % 5 :] for shop in range(32)})
    past, new = (table[rows] for rows in (table["date"] < "2018", table["date"] >= "2018"))

    def results(**options):
        model = fit(past, series="shop", cv=1, **options)
        fitted = model.oof_prediction_, model.predict(new)
        return *fitted, model.update(new.drop(columns="y"), new["y"]).forecast(3).iloc[:, 2:]

    expected = results()
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None, "host": "127.0.0.1"}
    with (
        distributed.LocalCluster(processes=True, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        with joblib.parallel_config(backend="dask"):
            found = results(n_jobs=-1)
        tasks = client.run(lambda dask_worker: (os.getpid(), dask_worker.state.executed_count))
    assert all(pid != os.getpid() and count > 0 for pid, count in tasks.values()) and len(tasks) == 2
    for ours, theirs in zip(found, expected, strict=True):
        assert_array_equal(ours, theirs)


@pytest.mark.parametrize("n_jobs", [0, 1.5, "all"])
def test_a_wrong_number_of_jobs_is_named(n_jobs):
    with pytest.raises(ValueError, match="n_jobs must be"):
        fit(monthly(), n_jobs=n_jobs)
