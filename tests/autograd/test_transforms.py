"""`torch.func` gives what autograd and batch axes give."""

import pytest
import torch
from torch.autograd.functional import hessian, jacobian
from torch.func import functional_call, grad, jacrev, vjp, vmap
from torch.testing import assert_close

import jcvma_torch as jt
from jcvma_torch import _solvers
from jcvma_torch._autograd import weights_layer

from ..helpers import both_losses, both_smoothings, simulated

X, y = map(torch.tensor, simulated(20, 3, batch=(2, 3)))
FITS = {
    "regress": lambda X, y, **options: (
        jt.regress(X, y, [0.3, 0.6], **options).predict(X).square().sum((-1, -2))
    ),
    "jcvma": lambda X, y, **options: jt.jcvma(X, y, 0.3, order="correlation", folds=3, **options).cv_loss,
    "weights": lambda X, y, **options: (
        jt.simplex_weights(X + y[..., None], y, 0.3, **options).square().sum(-1)
    ),
    "criterion": lambda X, y, **options: jt.JCVCriterion(0.7, folds=jt.BlockedFolds(3, 1), **options)(X, y),
    "candidates": lambda X, y, **options: jt.CandidateFits(0.7, folds=3, **options)(X, y).oof.sum((-1, -2)),
    "layer": lambda X, y, **options: jt.SimplexWeights(0.7, bagging=2, **options)(X + y[..., None], y)[
        ..., 0
    ],
    "head": lambda X, y, **options: jt.JCVMA(0.7, folds=3, **options).fit(X, y).coef.sum(-1),
}


def batched_gradients(function, *inputs):
    inputs = [each.clone().requires_grad_() for each in inputs]
    return torch.autograd.grad(function(*inputs).sum(), inputs)


@both_losses
@pytest.mark.parametrize("name", FITS)
def test_vmap_of_grad_is_the_batched_gradient(name, p, engine):
    def fit(X, y):
        return FITS[name](X, y, p=p, engine=engine)

    assert_close(vmap(grad(fit, (0, 1)))(X[0], y[0]), batched_gradients(fit, X[0], y[0]), rtol=0, atol=1e-10)


def test_vmap_makes_one_batched_solve_and_the_weights_come_from_the_layer(monkeypatch):
    calls = []
    fit, layer = _solvers.fit, weights_layer.CvxpyLayer.forward
    monkeypatch.setattr(_solvers, "fit", lambda problem: calls.append(len(problem.y)) or fit(problem))
    monkeypatch.setattr(
        weights_layer.CvxpyLayer, "forward", lambda *a, **k: calls.append("layer") or layer(*a, **k)
    )
    found = vmap(vmap(grad(FITS["jcvma"])), in_dims=1, out_dims=1)(X, y)
    assert calls == [6, "layer"]
    assert_close(found, batched_gradients(FITS["jcvma"], X, y)[0])


def test_each_sample_has_its_own_gradient_in_what_all_share():
    def loss(penalty, X, y):
        return jt.jcvma(X, y, [0.3, 0.8], 2, folds=3, penalty=penalty, l1=penalty / 4).cv_loss.sum()

    penalty = torch.tensor([0.5, 1, 2]).double()
    found = vmap(grad(loss), (None, None, 0))(penalty, X[0, 0], y)  # each sample is itself a batch
    assert_close(found, torch.stack([batched_gradients(loss, penalty, X[0, 0], each)[0] for each in y]))

    module = jt.JCVCriterion([0.3, 0.8], 2, folds=3, penalty=torch.nn.Parameter(penalty))
    by_module = grad(lambda given: functional_call(module, given, (X[0], y[0])).sum())({"penalty": penalty})
    module(X[0], y[0]).sum().backward()
    assert_close(by_module["penalty"], module.penalty.grad)


def test_vmap_over_folds_weights_offsets_and_levels_of_predictions():
    labels = torch.stack([torch.arange(20) % 2, torch.arange(20) % 4, torch.arange(20) // 7])
    weight, offset = 1 + X[1, ..., 0].square(), X[1, ..., 1:].mT

    def fit(labels, weight, offset):
        return jt.jcvma(
            X[0, 0].numpy(), y[0, 0, :, None], [0.2, 0.7], folds=labels, sample_weight=weight, offset=offset
        ).oof

    assert_close(vmap(fit)(labels, weight, offset), torch.stack(list(map(fit, labels, weight, offset))))
    layer = jt.SimplexWeights([0.2, 0.5, 0.7], per_level=True)
    assert_close(vmap(layer)(X, y[:, 0]), layer(X, y[:, 0]))


@both_losses
@both_smoothings
def test_jacobians_hessians_and_other_compositions(p, smoothing):
    def coef(y):
        return jt.jcvma(X[0, 0], y, 0.3, p, folds=3, smoothing=smoothing).coef

    def size(y):
        return coef(y).pow(3).sum(-1)

    one = y[0, 0]
    expected = jacobian(coef, one)
    assert_close(jacrev(coef)(one), expected)
    assert_close(vjp(coef, one)[1](torch.ones(3).double())[0], expected.sum(0))
    assert_close(vmap(jacrev(coef))(y[0])[0], expected)
    assert_close(grad(lambda y: vmap(size)(y).sum())(y[0]), batched_gradients(size, y[0])[0])
    expected = hessian(size, one)
    assert_close(jacrev(jacrev(size))(one), expected)
    assert_close(vmap(grad(lambda y: grad(size)(y)[3]))(y[0])[0], expected[3])


def test_autograd_passes_through_transforms():
    def size(y):
        return jt.regress(X[0, 0], y, 0.3, 2).coef.pow(3).sum(-1)

    assert_close(batched_gradients(vmap(size), y[0]), batched_gradients(size, y[0]))
    assert_close(batched_gradients(grad(size), y[0, 0])[0], hessian(size, y[0, 0]).sum(0))


def test_new_folds_at_every_call_are_the_same_in_a_second_run():
    def both(y):
        loss = jt.jcvma(X[0, 0], y, 0.3, 2, smoothing=0, seed=None).cv_loss
        return loss[None], loss

    slopes, loss = jacrev(both, has_aux=True)(y[0, 0])
    assert_close(slopes[0] @ y[0, 0], 2 * loss)  # Euler's rule, as the loss is homogeneous of degree 2


@pytest.mark.parametrize(
    ("transformed", "message"),
    [
        (lambda: torch.func.jacfwd(lambda y: jt.regress(X[0, 0], y).coef)(y[0, 0]), "no forward-mode"),
        (lambda: torch.func.hessian(lambda y: jt.regress(X[0, 0], y).intercept)(y[0, 0]), r"jacrev\(jacrev"),
        (
            lambda: grad(lambda y: jt.jcvma(X[0, 0], y, candidates="ridge").cv_loss)(y[0, 0]),
            "'ridge' has no grad",
        ),
        (lambda: vmap(jt.EnsembleHead().fit)(X[0], y[0]), "cannot pass through this fit"),
        (
            lambda: vmap(lambda l1: jt.regress(X, y, l1=l1).coef)(-torch.ones(2)),
            "l1 must be finite and at least 0",
        ),
        (lambda: vmap(lambda y: jt.regress(X, y).coef)(y[0] / 0), "y must be finite"),
    ],
)
def test_what_cannot_be_done_is_an_error(transformed, message):
    with pytest.raises((RuntimeError, ValueError), match=message):
        transformed()
