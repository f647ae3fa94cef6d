"""What the fits and the predictions keep for the backward pass is watched by autograd, and freed by it."""

import gc

import pytest
import torch
from torch.testing import assert_close

import jcvma_torch as jt

from ..helpers import both_losses, both_smoothings, simulated


def live_tensors(rows):
    gc.collect()
    return sum(type(each) is torch.Tensor and rows in each.shape for each in gc.get_objects())


def test_a_kept_loss_holds_no_rows_after_the_backward_pass(engine):
    X, y = (torch.tensor(part).float().requires_grad_() for part in simulated(137, 3))
    jt.CandidateFits(engine=engine)(X, y).candidate_cv_loss.sum().backward()  # makes the gradients and caches
    before = live_tensors(137)
    loss = jt.CandidateFits(engine=engine)(X, y).candidate_cv_loss.sum()
    loss.backward()
    assert live_tensors(137) == before


@both_losses
@both_smoothings
@pytest.mark.parametrize("changed", [0, 1, 2])
def test_an_input_overwritten_before_the_backward_pass(engine, p, smoothing, changed):
    inputs = [*map(torch.tensor, simulated(30, 2)), torch.ones(30, dtype=torch.float64)]
    leaf = inputs[changed == 0].requires_grad_()

    def loss():
        return jt.CandidateFits(0.3, p, smoothing=smoothing, engine=engine)(*inputs).candidate_cv_loss.sum()

    expected, pending = torch.autograd.grad(loss(), leaf), loss()
    inputs[changed][:10] *= 3
    try:
        assert_close(torch.autograd.grad(pending, leaf), expected)
    except RuntimeError as error:
        assert "modified by an inplace operation" in str(error)


def test_an_array_of_new_rows_overwritten_before_the_backward_pass():
    X, y = simulated()
    y, new = torch.tensor(y, requires_grad=True), X.copy()
    expected, pending = (jt.regress(X, y).predict(rows).sum() for rows in (X, new))
    new *= 2
    assert_close(torch.autograd.grad(pending, y), torch.autograd.grad(expected, y))
