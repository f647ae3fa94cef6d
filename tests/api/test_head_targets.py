"""`EnsembleHead` with several targets, which share members; the members that it keeps; and `recalibrate`."""

import copy

import pytest
import torch
from torch.testing import assert_close

import jcvma_torch as jt
from jcvma_torch._models.ensemble import sharing
from jcvma_torch._models.ensemble.families import FAMILIES, block, kernel

from .. import oracles
from .test_head import LEVELS, embedded
from .test_head_rows import cover, notes

pytestmark = pytest.mark.filterwarnings("ignore::jcvma_torch.TableWarning")


def several(n, width=6, seed=0):
    """Four targets that share a signal and some noise: plain, skewed, of counts, and far from 0."""
    X, y, middle = embedded(n, width, seed)
    own = 0.1 * torch.randn(4, n, generator=torch.Generator().manual_seed(seed))
    return X, torch.stack(
        [y + own[0], (y / 2 + own[1]).exp(), (y + own[2]).round(), 100 - middle + own[3]], 1
    )


def losses(forecasts, y):
    """For each target, the mean over the levels."""
    errors = (y[..., None] - forecasts).reshape(len(y), -1, len(LEVELS)).permute(1, 2, 0).numpy()
    by_level = [[oracles.loss(each, tau, 1) for each, tau in zip(own, LEVELS, strict=True)] for own in errors]
    return torch.tensor(by_level).mean(1)


def state_size(head):
    return sum(each.nbytes for each in head.state_dict().values())


@pytest.fixture
def always_shared(monkeypatch):
    monkeypatch.setattr(sharing, "LEAST_PROMISE", 2)


def test_shared_members_are_nearly_as_good_as_each_targets_own(always_shared):
    (X, y), (new, truth) = several(400), several(3000, seed=1)
    head = jt.EnsembleHead(LEVELS)
    fit = head.fit(X, y)
    alone = [jt.EnsembleHead(LEVELS) for _ in range(4)]
    for target, each in enumerate(alone):
        each.fit(X, y[:, target])
    found = losses(head(new), truth)
    assert len(head.models.ensembles) == 1
    assert (found / losses(torch.stack([each(new) for each in alone], 1), truth)).mean() < 1.03
    assert_close(fit.cv_loss.mean(1), losses(fit.oof, y).float())
    assert_close(fit.cv_loss.mean(1), found.float(), rtol=0.25, atol=0)
    assert_close(fit.weights.sum(-1), torch.ones(4, 3))
    assert head(new)[:, 1].min() >= 0 and head(new)[:, 0].min() < 0
    assert torch.autograd.gradcheck(head, new[:2].double().requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("on_centres", [False, True])
def test_each_joint_member_forecasts_as_it_was_scored(always_shared, monkeypatch, on_centres):
    """A member's held-out loss comes from the fit's own arithmetic, and its test loss from `forward`."""
    if on_centres:
        for family in (block, kernel):
            monkeypatch.setattr(family, "EXACT_ROWS", 100)
            monkeypatch.setattr(family, "CENTRES", 60)
    (X, y), (new, truth) = several(500, 48), several(1500, 48, seed=1)
    head = jt.EnsembleHead(LEVELS, members=["kernel", "rough", "block"] if on_centres else list(FAMILIES))
    fit = head.fit(X, y)
    forecasts = head.models.ensembles[0].candidates_of(new.double())[0]
    found = torch.stack([losses(each.permute(2, 1, 0), truth) for each in forecasts.unbind(1)], 1)
    ratio = found / fit.candidate_cv_loss.mean(1)
    is_rounded = torch.tensor(["rounded" in label for label in fit.candidates])
    assert ratio[:, ~is_rounded].isfinite().all() and ratio[2].isfinite().all() and is_rounded.any()
    assert ratio.nan_to_num(1).min() > 0.65 and ratio.nan_to_num(1).max() < 1.3
    assert set(fit.families) == set(head.members)


def test_a_target_unlike_the_others_gets_its_own_ensemble():
    def rows(n):
        X = torch.rand(n, 5)
        steps = 4.0 * (X[:, 0] > 0.37) * (X[:, 1] > 0.6)
        return X, torch.stack([X[:, 2], steps, X[:, 3]], 1) + 0.1 * torch.randn(n, 3)

    torch.manual_seed(0)
    (X, y), (new, truth) = rows(600), rows(200)
    head, alone = (jt.EnsembleHead(LEVELS, members=["additive", "forest"]) for _ in range(2))
    fit = head.fit(X, y)
    assert_close(fit.cv_loss[1], alone.fit(X, y[:, 1]).cv_loss)
    assert_close(head(new)[:, 1], alone(new))
    assert len(head.models.ensembles) == 2 and losses(head(new), truth)[::2].max() < 0.035
    head.recalibrate(new, truth + torch.tensor([5, 10, 15]))
    assert_close(head(new)[..., 1].mean(0), truth.mean(0) + torch.tensor([5, 10, 15]), atol=0.2, rtol=0)


def test_a_target_with_gaps_of_its_own_is_fitted_apart(always_shared):
    X, y = several(120)
    weight = torch.ones_like(y)
    weight[:30, 1] = 0
    head, alone = (jt.EnsembleHead(members="ridge") for _ in range(2))
    fit = head.fit(X, y.where(weight > 0, torch.nan), weight)
    alone.fit(X[30:], y[30:, 1])
    assert_close(head(X)[:, 1], alone(X))
    assert torch.equal(fit.oof.isnan(), weight == 0) and len(head.models.ensembles) == 2


def test_members_that_do_not_pay_are_dropped_unless_named():
    torch.manual_seed(0)
    X = torch.randn(1600, 4)
    y = X[:, 0] + 0.3 * torch.randn(1600)
    pruned = jt.EnsembleHead(LEVELS)
    whole = jt.EnsembleHead(LEVELS, members=["nested", "ridge", "additive", "kernel", "rough", "forest"])
    fit = pruned.fit(X[:600], y[:600])
    assert fit.candidates == whole.fit(X[:600], y[:600]).candidates
    assert not fit.family_weights["forest"].any() and fit.candidate_cv_loss.isfinite().all()
    assert state_size(pruned) < state_size(whole) / 5
    assert losses(pruned(X[600:]), y[600:]) < 1.01 * losses(whole(X[600:]), y[600:])


@pytest.fixture(scope="module")
def deployed():
    head = jt.EnsembleHead(LEVELS, members=["components", "block"])
    head.fit(*embedded(400)[:2])
    return head


@pytest.mark.parametrize(("gain", "shift", "spread"), [(1, 0, 1), (1, 50, 2), (1, -3, 0.5), (2, 1, 1)])
def test_recalibrate_follows_a_drift_and_costs_little_without_one(deployed, gain, shift, spread):
    X, y, _ = embedded(3000, seed=1)
    forecast = deployed(X)[:, 1]
    drifted = shift + gain * (forecast + spread * (y - forecast))
    best = gain * spread * losses(deployed(X[1000:]), y[1000:])
    covers, ratios = [], []
    for rows in torch.arange(1000).split(200):
        head = copy.deepcopy(deployed)
        fit = head.recalibrate(X[rows], drifted[rows])
        covers.append(cover(head(X[1000:]), drifted[1000:]))
        ratios.append(float(losses(head(X[1000:]), drifted[1000:]) / best))
    assert 0.76 < sum(covers) / 5 < 0.84 and sum(ratios) / 5 < 1.02
    assert_close(fit.cv_loss.mean(), losses(fit.oof, drifted[rows]).float()[0])
    fresh = jt.EnsembleHead(LEVELS)
    fresh.load_state_dict(head.state_dict())
    assert torch.equal(fresh(X), head(X))


def test_few_rows_move_only_the_band_and_more_the_weights(deployed):
    X, y, _ = embedded(300, seed=2)
    head = copy.deepcopy(deployed)
    weights = head.models.ensembles[0].weights
    assert_close(head.recalibrate(X[:40], y[:40] + 4).weights, weights.float())
    assert 3.8 < (head(X) - deployed(X)).mean() < 4.2
    straight = head.models.ensembles[0].candidates_of(X.double())[0][1, 2].float()  # of two components
    fit = head.recalibrate(X, straight + 0.01 * torch.randn(300))
    assert fit.family_weights["components"][1] > 0.9 > weights[1, :7].sum()


def test_recalibrating_on_the_training_rows_gets_a_warning():
    X, y, _ = embedded(300, 4)
    head = jt.EnsembleHead(LEVELS, members=["ridge", "forest"])
    head.fit(X[:150], y[:150])
    assert notes(lambda: head.recalibrate(X[150:], y[150:])) == ""
    assert "recalibrate on new rows alone" in notes(lambda: head.recalibrate(X[:150], y[:150]))


def test_recalibrate_keeps_the_bounds_and_skips_padding():
    torch.manual_seed(0)
    X, y = torch.randn(200, 3), torch.rand(200)
    head = jt.EnsembleHead(LEVELS, members="ridge", bounds=(0, 1.2))
    head.fit(X, y)
    padded = copy.deepcopy(head)
    head.recalibrate(X[:50], y[:50] + 0.5)
    is_real = torch.arange(60) < 50
    fit = padded.recalibrate(
        X[:60].view(6, 10, 3), (y[:60] + 0.5).where(is_real, torch.nan).view(6, 10), is_real.view(6, 10)
    )
    assert head(X).max() == pytest.approx(1.2) and torch.equal(fit.oof[..., 0].flatten().isfinite(), is_real)
    assert_close(padded(X), head(X))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda head, X, y: jt.EnsembleHead().recalibrate(X, y), "not fitted"),
        (lambda head, X, y: head.recalibrate(X[:, :5], y), r"shape \(\.\.\., 120\)"),
        (lambda head, X, y: head.recalibrate(X, torch.stack([y, y], 1)), r"y must have shape \(30,\)"),
        (lambda head, X, y: head.recalibrate(X, y / 0), "y must be finite"),
        (lambda head, X, y: head.recalibrate(X[:1], y[:1]), "at least 2 rows"),
    ],
)
def test_bad_input_to_recalibrate(deployed, call, message):
    with pytest.raises((ValueError, RuntimeError), match=message):
        call(deployed, *embedded(30)[:2])
