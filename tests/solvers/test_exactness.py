"""With `smoothing=0` every fit and the weights attain the optimum that HiGHS or Clarabel finds."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import jcvma_torch as jt

from .. import oracles
from ..helpers import assert_exact, assert_same_loss, both_losses, both_smoothings, ignore_rank, simulated

pytestmark = ignore_rank


@both_losses
@pytest.mark.parametrize("tau", [0.05, 0.5, 0.9])
def test_nested_candidates(engine, p, tau):
    assert_exact(*simulated(300, 9), tau, p, engine, labels=np.arange(300) % 5, every=2)


@both_losses
def test_all_subsets_with_row_weights(engine, p):
    X, y = simulated(80, 4)
    assert_exact(
        X, y, 0.3, p, engine, weight=np.random.default_rng(0).gamma(0.5, size=80), candidates="subsets"
    )


@both_losses
@pytest.mark.parametrize("tau", [0.2, 0.5])
def test_leave_one_out(engine, p, tau):
    X, y = simulated(120, 4)
    X[7, 2], X[:7, 2], X[8:, 2] = 1, 0, 0
    assert_exact(X, y, tau, p, engine, labels=np.arange(120), every=13)


@both_losses
@pytest.mark.parametrize("tied", [False, True])
def test_enough_rows_for_bands_and_gradient_steps(engine, p, tied):
    X, y = simulated(2500, 4)
    assert_exact(X.round() if tied else X, y.round() if tied else 3 * y, 0.7, p, engine, every=4)


def test_a_table_large_enough_for_the_band_to_prove_its_fits():
    X, y = simulated(60_000, 3)
    compiled, tensor = (jt.jcvma(X, y, 0.2, smoothing=0, engine=e) for e in ("compiled", "tensor"))
    torch.testing.assert_close(compiled.oof, tensor.oof, rtol=0, atol=1e-9)
    assert_same_loss(
        oracles.loss(
            y - X @ compiled.candidate_coef[-1].numpy() - compiled.candidate_intercept[-1].item(), 0.2, 1
        ),
        oracles.best_loss(X, y, 0.2, 1),
        y,
        1,
    )


def real_table(folder, name):
    if name == "bike":
        table, target = pd.read_csv(folder / "bike_day.csv"), "cnt"
    elif name == "wine":
        table, target = pd.read_csv(folder / "winequality-red.csv", sep=";"), "quality"
    else:
        table, target = pd.read_csv(folder / "AmesHousing.txt", sep="\t"), "SalePrice"
    table = table.select_dtypes("number")
    table = table.fillna(table.median())
    return table.drop(columns=target).to_numpy(float), table[target].to_numpy(float)


@both_losses
@pytest.mark.parametrize(("name", "tau", "every"), [("bike", 0.9, 7), ("wine", 0.5, 11), ("ames", 0.1, 70)])
def test_real_tables(data_folder, engine, p, name, tau, every):
    assert_exact(*real_table(data_folder, name), tau, p, engine, every=every)


@st.composite
def awkward_problems(draw):
    """Small problems full of ties, duplicate rows, collinear columns and zero weights."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    n, K = draw(st.integers(6, 45)), draw(st.integers(1, 4))
    X = rng.standard_normal((n, K))
    for j in range(K):
        kind = draw(st.sampled_from(["normal", "integer", "dummy", "sum", "constant"]))
        X[:, j] = {
            "normal": X[:, j],
            "integer": X[:, j].round(),
            "dummy": X[:, j] > 1,
            "sum": X[:, :j].sum(1) + 1,
            "constant": 2,
        }[kind]
    y = X @ rng.integers(-1, 2, K) + draw(st.sampled_from([0, 1, 1, 5])) * rng.standard_t(3, n)
    y = draw(st.sampled_from([y, y.round(), y.round().clip(0)]))
    rows = draw(st.sampled_from([np.arange(n), rng.integers(0, n // 2, n)]))
    weight = draw(st.sampled_from([None, np.r_[1, 1, rng.integers(0, 4, n - 2)] * 1.0]))
    return {
        "X": X[rows],
        "y": y[rows],
        "weight": weight,
        "tau": draw(st.sampled_from([0.01, 0.1, 0.25, 0.5, 0.8, 0.99])),
        "intercept": draw(st.sampled_from([True, True, False])),
        "candidates": draw(st.sampled_from(["nested", "subsets"] if K < 4 else ["nested"])),
    }


@both_losses
@settings(max_examples=60)
@given(problem=awkward_problems())
def test_awkward_problems(engine, p, problem):
    assert_exact(p=p, engine=engine, **problem)


@both_losses
@settings(max_examples=40)
@given(problem=awkward_problems())
def test_awkward_problems_smooth_and_differentiate(engine, p, problem):
    X, y = (torch.tensor(problem[name], requires_grad=True) for name in "Xy")
    options = {name: problem[name] for name in ("tau", "intercept", "candidates")}
    fit = jt.jcvma(
        X, y, p=p, folds=np.arange(len(y)) % 3, sample_weight=problem["weight"], engine=engine, **options
    )
    assert fit.converged and fit.cv_loss <= fit.candidate_cv_loss.min() * (1 + 1e-9) + 1e-11
    (fit.cv_loss + fit.coef.sum() + fit.oof.mean()).backward()
    assert X.grad.isfinite().all() and y.grad.isfinite().all()


@both_losses
@pytest.mark.parametrize(("n", "count"), [(50, 1), (200, 6), (8, 30), (120, 400)])
def test_weights_for_any_predictions(engine, p, n, count):
    rng = np.random.default_rng(count)
    y = rng.standard_normal(n)
    predictions = 0.5 * y[:, None] + rng.standard_normal((n, count)) * rng.uniform(0.5, 2, count)
    weights = jt.simplex_weights(predictions, y, 0.8, p, engine=engine).numpy()
    assert weights.min() >= 0 and weights.sum() == pytest.approx(1, abs=1e-14)
    assert_same_loss(
        oracles.loss(y - predictions @ weights, 0.8, p), oracles.best_criterion(predictions, y, 0.8, p), y, p
    )


@both_losses
def test_a_wild_candidate_does_not_blur_the_others(engine, p):
    X, y = simulated(100, 4)
    tame = X + y[:, None]
    wild = np.column_stack([tame, 1e10 * np.random.default_rng(1).standard_normal(100)])
    found = oracles.loss(y - wild @ jt.simplex_weights(wild, y, 0.3, p, engine=engine).numpy(), 0.3, p)
    assert found <= oracles.best_criterion(tame, y, 0.3, p) * (1 + 1e-9)


@both_losses
@both_smoothings
def test_engines_agree(p, smoothing):
    X, y = simulated(150, 6, batch=(4,))
    compiled, tensor = (
        jt.jcvma(X, y, [0.05, 0.5, 0.8], p, smoothing=smoothing, engine=engine)
        for engine in ("compiled", "tensor")
    )
    for name in ("candidate_coef", "candidate_intercept", "oof", "weights", "coef", "cv_loss"):
        torch.testing.assert_close(getattr(compiled, name), getattr(tensor, name), rtol=1e-7, atol=1e-7)


def test_engines_break_ties_alike():
    X, y = simulated(80, 3, batch=(6,))
    compiled, tensor = (jt.jcvma(X.round(), y.round(), smoothing=0, engine=e) for e in ("compiled", "tensor"))
    torch.testing.assert_close(compiled.oof, tensor.oof, rtol=0, atol=1e-9)
