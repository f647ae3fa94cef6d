"""What the weights keep for the backward pass belongs to autograd, on every route to the solvers."""

import gc

import pytest
import torch
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import jcvma_torch as jt

from ..helpers import both_losses, simulated

routes = pytest.mark.parametrize(
    "n, options",
    [(301, {}), (5003, {}), (301, {"bagging": 3}), (301, {"constraints": lambda w: [w <= 0.35]})],
    ids=["layer", "direct", "bagged", "constrained"],
)


def forecasts(n):
    noise, y = map(torch.tensor, simulated(n, 4))
    return (y[:, None] + noise).requires_grad_(), y


@both_losses
@routes
@pytest.mark.parametrize("changed", [0, 1], ids=["predictions", "y"])
def test_inputs_changed_before_the_backward_pass_give_the_right_gradient_or_an_error(p, n, options, changed):
    inputs = forecasts(n)
    first, second = (jt.simplex_weights(*inputs, 0.7, p, **options)[1] for _ in range(2))
    expected = torch.autograd.grad(first, inputs[0])
    inputs[changed].detach().mul_(-2)
    try:
        found = torch.autograd.grad(second, inputs[0])
    except RuntimeError as error:
        assert "modified by an inplace operation" in str(error)
    else:
        assert_close(found, expected)


@both_losses
@routes
def test_a_kept_result_holds_no_rows_after_its_backward_pass(p, n, options):
    def tensors_of_rows():
        return sum(type(each) is torch.Tensor and n in each.shape for each in gc.get_objects())

    predictions, y = forecasts(n)
    jt.simplex_weights(predictions, y, 0.7, p, **options)[1].backward()
    before = tensors_of_rows()
    kept = jt.simplex_weights(predictions, y, 0.7, p, **options)[1]
    kept.backward()
    assert tensors_of_rows() <= before


@routes
def test_a_retained_graph_and_checkpointing_give_the_same_gradient(n, options):
    predictions, y = forecasts(n)

    def weight(predictions):
        return jt.simplex_weights(predictions, y, 0.7, 2, **options)[1]

    value = weight(predictions)
    expected = torch.autograd.grad(value, predictions, retain_graph=True)
    assert expected[0].any()
    for again in (value, checkpoint(weight, predictions, use_reentrant=False)):
        assert_close(torch.autograd.grad(again, predictions), expected)
