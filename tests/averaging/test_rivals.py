import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import softmax
from scipy.stats import expectile
from sklearn.linear_model import QuantileRegressor
from sklearn.model_selection import TimeSeriesSplit

import jcvma_torch as jt
from jcvma_torch.baselines import fit_methods

AVERAGES = ["JCVMA", "JCVMA3", "MAP", "CV", "JMA", "SAIC", "SBIC", "AIC", "BIC", "EWA", "largest"]
EVERY = [*AVERAGES, "sample"]


def problem(*batch, n=41, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(*batch, n, 3))
    return X, X @ [1, 0.4, 0.1] + rng.normal(size=(*batch, n))


def least_loss(design, y, tau, p):
    if p == 1:
        fit = QuantileRegressor(quantile=tau, alpha=0, fit_intercept=False).fit(design, y)
        residual = y - fit.predict(design)
        return np.mean(residual * (tau - (residual <= 0)))
    residual = y - design @ cp.Variable(design.shape[1])
    cost = tau * cp.sum_squares(cp.pos(residual)) + (1 - tau) * cp.sum_squares(cp.neg(residual))
    return cp.Problem(cp.Minimize(cost / len(y))).solve("CLARABEL")


@pytest.mark.parametrize("p", [1, 2])
def test_information_criteria_follow_the_papers_formula(p):
    X, y = problem()
    n, design = len(y), np.column_stack([np.ones(len(y)), X])
    fit = 2 / p * n * np.log([least_loss(design[:, :k], y, 0.2, p) for k in range(1, 5)])
    fits = fit_methods(X, y, methods=["SAIC", "SBIC", "AIC", "BIC"], tau=0.2, p=p, smoothing=0)
    for name, penalty in [("AIC", 2), ("BIC", np.log(n))]:
        criterion = fit + penalty * np.arange(1, 5)
        np.testing.assert_allclose(fits["S" + name].weights, softmax(-criterion / 2), atol=1e-6)
        np.testing.assert_array_equal(fits[name].weights, np.eye(4)[criterion.argmin()])


@pytest.mark.parametrize(("p", "own"), [(1, lambda y: np.sort(y)[32]), (2, lambda y: expectile(y, 0.8))])
def test_each_method_predicts_as_its_definition_says(p, own):
    X, y = problem()
    fits = fit_methods(X, y, methods=EVERY, tau=0.8, p=p)
    five = jt.jcvma(X, y, tau=0.8, p=p)
    singles = X @ five.candidate_coef.numpy().T + five.candidate_intercept.numpy()
    expected = {
        "JCVMA": five.predict(X),
        "JCVMA3": jt.jcvma(X, y, tau=0.8, p=p, folds=3).predict(X),
        "JMA": jt.jcvma(X, y, tau=0.8, p=p, folds=np.arange(len(y))).predict(X),
        "CV": singles[:, five.candidate_cv_loss.argmin()],
        "EWA": singles.mean(1),
        "largest": jt.regress(X, y, tau=0.8, p=p).predict(X),
        "sample": np.full(len(y), own(y)),
    }
    for name, predictions in expected.items():
        np.testing.assert_allclose(fits[name].predict(X), predictions, atol=1e-5, err_msg=name)


@pytest.mark.parametrize("forward", [False, True])
def test_map_minimises_squared_error_on_the_tested_rows(forward):
    X, y = problem()
    options = {"tau": 0.2, "smoothing": 0, "folds": list(TimeSeriesSplit(3).split(X)) if forward else 5}
    oof = jt.jcvma(X, y, **options).oof.numpy()
    tested, w = ~np.isnan(oof[:, 0]), cp.Variable(4, nonneg=True)
    cp.Problem(cp.Minimize(cp.sum_squares(y[tested] - oof[tested] @ w)), [cp.sum(w) == 1]).solve("CLARABEL")
    np.testing.assert_allclose(fit_methods(X, y, methods="MAP", **options)["MAP"].weights, w.value, atol=1e-5)


def test_batches_and_levels_equal_their_solo_fits(engine):
    X, y = problem(2)
    options = {"methods": EVERY, "p": 2, "order": "pvalue", "smoothing": 0}
    together = fit_methods(X, y, tau=[0.1, 0.7], engine=engine, **options)
    for item, level, tau in [(0, 1, 0.7), (1, 0, 0.1)]:
        for name, solo in fit_methods(X[item], y[item], tau=tau, **options).items():
            torch.testing.assert_close(together[name].predict(X)[item, level], solo.predict(X[item]))
            assert together[name].converged.shape == (2, 2)


def test_a_row_weight_counts_as_copies_of_the_row():
    X, y = problem()
    counts, labels = np.arange(len(y)) % 3, np.arange(len(y)) % 4
    rows = np.repeat(np.arange(len(y)), counts)
    options = {"methods": ["JCVMA", "MAP", "SAIC", "SBIC", "sample"], "tau": 0.3, "p": 2, "smoothing": 0}
    weighted = fit_methods(X, y, sample_weight=counts, folds=labels, **options)
    for name, fit in fit_methods(X[rows], y[rows], folds=labels[rows], **options).items():
        torch.testing.assert_close(weighted[name].predict(X), fit.predict(X))


@settings(max_examples=15)
@given(st.integers(0, 999), st.sampled_from([1, 2]), st.floats(0.05, 0.95), st.sampled_from([1e-8, 1e8]))
def test_weights_lie_on_the_simplex_whatever_the_units(seed, p, tau, unit):
    X, y = problem(n=23, seed=seed)
    options = {"methods": ["MAP", "SAIC", "SBIC", "EWA"], "tau": tau, "p": p, "smoothing": 0}
    scaled = fit_methods(X, unit * y, **options)
    for name, fit in fit_methods(X, y, **options).items():
        assert fit.weights.min() >= 0 and fit.weights.sum() == pytest.approx(1)
        np.testing.assert_allclose(scaled[name].weights, fit.weights, atol=1e-6)


@pytest.mark.parametrize(("slope", "smallest_exact"), [(0, 0), (2, 1)])
def test_among_exact_fits_the_criteria_choose_the_smallest(slope, smallest_exact):
    X, _ = problem()
    fits = fit_methods(X, slope * X[:, 0], methods=["AIC", "SBIC"])
    assert fits["AIC"].weights.argmax() == fits["SBIC"].weights.argmax() == smallest_exact
    assert fits["SBIC"].weights.isfinite().all()


def test_a_result_keeps_dtype_and_column_names_through_a_pickle():
    X, y = problem()
    frame = pd.DataFrame(X, columns=["a", "b", "c"], dtype="float32")
    for fit in pickle.loads(pickle.dumps(fit_methods(frame, y.astype("float32"), methods=EVERY))).values():
        assert fit.coef.dtype == fit.weights.dtype == torch.float32
        torch.testing.assert_close(fit.predict(frame[["c", "a", "b"]]), fit.predict(frame))


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ("SAIK", "did you mean 'SAIC'"),
        ("saic", "did you mean 'SAIC'"),
        ("JCVMA1", "unknown method"),
        ("JCVMA99", "at most the number of rows"),
        ([], "one method or more"),
        (["EWA", "EWA"], "each once"),
    ],
)
def test_bad_methods_are_refused(methods, message):
    with pytest.raises(ValueError, match=message):
        fit_methods(*problem(), methods=methods)
