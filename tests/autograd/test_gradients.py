"""Implicit gradients against finite differences."""

import numpy as np
import pytest
import torch
from sklearn.model_selection import ShuffleSplit, TimeSeriesSplit
from torch.autograd import forward_ad, gradcheck
from torch.testing import assert_close

import jcvma_torch as jt
from jcvma_torch._autograd import weights_layer as _weights_layer

from ..helpers import both_losses, both_smoothings, ignore_rank, simulated


def leaves(*arrays):
    return tuple(torch.tensor(array, requires_grad=True) for array in arrays)


def data(n=23, K=2, batch=(2,), seed=1):
    return leaves(*simulated(n, K, seed, batch), np.random.default_rng(seed).uniform(0.5, 2, (*batch, n)))


def check(function, inputs, engine):
    """The whole Jacobian on the compiled engine, and random directions on the slower one."""
    torch.manual_seed(0)
    assert gradcheck(function, inputs, atol=1e-6, rtol=1e-4, fast_mode=engine == "tensor")


@both_losses
@pytest.mark.parametrize("smoothing", [0, "auto", 0.4])
def test_jcvma(engine, p, smoothing):
    def results(X, y, weight):
        fit = jt.jcvma(X, y, 0.4, p, folds=3, smoothing=smoothing, sample_weight=weight, engine=engine)
        assert ((fit.weights > 0).sum(-1) > 1).all()
        per_candidate = fit.candidate_coef, fit.candidate_intercept, fit.candidate_cv_loss, fit.oof[:, :4]
        return fit.coef, fit.intercept, fit.weights, fit.cv_loss, fit.predict(X[:, :2]), *per_candidate

    check(results, data(), engine)


@both_losses
@both_smoothings
@pytest.mark.parametrize("intercept", [True, False])
def test_regress_at_several_levels(engine, p, smoothing, intercept):
    def results(X, y, weight):
        fit = jt.regress(
            X[0], y, [0.3, 0.5], p, smoothing, intercept=intercept, sample_weight=weight, engine=engine
        )
        return fit.coef, fit.intercept

    check(results, data(), engine)


@both_losses
@both_smoothings
def test_engines_give_the_same_gradients(p, smoothing):
    def gradients(engine):
        inputs = data(40, 3)
        fit = jt.jcvma(
            *inputs[:2], 0.3, p, "subsets", smoothing=smoothing, sample_weight=inputs[2], engine=engine
        )
        return torch.autograd.grad(
            fit.oof.sin().sum() + fit.coef.square().sum() + fit.cv_loss.sum() + fit.candidate_cv_loss.sum(),
            inputs,
        )

    assert_close(gradients("tensor"), gradients("compiled"), rtol=1e-7, atol=1e-7)


@both_losses
@pytest.mark.parametrize("direct", [False, True])
def test_simplex_weights(engine, monkeypatch, p, direct):
    if direct:
        monkeypatch.setattr(_weights_layer, "MAX_LAYER_ENTRIES", 0)

    def weights(noise, y, weight):
        found = jt.simplex_weights(y[..., None] + noise, y, 0.7, p, sample_weight=weight, engine=engine)
        assert ((found > 0).sum(-1) > 1).all()
        return found

    check(weights, data(15, 4), engine)


@both_losses
@pytest.mark.parametrize("splitter", [TimeSeriesSplit(2), ShuffleSplit(3, test_size=0.4, random_state=0)])
def test_pairs_and_ordered_columns(p, splitter):
    def results(X, y, weight):
        fit = jt.jcvma(X, y, 0.4, p, order="correlation", folds=splitter.split(X), sample_weight=weight)
        return fit.cv_loss, fit.coef, fit.oof.nansum()

    check(results, data(36, 2, ()), "compiled")


@both_losses
def test_two_nearly_equal_candidates(engine, p):
    rng = np.random.default_rng(0)
    y, error, gap = rng.standard_normal((3, 40))
    best = np.column_stack([y + error, y - error + gap])
    best = best @ jt.simplex_weights(best, y, 0.5, p).numpy()
    twins = best[:, None] + 1e-3 * (2 * error - gap)[:, None] * [0.6, -0.4]
    assert (jt.simplex_weights(twins, y, 0.5, p, engine=engine) > 0.1).all()
    assert gradcheck(
        lambda P, y: jt.simplex_weights(P, y, 0.5, p, engine=engine),
        leaves(twins, y),
        eps=1e-8,
        fast_mode=True,
    )


@both_losses
@both_smoothings
def test_an_ill_conditioned_design_has_the_gradient_of_its_span(engine, p, smoothing):
    (y,), year = leaves(simulated(40)[1]), np.linspace(1990, 2020, 40)[:, None]
    raw, scaled = (u ** np.arange(1, 5) for u in (year, (year - 2005) / 15))
    fits = (jt.regress(X, y, 0.4, p, smoothing, engine=engine).predict(X)[0] for X in (raw, scaled))
    assert_close(*(torch.autograd.grad(fit, y)[0] for fit in fits), rtol=0, atol=1e-4)


def test_an_array_changed_before_the_backward_pass():
    X, y = simulated()
    (X,) = leaves(X)
    expected, loss = torch.autograd.grad(jt.jcvma(X, y).cv_loss, X), jt.jcvma(X, y).cv_loss
    y *= 2
    assert_close(torch.autograd.grad(loss, X), expected)


def test_forward_mode_raises():
    X, y = map(torch.tensor, simulated())
    with forward_ad.dual_level(), pytest.raises(RuntimeError, match="forward-mode"):
        jt.regress(forward_ad.make_dual(X, X), y)


@ignore_rank
@both_losses
@both_smoothings
def test_ties_dead_features_and_a_rank_deficient_fold(engine, p, smoothing):
    X, y = simulated(30, 4)
    X[:, 1], X[:, 3] = 0, np.arange(30) == 3
    X, y, weight = leaves(X.round(), y.round(), np.r_[0.0, np.ones(29)])
    fit = jt.jcvma(X, y, 0.5, p, smoothing=smoothing, sample_weight=weight, engine=engine)
    gradients = torch.autograd.grad(fit.cv_loss + fit.candidate_coef.sum() + fit.oof.sum(), (X, y, weight))
    assert all(gradient.isfinite().all() for gradient in gradients)
    assert gradients[0][:, 0].any() and not gradients[0][:, 1].any()


@both_losses
def test_a_lone_winner_has_no_gradient(p):
    predictions, y = leaves(np.tile([-1.0, -2.0], (5, 1)), np.ones(5))
    gradients = torch.autograd.grad(jt.simplex_weights(predictions, y, p=p)[0], (predictions, y))
    assert not any(gradient.any() for gradient in gradients)


def test_the_weights_and_their_gradient_pass_through_a_cvxpylayer(monkeypatch):
    calls = []
    forward, derivative = (
        _weights_layer.CvxpyLayer.forward,
        _weights_layer._ExactBackEnd.derivative_torch_batch,
    )
    monkeypatch.setattr(
        _weights_layer.CvxpyLayer, "forward", lambda *a, **k: calls.append("layer") or forward(*a, **k)
    )
    monkeypatch.setattr(
        _weights_layer._ExactBackEnd,
        "derivative_torch_batch",
        lambda *a: calls.append("back") or derivative(*a),
    )
    X, y, _ = data()
    jt.jcvma(X, y).weights[0, 0].backward()
    assert calls == ["layer", "back"]


@both_losses
def test_the_stock_back_end_solves_the_same_problem(p):
    noise, y, weight = data(40, 4)
    ours, stock = (
        jt.simplex_weights(y[..., None] + noise, y, 0.7, p, sample_weight=weight, engine=engine)
        for engine in ("auto", "diffcp")
    )
    assert_close(stock, ours, rtol=0, atol=1e-4)
    assert torch.autograd.grad(stock[0, 0], noise)[0].isfinite().all()


def test_gradients_of_float32_inputs_in_many_chunks(monkeypatch):
    X, y, _ = data(batch=(5,))
    X = X.detach().float().requires_grad_()
    whole = torch.autograd.grad(jt.jcvma(X, y, [0.3, 0.6]).cv_loss.sum(), (X, y))
    monkeypatch.setattr("jcvma_torch._core.batching.CPU_CHUNK_FLOATS", 2000)
    assert_close(torch.autograd.grad(jt.jcvma(X, y, [0.3, 0.6]).cv_loss.sum(), (X, y)), whole)
