"""Smoothed fits, against the convolution integrated numerically and the bandwidth rule written out."""

import numpy as np
import pytest
import torch

import jcvma_torch as jt

from ..helpers import both_losses, fit_with_solution, simulated

NODES, NODE_WEIGHTS = np.polynomial.legendre.leggauss(4)


def smoothed_score(residual, tau, p, bandwidth):
    """The loss's derivative averaged over Epanechnikov noise, by quadrature on each side of the kink."""
    reach = np.sqrt(5) * bandwidth
    kink, total = np.clip(-residual / reach, -1, 1)[:, None], 0
    for low, high, cost in ((-1, kink, 1 - tau), (kink, 1, tau)):
        u = low + (high - low) * (NODES + 1) / 2
        moved = residual[:, None] + reach * u
        total = (
            total
            + (cost * (np.sign(moved) if p == 1 else moved) * 0.75 * (1 - u**2) * (high - low) / 2)
            @ NODE_WEIGHTS
        )
    return total


@both_losses
@pytest.mark.parametrize("tau", [0.05, 0.6])
@pytest.mark.parametrize("smoothing", ["auto", 1e-4, 0.5, 50.0])
@pytest.mark.parametrize("tied", [False, True])
def test_first_order_condition(engine, p, tau, smoothing, tied):
    X, y = simulated(120, 4)
    X, y = (X.round(), y.round()) if tied else (X, y)
    labels, design = np.arange(120) % 3, np.column_stack([np.ones(120), X])
    fit, solution = fit_with_solution(X, y, tau=tau, p=p, folds=labels, smoothing=smoothing, engine=engine)
    on_mass_points = tied and p == 1 and smoothing == "auto"  # where most exact fits stand
    assert fit.converged and (solution.bandwidth > 0).sum() >= (4 if on_mass_points else 10)
    for f, m in (solution.bandwidth[0] > 0).nonzero().tolist():
        train, bandwidth = labels != f - 1, solution.bandwidth[0, f, m].item()
        assert smoothing == "auto" or bandwidth == pytest.approx(smoothing)
        scores = smoothed_score((y - design @ solution.coef[0, f, m].numpy())[train], tau, p, bandwidth)
        assert np.abs(scores @ design[train, : m + 1]).max() <= 1e-9 * np.abs(scores).sum()


@both_losses
def test_the_fit_tends_to_the_exact_one(engine, p):
    X, y = simulated(101, 4)
    exact = jt.regress(X, y, 0.3, p, smoothing=0, engine=engine)
    assert (
        jt.regress(X, y, 0.3, p, smoothing=1, engine=engine).predict(X) - exact.predict(X)
    ).abs().max() > 0.01
    for bandwidth in (1e-1, 1e-3, 1e-6, 1e-9, 1e-12, 1e-300):
        fit = jt.regress(X, y, 0.3, p, smoothing=bandwidth, engine=engine)
        assert fit.converged and (fit.coef - exact.coef).abs().max() <= 10 * bandwidth + 1e-12


@both_losses
def test_the_automatic_bandwidth(engine, p):
    X, y = simulated(90, 3)
    residual = y - jt.regress(X, y, 0.2, p, smoothing=0).predict(X).numpy()
    medians = [np.quantile(side[side > 1e-9], 0.5, method="inverted_cdf") for side in (residual, -residual)]
    bandwidth = 1.4826 * min(medians) * ((4 + np.log(90)) / 90) ** 0.4
    automatic, given = (jt.regress(X, y, 0.2, p, smoothing=h, engine=engine) for h in ("auto", bandwidth))
    torch.testing.assert_close(automatic.coef, given.coef, rtol=0, atol=1e-10)


def test_the_exact_fit_stands_when_a_side_is_empty(engine):
    X, y = simulated(30, 2)
    automatic, exact = (jt.regress(X, y, 0.01, smoothing=h, engine=engine) for h in ("auto", 0))
    assert torch.equal(automatic.coef, exact.coef)


def test_a_small_store_keeps_its_own_range(engine):
    day, store = np.tile(np.arange(100), 3), np.repeat(np.arange(3), 100)
    y = np.choose(store, [day % 5, 500 + 10 * day, 1000 + 20 * day])
    X = store[:, None] == [1, 2]
    np.testing.assert_allclose(
        jt.regress(X, y, [0.1, 0.9], engine=engine).predict(X[:1])[:, 0], [0, 4], atol=1e-9
    )


@both_losses
@pytest.mark.parametrize("intercept", [True, False])
def test_a_quiet_tenth_of_the_rows_is_not_swamped(engine, p, intercept):
    rng = np.random.default_rng(0)
    quiet = np.arange(200) % 10 == 0
    y = np.where(quiet, 1, 100) * (5 + rng.standard_normal(200))
    X = np.column_stack([quiet] if intercept else [quiet, ~quiet])
    low, high = jt.regress(X, y, [0.1, 0.9], p, intercept=intercept, engine=engine).predict(X[:1])
    assert y[quiet].min() < low < 5 < high < y[quiet].max()


def test_intermittent_counts_lose_nothing(engine):
    rng = np.random.default_rng(0)
    promotion = rng.random((30, 1300, 1)) < 0.1
    y = rng.poisson(0.05 + 3 * promotion[..., 0])
    fits = (jt.jcvma(promotion[:, :300], y[:, :300], 0.8, smoothing=h, engine=engine) for h in ("auto", 0))
    smoothed, exact = (
        jt.flexible_loss(y[:, 300:] - fit.predict(promotion[:, 300:]).numpy(), 0.8).mean() for fit in fits
    )
    assert smoothed <= 1.02 * exact


def test_a_fit_on_a_mass_point_stays_there(engine):
    y = np.repeat([0, 1, 2, 9], [30, 45, 15, 10])
    assert jt.regress(np.empty((100, 0)), y, 0.7, engine=engine).intercept == 1


def stands(design, residual, weight):
    """The two reasons to keep the exact fit, as the manual words them."""
    sides = [(side[side > 1e-9], weight[side > 1e-9]) for side in (residual, -residual)]
    if weight[abs(residual) <= 1e-9].sum() > 2 * design.shape[1] + 1 or not all(
        len(side) for side, _ in sides
    ):
        return True
    cap = max(np.quantile(side, 0.5, weights=mass, method="inverted_cdf") for side, mass in sides)
    sizes, root = abs(residual).clip(max=cap), np.sqrt(weight)
    fitted = design @ np.linalg.lstsq(design * root[:, None], sizes * root)[0]
    return fitted.min() < 0.5 * np.average(sizes, weights=weight)


@both_losses
@pytest.mark.parametrize("folds", [4, 40])
def test_each_fold_decides_from_its_own_rows(engine, p, folds):
    X, y = simulated(40, 4, seed=2)
    y, weight = (y - 1 - X @ (1 / np.arange(1, 5))) * np.exp(0.5 * X[:, 1]), 1.0 + (np.arange(40) % 3 == 0)
    labels, design = np.arange(40) % folds, np.column_stack([np.ones(40), X])
    _, solution = fit_with_solution(X, y, tau=0.3, p=p, folds=labels, sample_weight=weight, engine=engine)
    expected = np.zeros(solution.bandwidth.shape[1:], bool)
    for f, m in np.ndindex(expected.shape):
        train, residual = labels != f - 1, y - design @ solution.exact[0, f, m].numpy()
        expected[f, m] = stands(design[train, : m + 1], residual[train], weight[train])
    assert 0.1 < expected.mean() < 0.9
    np.testing.assert_array_equal(solution.bandwidth[0] == 0, expected)


@both_losses
def test_gradients_where_some_fits_stand_and_others_are_smoothed(engine, p):
    X, y = simulated(30, 2, seed=3)
    y, options = y * np.exp(X[:, 1]), {"tau": 0.3, "p": p, "folds": 3, "engine": engine}
    assert 0 < (fit_with_solution(X, y, **options)[1].bandwidth > 0).double().mean() < 1
    inputs = [torch.tensor(part, requires_grad=True) for part in (X, y)]
    torch.manual_seed(0)
    assert torch.autograd.gradcheck(lambda X, y: jt.jcvma(X, y, **options).oof, inputs, fast_mode=True)
