"""The tensor engine's rough float32 fit chooses the rows to look at, and must never decide the answer."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import jcvma_torch as jt
from jcvma_torch._solvers.tensor import band

from ..helpers import assert_exact, ignore_rank, simulated
from .test_penalised import assert_optimal


@pytest.fixture(params=["wrong sides", "shuffled"])
def misleading_guess(request, monkeypatch):
    rough_fit, generator = band.rough_fit, torch.Generator().manual_seed(0)

    def misled(*args):
        guess = rough_fit(*args)
        order = torch.randperm(guess.margin.shape[-1], generator=generator)
        margin = -guess.margin if request.param == "wrong sides" else guess.margin[..., order]
        return guess._replace(margin=margin, coef=-3 * guess.coef)

    monkeypatch.setattr(band, "rough_fit", misled)


@pytest.mark.parametrize("few", [0, band.FEW_FLOATS], ids=["wider bands", "all rows"])
def test_a_misleading_guess_still_ends_at_the_optimum(misleading_guess, monkeypatch, few):
    monkeypatch.setattr(band, "FEW_FLOATS", few)
    X, y = simulated(500, 3)
    assert_exact(X, y, 0.3, 1, "tensor", every=3)
    assert_optimal(X, y, 0.3, 1, 20.0)


@ignore_rank
@settings(max_examples=15)
@given(
    seed=st.integers(0, 10**6),
    tau=st.sampled_from([0.002, 0.1, 0.5, 0.75]),
    response=st.sampled_from(["rounded", "mostly zero", "heavy tails", "nearly exact"]),
    columns=st.sampled_from(["normal", "rare dummies", "skewed"]),
    weighted=st.booleans(),
)
def test_both_engines_end_at_one_vertex_on_tables_larger_than_the_band(
    seed, tau, response, columns, weighted
):
    random = np.random.default_rng(seed)
    X, y = simulated(600, 4, seed)
    X = {"normal": X, "rare dummies": 1.0 * (X > [0, 1, 2, 2.5]), "skewed": np.exp(3 * X)}[columns]
    y = {
        "rounded": y.round(),
        "mostly zero": np.maximum(y - 2, 0),
        "heavy tails": y / random.uniform(size=600) ** 3,
        "nearly exact": X[:, 0] + 1e-4 * y,
    }[response]
    weight = random.integers(3, size=600) ** 5 if weighted else None
    found, expected = (
        jt.jcvma(X, y, tau, smoothing=0, folds=3, sample_weight=weight, engine=engine)
        for engine in ("tensor", "compiled")
    )
    assert found.converged == expected.converged
    assert_close(found.oof, expected.oof, rtol=1e-7, atol=1e-7)


def test_a_fit_wide_enough_for_the_interior_point(monkeypatch):
    monkeypatch.setattr(band, "INTERIOR_COLUMNS", 2)
    assert_exact(*simulated(400, 6), 0.8, 1, "tensor", every=3)


def test_a_penalised_fit_with_more_columns_than_rows_in_its_band():
    assert_optimal(*simulated(300, 90), 0.1, 1, 2e3)
