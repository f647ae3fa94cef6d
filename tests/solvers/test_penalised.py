"""Ridge fits against Clarabel, scikit-learn and finite differences."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import Ridge
from torch.testing import assert_close

import jcvma_torch as jt
from jcvma_torch._solvers import wide_ridge

from .. import oracles
from ..helpers import both_losses, both_smoothings, ignore_rank, simulated
from .test_exactness import awkward_problems


def assert_optimal(X, y, tau, p, penalty, weight=None, intercept=True):
    options = {"penalty": penalty, "sample_weight": weight, "intercept": intercept}
    fits = [jt.regress(X, y, tau, p, 0, engine=engine, **options) for engine in ("compiled", "tensor")]
    weight = np.ones(len(y)) if weight is None else weight

    def objective(coef, level):
        return (
            weight.sum() * oracles.loss(y - X @ coef - level, tau, p, weight) + np.sum(penalty * coef**2) / 2
        )

    coef, level, (under, over) = cp.Variable(X.shape[1]), cp.Variable(), cp.Variable((2, len(y)), nonneg=True)
    cost = weight @ (tau * under**p + (1 - tau) * over**p) + cp.sum(cp.multiply(penalty, coef**2)) / 2
    problem = cp.Problem(cp.Minimize(cost), [y == X @ coef + level * float(intercept) + under - over])
    problem.solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    for fit in fits:
        found = objective(fit.coef.numpy(), fit.intercept.item())
        assert fit.converged
        assert found == pytest.approx(objective(coef.value, level.value * intercept), rel=1e-8, abs=1e-9)


@both_losses
@pytest.mark.parametrize(("n", "K"), [(200, 6), (25, 60)])
@pytest.mark.parametrize("penalty", [1e-3, 3.0, 1e4])
def test_the_objective_is_clarabels(p, n, K, penalty):
    assert_optimal(*simulated(n, K), 0.8, p, penalty)


@ignore_rank
@both_losses
@settings(max_examples=40)
@given(problem=awkward_problems(), data=st.data())
def test_ties_collinear_columns_weights_and_free_columns(p, problem, data):
    del problem["candidates"]
    sizes = st.sampled_from([0.0, 0.01, 1.0, 100.0])
    assert_optimal(p=p, penalty=np.array([data.draw(sizes) for _ in problem["X"].T]), **problem)


@pytest.mark.parametrize("shape", [(50, 4), (12, 30)])
def test_least_squares_is_scikit_learns_ridge(shape):
    X, y = simulated(*shape)
    weight = np.linspace(0.01, 0.2, len(y))
    ours, theirs = jt.regress(X, y, p=2, penalty=0.7, sample_weight=weight), Ridge(0.7).fit(X, y, weight)
    np.testing.assert_allclose([ours.intercept, *ours.coef], [theirs.intercept_, *theirs.coef_], atol=1e-11)


@both_losses
@both_smoothings
def test_a_penalty_of_zero_is_the_plain_fit_also_beside_other_penalties(p, smoothing):
    X, y = simulated(40, 3)
    plain = jt.jcvma(X, y, 0.25, p, smoothing=smoothing)
    assert torch.equal(jt.jcvma(X, y, 0.25, p, smoothing=smoothing, penalty=0).oof, plain.oof)
    both = jt.jcvma(X, y, 0.25, p, smoothing=smoothing, penalty=torch.tensor([0.0, 5.0])[:, None, None])
    assert_close(both.oof[0], plain.oof)
    assert_close(both.oof[1], jt.jcvma(X, y, 0.25, p, smoothing=smoothing, penalty=5).oof)


@both_losses
@both_smoothings
@pytest.mark.parametrize("candidates", ["nested", "subsets", "path"])
def test_the_engines_agree_however_a_fit_starts_from_its_neighbour(p, smoothing, candidates):
    X, y = simulated(50, 4, seed=3)
    options = {"candidates": candidates, "penalty": [0.0, 2.0, 30.0, 0.1], "smoothing": smoothing}
    if candidates == "path":
        options |= {"candidates": [[0, 1, 2, 3]] * 6, "penalty": np.geomspace(300, 0.01, 6)[:, None]}
    compiled, tensor = (
        jt.jcvma(X, y, [0.2, 0.5], p, engine=each, **options) for each in ("compiled", "tensor")
    )
    assert_close(compiled.oof, tensor.oof, rtol=1e-6, atol=1e-6)


@both_losses
@both_smoothings
def test_a_fit_in_the_span_of_the_rows_is_the_fit_on_the_columns(p, smoothing, monkeypatch):
    X, y = map(torch.tensor, simulated(14, 40))
    penalty = torch.linspace(0, 9, 40).double()
    options = {
        "candidates": [range(40), range(3, 35)],
        "folds": 2,
        "smoothing": smoothing,
        "penalty": penalty,
    }
    found = []
    for most in (1_000, 10):
        monkeypatch.setattr(wide_ridge, "MOST_DIRECT_COLUMNS", most)
        fit = jt.jcvma((X + 5).requires_grad_(), y.requires_grad_(), 0.7, p, **options)
        found.append((fit.oof, fit.candidate_coef, torch.autograd.grad(fit.oof.square().sum(), y)))
    assert_close(*found, rtol=1e-6, atol=1e-6)


def test_each_candidate_and_fold_is_its_own_ridge_fit():
    X, y = simulated(45, 3)
    penalty, labels = torch.tensor([[0.5], [20.0]]), np.arange(45) % 3
    fit = jt.CandidateFits(0.7, candidates=[[0, 1, 2]] * 2, folds=labels, penalty=penalty)(X, y)
    alone = jt.regress(X[labels > 0], y[labels > 0], 0.7, penalty=penalty)
    assert_close(fit.oof[labels == 0].T, alone.predict(X[labels == 0]))


@pytest.mark.parametrize("p", [1, 2])
def test_the_smoothed_fit_balances_its_scores_against_the_penalty(p):
    from scipy.integrate import quad

    X, y = simulated(30, 3)
    fit, reach = jt.regress(X, y, 0.8, p, 0.4, penalty=2.0), 0.4 * 5**0.5

    def score(r):
        def slope(u):
            return p * (0.8 - (r + reach * u < 0)) * abs(r + reach * u) ** (p - 1) * 0.75 * (1 - u * u)

        return quad(slope, -1, 1, points=[np.clip(-r / reach, -1, 1)])[0]

    scores = np.array([score(r) for r in y - fit.predict(X).numpy()])
    np.testing.assert_allclose([scores.sum(), *scores @ X], [0, *2.0 * fit.coef], atol=1e-8)


@both_losses
@pytest.mark.parametrize("smoothing", [0, 0.3, "auto"])
@pytest.mark.parametrize("shape", [(19, 3), (7, 9)])
def test_gradients_of_a_fit(p, smoothing, shape):
    X, y = map(torch.tensor, simulated(*shape, seed=1))
    weight, penalty = (torch.linspace(0.4, 1.3, size).double() ** 1.5 for size in shape)

    def model(X, y, weight, penalty):
        fit = jt.regress(X, y, 0.7, p, smoothing, sample_weight=weight, penalty=penalty)
        return fit.coef, fit.intercept

    assert torch.autograd.gradcheck(
        model, [each.requires_grad_() for each in (X, y, weight, penalty)], fast_mode=True
    )


@both_losses
@both_smoothings
def test_gradients_of_the_criterion(p, smoothing):
    X, y = map(torch.tensor, simulated(23, 3, seed=2))

    def criterion(X, y, penalty):
        return jt.jcvma(X, y, [0.3, 0.6], p, folds=3, smoothing=smoothing, penalty=penalty).cv_loss

    inputs = [each.requires_grad_() for each in (X, y, torch.linspace(0.5, 3, 12).double().view(4, 3))]
    assert torch.autograd.gradcheck(criterion, inputs, fast_mode=True)


def test_a_parameter_as_penalty_is_trained_with_its_module():
    criterion = jt.JCVCriterion(p=2, penalty=torch.nn.Parameter(torch.ones(4)))
    criterion(*simulated()).backward()
    assert [each.grad.abs().sum() > 0 for each in criterion.parameters()] == [True]


@pytest.mark.parametrize(
    ("penalty", "message"),
    [
        (-1, "at least 0, got -1"),
        ([1, np.nan, 1, 1], r"penalty\[1\]"),
        ([1, 2], "4 columns"),
        ("big", "penalty"),
    ],
)
def test_bad_penalties(penalty, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jt.jcvma(*simulated(), penalty=penalty)


def test_responses_that_are_tied_but_for_their_last_digits():
    rng = np.random.default_rng(98)
    X = rng.normal(size=(6, 30))[rng.integers(0, 6, 60)]
    y = (X[:, 0] + rng.normal(size=60)).round().clip(0, 1) + 1e-9 * X[:, 0]
    for tau in (0.1, 0.5, 0.9):
        assert_optimal(X, y, tau, 1, 1000.0)


@pytest.mark.parametrize("penalty", [1e-6, 10.0, 1e4])
def test_many_zeros_under_smooth_columns(penalty):
    """Rows that lie on the fit are then nearly dependent."""
    rng = np.random.default_rng(0)
    X = np.cos(np.pi * rng.random((150, 1)) * np.arange(1, 21))
    assert_optimal(X, (X[:, 0] + rng.normal(size=150) - 1).clip(0), 0.1, 1, penalty)
