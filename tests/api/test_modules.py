"""The modules, and life inside PyTorch: copies, state, modes, compilers, workers and threads."""

import copy
import io
import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pytest
import torch
from sklearn.model_selection import KFold
from torch import nn
from torch.optim.swa_utils import AveragedModel
from torch.testing import assert_close

import jcvma_torch as jt

from ..helpers import both_losses, simulated

X, y = (torch.tensor(part).float() for part in simulated(64, 3))


def test_modules_match_the_functions():
    options = {"tau": [0.2, 0.7], "p": 2, "candidates": "subsets", "folds": 4, "smoothing": 0, "seed": 3}
    fit = jt.jcvma(X, y, **options)
    assert torch.equal(jt.CandidateFits(**options)(X, y).oof, fit.oof)
    assert torch.equal(jt.JCVCriterion(**options)(X, y), fit.cv_loss)
    assert_close(jt.SimplexWeights(0.7, 2)(fit.oof[1], y), fit.weights[1])
    head = jt.JCVMA(**options)
    assert torch.equal(head.fit(X, y).weights, fit.weights) and torch.equal(head(X), fit.predict(X))
    losses = jt.FlexibleLoss([0.2, 0.7], 2, reduction="none")((fit.oof @ fit.weights[..., None])[..., 0], y)
    assert_close(losses.mean(-1), fit.cv_loss)


def test_the_loss_module_takes_prediction_then_target():
    prediction, target = torch.tensor([0.0, 3.0]), torch.tensor([2.0, 2.0])
    assert jt.FlexibleLoss(0.9, reduction="none")(prediction, target).tolist() == pytest.approx([1.8, 0.1])
    assert jt.FlexibleLoss(0.9, 2, reduction="sum")(prediction, target).item() == pytest.approx(3.7)
    for bad in ((prediction[:, None], target), (prediction, target[:, None])):
        with pytest.raises(ValueError, match="must match"):
            jt.FlexibleLoss()(*bad)


def test_the_loss_of_integers_and_half_precision():
    five, three = (torch.tensor([value], dtype=torch.uint8) for value in (5, 3))
    assert jt.FlexibleLoss([0.1, 0.9], reduction="sum")(five, three).item() == pytest.approx(2.0)
    assert jt.flexible_loss(-torch.ones(1).bfloat16(), [0.999]).item() == pytest.approx(0.001, rel=0.01)


def test_the_head_agrees_with_its_fit_on_names_and_changed_levels():
    head, table = (
        jt.JCVMA(candidates=([column] for column in range(3))),
        pd.DataFrame(X.numpy(), columns=list("abc")),
    )
    assert_close(head.fit(table, y).predict(X), head(table[list("cab")]))
    head.tau = [0.1, 0.9]
    assert_close(head.fit(X, y).predict(X.view(2, 32, 3)), head(X.view(2, 32, 3)))


def through_state_dict(head):
    saved, fresh = io.BytesIO(), nn.Sequential(jt.JCVMA(head.tau))
    torch.save(nn.Sequential(head).state_dict(), saved)
    fresh.load_state_dict(torch.load(io.BytesIO(saved.getvalue()), weights_only=True))
    return fresh[0]


@pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, lambda head: pickle.loads(pickle.dumps(head)), through_state_dict]
)
@pytest.mark.parametrize("tau", [0.9, (0.1, 0.9)])
def test_a_copy_predicts_the_same_and_can_be_fitted_again(duplicate, tau):
    head = jt.JCVMA(tau)
    duplicate(head)
    head.fit(X.double().requires_grad_(), y)
    twin = duplicate(head)
    assert torch.equal(twin(X), head(X))
    twin.fit(X[:, :2], -y)
    assert (
        torch.equal(twin(X[:, :2]), jt.jcvma(X[:, :2], -y, tau).predict(X[:, :2]))
        and head.coef.shape[-1] == 3
    )


def test_a_version_1_state_loads_and_a_newer_one_is_refused():
    state, head = torch.load(Path(__file__).with_name("head_v1.pt"), weights_only=True), jt.JCVMA()
    head.load_state_dict(state)
    assert head(torch.tensor([[1.0, 1.0], [0.0, 2.0]])).tolist() == pytest.approx([0.0, -5.0], abs=1e-9)
    state._metadata[""]["version"] = 3
    with pytest.raises(RuntimeError, match="upgrade"):
        head.load_state_dict(state)


@pytest.mark.parametrize(
    "saved, own",
    [
        ({"tau": 0.1}, {"tau": 0.9}),
        ({"tau": 0.9, "p": 2}, {"tau": 0.9}),
        ({"tau": [0.1, 0.9]}, {"tau": 0.9}),
        ({"tau": [0.1, 0.9]}, {"tau": [0.9, 0.1]}),
        ({"tau": 0.9}, {"tau": [0.9]}),
    ],
)
def test_a_state_of_another_loss_is_refused_and_changes_nothing(saved, own):
    other, head = jt.JCVMA(**saved), jt.JCVMA(**own)
    other.fit(X, y)
    before = head.fit(X, -y).predict(X)
    other.tau, other.p = head.tau, head.p  # what counts is the loss of the fit
    for strict in (True, False):
        with pytest.raises(RuntimeError, match=r"fitted with tau=.*the head has tau="):
            nn.Sequential(head).load_state_dict(dict(nn.Sequential(other).state_dict()), strict=strict)
    assert torch.equal(head(X), before)


def test_a_state_still_loads_in_half_precision_and_without_its_record():
    head, fresh = jt.JCVMA([0.1, 0.9]), jt.JCVMA([0.1, 0.9])
    head.fit(X, y)
    fresh.load_state_dict({name: value.half() for name, value in head.state_dict().items()})
    assert_close(fresh(X), head(X), rtol=0, atol=0.01)
    fresh.load_state_dict(dict(head.named_buffers()))
    with pytest.raises(RuntimeError, match="another number of levels"):
        jt.JCVMA([0.1, 0.5, 0.9]).load_state_dict(dict(head.named_buffers()))


@pytest.mark.parametrize("use_buffers", [False, True])
def test_an_average_around_an_unfitted_head_says_what_to_do(use_buffers):
    network = Network()
    early = AveragedModel(network, use_buffers=use_buffers)
    network(X, y)
    with pytest.raises(RuntimeError, match="wrap only the layers below the head"):
        early.update_parameters(network)
    late = AveragedModel(network, use_buffers=use_buffers)
    late.update_parameters(network)
    assert torch.equal(late(X), network(X))
    assert b"jcvma_torch._" not in pickle.dumps(jt.JCVMA())


@pytest.mark.parametrize("module", [jt.JCVMA, jt.JCVCriterion, jt.CandidateFits])
@pytest.mark.parametrize(
    "options, message",
    [
        ({"folds": 1}, "folds must be a whole number of at least 2"),
        ({"folds": 2.5}, "folds must be a whole number, labels or"),
        ({"folds": "five"}, "folds must be a whole number, labels or"),
        ({"folds": KFold()}, r"splitter\.split"),
        ({"folds": []}, "must not be empty"),
        ({"folds": [3, 3, 3]}, "2 distinct values"),
        ({"folds": [([0, 1], [1])]}, "must not train on a row that it tests"),
        ({"folds": [([0, 1], [-1])]}, "row numbers from 0"),
        ({"seed": -1}, "seed must"),
        ({"seed": 0.5}, "seed must"),
        ({"candidates": "nestd"}, "candidates must be one of"),
        ({"candidates": 3}, "candidates must be"),
        ({"candidates": []}, "M at least 1"),
        ({"candidates": [[0], [1, 1]]}, "each column once"),
        ({"candidates": [["price"]]}, "column numbers"),
        ({"candidates": torch.ones(2, 3)}, "bool mask"),
        ({"candidates": "subsets", "order": "pvalue"}, "needs candidates"),
        ({"bagging": True}, "bagging must be a whole number"),
        ({"constraints": [0.5]}, "constraints must be a function"),
    ],
)
def test_wrong_options_are_refused_at_construction(module, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        module(**options)


def test_options_that_only_data_can_judge_wait_for_it():
    rows = torch.arange(64)
    for folds in (64, rows % 3, list("ab" * 32), [(rows < 30, rows > 40)], KFold(3).split(X)):
        assert jt.JCVCriterion(folds=folds, candidates=[[], [2]])(X, y) > 0
    with pytest.raises(ValueError, match="from 0 to 2, got 7"):
        jt.JCVCriterion(candidates=[[7]])(X, y)


def test_to_and_modes():
    head = jt.JCVMA()
    with pytest.raises(RuntimeError, match="not fitted"):
        head(X)
    head.fit(X, y)
    assert torch.equal(head.train()(X), head.eval()(X)) and not list(head.parameters())
    assert head.to(torch.float64)(X.double()).dtype == torch.float64
    assert head.to("meta").coef.is_meta


@both_losses
def test_inference_mode_and_then_training(engine, p):
    head, rows = (
        jt.JCVMA(0.3, p, engine=engine),
        slice(37 + p + len(engine)),
    )  # a shape that no cache has seen
    with torch.inference_mode():
        first, made_there = head.fit(X[rows], y[rows]), y[rows].clone()
    features = X[rows].clone().requires_grad_()
    before = head(features).sum()
    second = head.fit(features, made_there)
    (before + second.cv_loss + second.weights[0]).backward()
    assert torch.equal(first.coef, second.coef) and features.grad.isfinite().all()


def test_autocast_changes_nothing(engine):
    head, features = jt.JCVMA(engine=engine), X.clone().requires_grad_()
    plain = head.fit(X, y).predict(X)
    with torch.autocast("cpu", torch.bfloat16):
        fit = head.fit(features, y)
        assert torch.equal(head(X), plain) and torch.equal(fit.predict(X), plain)
        assert head.fit(X.bfloat16(), y).coef.dtype == torch.float32
    fit.cv_loss.backward()
    assert features.grad.isfinite().all()


class Fitting(torch.utils.data.Dataset):
    def __len__(self):
        return 2

    def __getitem__(self, item):
        return jt.jcvma(X.expand(200, -1, -1), y + item).coef[0]


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_worker():
    expected = [Fitting()[item] for item in range(2)]
    loader = torch.utils.data.DataLoader(
        Fitting(), None, num_workers=1, multiprocessing_context="fork", timeout=120
    )
    assert_close(list(loader), expected)


def test_two_threads(engine):
    def run(item):
        features = X[: 50 + item % 2].clone().requires_grad_()
        fit = jt.jcvma(features, y[: len(features)] * (1 + item), engine=engine)
        return fit.weights, torch.autograd.grad(fit.coef.sum(), features)[0]

    with ThreadPoolExecutor(2) as pool:
        assert_close(list(pool.map(run, range(6))), [run(item) for item in range(6)])


class Network(nn.Module):
    def __init__(self):
        super().__init__()
        self.body, self.head = nn.Sequential(nn.Linear(3, 4), nn.Tanh()), jt.JCVMA(0.8, 2)

    def forward(self, rows, target=None):
        features = self.body(rows)
        return self.head(features) if target is None else self.head.fit(features, target).cv_loss


def test_compile_and_export():
    torch.manual_seed(0)
    network = Network()
    compiled = torch.compile(network, backend="aot_eager")
    gradients = [torch.autograd.grad(model(X, y), network.body[0].weight) for model in (network, compiled)]
    assert_close(*gradients)
    assert_close(compiled(X), network(X))
    exported = torch.export.export(network, (X,), dynamic_shapes=({0: torch.export.Dim("rows")},))
    assert_close(exported.module()(X[:5]), network(X[:5]))


def test_training_through_the_criterion_lowers_it():
    torch.manual_seed(0)
    network, target = Network(), X[:, 0] * X[:, 1] + 0.1 * y
    optimiser = torch.optim.Adam(network.parameters(), 0.05)
    first = network(X, target).item()
    for _ in range(60):
        optimiser.zero_grad()
        network(X, target).backward()
        optimiser.step()
    assert network(X, target) < 0.5 * first
