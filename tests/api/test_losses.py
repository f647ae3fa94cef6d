"""`FlexibleLoss` with levels last, row weights, a level for each row, and levels that are learned."""

import pickle

import pytest
import torch
from sklearn.metrics import mean_pinball_loss
from torch import nn
from torch.testing import assert_close

import jcvma_torch as jt

LEVELS = [0.1, 0.5, 0.9]


def test_levels_last_on_as_many_rows_as_levels():
    prediction, target = torch.tensor([0.0, 1, 2])[:, None] + torch.tensor([-1.0, 0, 1]), torch.arange(3.0)
    assert jt.FlexibleLoss(LEVELS, batch_first=True)(prediction, target).item() == pytest.approx(0.2 / 3)
    with pytest.raises(ValueError, match="batch_first=True"):
        jt.FlexibleLoss(LEVELS)(prediction[:2], target[:2])
    with pytest.raises(ValueError, match="row_tau"):
        jt.FlexibleLoss(LEVELS, batch_first=True)(target, target)


@pytest.mark.parametrize("batch_first", [False, True])
def test_weights_agree_with_scikit_learn_and_hide_padding(batch_first):
    torch.manual_seed(0)
    prediction, target, weight = torch.randn(20, 3), torch.randn(20), torch.rand(20)
    weight[:4] = 0
    losses = [
        mean_pinball_loss(target, column, alpha=tau, sample_weight=weight)
        for column, tau in zip(prediction.T, LEVELS, strict=True)
    ]
    target[:2], prediction[2:4] = torch.nan, torch.nan
    laid_out = prediction.requires_grad_() if batch_first else prediction.requires_grad_().T
    loss = jt.FlexibleLoss(LEVELS, batch_first=batch_first)(laid_out, target, weight)
    assert loss.item() == pytest.approx(sum(losses) / 3, rel=1e-5)
    loss.backward()
    assert not prediction.grad[:4].any() and prediction.grad[4:].all()
    total = jt.FlexibleLoss(LEVELS, reduction="sum", batch_first=batch_first)(laid_out, target, weight)
    assert_close(total, 3 * weight.sum() * loss)
    assert jt.FlexibleLoss(LEVELS, batch_first=batch_first)(laid_out, target, 0 * weight) == 0


def test_a_rows_weight_covers_all_its_targets():
    loss = jt.FlexibleLoss(batch_first=True)
    assert loss(torch.zeros(2, 2), torch.tensor([[2.0, 4.0], [50.0, 70.0]]), [1, 0]) == 1.5


@pytest.mark.parametrize("batch_first", [False, True])
def test_a_level_for_each_row(batch_first):
    prediction, target, levels = torch.zeros(2), torch.tensor([-1.0, 1.0]), torch.tensor([0.9, 0.1])
    for tau in (0.5, levels):
        loss = jt.FlexibleLoss(tau, batch_first=batch_first)
        assert loss(prediction, target, row_tau=levels).item() == pytest.approx(0.1)
    assert loss(prediction, target, [1, 0], [0.9, torch.nan]).item() == pytest.approx(0.1)
    for bad, message in (
        ({"row_tau": [0.5, 1.0]}, r"between 0 and 1, got 1.0 at row_tau\[1\]"),
        ({"row_tau": [0.5] * 3}, "row_tau must"),
        ({"sample_weight": [1, -1]}, "non-negative"),
    ):
        with pytest.raises(ValueError, match=message):
            jt.FlexibleLoss(batch_first=batch_first)(prediction, target, **bad)


def test_levels_as_many_as_the_rows_get_a_warning():
    with pytest.warns(UserWarning, match="row_tau"):
        assert jt.FlexibleLoss(torch.tensor([0.1, 0.9]))(torch.zeros(2), torch.tensor([-1.0, 1.0])) == 0.5
    with pytest.warns(UserWarning, match="row_tau"):
        jt.flexible_loss(torch.ones(2), [0.1, 0.9])


@pytest.mark.parametrize("tau", [0.3, LEVELS])
def test_a_learned_level_acts_as_a_fixed_one_and_has_its_gradient(tau):
    torch.manual_seed(0)
    prediction, target = torch.randn(3, 3).double(), torch.randn(3).double()
    level = nn.Parameter(torch.tensor(tau, dtype=torch.float64))
    loss = pickle.loads(pickle.dumps(jt.FlexibleLoss(level)))
    assert_close(loss(prediction, target), jt.FlexibleLoss(tau)(prediction, target))
    assert list(loss.state_dict()) == ["tau"]
    assert torch.autograd.gradcheck(lambda each: jt.FlexibleLoss(each)(prediction, target), level)
    assert torch.autograd.gradcheck(lambda each: jt.flexible_loss(target - prediction, each, 2), level)
    loss.tau.data += 1
    with pytest.raises(ValueError, match="between 0 and 1"):
        loss(prediction, target)
    loss.tau = 0.5
    assert not list(loss.parameters())
    with pytest.raises(ValueError, match="between 0 and 1"):
        jt.FlexibleLoss(nn.Parameter(torch.tensor(1.5)))


def test_fits_refuse_a_level_that_wants_a_gradient():
    X, level = torch.randn(20, 2), nn.Parameter(torch.tensor(0.3))
    for call in (
        lambda: jt.jcvma(X, X[:, 0], level),
        lambda: jt.simplex_weights(X, X[:, 0], [level, 0.9]),
        lambda: jt.JCVCriterion(level),
        lambda: setattr(jt.JCVMA(), "tau", level),
        lambda: jt.lightning.JCVMAModule(nn.Identity(), tau=level),
    ):
        with pytest.raises(ValueError, match=r"tau\.detach"):
            call()


def test_the_loss_compiles_whole_and_gives_each_rows_gradient():
    loss, arguments = jt.FlexibleLoss(batch_first=True), [torch.rand(6).clamp(0.1, 0.9) for _ in range(4)]
    assert_close(torch.compile(loss, backend="eager", fullgraph=True)(*arguments), loss(*arguments))
    prediction, target, _, levels = arguments
    assert_close(torch.func.vmap(torch.func.grad(loss))(*arguments), (target <= prediction).float() - levels)
