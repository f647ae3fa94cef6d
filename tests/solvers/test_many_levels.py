"""Levels that are close start from one another, and must end where they would alone."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import jcvma_torch as jt
from jcvma_torch._core import batching

from .. import oracles
from ..helpers import (
    assert_same_loss,
    both_losses,
    both_smoothings,
    fit_with_solution,
    ignore_rank,
    simulated,
)

pytestmark = ignore_rank
PERCENTILES = (np.arange(1, 100) / 100).tolist()


def assert_as_alone(X, y, levels, checked, **options):
    together = jt.jcvma(X, y, levels, **options)
    assert together.converged.all()
    for t in checked:
        alone = jt.jcvma(X, y, levels[t], **options)
        for name in ("oof", "candidate_coef", "candidate_intercept", "cv_loss"):
            found = getattr(together, name).select(np.ndim(y) - 1, t)
            assert_close(found, getattr(alone, name), rtol=1e-8, atol=1e-8, equal_nan=True)


@both_losses
@both_smoothings
@pytest.mark.parametrize("n", [40, 3000])
def test_every_percentile_is_as_alone(p, smoothing, n):
    assert_as_alone(*simulated(n, 5), PERCENTILES, range(99), p=p, smoothing=smoothing)


@pytest.mark.parametrize("tied", [False, True])
def test_the_last_of_many_levels_attains_the_loss_that_highs_finds(tied):
    X, y = simulated(700, 4)
    X, y = (X.round(), y.round()) if tied else (X, y)
    labels, design = np.arange(700) % 3, np.column_stack([np.ones(700), X])
    _, solution = fit_with_solution(X, y, tau=PERCENTILES, folds=labels, smoothing=0)
    for t, fit in np.ndindex(7, 4):
        tau, rows = PERCENTILES[98 - 15 * t], labels != fit - 1
        found = oracles.loss(y[rows] - design[rows] @ solution.coef[98 - 15 * t, fit, -1].numpy(), tau, 1)
        assert_same_loss(found, oracles.best_loss(X[rows], y[rows], tau, 1), y, 1)


@both_losses
@pytest.mark.parametrize("chunk", [2**24, 40_000])  # a small chunk ends in the middle of an item's levels
def test_a_level_never_shares_the_rows_of_another_item(monkeypatch, p, chunk):
    monkeypatch.setattr(batching, "CPU_CHUNK_FLOATS", chunk)
    assert_as_alone(*simulated(batch=(3,)), [0.49, 0.5, 0.51, 0.52, 0.5, 0.9, 0.5], range(7), p=p)


def test_levels_on_two_threads_and_on_a_long_chain():
    threads = torch.get_num_threads()
    try:
        torch.set_num_threads(2)
        assert_as_alone(*simulated(400, 70), PERCENTILES[40:48], [0, 3, 4, 7], folds=2, smoothing=0)
    finally:
        torch.set_num_threads(threads)


@settings(max_examples=40)
@given(
    seed=st.integers(0, 10**6),
    n=st.sampled_from([12, 50, 400]),
    p=st.sampled_from([1, 2]),
    step=st.sampled_from([-0.04, 0.001, 0.02]),
    options=st.sampled_from(
        [
            {"candidates": "subsets"},
            {"intercept": False},
            {"folds": 12},
            {"order": "correlation", "order_on": "train"},
            {"folds": [(list(range(8)), [8, 9]), (list(range(10)), [10, 11])]},
        ]
    ),
)
def test_rare_and_repeated_columns_and_row_weights(seed, n, p, step, options):
    X, y = simulated(n, 4, seed)
    X[:, 1], X[:, 3] = np.arange(n) == seed % n, X[:, 0]
    weight = np.random.default_rng(seed).gamma(1, size=n) * (np.arange(n) != 5)
    levels = (0.5 + step * np.arange(-3, 6)).tolist()
    assert_as_alone(X, y, levels, [1, 3, 8], p=p, smoothing=0, sample_weight=weight, **options)
