"""`EnsembleHead`: its shapes, what it finds in learned features, and its life as a module."""

import copy
import io
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from safetensors.torch import load, save
from scipy import stats
from torch import nn
from torch.testing import assert_close

import jcvma_torch as jt
from jcvma_torch._core import inputs

from .. import oracles
from ..solvers.test_devices import UnfitForCuda

LEVELS = [0.1, 0.5, 0.9]
NOISE = 0.3
pytestmark = pytest.mark.filterwarnings("ignore::jcvma_torch.TableWarning")


def embedded(n, width=120, seed=0):
    """Features that are a fixed curved map of three hidden numbers, a target, and its true middle."""
    mixing = torch.randn(3, width, generator=torch.Generator().manual_seed(0))
    generator = torch.Generator().manual_seed(1 + seed)
    hidden = torch.randn(n, 3, generator=generator)
    middle = torch.sin(2 * hidden[:, 0]) + hidden[:, 1]
    features = torch.tanh(hidden @ mixing / 2) + 0.02 * torch.randn(n, width, generator=generator)
    return features, middle + NOISE * torch.randn(n, generator=generator), middle


@pytest.fixture(scope="module")
def fitted():
    head = jt.EnsembleHead(LEVELS)
    return head, head.fit(*embedded(400)[:2])


@pytest.fixture
def head(fitted):
    return copy.deepcopy(fitted[0])


@pytest.fixture(scope="module")
def narrow():
    """Few features are seen one by one, so other families serve."""
    head = jt.EnsembleHead(LEVELS)
    head.fit(*embedded(400, 4)[:2])
    return head


def quick(*args, **options):
    return jt.EnsembleHead(*args, members=["components", "block"], **options)


def test_it_comes_near_the_true_levels_and_says_how_near(fitted):
    (head, fit), (X, y, middle) = fitted, embedded(4000, seed=1)
    for tau, forecast, claimed in zip(LEVELS, head(X).T, fit.cv_loss, strict=True):
        found = oracles.loss((y - forecast).numpy(), tau, 1)
        assert found < 1.25 * oracles.loss((y - middle).numpy() - NOISE * stats.norm.ppf(tau), tau, 1)
        assert claimed == pytest.approx(found, rel=0.15)
        assert (y <= forecast).float().mean() == pytest.approx(tau, abs=0.05)
    own = [
        oracles.loss((embedded(400)[1] - oof).numpy(), tau, 1)
        for tau, oof in zip(LEVELS, fit.oof.T, strict=True)
    ]
    assert_close(fit.cv_loss.tolist(), own, rtol=1e-5, atol=0)
    assert fit.converged.all() and fit.weights.shape == fit.candidate_cv_loss.shape == (
        3,
        len(fit.candidates),
    )
    assert_close(sum(fit.family_weights.values()), torch.ones(3))


def test_expectiles_balance_their_errors():
    head, (X, y, _) = jt.EnsembleHead(0.8, 2), embedded(4000, seed=1)
    head.fit(*embedded(300)[:2])
    error = y - head(X)
    assert -error.clamp(max=0).sum() / error.abs().sum() == pytest.approx(0.8, abs=0.07)


def test_the_estimator_is_the_same_model(fitted):
    (X, y, _), new = embedded(400), embedded(20, seed=1)[0]
    model = jt.JCVMAEnsemble(LEVELS).fit(X.numpy(), y.numpy())
    assert_close(torch.from_numpy(model.predict(new.numpy())).float(), fitted[0](new))
    assert model.candidates_ == list(fitted[1].candidates)


def test_leading_axes_are_rows_and_padding_changes_nothing():
    X, y, _ = embedded(120)
    targets, weight = torch.stack([y, y.exp()], 1), (torch.arange(120) % 6 > 0).float()
    padded, alone = quick([0.9, 0.1]), quick([0.9, 0.1])
    gappy = (each.where(weight[:, None] > 0, torch.nan).view(20, 6, -1) for each in (X, targets))
    fit = padded.fit(*gappy, weight.view(20, 6))
    second = alone.fit(X[weight > 0], targets[weight > 0, 1])
    assert fit.oof.shape == padded(X.view(20, 6, -1)).shape == (20, 6, 2, 2) and padded(X[0]).shape == (2, 2)
    assert_close(padded(X)[:, 1], alone(X))
    assert_close(fit.cv_loss[1], second.cv_loss)
    assert fit.oof[:, 0].isnan().all() and (padded(X)[..., 0] >= padded(X)[..., 1]).all()
    assert padded(X[:0]).shape == (0, 2, 2)


def test_a_row_with_nan_gets_nan_and_spoils_no_other(head):
    X = embedded(3)[0]
    spoilt = X.index_fill(0, torch.tensor(1), torch.nan).requires_grad_()
    found = head(spoilt)
    assert found[1].isnan().all() and torch.autograd.grad(found[0].sum(), spoilt)[0].isfinite().all()
    assert_close(found[::2], head(X)[::2])


def test_groups_stay_in_one_fold():
    X, y, _ = embedded(40)
    X, y = X.repeat(5, 1) + 0.3 * torch.randn(200, 120), 3 * torch.randn(40).repeat(5) + torch.randn(200)
    mixed, grouped = (
        quick().fit(X, y, groups=each).cv_loss for each in (None, [f"g{i % 40}" for i in range(200)])
    )
    assert grouped > 0.9 * oracles.loss((y - y.median()).numpy(), 0.5, 1) > mixed


def test_held_out_rows_calibrate_features_that_have_seen_their_targets():
    (X, y, _), (new, truth, _) = embedded(600), embedded(3000, seed=1)
    is_held = torch.arange(600) >= 300
    X[:, :10], new[:, :10] = (y + is_held * torch.randn(600))[:, None], (truth + torch.randn(3000))[:, None]
    head = quick([0.1, 0.9])
    fit = head.fit(X, y, held_out=is_held)
    low, high = head(new).T
    assert (
        torch.equal(fit.oof.isfinite()[:, 0], is_held)
        and ((low <= truth) & (truth <= high)).float().mean() > 0.74
    )


def test_dead_dimensions_are_named_once_and_move_no_forecast():
    X, y, _ = embedded(150)
    X[:, 7], X[:, 9] = 1e-33 * torch.randn(150), 5e-8 * torch.randn(150)
    with pytest.warns(jt.RankWarning, match="2 dead dimensions: 7, 9") as caught:
        (head := jt.EnsembleHead()).fit(X, y)
    assert len(caught) == 1
    assert torch.equal(head(X), head(X.index_fill(1, torch.tensor([7, 9]), 1e-3)))


def test_other_levels_are_read_between_the_fitted_ones(head):
    X = embedded(50)[0]
    own, levels = head(X), torch.linspace(0.1, 0.9, 50)
    fan = head(X, tau=levels)
    assert_close(head(X, tau=0.5), own[:, 1])
    assert_close(head(X, row_tau=levels), fan.diagonal())
    assert_close(head(X, tau=0.7), own[:, 1].lerp(own[:, 2], stats.norm.ppf(0.7) / stats.norm.ppf(0.9)))
    assert (fan.diff() >= 0).all()
    with pytest.raises(ValueError, match=r'0\.95 is outside .* 0\.1 to 0\.9: fit with tau="all"'):
        head(X, tau=0.95)


@pytest.mark.parametrize("width", [120, 4])
def test_gradients_pass_gradcheck(head, narrow, width):
    X = embedded(3, width, seed=2)[0].double().requires_grad_()
    head = narrow if width == 4 else head
    assert torch.autograd.gradcheck(head, X, fast_mode=width > 4) and torch.func.jacrev(head)(X[0]).any()


def through_a_file(state):
    torch.save(state, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@pytest.mark.parametrize("width", [120, 4])
@pytest.mark.parametrize("carry", [through_a_file, lambda state: load(save(state))])
def test_the_state_loads_into_a_fresh_head(head, narrow, width, carry):
    network, X = nn.Sequential(nn.Identity(), narrow if width == 4 else head), embedded(9, width)[0]
    fresh = nn.Sequential(nn.Identity(), jt.EnsembleHead(LEVELS))
    fresh.load_state_dict(carry(network.state_dict()))
    assert torch.equal(fresh(X), network(X))
    assert b"jcvma_torch._" not in (pickled := pickle.dumps(network))
    assert torch.equal(pickle.loads(pickled)(X), network(X))


def test_a_stored_head_does_not_depend_on_the_librarys_constants(head, narrow, monkeypatch):
    import sys

    rows = [embedded(9, width)[0] for width in (120, 4)]
    before = head(rows[0]), narrow(rows[1])
    for name, module in list(sys.modules.items()):
        if name.startswith("jcvma_torch._models."):
            for constant, value in list(vars(module).items()):
                if constant.isupper() and type(value) in (int, float):
                    monkeypatch.setattr(module, constant, 2 * value)
    assert_close((copy.deepcopy(head)(rows[0]), copy.deepcopy(narrow)(rows[1])), before, rtol=0, atol=0)


def test_a_state_of_another_loss_or_a_later_version_is_refused(head, monkeypatch):
    with pytest.raises(RuntimeError, match=r"fitted with tau=\[0.1, 0.5, 0.9\], p=1"):
        jt.EnsembleHead(LEVELS, 2).load_state_dict(head.state_dict())
    with monkeypatch.context() as patch:
        patch.setattr("jcvma_torch._api.head.STATE_VERSION", 3)
        state = head.state_dict()
    with pytest.raises(RuntimeError, match="upgrade"):
        head.load_state_dict(state)
    head.load_state_dict(jt.EnsembleHead(LEVELS).state_dict())
    with pytest.raises(RuntimeError, match="not fitted"):
        head(torch.zeros(120))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_casts_and_autocast_cost_only_the_rounding_of_inputs_and_outputs(head, dtype):
    X = embedded(30)[0].to(dtype)
    expected = head(X.float())
    with torch.autocast("cpu", dtype):
        assert torch.equal(head(X), expected)
    assert torch.equal(head.to(dtype)(X), expected.to(dtype)) and torch.equal(
        head.float()(X.float()), expected
    )


def test_half_precision_does_not_overflow():
    X, y, _ = embedded(60)
    (head := quick()).fit(X, 1e6 * y)
    assert head.half()(X.half()).isfinite().all()


@pytest.mark.parametrize("width", [120, 4])
def test_it_compiles_and_exports_for_any_number_of_rows(head, narrow, width):
    head, X = narrow if width == 4 else head, embedded(9, width)[0]
    assert_close(torch.compile(head, fullgraph=True, backend="aot_eager")(X), head(X))
    program = torch.export.export(head, (X[:5],), dynamic_shapes=({0: torch.export.Dim.DYNAMIC},))
    assert_close(program.module()(X), head(X))


@pytest.mark.parametrize("width", [60, 4])
def test_it_keeps_to_the_features_device_and_to_what_cuda_runs(width):
    X, y, _ = embedded(60, width)
    plain, head = jt.EnsembleHead(folds=2), jt.EnsembleHead(folds=2)
    plain.fit(X, y)
    state = torch.get_rng_state()
    with UnfitForCuda() as operations, torch.device("meta"), torch.autocast("cpu"), torch.inference_mode():
        head.fit(X.clone(), y)
        found = head(X)
    assert not operations.found and torch.equal(found, plain(X)) and torch.equal(torch.get_rng_state(), state)
    assert head.to("meta")(X.to("meta")).is_meta


def test_a_device_without_float64_gets_a_float32_model(monkeypatch, head):
    X = embedded(30)[0]
    for module in ("_api.head", "_models.part"):
        monkeypatch.setattr(f"jcvma_torch.{module}.NO_FLOAT64", ("meta",))
    assert inputs.NO_FLOAT64 == ("mps",)
    assert {each.dtype for each in head.to("meta").models.ensembles[0].buffers()} <= {
        torch.float32,
        torch.int64,
        torch.int32,
        torch.int16,
    }
    assert head(X.to("meta")).dtype == torch.float32


def test_a_frames_columns_are_matched_by_name():
    X, y, _ = embedded(60, 3)
    frame, head = pd.DataFrame(X.numpy(), columns=list("abc")), jt.EnsembleHead(members="ridge")
    head.fit(frame, y.numpy())
    assert torch.equal(head(frame[list("cab")]), head(X))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda X, y: jt.EnsembleHead(members=["blok"]), "did you mean 'block'"),
        (lambda X, y: jt.EnsembleHead(members=[nn.Linear(1, 1)]), "tensors alone"),
        (lambda X, y: quick().fit(X, y[1:]), r"got features \(30, 120\) and y \(29,\)"),
        (lambda X, y: quick().fit(X / 0, y), "features must be finite"),
        (lambda X, y: quick().fit(X, y, groups=np.arange(30) % 3), "5 folds need at least as many groups"),
        (lambda X, y: quick().fit(X, y, held_out=torch.arange(30)), "mask of booleans"),
        (lambda X, y: quick().fit(X[:3], y[:3]), "at most the number of rows"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(*embedded(30)[:2])
