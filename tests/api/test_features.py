"""The feature maps: their closed forms, their gradients, and life inside a network."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.gaussian_process.kernels import Matern
from torch.testing import assert_close

import jcvma_torch as jt

X = torch.tensor(np.random.default_rng(0).normal(size=(60, 3)))
both_maps = pytest.mark.parametrize("kind", [jt.SplineFeatures, jt.KernelFeatures])


def test_on_an_even_grid_the_spline_terms_are_damped_cosines():
    grid, order = torch.linspace(0, 1, 1601).double()[:, None], torch.arange(1.0, 5)
    features = jt.SplineFeatures(4).fit(grid)
    assert_close(features(grid), torch.cos(torch.pi * grid * order) * order**-1.3, atol=1e-3, rtol=0)
    assert torch.equal(features(torch.tensor([[-1e9], [1e9]])), features(grid[[0, -1]]))


@pytest.mark.parametrize("rough", [False, True])
def test_inner_products_are_scikit_learns_matern_kernel(rough):
    features = jt.KernelFeatures(rough=rough).fit(X)(X).detach()
    standardised = (X - X.mean(0)) / X.std(0, correction=0)
    kernel = Matern(3**0.5, nu=0.5) if rough else Matern(3.0, nu=1.5)
    np.testing.assert_allclose(features @ features.T, kernel(standardised), atol=0.011 if rough else 2e-4)


@both_maps
def test_a_ridge_fit_on_them_finds_a_curve(kind):
    x = torch.tensor(np.random.default_rng(1).uniform(-2, 2, (400, 1)))
    features, y = kind(12).fit(x[:200]), torch.sin(2 * x[:, 0])
    fit = jt.regress(features(x[:200]), y[:200], p=2, penalty=1e-3)
    assert (fit.predict(features(x[200:])) - y[200:]).abs().mean() < 0.03


@both_maps
def test_gradients_batches_and_awkward_columns(kind):
    features, new = kind(5).fit(X), 0.9 * X[:8].reshape(2, 4, 3)
    assert_close(features(new)[1], features(new[1]))
    assert torch.autograd.gradcheck(features, new.requires_grad_())
    awkward = torch.stack([torch.full((60,), 0.1), (X[:, 0] > 1).float(), 1e6 + X[:, 1].round().float()], 1)
    output = kind(5).fit(awkward)(awkward.requires_grad_())
    assert output.dtype == torch.float32 and output.isfinite().all()
    assert torch.autograd.grad(output.sum(), awkward)[0].isfinite().all()


def test_the_criterion_teaches_the_kernel_which_column_matters():
    features, y = jt.KernelFeatures(20), torch.sin(2 * X[:, 1])
    optimiser = torch.optim.Adam(features.parameters(), lr=0.2)  # made before the fit
    criterion = jt.JCVCriterion(p=2, candidates=[range(20)], folds=3, penalty=0.01)
    features.fit(X)
    for _ in range(10):
        optimiser.zero_grad()
        criterion(features(X), y).backward()
        optimiser.step()
    assert features.log_scale[1] > features.log_scale[[0, 2]].max() + 1


@both_maps
def test_copies_and_states_give_the_same_features(kind):
    with torch.inference_mode():
        features, fresh = kind(6).fit(X.numpy()), kind(6)
    fresh.load_state_dict(features.state_dict())
    assert b"jcvma_torch._" not in pickle.dumps(features)
    for other in (fresh, copy.deepcopy(features), pickle.loads(pickle.dumps(features))):
        assert torch.equal(other(X), features(X))


@both_maps
def test_misuse_is_named(kind):
    with pytest.raises(RuntimeError, match="not fitted"):
        kind()(X)
    with pytest.raises(ValueError, match=r"\(\.\.\., n, 3\)"):
        kind().fit(X)(X[:, :2])
    with pytest.raises(ValueError, match="finite"):
        kind().fit(X / 0)
    with pytest.raises(ValueError, match="at least 1"):
        kind(0)


@pytest.mark.parametrize("kind", [jt.SplineFeatures, jt.KernelFeatures])
def test_columns_are_matched_by_label_also_after_loading(kind):
    table = pd.DataFrame(torch.randn(40, 2).numpy() * [1, 9], columns=["a", "b"])
    fitted, loaded = kind().fit(table), kind()
    loaded.load_state_dict(fitted.state_dict())
    for module in (fitted, loaded):
        assert torch.equal(module(table[["b", "a"]]), fitted(torch.tensor(table.to_numpy())))
        with pytest.raises(ValueError, match="'b'"):
            module(table.rename(columns={"b": "c"}))


def test_a_state_of_the_other_kernel_is_refused():
    state = jt.KernelFeatures(rough=True).fit(torch.randn(9, 2)).state_dict()
    with pytest.raises(RuntimeError, match="fitted with rough=True"):
        jt.KernelFeatures().load_state_dict(state)
    del state["record"]  # as in a state of version 1
    assert jt.KernelFeatures(rough=True).load_state_dict(state) == ([], [])


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("make", [jt.SplineFeatures, lambda: jt.KernelFeatures(16)])
def test_half_precision(make, dtype):
    rows = torch.randn(200, 3, generator=torch.Generator().manual_seed(0)).to(dtype)
    module = make().fit(rows)
    expected, found = module(rows.float()), module.to(dtype)(rows.requires_grad_())
    found.sum().backward()
    assert found.dtype == dtype and rows.grad.isfinite().all()
    assert (found - expected).norm() < 0.03 * expected.norm()
