"""Copies of a row must not validate each other, and rows that are only coarse must still teach each other."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.model_selection import KFold, ShuffleSplit

import jcvma_torch as jt
from jcvma_torch._models.ensemble import copies

BAND = [0.1, 0.9]
NOTE = "only repeat others"


def rows(n, seed=0, width=5):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, width))
    return X, X[:, 0] + np.sin(2 * X[:, 1]) + 0.5 * rng.normal(size=n)


def repeated(n, times, noise=0.0, width=5):
    (X, y), rng = rows(n, width=width), np.random.default_rng(1)
    X, y = np.tile(X, (times, 1)), np.tile(y, times)
    return X + noise * rng.normal(size=X.shape), y + noise * rng.normal(size=y.shape)


def cover(forecast, y):
    return np.mean((forecast[:, 0] <= y) & (y <= forecast[:, 1]))


@pytest.mark.parametrize(("n", "times", "noise"), [(300, 2, 0), (300, 3, 0), (100, 6, 0.02), (300, 3, 0.05)])
def test_the_band_holds_for_new_rows(n, times, noise):
    with pytest.warns(jt.TableWarning, match=NOTE):
        model = jt.JCVMAEnsemble(BAND).fit(*repeated(n, times, noise))
    X, y = rows(4000, seed=2)
    assert 0.75 <= cover(model.predict(X), y) <= 0.85


@pytest.mark.parametrize(
    "cv", [KFold(4, shuffle=True, random_state=0), ShuffleSplit(3, test_size=0.6, random_state=0)]
)
def test_a_splitter_cannot_part_them(cv):
    with pytest.warns(jt.TableWarning, match=NOTE):
        model = jt.JCVMAEnsemble(BAND, cv=cv).fit(*repeated(300, 2))
    assert model.cv_loss_.min() > 0.08  # the noise alone gives 0.088


def test_copies_that_a_join_gave_another_column():
    X, y = repeated(300, 2)
    X = np.column_stack([X, np.random.default_rng(3).normal(size=600)])
    with pytest.warns(jt.TableWarning, match=f"300 rows that {NOTE}"):
        assert jt.JCVMAEnsemble(BAND).fit(X, y).cv_loss_.min() > 0.08


def test_the_head_and_the_linear_average_fit_copies_as_they_fit_the_rows():
    (X, y), twice = rows(100, width=20), repeated(100, 2, width=20)
    with pytest.warns(jt.TableWarning, match=f"100 rows that {NOTE}"):
        found = jt.EnsembleHead().fit(*twice).cv_loss
    with pytest.warns(jt.TableWarning, match=f"100 rows that {NOTE}"):
        linear = jt.JCVMARegressor(smoothing=0, order_on="all").fit(*twice).cv_loss_
    assert found == pytest.approx(jt.EnsembleHead().fit(X, y).cv_loss)
    assert linear == pytest.approx(jt.JCVMARegressor(smoothing=0, order_on="all").fit(X, y).cv_loss_)


@pytest.mark.parametrize("noise", [0, 1])
def test_coarse_rows_teach_each_other(noise):
    rng = np.random.default_rng(0)
    line, shift = rng.integers(6, size=500), rng.integers(3, size=500)
    middle = rng.integers(40, size=(6, 3))[line, shift]
    X, y = (
        pd.DataFrame({"line": line, "shift": shift}).astype("category"),
        middle + noise * rng.poisson(1, 500),
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error", jt.TableWarning)
        model = jt.JCVMAEnsemble().fit(X, y)
    assert np.abs(model.oof_prediction_ - middle - noise).mean() < 0.3


def test_copies_that_go_unnoticed_leave_errors_that_are_too_small(monkeypatch):
    monkeypatch.setattr(copies, "ROWS_WITH_NEAR_COPIES", 2)
    with pytest.warns(jt.TableWarning, match="implausibly small"):
        jt.JCVMAEnsemble().fit(*repeated(100, 6, 0.01))


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(60, 400), st.integers(1, 40), st.sampled_from([0, 0.01, 1]), st.integers(0, 99))
def test_independent_rows_are_never_taken_for_copies(n, width, noise, seed):
    rng = np.random.default_rng(seed)
    X = torch.tensor(rng.standard_t(3, size=(n, width)))
    y = X[:, 0].sin() + noise * torch.tensor(rng.normal(size=n))
    assert len(copies.find_cases(X, y, torch.ones(n), [True] * width).number.unique()) == n


@pytest.mark.filterwarnings("ignore::jcvma_torch.TableWarning")
@pytest.mark.parametrize(("rows", "columns", "times"), [(49, 3, 3), (30, 1, 2), (12, 2, 5), (4, 3, 4)])
def test_copies_of_few_rows_do_not_validate_each_other(rows, columns, times):
    rng = np.random.default_rng(rows)
    X, y = rng.normal(size=(rows, columns)).repeat(times, 0), rng.normal(size=rows).repeat(times)
    with pytest.warns(jt.TableWarning, match=f"found {rows * (times - 1)} rows that only repeat"):
        model = jt.JCVMAEnsemble().fit(X, y)
    assert model.cv_loss_ > 0.7 * np.abs(y - np.median(y)).mean() / 2
