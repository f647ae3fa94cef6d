"""Ordering the columns inside each fold."""

import numpy as np
import pytest
import torch
from sklearn.model_selection import TimeSeriesSplit

import jcvma_torch as jt

from .. import oracles
from ..helpers import both_losses, ignore_rank, simulated


@both_losses
@pytest.mark.parametrize("forward", [False, True])
def test_each_fold_fits_the_columns_that_its_own_rows_rank_first(engine, p, forward):
    X, y = simulated(45, 5, seed=3)
    rows = np.arange(45)
    pairs = [(rows[rows % 3 != j], rows[rows % 3 == j]) for j in range(3)]
    pairs = list(TimeSeriesSplit(3).split(X)) if forward else pairs
    options = {"tau": 0.7, "p": p, "order": "correlation", "folds": pairs, "smoothing": 0, "engine": engine}
    fit, on_all = jt.jcvma(X, y, **options, order_on="train"), jt.jcvma(X, y, **options)
    torch.testing.assert_close(fit.candidate_coef, on_all.candidate_coef)
    assert not torch.allclose(fit.candidate_cv_loss, on_all.candidate_cv_loss)
    for train, test in pairs:
        order = np.argsort(-np.abs(np.corrcoef(X[train].T, y[train])[-1, :-1]))
        for m in range(1, 6):
            design = np.column_stack([np.ones(45), X[:, order[:m]]])
            coef = np.linalg.lstsq(design[train], oracles.best_fit(X[train][:, order[:m]], y[train], 0.7, p))[
                0
            ]
            np.testing.assert_allclose(fit.oof[test, m], design[test] @ coef, atol=1e-7)


def test_batches_levels_and_gradients():
    X, y = (torch.tensor(part) for part in simulated(25, 3, batch=(2,)))
    criterion = jt.JCVCriterion([0.3, 0.6], 2, order="pvalue", order_on="train", folds=3, smoothing=0)
    torch.testing.assert_close(criterion(X, y)[1], criterion(X[1], y[1]))
    assert torch.autograd.gradcheck(criterion, (X.requires_grad_(), y.requires_grad_()), fast_mode=True)


@ignore_rank
@pytest.mark.parametrize("columns", [10, 50, 200])
def test_the_estimators_cv_loss_is_honest_on_pure_noise(columns):
    rng = np.random.default_rng(0)
    claimed, found = [], []
    for _ in range(30):
        X, y = rng.standard_normal((2050, columns)), rng.standard_normal(2050)
        model = jt.JCVMARegressor(tau=0.9).fit(X[:50], y[:50])
        claimed.append(model.cv_loss_)
        found.append(oracles.loss(y[50:] - model.predict(X[50:]), 0.9, 1))
    assert np.mean(found) < 0.2 and np.mean(claimed) > 0.85 * np.mean(found)


def test_the_estimator_orders_on_all_rows_when_it_has_twenty_for_each_term(shops):
    X, y = simulated(80, 4, seed=5)
    y = np.random.default_rng(0).standard_normal(80)

    def losses(rows, **options):
        return jt.JCVMARegressor(**options).fit(X[:rows], y[:rows]).candidate_cv_loss_.tolist()

    assert losses(80) == losses(80, order_on="all") != losses(80, order_on="train")
    assert losses(79) == losses(79, order_on="train") != losses(79, order_on="all")
    with pytest.warns(jt.TableWarning):
        model = jt.JCVMARegressor(order_on="train", always="noise").fit(*shops)
    assert model.candidates_ == [["noise"], ["noise", "price"], ["noise", "price", "region"]]


def test_few_rows_can_still_use_every_column():
    X = np.random.default_rng(0).standard_normal((130, 20))
    model = jt.JCVMARegressor().fit(X[:30], X[:30].sum(1))
    np.testing.assert_allclose(model.predict(X[30:]), X[30:].sum(1), atol=1e-9)
