"""Data at the edges of floating point: columns of rounding noise, large whole numbers, and vast ranges."""

import warnings
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import jcvma_torch as jt

from .. import oracles
from ..helpers import both_losses, simulated

pytestmark = pytest.mark.filterwarnings("error")

SIX_IN_THE_MORNING = pd.DataFrame({"sine": [1.0], "cosine": [0.0]})


def twice_a_day(hours, dtype=np.float64):
    angle = (2 * np.pi * hours / 24).astype(dtype)
    table = pd.DataFrame({"sine": np.sin(angle), "cosine": np.cos(angle)})
    return table, (50 - 10 * np.cos(angle) + np.random.default_rng(0).standard_normal(len(hours))).astype(
        dtype
    )


@both_losses
@pytest.mark.parametrize("kind", ["clock", "running", "float32", "cast", "scaled", "swapped"])
def test_a_sine_that_is_only_rounding_is_left_out(engine, p, kind):
    hours = 12 * (np.arange(100) if kind == "running" else np.arange(100) % 2)
    X, y = twice_a_day(hours, np.float32 if kind == "float32" else np.float64)
    X = {"cast": X.astype(np.float32), "scaled": 3 * X, "swapped": X[["cosine", "sine"]]}.get(kind, X)
    with pytest.warns(jt.RankWarning, match="column 'sine' of X.*rounding"):
        fit = jt.jcvma(X, y, 0.9, p, engine=engine)
    assert fit.predict(SIX_IN_THE_MORNING).item() == pytest.approx(51, abs=0.6)


@pytest.mark.parametrize("order", ["correlation", "pvalue"])
def test_a_sine_that_is_only_rounding_is_ordered_last(order):
    X, y = twice_a_day(12 * (np.arange(100) % 2))
    with pytest.warns(jt.RankWarning, match="'sine'"):
        assert jt.jcvma(X, y, 0.9, order=order).candidates[1].tolist() == [False, True]


def test_the_estimator_leaves_out_the_sine_too():
    with pytest.warns(UserWarning, match="'sine'"):
        model = jt.JCVMARegressor(tau=0.9).fit(*twice_a_day(12 * (np.arange(100) % 2)))
    with warnings.catch_warnings(action="ignore"):  # the row is outside the training rows' span
        assert model.predict(SIX_IN_THE_MORNING).item() == pytest.approx(51, abs=0.6)


def test_a_fold_that_lacks_the_one_real_sine_does_not_fit_the_noise(engine):
    X, y = twice_a_day(np.r_[6, 12 * (np.arange(99) % 2)])
    assert (jt.jcvma(X, y, 0.9, engine=engine).oof[0] - 51).abs().max() < 11


def test_a_difference_of_equal_sums_is_left_out(engine):
    X, y = simulated(80, 3)
    residue = (X[:, 0] + X[:, 1]) + X[:, 2] - (X[:, 0] + (X[:, 1] + X[:, 2]))
    assert residue.any()
    with pytest.warns(jt.RankWarning, match="column 0 of X"):
        fit = jt.regress(np.column_stack([residue, X]), y, engine=engine)
    assert fit.coef[0] == 0
    assert_close(fit.coef[1:], jt.regress(X, y).coef)


@pytest.mark.parametrize("unit", [1e-11, np.sin(np.pi), 1.6e-19, 1e-100])
@pytest.mark.parametrize("tiny", [[0], [1], [0, 1, 2]])
def test_columns_in_tiny_units_are_fitted(engine, unit, tiny):
    X, y = simulated(60, 3)
    X[:, 1] = X[:, 1] > 0
    scaled = X.copy()
    scaled[:, tiny] *= unit
    assert_close(jt.jcvma(scaled, y, engine=engine).predict(scaled), jt.jcvma(X, y).predict(X))


@pytest.mark.parametrize(("whole", "start"), [(np.int64, 20240101), (np.int32, 20240101), (np.uint16, 60001)])
@pytest.mark.parametrize("narrow", [np.float32, np.float16])
def test_large_whole_numbers_beside_a_narrow_response(engine, whole, start, narrow):
    X, y = (start + np.arange(28)).astype(whole)[:, None], 3 * np.arange(28).astype(narrow)
    head = jt.JCVMA(engine=engine)
    fit = head.fit(X, y)
    for found in (fit.predict(X), head(X), head(torch.tensor(X.astype(np.int64)))):
        np.testing.assert_allclose(found, y, rtol=0, atol=1e-6)


def test_unsigned_numbers_past_int64_keep_their_sign():
    X = (2**63 + 2**40 * np.arange(-5, 5).astype(object)).astype(np.uint64)[:, None]
    np.testing.assert_allclose(jt.regress(X, np.arange(10)).predict(X), np.arange(10), atol=1e-6)


def vast(kind, size):
    """Columns, and a response that is their sum and noise of size 1."""
    rng = np.random.default_rng(0)
    X = size ** rng.random((60, 3)) if kind == "all rows" else rng.standard_normal((60, 3))
    X[0, 1] = size if kind == "one row" else X[0, 1]
    X[:, 1] += size * (kind == "offset")
    return X, X.sum(1) - size * (kind == "offset") + rng.standard_normal(60)


def exact_loss(X, y, tau, intercept, coef):
    fractions = np.vectorize(Fraction, otypes=[object])
    residual = fractions(y) - Fraction(intercept) - fractions(X) @ fractions(coef)
    return float(sum(r * (Fraction(tau) - (r < 0)) for r in residual))


@pytest.mark.parametrize("kind", ["all rows", "one row", "offset"])
@pytest.mark.parametrize("size", [1e6, 1e9, 1e12, 1e14])
def test_a_vast_range_is_optimal_or_flagged(engine, kind, size):
    X, y = vast(kind, size)
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = jt.regress(X, y, 0.3, smoothing=0, engine=engine)
    if size >= 1e12:
        assert not fit.converged and "float64" in str(caught[0].message)
        return
    # Taking the known sum off the response leaves the optimal loss as it is, and makes it easy to find.
    offset = [0, size * (kind == "offset"), 0]
    noise = (np.vectorize(Fraction, otypes=[object])(np.column_stack([y, offset - X]))).sum(1).astype(float)
    best = 60 * oracles.best_loss(X - offset, noise, 0.3, 1)
    assert fit.converged and exact_loss(X, y, 0.3, fit.intercept.item(), fit.coef.numpy()) <= best * (
        1 + 1e-6
    )


@both_losses
@pytest.mark.parametrize("kind", ["polynomial", "timestamps", "wide", "saturated"])
def test_a_perfect_fit_is_not_flagged(engine, p, kind):
    t, rng = np.arange(500.0), np.random.default_rng(0)
    X = {
        "polynomial": t[:, None] ** [1, 2, 3, 4],
        "timestamps": 1.7e9 + t[:, None],
        "wide": rng.standard_normal((100, 40)),
        "saturated": np.linspace(1, 2, 7)[:, None] ** np.arange(1, 7),
    }[kind]
    y = rng.standard_normal(7) if kind == "saturated" else (X - X[0]) @ rng.random(X.shape[1])
    assert jt.regress(X, y, 0.3, p, engine=engine).converged
