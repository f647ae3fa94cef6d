"""First and second derivatives against finite differences, in everything that has them."""

import numpy as np
import pytest
import torch
from sklearn.datasets import load_diabetes
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import jcvma_torch as jt

from ..helpers import both_losses, simulated

every_smoothing = pytest.mark.parametrize("smoothing", [0, 0.4, "auto"])


def inputs(n=17, K=3, seed=1):
    X, y = map(torch.tensor, simulated(n, K, seed))
    weight = 0.7 + torch.arange(n).double().sin().square()
    return [each.requires_grad_() for each in (X, y, weight, torch.arange(n).double().cos() / 3)]


def assert_twice_differentiable(function, given):
    assert gradcheck(function, given, fast_mode=True)
    assert gradgradcheck(function, given, fast_mode=True)


@both_losses
@every_smoothing
@pytest.mark.parametrize("penalties", [(), ("penalty",), ("l1",), ("penalty", "l1")], ids=" ".join)
def test_a_fit(p, smoothing, penalties):
    def model(X, y, weight, offset, *sizes):
        options = dict(zip(penalties, sizes, strict=True))
        fit = jt.regress(X, y, 0.7, p, smoothing, sample_weight=weight, offset=offset, **options)
        return fit.coef, fit.intercept

    sizes = [torch.tensor([0.9, 1.3, 6.1], dtype=torch.float64, requires_grad=True) for _ in penalties]
    assert_twice_differentiable(model, [*inputs(), *sizes])


@both_losses
@pytest.mark.parametrize("smoothing", [0, "auto"])
@pytest.mark.parametrize(
    "options",
    [{}, {"constraints": lambda w: [w <= 0.45]}, {"bagging": 3}, {"penalty": 1.5, "engine": "tensor"}],
    ids=["plain", "constrained", "bagged", "ridge"],
)
def test_the_average(p, smoothing, options):
    def model(X, y, weight, offset):
        fit = jt.jcvma(
            X, y, [0.3, 0.6], p, folds=3, smoothing=smoothing, sample_weight=weight, offset=offset, **options
        )
        results = fit.cv_loss, fit.weights, fit.coef, fit.oof, fit.candidate_cv_loss
        return torch.cat([each.flatten() for each in results])

    assert_twice_differentiable(model, inputs(23, seed=2))


@both_losses
@pytest.mark.parametrize(
    "constraints", [None, lambda w: [w <= 0.3, w[0] == w[1]]], ids=["free", "constrained"]
)
def test_the_weights_entry_by_entry(p, constraints):
    noise, y, weight, _ = inputs(7, 4)

    def weights(predictions, y, weight):
        return jt.simplex_weights(predictions, y, 0.6, p, sample_weight=weight, constraints=constraints)

    given = [(y[:, None] + noise).detach().requires_grad_(), y, weight]
    assert (weights(*given) > 0).sum() > 1
    assert gradgradcheck(weights, given, fast_mode=p == 1)


def test_the_criterions_hessian_includes_the_movement_of_the_weights():
    X, y, _, _ = inputs(30)
    direction = torch.randn_like(y)

    def gradient(y, **options):
        return torch.autograd.grad(jt.jcvma(X, y, 0.7, 2, smoothing=0).cv_loss, y, **options)[0]

    (product,) = torch.autograd.grad(gradient(y, create_graph=True) @ direction, y)
    assert_close(
        product,
        (gradient(y + 1e-6 * direction) - gradient(y - 1e-6 * direction)) / 2e-6,
        rtol=1e-5,
        atol=1e-8,
    )


def test_a_third_derivative_is_that_of_the_closed_form():
    X, y, _, _ = inputs()
    penalty = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    ours = jt.regress(X, y, p=2, intercept=False, penalty=penalty).coef[0]
    closed = torch.linalg.solve(X.T @ X + penalty * torch.eye(3), X.T @ y)[0]
    for _ in range(3):
        ours, closed = (torch.autograd.grad(each, penalty, create_graph=True)[0] for each in (ours, closed))
        assert_close(ours, closed)


def test_a_lasso_on_thousands_of_columns_has_a_gradient():
    X, y = map(torch.tensor, simulated(20, 30_000))
    assert gradcheck(
        lambda y: jt.regress(X, y, 0.6, 2, 0, l1=9.0).coef.sum(), y.requires_grad_(), fast_mode=True
    )


def test_each_rows_influence_foretells_what_leaving_it_out_does():
    X, y = map(torch.tensor, load_diabetes(return_X_y=True))

    def forecast(weight):
        return jt.regress(X, y, 0.8, 2, 0, sample_weight=weight).predict(X[:1])[..., 0]

    ones = torch.ones_like(y)
    influence = torch.func.jacrev(forecast)(ones)
    changes = forecast(1 - torch.eye(len(y)).double()) - forecast(ones)
    assert np.corrcoef(-influence, changes)[0, 1] > 0.99
