"""Columns that nearly repeat each other: their gaps, and new rows in which they disagree."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jcvma_torch as jt
from jcvma_torch import JCVMARegressor, TableWarning

pytestmark = pytest.mark.filterwarnings("ignore::jcvma_torch.TableWarning", "ignore::jcvma_torch.RankWarning")


def prices(seed, rows=100):
    random = np.random.default_rng(seed)
    net = random.uniform(10, 30, rows).round(2)
    X = pd.DataFrame({"net": net, "gross": (1.19 * net).round(2), "rain": random.normal(size=rows)})
    return X, 100 + 3 * net + 5 * random.normal(size=rows)


@pytest.mark.parametrize("gaps_in_training", [0, 10])
def test_a_gap_is_filled_to_agree_with_its_row(gaps_in_training):
    new = pd.DataFrame({"net": [28, None, None], "gross": [None, 33.32, None], "rain": 0})
    for seed in range(8):
        X, y = prices(seed)
        X.iloc[:gaps_in_training, 1] = np.nan
        model = JCVMARegressor(tau=0.9, always=["net", "gross"]).fit(X, y)
        with pytest.warns(TableWarning, match="filled 4 gaps to agree with closely related columns"):
            assert_allclose(model.predict(new), [190.4, 190.4, 106.4 + 3 * X["net"].median()], atol=6)


def test_the_ensemble_fills_and_warns_alike():
    model = jt.JCVMAEnsemble(tau=0.9).fit(*prices(0))
    new = pd.DataFrame({"net": 28, "gross": [None, 33.32, 20], "rain": 0})
    with pytest.warns(TableWarning, match="1 row far outside"):
        gapped, whole, _ = model.predict(new)
    assert gapped == pytest.approx(whole, abs=0.5)


def test_an_unrelated_column_still_gets_its_median_and_a_saved_model_fills_alike(tmp_path):
    X, y = prices(0)
    model = JCVMARegressor(p=2, always=list(X)).fit(X, y)
    assert_array_equal(model.predict(X.assign(rain=None)), model.predict(X.assign(rain=X["rain"].median())))
    model.save(tmp_path / "model.json")
    gapped = X.assign(gross=None)
    assert_array_equal(JCVMARegressor.load(tmp_path / "model.json").predict(gapped), model.predict(gapped))


def test_a_number_that_follows_from_a_category_is_filled_from_it():
    shop = np.arange(60) % 3
    X = pd.DataFrame({"area": np.array([50, 80, 400])[shop], "shop": np.array(list("abc"))[shop]})
    model = JCVMARegressor(p=2, always=["area", "shop"]).fit(X, 10.0 * shop)
    assert_allclose(model.predict(X[:3].assign(area=None)), [0, 10, 20], atol=1e-6)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ((28, 20, 0), "1 row far outside the training rows' span.*'net', 'gross' were closely related"),
        ((28, 33.32, 90), r"1 value far outside the training rows' span.*'rain' \(trained on -"),
    ],
)
def test_a_row_far_outside_the_training_rows_is_pointed_out(row, message):
    X, y = prices(0)
    model = JCVMARegressor(p=2).fit(X, y)
    with pytest.warns(TableWarning, match=message):
        model.predict(pd.DataFrame([row], columns=X.columns))
    with warnings.catch_warnings(action="error"):
        model.predict(prices(1, 2000)[0])


@given(st.integers(0, 99), st.integers(2, 8), st.integers(-8, 8))
def test_the_missing_part_of_a_sum_is_recovered_and_noise_has_no_relations(seed, parts, exponent):
    from jcvma_torch._encoding.relations import Relations

    random = np.random.default_rng(seed)
    X = random.normal(3, 1, size=(60, parts)) * 10.0**exponent
    assert Relations.learn(X, np.ones(parts, bool)) is None
    X = np.column_stack([X, X.sum(axis=1)])
    gaps = np.arange(parts + 1) == random.integers(parts + 2, size=(60, 1))
    filled = np.where(gaps, np.median(X, axis=0), X)
    Relations.learn(X, np.ones(parts + 1, bool)).fill(filled, gaps)
    assert_allclose(filled, X, atol=1e-6 * 10.0**exponent)
