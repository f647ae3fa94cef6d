"""Offsets, and samples of different lengths in one batch."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import jcvma_torch as jt

from ..helpers import both_losses, ignore_rank, simulated

LEVELS = [0.2, 0.5, 0.9]


@both_losses
@pytest.mark.parametrize(
    ("batch", "shape", "as_levels"),
    [
        ((), (), (1, 1)),
        ((), (30,), (1, 30)),
        ((), (3, 30), (3, 30)),
        ((2,), (2, 30), (2, 1, 30)),
        ((2,), (3, 30), (1, 3, 30)),
        ((3,), (3, 30), (3, 1, 30)),
        ((3,), (1, 3, 30), (1, 3, 30)),
        ((2,), (2, 1, 30), (2, 1, 30)),
        ((2,), (2, 3, 30), (2, 3, 30)),
    ],
)
def test_an_offset_is_a_known_part_of_each_prediction(p, batch, shape, as_levels):
    X, y = map(torch.tensor, simulated(30, 3, batch=batch))
    offset = torch.randn(shape, dtype=torch.float64)
    by_level = offset.view(as_levels).expand(*batch, 3, 30)
    fit = jt.jcvma(X, y, LEVELS, p, order="correlation", offset=offset)
    one = jt.regress(X, y, LEVELS, p, offset=offset)
    for place, tau in enumerate(LEVELS):
        known = by_level[..., place, :]
        rest = jt.jcvma(X, y - known, tau, p, order="correlation")
        assert_close(fit.predict(X, offset)[..., place, :], known + rest.predict(X))
        assert_close(fit.oof[..., place, :, :], known[..., None] + rest.oof)
        assert_close(fit.cv_loss[..., place], rest.cv_loss)
        assert_close(one.coef[..., place, :], jt.regress(X, y - known, tau, p).coef)


def test_an_offset_for_each_level_has_a_gradient_and_shares_random_folds():
    X, y = map(torch.tensor, simulated(20, 2))
    offset = torch.randn(3, 20, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda each: jt.jcvma(X, y, LEVELS, 2, offset=each).oof, offset, fast_mode=True
    )
    twice = jt.jcvma(X, y, [0.4, 0.4], offset=torch.zeros(2, 20), seed=None)
    assert_close(twice.oof[0], twice.oof[1])


def test_a_forgotten_or_wrong_offset_is_named():
    X, y = simulated(20, 2, batch=(2,))
    fit = jt.regress(X, y, LEVELS, offset=y / 2)
    with pytest.warns(UserWarning, match="the fit had an offset"):
        assert_close(fit.predict(X), fit.predict(X, offset=0))
    for offset in (y[:, :5], np.nan * y, np.zeros((2, 4, 20)), np.zeros((5, 20))):
        with pytest.raises(ValueError, match="offset"):
            jt.regress(X, y, LEVELS, offset=offset)
        with pytest.raises(ValueError, match="offset"):
            fit.predict(X, offset)


@ignore_rank
@both_losses
@settings(max_examples=10)
@given(lengths=st.lists(st.integers(6, 25), min_size=2, max_size=4), at_the_front=st.booleans())
def test_padding_may_hold_nan_and_each_sample_is_as_alone(engine, p, lengths, at_the_front):
    X, y = map(torch.tensor, simulated(25, 2, batch=(len(lengths),)))
    real = torch.arange(25) < torch.tensor(lengths)[:, None]
    real = real.flip(1) if at_the_front else real
    labels, offset = torch.arange(25) % 3, X[..., 0].sin()
    padded = [
        X.masked_fill(~real[..., None], np.nan),
        *(each.masked_fill(~real, np.nan) for each in (y, offset)),
    ]
    options = {"tau": 0.37, "p": p, "engine": engine, "order": "correlation"}
    fit = jt.jcvma(
        padded[0].requires_grad_(), padded[1], folds=labels, sample_weight=real, offset=padded[2], **options
    )
    (gradient,) = torch.autograd.grad(fit.cv_loss.sum(), padded[0])
    assert gradient.isfinite().all() and not gradient[~real].any()
    for item, rows in enumerate(real):
        alone = jt.jcvma(
            X[item, rows], y[item, rows], folds=labels[rows], offset=offset[item, rows], **options
        )
        assert_close(fit.cv_loss[item], alone.cv_loss)


def test_nan_in_a_row_that_counts_for_some_sample_is_refused():
    X, y = simulated(10, 2)
    X[7, 1] = np.nan
    with pytest.raises(ValueError, match=r"X must be finite, got nan at X\[7, 1\]"):
        jt.regress(X, y, sample_weight=np.arange(10) < [[5], [8]])


@pytest.mark.parametrize("folds", [np.arange(12) // 4, jt.BlockedFolds(3)], ids=["labels", "blocks"])
@pytest.mark.parametrize("place", [(0, 0), (1, 2), (2, 1)])
def test_a_sample_that_is_too_short_is_named(folds, place):
    X, y = simulated(12, 1, batch=(3, 3))
    weight = np.ones_like(y)
    weight[place][2:] = 0
    with pytest.raises(ValueError, match=rf"none in fold 0 .* sample \[{place[0]}, {place[1]}\]"):
        jt.jcvma(X, np.where(weight, y, np.nan), folds=folds, sample_weight=weight)


def test_a_last_batch_too_short_for_its_blocks_costs_nothing():
    X, y = map(torch.tensor, simulated(6, 2))
    loss = jt.JCVCriterion(folds=jt.BlockedFolds(3, gap=4))(X.requires_grad_(), y)
    assert loss == 0 and not torch.autograd.grad(loss, X)[0].any()
