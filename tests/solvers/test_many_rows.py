"""Least-squares weights on many rows, which are found from a triangle, against Clarabel on all rows."""

import numpy as np
import pytest
import torch

import jcvma_torch as jt
from jcvma_torch import _solvers

from .. import oracles


@pytest.mark.parametrize("case", ["plain", "twins", "wild", "shifted", "perfect"])
def test_the_triangle_gives_the_optimal_weights_and_their_gradient(engine, monkeypatch, case):
    random = np.random.default_rng(0)
    y, weight = random.normal(size=800) + 1e6 * (case == "shifted"), random.integers(3, size=800)
    predictions = y[:, None] + random.normal(size=(800, 6)) * np.arange(1, 7) + random.normal(size=(800, 1))
    last = {"twins": predictions[:, 0], "wild": 1e9 * predictions[:, 5], "perfect": y}
    predictions[:, 5] = last.get(case, predictions[:, 5])

    def solved():
        given = torch.tensor(predictions, requires_grad=True)
        weights = jt.simplex_weights(given, y, p=2, sample_weight=weight, engine=engine)
        return weights.detach().numpy(), torch.autograd.grad(weights[1], given)[0].numpy()

    whole = solved()
    monkeypatch.setattr(_solvers, "CONDENSED_ROWS", 0)
    weights, gradient = solved()
    loss = oracles.loss(y - predictions @ weights, 0.5, 2, weight)
    assert loss == pytest.approx(oracles.loss(y - predictions @ whole[0], 0.5, 2, weight), rel=1e-9)
    if case == "plain":
        assert loss == pytest.approx(oracles.best_criterion(predictions, y, 0.5, 2, weight), rel=1e-9)
    if case != "twins":
        np.testing.assert_allclose(gradient, whole[1], rtol=1e-6, atol=1e-12)
