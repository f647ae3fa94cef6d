"""The lasso and the elastic net against HiGHS, Clarabel, scikit-learn and finite differences."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize
from sklearn.linear_model import ElasticNet
from torch.testing import assert_close

import jcvma_torch as jt
from jcvma_torch._core import smooth_loss

from .. import oracles
from ..helpers import both_losses, both_smoothings, ignore_rank, simulated
from .test_exactness import awkward_problems


def by_highs(X, y, tau, l1, weight, intercept):
    n, K = X.shape
    ones = np.full((n, 1), float(intercept))
    costs = np.concatenate([l1, l1, [0, 0], tau * weight, (1 - tau) * weight])
    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    parts = optimize.linprog(
        costs, A_eq=np.hstack([X, -X, ones, -ones, np.eye(n), -np.eye(n)]), b_eq=y, options=tight
    ).x
    return parts[:K] - parts[K : 2 * K], (parts[2 * K] - parts[2 * K + 1]) * intercept


def by_clarabel(X, y, tau, p, l1, penalty, weight, intercept):
    coef, level, (under, over) = cp.Variable(X.shape[1]), cp.Variable(), cp.Variable((2, len(y)), nonneg=True)
    cost = weight @ (tau * under**p + (1 - tau) * over**p) + l1 @ cp.abs(coef) + penalty @ coef**2 / 2
    problem = cp.Problem(cp.Minimize(cost), [y == X @ coef + level * float(intercept) + under - over])
    problem.solve("CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    return coef.value, level.value * intercept


def assert_optimal(X, y, tau, p, l1, penalty=0.0, weight=None, intercept=True):
    """The oracles get columns of size 1, with the penalties to match."""
    weight = np.ones(len(y)) if weight is None else weight
    l1, penalty = (np.broadcast_to(each, X.shape[1:]).astype(float) for each in (l1, penalty))

    def objective(coef, level):
        loss = weight.sum() * oracles.loss(y - X @ coef - level, tau, p, weight)
        return loss + l1 @ np.abs(coef) + penalty @ coef**2 / 2

    size = np.maximum.reduce(
        [np.abs(X).max(0), l1 / len(y), np.sqrt(penalty / len(y)), np.full_like(l1, 1e-30)]
    )
    if p == 1 and not penalty.any():
        coef, level = by_highs(X / size, y, tau, l1 / size, weight, intercept)
    else:
        coef, level = by_clarabel(X / size, y, tau, p, l1 / size, penalty / size**2, weight, intercept)
    options = {"l1": l1, "penalty": penalty, "sample_weight": weight, "intercept": intercept}
    for engine in ("compiled", "tensor"):
        fit = jt.regress(X, y, tau, p, 0, engine=engine, **options)
        assert fit.converged
        found = objective(fit.coef.numpy(), fit.intercept.item())
        best = objective(coef / size, level)
        assert found <= best * (1 + 1e-8) + 1e-12, engine  # below it, the oracle has stopped short
        assert found == pytest.approx(best, rel=1e-6, abs=1e-6)


@both_losses
@pytest.mark.parametrize("penalty", [0.0, 2.0])
@pytest.mark.parametrize(("n", "K", "l1"), [(150, 6, 5.0), (25, 60, 1e-3), (25, 60, 1.5), (30, 8, 1e4)])
def test_the_objective_is_the_oracles(p, n, K, l1, penalty):
    assert_optimal(*simulated(n, K), 0.8, p, l1, penalty)


@both_losses
@pytest.mark.parametrize("penalty", [0.0, 0.5])
@pytest.mark.parametrize("K", [9, 45])
def test_columns_of_very_different_scales(p, penalty, K):
    X, y = simulated(30, K)
    assert_optimal(X * np.resize([1e-8, 1e8, 1, 1e3, 1e-3], K), y, 0.3, p, 0.7, penalty)


@ignore_rank
@both_losses
@settings(max_examples=40)
@given(problem=awkward_problems(), data=st.data())
def test_ties_collinear_columns_weights_and_free_columns(p, problem, data):
    del problem["candidates"]
    l1 = [data.draw(st.sampled_from([0.0, 0.01, 0.5, 1.0, 100.0])) for _ in problem["X"].T]
    assert_optimal(p=p, l1=np.array(l1), penalty=data.draw(st.sampled_from([0.0, 0.0, 1.0])), **problem)


@pytest.mark.parametrize("shape", [(50, 8), (15, 40)])
def test_least_squares_is_scikit_learns_elastic_net_with_the_same_zeros(shape, engine):
    X, y = simulated(*shape)
    theirs = ElasticNet(alpha=0.3, l1_ratio=0.8, tol=1e-14, max_iter=10**5).fit(X, y)
    ours = jt.regress(X, y, p=2, l1=len(y) * 0.3 * 0.8, penalty=len(y) * 0.3 * 0.2, engine=engine)
    np.testing.assert_allclose([ours.intercept, *ours.coef], [theirs.intercept_, *theirs.coef_], atol=1e-9)
    assert (ours.coef == 0).tolist() == (theirs.coef_ == 0).tolist() and 0 < (ours.coef == 0).sum() < shape[1]


@both_losses
@pytest.mark.parametrize("shape", [(60, 12), (20, 50)])
def test_a_smoothed_fit_balances_its_scores_against_the_penalties(p, shape, engine):
    X, y = map(torch.tensor, simulated(*shape))
    fit = jt.regress(X, y, 0.8, p, 0.2, l1=2.0, penalty=0.1, engine=engine)
    reach, tau = torch.tensor([0.2 * 5**0.5, 0.8], dtype=torch.float64)
    scores = p * smooth_loss.score(y - fit.predict(X), tau, p, reach)
    pull, is_zero = scores @ X - 0.1 * fit.coef, fit.coef == 0
    assert abs(scores.sum()) < 1e-9 and is_zero.any() and (pull[is_zero].abs() < 2).all()
    assert_close(pull[~is_zero], 2 * fit.coef[~is_zero].sign(), rtol=0, atol=1e-9)


@both_losses
@both_smoothings
def test_each_fit_on_a_path_is_that_fit_alone(p, smoothing, engine):
    X, y = simulated(33, 12, seed=4)
    path, labels = torch.tensor([30.0, 4.0, 1.0, 0.0]).double(), np.arange(33) % 3
    options = {"tau": 0.7, "p": p, "smoothing": smoothing}
    fits = jt.CandidateFits(
        candidates=[range(12)] * 4, folds=labels, l1=path[:, None], engine=engine, **options
    )(X, y)
    for place, l1 in enumerate(path.tolist()):
        alone = jt.regress(X[labels > 0], y[labels > 0], l1=l1, **options)
        assert_close(fits.oof[labels == 0, place], alone.predict(X[labels == 0]))


@both_losses
@pytest.mark.parametrize("smoothing", [0, 0.3, "auto"])
@pytest.mark.parametrize("shape", [(19, 5), (8, 11)])
@pytest.mark.parametrize("ridge", [False, True])
def test_gradients_of_a_fit(p, smoothing, shape, ridge):
    X, y = map(torch.tensor, simulated(*shape, seed=1))
    weight, l1 = (torch.linspace(0.4, 1.3, size).double() ** 1.5 for size in shape)

    def model(X, y, weight, l1, penalty=None):
        fit = jt.regress(X, y, 0.7, p, smoothing, sample_weight=weight, l1=l1, penalty=penalty)
        return fit.coef, fit.intercept

    inputs = [X, y, weight, 2 * l1, *[l1.flip(0)] * ridge]
    assert 0 < (model(*inputs)[0] == 0).sum() < shape[1]
    assert torch.autograd.gradcheck(model, [each.requires_grad_() for each in inputs], fast_mode=True)


@both_losses
@both_smoothings
def test_gradients_of_the_criterion(p, smoothing, engine):
    X, y = map(torch.tensor, simulated(23, 3, seed=2))

    def criterion(X, y, l1):
        return jt.jcvma(X, y, [0.3, 0.6], p, folds=3, smoothing=smoothing, l1=l1, engine=engine).cv_loss

    inputs = [each.requires_grad_() for each in (X, y, torch.linspace(0.5, 3, 12).double().view(4, 3))]
    assert torch.autograd.gradcheck(criterion, inputs, fast_mode=True)


def test_zeros_give_no_warning_but_an_unpenalised_copy_does():
    X, y = simulated(40, 3)
    X = np.column_stack([X, X[:, 0]])
    with pytest.warns(jt.RankWarning, match="^column 3 of X"):
        fit = jt.regress(X, y, l1=[0, 1e3, 1e3, 0])
    assert_close(fit.coef, torch.cat([jt.regress(X[:, :1], y).coef, torch.zeros(3)]))


@pytest.mark.parametrize(
    ("l1", "message"), [(-1, "l1 must be finite and at least 0"), ([1, 2], "l1 must broadcast")]
)
def test_bad_penalties(l1, message):
    with pytest.raises(ValueError, match=message):
        jt.jcvma(*simulated(), l1=l1)
