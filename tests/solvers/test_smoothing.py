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
    assert fit.converged and (solution.bandwidth > 0).sum() >= 10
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
