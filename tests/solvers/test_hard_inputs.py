"""Inputs that have broken comparable software, each with its right result, on both engines."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.model_selection import TimeSeriesSplit
from torch.testing import assert_close

import jcvma_torch as jt
from jcvma_torch._solvers import problem

from .. import oracles
from ..helpers import assert_exact, assert_same_loss, both_losses, both_smoothings, simulated

pytestmark = pytest.mark.filterwarnings("error")


def location(y, tau, p, engine):
    return jt.regress(np.empty((len(y), 0)), y, tau, p, smoothing=0, engine=engine).intercept.item()


def test_the_residual_is_not_flipped(engine):
    assert location(np.arange(1, 10), 0.25, 1, engine) == 3
    assert location([0, 1], 0.25, 2, engine) == pytest.approx(0.25, abs=1e-13)


@pytest.mark.parametrize("y", [[1, 2, 3, 4], [4, 3, 2, 1], [3, 1, 4, 2]])
def test_a_tied_median_is_the_lower_end(engine, y):
    assert location(y, 0.5, 1, engine) == 2


def test_tied_quantiles_are_the_lower_end_on_many_rows(engine):
    y = np.random.default_rng(0).permutation(4000) + 1
    assert [location(y, tau, 1, engine) for tau in (0.05, 0.5, 0.9)] == [200, 2000, 3600]


@both_losses
@pytest.mark.parametrize("kind", ["dummies", "copy", "constant"])
def test_a_redundant_column_gets_zero_and_one_warning(engine, p, kind):
    X, y = simulated(60, 3)
    X[:, 1] = X[:, 1] > 0
    extra = {"dummies": 1 - X[:, 1], "copy": X[:, 0], "constant": np.full(60, 0.1)}[kind]
    table = pd.DataFrame(np.column_stack([X[:, :2], extra, X[:, 2]]), columns=["a", "b", "extra", "c"])
    with pytest.warns(jt.RankWarning, match="column 'extra' of X") as caught:
        fit = jt.jcvma(table, np.stack([y, -y]), [0.3, 0.6], p, smoothing=0, engine=engine)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert not fit.candidate_coef[..., 2].any()
    reduced = jt.jcvma(X, np.stack([y, -y]), [0.3, 0.6], p, smoothing=0, engine=engine)
    assert_close(fit.cv_loss, reduced.cv_loss, rtol=1e-10, atol=0)
    assert_close(fit.predict(table), reduced.predict(X))


def test_float32_rounding_does_not_pass_for_a_new_column(engine):
    X, y = (torch.tensor(part).float() for part in simulated(60, 2))
    with pytest.warns(jt.RankWarning, match="column 2 of X"):
        assert jt.regress(torch.cat([X, X.sum(1, keepdim=True)], 1), y, engine=engine).coef[2] == 0


@both_losses
def test_a_dummy_that_vanishes_in_one_fold(engine, p):
    X, y = simulated(60, 2)
    X[:, 1] = np.arange(60) == 4
    fit = assert_exact(X, y, 0.3, p, engine)
    assert_close(fit.oof[1::3, 2], fit.oof[1::3, 1])
    assert fit.candidate_coef[2, 1] != 0


@both_losses
@both_smoothings
def test_more_columns_than_rows(engine, p, smoothing):
    X, y = simulated(8, 12)
    with pytest.warns(jt.RankWarning, match="columns 7, 8, 9, 10, 11 of X"):
        fit = jt.jcvma(X, y, 0.3, p, folds=4, smoothing=smoothing, engine=engine)
    assert fit.converged and fit.oof.isfinite().all() and fit.coef.isfinite().all()
    assert not fit.candidate_coef[:, 7:].any()
    np.testing.assert_allclose(
        X @ fit.candidate_coef[-1].numpy() + fit.candidate_intercept[-1].item(), y, atol=1e-9
    )


@both_losses
@pytest.mark.parametrize("kind", ["mostly zero", "constant", "duplicate rows", "on a line"])
def test_degenerate_responses(engine, p, kind):
    X, y = simulated(20, 2)
    X, y = {
        "mostly zero": (X, np.where(np.arange(20) % 5 == 0, y, 0)),
        "constant": (X, np.full(20, 3.7)),
        "duplicate rows": (np.tile(X[:5], (4, 1)), np.tile(y[:5], 4)),
        "on a line": (X, 1 + 2 * X[:, 0]),
    }[kind]
    for tau in (0.1, 0.5, 0.9):
        assert_exact(X, y, tau, p, engine)
        for smoothing in ("auto", 0.3):
            smooth = jt.jcvma(X, y, tau, p, smoothing=smoothing, engine=engine)
            assert smooth.converged and smooth.oof.isfinite().all() and smooth.coef.isfinite().all()


@both_losses
@both_smoothings
def test_a_constant_response_is_fitted_to_the_last_bit(engine, p, smoothing):
    fit = jt.jcvma(simulated()[0], np.full(60, 3.7), 0.3, p, smoothing=smoothing, engine=engine)
    assert not fit.candidate_coef.any() and fit.intercept == 3.7 and fit.cv_loss == 0


@both_losses
@pytest.mark.parametrize(("n", "tau"), [(30, 0.02), (30, 0.98), (500, 0.001), (200, 1e-5)])
def test_extreme_levels(engine, p, n, tau):
    X, y = simulated(n, 3)
    assert_exact(X, y, tau, p, engine)
    assert jt.jcvma(X, y, tau, p, engine=engine).converged


@both_losses
@both_smoothings
@pytest.mark.parametrize(
    ("shift", "x_scale", "y_scale"),
    [(1e9, 1, 1), (0, 1e8, 1), (0, 1e-8, 1), (0, 1, 1e8), (0, 1, 1e-8), (0, 1e150, 1e-100)],
)
def test_results_follow_the_units(engine, p, smoothing, shift, x_scale, y_scale):
    X, y = simulated(80, 4)
    X[:, 1] = X[:, 1] + shift - shift
    moved = X * [1, x_scale, 1, 1] + [0, shift, 0, 0]
    plain = jt.jcvma(X, y, 0.3, p, smoothing=smoothing, engine=engine)
    fit = jt.jcvma(moved, y * y_scale, 0.3, p, smoothing=smoothing, engine=engine)
    tolerance = 1e-5 if shift else 1e-9  # at 1e9, float64 resolves 1e-7
    assert_close(fit.weights, plain.weights, rtol=0, atol=tolerance)
    assert_close(fit.predict(moved) / y_scale, plain.predict(X), rtol=0, atol=tolerance)


@both_losses
def test_a_cubic_in_the_row_number(engine, p):
    t = np.arange(1000.0)
    y = np.sin(t / 200) + np.random.default_rng(0).standard_normal(1000)
    raw, scaled = (np.column_stack([u, u**2, u**3]) for u in (t, t / 500 - 1))
    fit, plain = (jt.jcvma(X, y, 0.3, p, smoothing=0, engine=engine) for X in (raw, scaled))
    assert_close(fit.weights, plain.weights, rtol=0, atol=1e-8)
    assert_close(fit.predict(raw), plain.predict(scaled), rtol=0, atol=1e-9)


@pytest.mark.parametrize(("name", "digits"), [("Longley", 9), ("Filip", 6)])
def test_nist_certified_coefficients(data_folder, engine, name, digits):
    lines = (data_folder / f"{name}.dat").read_text().splitlines()
    certified = [float(words[1]) for words in map(str.split, lines[30:45]) if words and words[0][0] == "B"]
    table = np.loadtxt(lines[60:])
    X = table[:, 1:] if name == "Longley" else table[:, 1:] ** np.arange(1, 11)
    fit = jt.regress(X, table[:, 0], 0.5, 2, engine=engine)
    np.testing.assert_allclose([fit.intercept, *fit.coef], certified, rtol=10.0**-digits)


@both_smoothings
@pytest.mark.parametrize("sign", [1, -1])
def test_one_huge_response(engine, smoothing, sign):
    X, y = simulated(100, 4)
    mild, huge = (
        jt.jcvma(X, np.r_[sign * value, y[1:]], 0.4, smoothing=smoothing, engine=engine)
        for value in (1e3, 1e12)
    )
    for name in ("candidate_coef", "oof", "weights", "intercept"):
        assert_close(getattr(huge, name), getattr(mild, name), rtol=0, atol=1e-9)


@both_losses
def test_one_huge_predictor_does_not_spoil_the_fold_that_lacks_it(engine, p):
    X, y = simulated(60, 3)
    X[0, 1] = 1e12
    train = np.arange(60) % 3 != 0
    fit = jt.jcvma(X, y, 0.4, p, folds=np.arange(60) % 3, smoothing=0, engine=engine)
    alone = jt.regress(X[train], y[train], 0.4, p, smoothing=0, engine=engine)
    assert_close(fit.oof[~train, -1], alone.predict(X[~train]), rtol=1e-9, atol=1e-9)


@both_losses
@both_smoothings
def test_row_weights_are_repeats(engine, p, smoothing):
    X, y = simulated(50, 3)
    labels, weight = np.arange(50) % 4, np.r_[2, 0, 3, np.ones(47)]
    rows = np.repeat(np.arange(50), weight.astype(int))
    options = {"tau": 0.3, "p": p, "smoothing": smoothing, "engine": engine}
    repeated = jt.jcvma(X[rows], y[rows], folds=labels[rows], **options)
    for scale in (1,) if smoothing else (1, 1e-3, 1e3):
        fit = jt.jcvma(X, y, folds=labels, sample_weight=scale * weight, **options)
        for name in ("candidate_coef", "weights", "cv_loss", "candidate_cv_loss"):
            assert_close(getattr(fit, name), getattr(repeated, name), rtol=0, atol=1e-9)
    doubled = jt.jcvma(X, y, folds=labels, sample_weight=np.full(50, 2), **options)
    assert_close(doubled.coef, jt.jcvma(X.repeat(2, 0), y.repeat(2), folds=labels.repeat(2), **options).coef)
    assert_close(
        jt.jcvma(X, y, sample_weight=np.full(50, 0.02), **options).coef, jt.jcvma(X, y, **options).coef
    )
    with pytest.raises(ValueError, match=r"non-negative, got -1.0 at sample_weight\[1\]"):
        jt.jcvma(X, y, sample_weight=np.r_[1, -1, np.ones(48)], **options)


@both_losses
def test_a_candidate_listed_twice(engine, p):
    X, y = simulated(60, 3)
    once, twice = (
        jt.jcvma(X, y, 0.3, p, candidates=listed, engine=engine)
        for listed in ([[], [0], [1, 2]], [[0], [], [1, 2], [0], [2, 1]])
    )
    assert_close(twice.cv_loss, once.cv_loss, rtol=1e-12, atol=0)
    assert_close(twice.predict(X), once.predict(X), rtol=0, atol=1e-9)


@both_losses
def test_weights_do_not_leave_the_simplex_to_reach_y(engine, p):
    assert jt.simplex_weights([[-1, -2]], [1], p=p, engine=engine).tolist() == [1, 0]
    assert jt.simplex_weights(np.tile([-2, -1], (9, 1)), np.ones(9), p=p, engine=engine).tolist() == [0, 1]


@both_losses
def test_forward_splits(engine, p):
    X, y = simulated(60, 3)
    pairs = list(TimeSeriesSplit(3).split(X))
    fit = jt.jcvma(X, y, 0.7, p, folds=iter(pairs), smoothing=0, engine=engine)
    assert fit.oof[:15].isnan().all()
    for train, test in pairs:
        assert_close(fit.oof[test, -1], jt.regress(X[train], y[train], 0.7, p, smoothing=0).predict(X[test]))
    assert_same_loss(fit.cv_loss.item(), oracles.best_criterion(fit.oof[15:], y[15:], 0.7, p), y, p)


def test_y_as_a_column(engine):
    X, y = simulated()
    assert torch.equal(jt.jcvma(X, y[:, None], engine=engine).oof, jt.jcvma(X, y, engine=engine).oof)


@both_losses
@both_smoothings
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_batch_items_do_not_affect_each_other(engine, p, smoothing, dtype):
    X, y = simulated(batch=(3,))
    X[1], y[1], y[2] = X[1] * [1e8, 1e-8, 1, 1] + [0, 0, 1e3, 0], y[1] * 1e6, y[2].round()
    X, y = torch.tensor(X, dtype=dtype), torch.tensor(y, dtype=dtype)
    together = jt.jcvma(X, y, 0.3, p, smoothing=smoothing, engine=engine)
    for item in range(3):
        alone = jt.jcvma(X[item], y[item], 0.3, p, smoothing=smoothing, engine=engine)
        assert alone.coef.dtype == dtype
        assert_close(together.weights[item], alone.weights)
        assert_close(together.oof[item], alone.oof)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"X": np.where(np.arange(240).reshape(60, 4) >= 14, np.nan, 0)},
            r"X must be finite, got nan at X\[3, 2\]",
        ),
        ({"y": np.r_[np.ones(59), -np.inf]}, r"y must be finite, got -inf at y\[59\]"),
        ({"tau": 0}, "tau must .* got 0"),
        ({"tau": 1}, "tau must .* got 1"),
        ({"tau": 95}, r"tau must .* got 95 \(for 95%, write 0.95\)"),
        ({"tau": [0.5, float("nan")]}, r"tau must .* got \[0.5, nan\]"),
        ({"p": 3}, "p must .* got 3"),
        ({"folds": 61}, "folds must .* 60, got 61"),
        ({"y": np.ones(59)}, r"y must have shape \(..., 60\) .* got \(59,\)"),
        ({"X": np.zeros((60, 30)), "candidates": "subsets"}, '1,073,741,824.* limit is 65,536.*"nested"'),
    ],
)
def test_bad_input_is_refused_before_any_work(engine, monkeypatch, change, message):
    monkeypatch.setattr("jcvma_torch._solvers.fit", None)
    with pytest.raises(ValueError, match=message):
        jt.jcvma(**dict(zip("Xy", simulated(), strict=True)) | change, engine=engine)


@both_losses
@both_smoothings
def test_the_iteration_limit_is_reported_for_each_item(engine, monkeypatch, p, smoothing):
    X, y = simulated(200, 6)
    monkeypatch.setattr(problem, "iteration_limit", lambda unknowns: 1)
    with pytest.warns(jt.ConvergenceWarning, match="iteration limit") as caught:
        fit = jt.jcvma(X, y, 0.1, p, smoothing=smoothing, engine=engine)
    assert (
        len(caught) == 1 and not fit.converged and fit.coef.isfinite().all() and "NOT CONVERGED" in repr(fit)
    )


@both_losses
def test_only_the_unfinished_item_is_marked(engine, monkeypatch, p):
    X, y = simulated(200, 6)
    predictions = np.stack([X + y[:, None], y[:, None] + np.arange(6.0)])
    monkeypatch.setattr(problem, "iteration_limit", lambda unknowns: 1)
    with pytest.warns(jt.ConvergenceWarning, match=r"1 of 2 items, at \[0\]"):
        weights = jt.simplex_weights(predictions, y, 0.3, p, engine=engine)
    assert weights[1].tolist() == [1, 0, 0, 0, 0, 0]
    with warnings.catch_warnings(action="ignore"):
        fit = jt.regress(X, np.stack([y, 0 * y]), 0.1, 2, engine=engine)
    assert fit.converged.tolist() == [False, True]
