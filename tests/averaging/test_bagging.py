"""Bagged weights, predictions for each level, and gaps."""

import numpy as np
import pytest
import torch
from scipy import stats
from sklearn.model_selection import TimeSeriesSplit
from torch.autograd import gradcheck
from torch.testing import assert_close

import jcvma_torch as jt
from jcvma_torch import _solvers, baselines, studies
from jcvma_torch._averaging.bagging import bag_draws

from .. import oracles
from ..helpers import both_losses, simulated


def forecasts(n=40, count=5, batch=()):
    noise, y = simulated(n, count, 1, batch)
    return y[..., None] + noise * np.linspace(0.5, 2, count), y


def test_each_row_takes_the_means_of_equal_parts_of_the_exponential_distribution():
    draws = bag_draws(8, 500, 0, torch.device("cpu")).numpy()
    edges = stats.expon.ppf(np.arange(9) / 8)
    means = [stats.expon.expect(lb=edges[k], ub=edges[k + 1], conditional=True) for k in range(8)]
    np.testing.assert_allclose(np.sort(draws, 0).T, np.tile(means, (500, 1)))
    assert np.abs(draws.mean(1) - 1).max() < 0.2


@both_losses
@pytest.mark.parametrize("route", ["whole", "a bag at a time", "column generation"])
def test_they_are_the_mean_of_an_independent_solvers_weights(monkeypatch, engine, p, route):
    if route != "whole":
        monkeypatch.setattr("jcvma_torch._core.batching.CPU_CHUNK_FLOATS", 1)
    if route == "column generation":
        monkeypatch.setattr(_solvers, "WHOLE_LP_CANDIDATES", 2)
        monkeypatch.setattr(_solvers, "ADDED_CANDIDATES", 2)
    (predictions, y), weight = forecasts(batch=(2,)), np.arange(40) % 3
    found = jt.simplex_weights(predictions, y, 0.3, p, sample_weight=weight, bagging=4, seed=7, engine=engine)
    for item in range(2):
        masses = weight * bag_draws(4, 40, 7, torch.device("cpu")).numpy()
        each = [oracles.best_weights(predictions[item], y[item], 0.3, p, mass) for mass in masses]
        np.testing.assert_allclose(found[item], np.mean(each, 0), atol=1e-6)


@both_losses
def test_ties_copies_and_a_perfect_candidate(engine, p):
    predictions, y = (array.round() for array in forecasts())
    predictions[:, 1] = predictions[:, 0]
    found, distinct = (
        jt.simplex_weights(given, y, 0.5, p, bagging=16, engine=engine).numpy() @ given.T
        for given in (predictions, predictions[:, 1:])
    )
    np.testing.assert_allclose(found, distinct, atol=1e-8)
    predictions[:, 2] = y
    assert jt.simplex_weights(predictions, y, 0.5, p, bagging=4, engine=engine).tolist() == [0, 0, 1, 0, 0]


@both_losses
def test_gradients_of_a_bagged_fit(monkeypatch, engine, p):
    def results(X, y, weight):
        fit = jt.jcvma(X, y, 0.4, p, folds=3, smoothing=0, sample_weight=weight, bagging=3, engine=engine)
        return torch.cat([fit.weights, fit.coef, fit.cv_loss[:, None]], 1)

    arrays = *simulated(23, 2, 1, (2,)), np.random.default_rng(0).uniform(0.5, 2, (2, 23))
    inputs = [torch.tensor(array, requires_grad=True) for array in arrays]
    torch.manual_seed(0)
    assert gradcheck(results, inputs, atol=1e-7, rtol=1e-4, fast_mode=True)
    whole = torch.autograd.grad(results(*inputs).square().sum(), inputs)
    monkeypatch.setattr(_solvers, "chunk_size", lambda *_: 2)
    assert_close(torch.autograd.grad(results(*inputs).square().sum(), inputs), whole)


def test_the_seed_alone_decides_the_bags():
    predictions, y = forecasts()

    def bagged(seed, bags=8):
        return jt.SimplexWeights(bagging=bags, seed=seed)(predictions, y)

    state = torch.get_rng_state()
    assert torch.equal(bagged(0), bagged(0)) and not torch.equal(bagged(0), bagged(1))
    assert torch.equal(torch.get_rng_state(), state)
    first, second = bagged(None), bagged(None)
    torch.set_rng_state(state)
    assert torch.equal(bagged(None), first) and not torch.equal(first, second)
    assert_close(bagged(0, bags=1), jt.simplex_weights(predictions, y))
    assert_close(jt.simplex_weights(predictions, y, bagging=8, engine="diffcp"), bagged(0), rtol=0, atol=1e-4)
    with pytest.raises(ValueError, match="bags times rows"):
        bagged(0, bags=10**9)


def test_every_way_in_gives_the_same_bagged_weights(tmp_path):
    X, y = simulated()
    fit = jt.jcvma(X, y, 0.8, bagging=8, seed=3)
    assert fit.cv_loss > jt.jcvma(X, y, 0.8, seed=3).cv_loss
    assert fit.cv_loss.item() == pytest.approx(oracles.loss(y - (fit.oof @ fit.weights).numpy(), 0.8, 1))
    assert torch.equal(jt.JCVMA(0.8, bagging=8, seed=3).fit(X, y).weights, fit.weights)
    rivals = baselines.fit_methods(X, y, tau=0.8, seed=3, methods=["JCVMA", "JCVMA-bag8", "JCVMA5-bag8"])
    assert [torch.equal(each.weights, fit.weights) for each in rivals.values()] == [False, True, True]
    jt.JCVMARegressor(tau=0.8, order=None, bagging=8, random_state=3).fit(X, y).save(tmp_path / "model.json")
    loaded = jt.JCVMARegressor.load(tmp_path / "model.json")
    assert loaded.bagging == 8 and loaded.weights_ == pytest.approx(fit.weights.numpy(), abs=1e-9)
    for name in ("SBIC-bag8", "JCVMA5-bag0", "JCVMA1-bag8"):
        with pytest.raises(ValueError, match="unknown method"):
            baselines.fit_methods(X, y, methods=name)


def test_bagging_lowers_the_error_in_the_papers_design():
    study = studies.Study(dgp="dgp1", n=50, r2=0.5, methods=["JCVMA5", "JCVMA5-bag16"], replications=300)
    plain, bagged = studies.simulate(study).query("measure == 'efpe'")["value"]
    assert bagged < 0.99 * plain


@both_losses
@pytest.mark.parametrize("batch", [(), (2,), (3, 1)])
def test_each_level_is_weighted_on_its_own_predictions(p, batch):
    (predictions, y), levels = forecasts(batch=batch), [0.2, 0.9]
    by_level = np.stack([predictions - 1, predictions[..., ::-1] + 1], -3)
    expected = [jt.simplex_weights(by_level[..., t, :, :], y, levels[t], p) for t in range(2)]
    assert_close(jt.simplex_weights(by_level, y, levels, p, per_level=True), torch.stack(expected, -2))
    with pytest.raises(ValueError, match=r"must have shape \(\.\.\., 3, n, M\)"):
        jt.simplex_weights(by_level, y, [0.1, 0.5, 0.9], p, per_level=True)


@both_losses
@pytest.mark.parametrize(
    "options", [{}, {"bagging": 4}, {"constraints": lambda w: [w <= 0.4]}], ids=["plain", "bagged", "capped"]
)
def test_forward_validated_predictions_can_be_passed_back_in(engine, p, options):
    X, y = (torch.tensor(array, requires_grad=True) for array in simulated())
    fit = jt.jcvma(X, y, [0.2, 0.7], p, folds=TimeSeriesSplit(2).split(X))
    expected = jt.jcvma(X, y, fit.tau, p, folds=TimeSeriesSplit(2).split(X), **options).weights
    tested = (~fit.oof[0, :, 0].isnan()).double().requires_grad_()
    given = {"sample_weight": tested, "per_level": True, "engine": engine}
    found = jt.simplex_weights(fit.oof, torch.where(tested > 0, y, torch.nan), fit.tau, p, **given, **options)
    assert_close(found, expected)
    *gradients, by_weight = torch.autograd.grad(found.square().sum(), (X, y, tested))
    assert_close(gradients, torch.autograd.grad(expected.square().sum(), (X, y)))
    assert by_weight.isfinite().all() and not by_weight[tested == 0].any()


def test_a_gap_in_a_row_that_counts_is_named():
    predictions, y = forecasts()
    predictions[3, 1], weight = np.nan, np.ones((2, 40))
    weight[0, 3] = 0
    for given in (None, weight):
        with pytest.raises(ValueError, match=r"sample_weight is not 0, got nan at predictions\[3, 1\]"):
            jt.simplex_weights(predictions, y, sample_weight=given)
    y[5] = np.nan
    with pytest.raises(ValueError, match=r"got nan at y\[5\]"):
        jt.simplex_weights(predictions, y, sample_weight=weight[0])
    with pytest.raises(ValueError, match=r"must be finite, got inf at predictions\[3, 1\]"):
        jt.simplex_weights(np.nan_to_num(predictions, nan=np.inf), y, sample_weight=weight[0])
