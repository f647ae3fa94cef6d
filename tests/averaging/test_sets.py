"""The candidate sets for many columns, and `always`."""

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.decomposition import PCA
from sklearn.feature_selection import SequentialFeatureSelector
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from torch.testing import assert_close

import jcvma_torch as jt
from jcvma_torch._averaging.bagging import bag_draws
from jcvma_torch._averaging.sets import validation

from .. import oracles
from ..helpers import both_losses, simulated

every_set = pytest.mark.parametrize("candidates", ["components", "ridge", "lasso", "auto"])


def wide(seed=0, n=60, K=90, truth="sparse", new=400):
    random = np.random.default_rng(seed)
    factors = random.normal(size=(n + new, 2))
    X = random.normal(size=(n + new, K))
    if truth == "sparse":
        signal = 2 * X[:, 3] - 2 * X[:, 7]
    else:
        X += factors @ random.normal(size=(2, K)) / 2
        signal = 2 * factors[:, 0] - factors[:, 1]
    y = signal + random.normal(size=n + new) / 2
    return X[:n], y[:n], X[n:], y[n:]


def family_weight(fit, *families):
    return fit.weights[..., [each in families for each in fit._families]].sum(-1)


@both_losses
@every_set
def test_the_result_is_one_linear_model_with_the_best_weights(candidates, p):
    X, y, _, _ = wide()
    fit = jt.jcvma(X, y, 0.8, p, candidates)
    assert fit.converged and fit.coef.shape == (90,)
    assert_close(fit.coef, fit.weights @ fit.candidate_coef)
    assert fit.cv_loss.item() == pytest.approx(oracles.best_criterion(fit.oof, y, 0.8, p), rel=1e-8)
    np.testing.assert_allclose(fit.candidate_cv_loss, oracles.loss(y[:, None] - fit.oof.numpy(), 0.8, p))
    assert fit._families[int(fit.weights.argmax())] in str(fit)


@both_losses
@pytest.mark.parametrize("truth", ["sparse", "factors"])
def test_the_criterion_finds_the_kind_that_suits_and_beats_the_nested_average(truth, p):
    X, y, X_new, y_new = wide(1, truth=truth)
    levels = [0.1, 0.9]
    fit = jt.jcvma(X, y, levels, p, "auto")
    assert (family_weight(fit, "lasso", "refitted lasso", "stepwise").mean() > 0.5) == (truth == "sparse")
    with pytest.warns(jt.RankWarning):
        nested = jt.jcvma(X, y, levels, p, order="correlation")
    ours, theirs = (
        jt.flexible_loss(torch.tensor(y_new) - each.predict(X_new), levels, p).mean()
        for each in (fit, nested)
    )
    assert ours < theirs


def test_components_and_ridge_are_scikit_learns_in_each_fold():
    """At the mean, the held-out shift is all that sets them apart."""
    X, y, _, _ = wide(truth="factors")
    X *= np.geomspace(1e-3, 1e3, 90)
    labels = np.arange(60) % 3
    train, test = labels > 0, labels == 0
    fit = jt.jcvma(X, y, p=2, candidates="auto", folds=labels)
    on_four = make_pipeline(StandardScaler(), PCA(4, svd_solver="full"), LinearRegression()).fit(
        X[train], y[train]
    )
    assert np.ptp(fit.oof[test, 3].numpy() - on_four.predict(X[test])) < 1e-8

    scaler = StandardScaler().fit(X[train])
    squares = np.linalg.svd(scaler.transform(X[train]), compute_uv=False) ** 2
    penalties = np.geomspace(1e2, 1e4, 10**5)
    penalty = penalties[np.abs((squares / (squares + penalties[:, None])).sum(1) - 4).argmin()]
    ridge = make_pipeline(StandardScaler(), Ridge(penalty)).fit(X[train], y[train])
    assert np.ptp(fit.oof[test, fit._families.index("ridge") + 2].numpy() - ridge.predict(X[test])) < 1e-3


@both_losses
def test_nothing_of_a_folds_fits_comes_from_the_rows_that_it_leaves_out(p, monkeypatch):
    X, y, _, _ = wide(n=40, K=50)
    seen = []
    fit_folds = validation._fit_folds
    monkeypatch.setattr(
        validation, "_fit_folds", lambda *given: seen.append(fit_folds(*given)) or fit_folds(*given)
    )
    options = {"tau": 0.3, "p": p, "candidates": "auto", "folds": jt.BlockedFolds(4, gap=3), "always": [0]}
    jt.jcvma(X, y, **options)
    X[:13] *= 50
    y[:13] += 100
    jt.jcvma(X, y, **options)
    assert_close(seen[0].coef[0, 1], seen[1].coef[0, 1])
    assert not torch.allclose(seen[0].coef[0, 2], seen[1].coef[0, 2])


@both_losses
def test_batches_levels_engines_and_units_change_nothing(p):
    X, y = simulated(30, 12, batch=(2,))
    options = {"p": p, "candidates": "auto", "folds": 3, "always": [5], "smoothing": 0}
    fit = jt.jcvma(X, y, [0.25, 0.5], **options)
    alone = jt.jcvma(X[1], y[1], 0.25, engine="tensor", **options)
    assert_close(fit.oof[1, 0], alone.oof, rtol=1e-6, atol=1e-6)
    other_units = X[1] * np.geomspace(1e-8, 1e8, 12) + np.eye(12)[7] * 1e6
    rescaled = jt.jcvma(other_units, 1e3 * y[1] + 5, 0.25, **options)
    assert_close(rescaled.predict(other_units), 1e3 * alone.predict(X[1]) + 5, rtol=1e-5, atol=1e-2)


def test_stepwise_candidates_are_scikit_learns_forward_selection():
    X, y, _, _ = wide(n=48, K=12, truth="factors")
    train, test = np.arange(40), np.arange(40, 48)
    fit = jt.jcvma(X, y, p=2, candidates="lasso", folds=[(train, test)])
    on_itself = {"cv": [(train, train)], "n_features_to_select": 3}
    chosen = SequentialFeatureSelector(LinearRegression(), **on_itself).fit(X, y).support_
    expected = LinearRegression().fit(X[train][:, chosen], y[train]).predict(X[test][:, chosen])
    assert np.ptp(fit.oof[test, fit._families.index("stepwise") + 1].numpy() - expected) < 1e-8


def test_the_weights_of_runs_of_rows_are_bagged_run_by_run():
    X, y, _, _ = wide(truth="factors")
    options = {"tau": 0.3, "candidates": "auto", "folds": jt.BlockedFolds(4, gap=2)}
    fit, plain = jt.jcvma(X, y, **options), jt.jcvma(X, y, bagging=1, **options)
    assert plain.cv_loss.item() == pytest.approx(oracles.best_criterion(fit.oof, y, 0.3, 1), rel=1e-8)
    bags = bag_draws(16, 4, 0, torch.device("cpu")).repeat_interleave(15, 1).numpy()
    by_bag = [oracles.best_weights(fit.oof, y, 0.3, 1, weight) for weight in bags]
    np.testing.assert_allclose(fit.oof @ fit.weights, fit.oof.numpy() @ np.mean(by_bag, 0), atol=1e-6)


def test_a_row_of_weight_zero_is_absent():
    X, y = simulated(33, 10)
    labels, weight = np.arange(33) % 3, np.arange(33) < 30
    padded = jt.jcvma(X, np.where(weight, y, 1e9), 0.7, 2, "auto", folds=labels, sample_weight=weight)
    assert_close(padded.coef, jt.jcvma(X[:30], y[:30], 0.7, 2, "auto", folds=labels[:30]).coef)


@both_losses
@pytest.mark.parametrize(
    "case",
    ["constant y", "constant X", "one column", "five rows", "copies", "no intercept", "forward", "ties"],
)
def test_awkward_samples_give_finite_fits(case, p):
    X, y = simulated(30, 8)
    options = {"intercept": case != "no intercept"}
    if case == "forward":
        options["folds"] = TimeSeriesSplit(3).split(X)
    X = {"constant X": 0 * X + 3, "one column": X[:, :1], "copies": X[:, [0, 0, 1, 1]]}.get(case, X)
    y = {"constant y": 0 * y + 2, "ties": (y > 2) * 1.0}.get(case, y)
    rows = 5 if case == "five rows" else 30
    fit = jt.jcvma(X[:rows], y[:rows], 0.7, p, "auto", **options)
    assert fit.converged and fit.coef.isfinite().all() and fit.cv_loss.isfinite()
    assert case != "constant y" or torch.allclose(fit.predict(X), torch.tensor(y))
    assert case != "constant X" or not fit.coef.any()
    assert case != "no intercept" or fit.intercept == 0


@every_set
def test_an_always_column_is_not_shrunk(candidates):
    X, y, _, _ = wide(n=80, K=40, truth="factors")
    y = y + 0.5 * X[:, 4]
    options = {"p": 2, "candidates": candidates, "always": [4]}
    fit, moved = (jt.jcvma(X, y + slope * X[:, 4], **options) for slope in (0, 3))
    assert_close(moved.coef - fit.coef, 3 * torch.eye(40).double()[4], rtol=0, atol=1e-7)


@pytest.mark.parametrize("order_on", ["all", "train"])
def test_always_goes_with_an_order_with_masks_and_with_penalties(order_on):
    X, y = simulated(50, 5)
    frame = pd.DataFrame(X, columns=list("abcde"))
    fit = jt.jcvma(frame, y, order="correlation", order_on=order_on, always="e")
    assert fit.candidates[:2].int().tolist() == [[0, 0, 0, 0, 1], [1, 0, 0, 0, 1]] and len(fit.weights) == 5
    assert_close(fit.oof[:, 0], jt.jcvma(X, y, candidates=[[4]]).oof[:, 0])
    assert jt.jcvma(X, y, candidates=[[0], []], always=[2]).candidates[:, 2].all()
    assert len(jt.jcvma(X, y, candidates="subsets", always=[1, 2]).weights) == 8
    crushed = jt.jcvma(X, y, candidates=[range(5)], always=[4], l1=1e6, penalty=1e6)
    assert_close(crushed.coef, fit.candidate_coef[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"always": [9]}, "always must hold column numbers from 0 to 3, got 9"),
        ({"always": "price"}, "X has no names"),
        ({"candidates": "auto", "l1": 1.0}, "chooses its own penalties"),
        ({"candidates": "ridge", "always": range(4)}, "needs a column that is not in `always`"),
        ({"candidates": "lasso", "order": "correlation"}, 'needs candidates="nested"'),
    ],
)
def test_options_that_do_not_go_together(options, message):
    with pytest.raises(ValueError, match=message):
        jt.jcvma(*simulated(), **options)


@every_set
def test_a_gradient_is_refused_by_name(candidates):
    X, y = map(torch.tensor, simulated(30, 4))
    loss = jt.JCVCriterion(candidates=candidates)(X.requires_grad_(), y)
    with pytest.raises(RuntimeError, match=f"candidates='{candidates}' has no gradients"):
        loss.backward()


def test_the_modules_take_a_set():
    X, y = (torch.tensor(each).float() for each in wide()[:2])
    options = {"tau": [0.2, 0.8], "candidates": "auto", "always": [1]}
    head = jt.JCVMA(in_features=90, **options)
    shapes = {name: value.shape for name, value in head.state_dict().items()}
    fit = head.fit(X, y)
    assert {name: value.shape for name, value in head.state_dict().items()} == shapes
    assert_close(head(X), jt.jcvma(X, y, **options).predict(X))
    assert_close(jt.CandidateFits(**options)(X, y).oof, fit.oof)
    head.fit_from(torch.nn.Identity(), [(X[:40], y[:40])], held_out=[(X[40:], y[40:])])
    assert head(X).isfinite().all()
