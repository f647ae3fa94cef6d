"""Shapes, candidates, orders, folds, input types and messages."""

import pickle
import threading
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from sklearn.model_selection import KFold, RepeatedKFold, TimeSeriesSplit
from torch.testing import assert_close

import jcvma_torch as jt
from jcvma_torch._core.candidates import column_order
from jcvma_torch._core.folds import random_labels

from .. import oracles
from ..helpers import both_losses, both_smoothings, ignore_rank, simulated


def test_the_loss():
    assert jt.flexible_loss([2, -2, 0], 0.9).tolist() == pytest.approx([1.8, 0.2, 0])
    assert jt.flexible_loss(np.array([2.0, -2.0, 0.0]), [0.25, 0.5], 2).tolist() == [[1, 3, 0], [2, 2, 0]]
    assert jt.flexible_loss(torch.ones(2, 1), torch.tensor([[0.25, 0.5]])).tolist() == [[0.25, 0.5]] * 2


def test_masks():
    assert jt.nested(3, always=[1]).int().tolist() == [[0, 1, 0], [1, 1, 0], [1, 1, 1]]
    assert jt.all_subsets(3, always=[0]).int().tolist() == [[1, 0, 0], [1, 1, 0], [1, 0, 1], [1, 1, 1]]
    assert jt.nested(0).shape == jt.all_subsets(0).shape == (1, 0)


@both_losses
def test_batch_axes_broadcast_and_levels_follow_them(engine, p):
    (X, _), (_, y) = simulated(30, 3, batch=(2, 1)), simulated(30, 3, 1, batch=(3,))
    masks = torch.stack([jt.nested(3), jt.nested(3).flip(-1), jt.all_subsets(3)[2:6]])
    labels = np.stack([np.arange(30) % 3, np.minimum(np.arange(30), 9) // 3])[:, None]
    fit = jt.jcvma(X, y, [0.2, 0.6], p, masks, folds=labels, engine=engine)
    assert fit.converged.shape == (2, 3, 2) and fit.predict(X[0, 0, :7]).shape == (2, 3, 2, 7)
    for i, j, t in [(0, 0, 0), (1, 2, 1), (1, 1, 0)]:
        alone = jt.jcvma(X[i, 0], y[j], [0.2, 0.6][t], p, masks[j], folds=labels[i, 0])
        for name in (
            "weights",
            "coef",
            "intercept",
            "candidates",
            "candidate_coef",
            "oof",
            "cv_loss",
            "candidate_cv_loss",
        ):
            assert_close(getattr(fit, name)[i, j, t], getattr(alone, name))
        assert_close(fit.predict(X)[i, j, t], alone.predict(X[i, 0]))


@both_losses
@both_smoothings
@pytest.mark.parametrize("items", [1, 12])  # threads share one problem's folds, or take whole chunks
@pytest.mark.parametrize("folds", [5, 60, list(TimeSeriesSplit(4).split(range(60)))])
def test_chunks_and_threads_do_not_change_results(monkeypatch, p, smoothing, items, folds):
    X, y = simulated(60, 4, batch=(items,))
    y[0], X[0, :, 2] = y[0].round(), np.arange(60) == 5
    whole = jt.jcvma(X, y, 0.3, p, folds=folds, smoothing=smoothing)
    monkeypatch.setattr("jcvma_torch._core.batching.CPU_CHUNK_FLOATS", 8000)
    monkeypatch.setattr("jcvma_torch._solvers.compiled.runtime.threads.SMALL_WORK", 0)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 5)
    split = jt.jcvma(X, y, 0.3, p, folds=folds, smoothing=smoothing)
    assert torch.equal(split.candidate_coef, whole.candidate_coef)
    assert_close((split.oof, split.weights), (whole.oof, whole.weights), rtol=0, atol=1e-12, equal_nan=True)


def test_a_folds_predictions_ignore_its_own_responses_even_with_ties(engine):
    X, y = (part.round() for part in simulated(80, 3))
    labels = np.arange(80) % 4
    first, second = (
        jt.jcvma(X, y + 5 * s * (labels == 0), folds=labels, smoothing=0, engine=engine) for s in (0, 1)
    )
    assert_close(first.oof[::4], second.oof[::4], rtol=0, atol=1e-10)


@both_losses
def test_the_most_subsets_allowed(p):
    X, y = simulated(40, 16)
    fit = jt.jcvma(X, y, 0.3, p, "subsets", folds=2, smoothing=0)
    used = fit.weights > 0
    assert fit.converged and len(used) == 2**16 and fit.cv_loss < fit.candidate_cv_loss.min()
    rivals = used | (torch.arange(2**16) % 300 == 0)
    assert fit.cv_loss.item() == pytest.approx(
        oracles.best_criterion(fit.oof[:, rivals], y, 0.3, p), rel=1e-9
    )


def test_ctrl_c_stops_the_workers_and_returns_nothing(monkeypatch):
    from jcvma_torch._solvers.compiled.runtime import threads

    X, y = simulated(60, 4, batch=(64,))
    expected, started = jt.jcvma(X, y).coef, threading.active_count()
    with monkeypatch.context() as patch:
        patch.setattr(threads, "BRIEF_WORK", 0)
        patch.setattr(threads, "wait", Mock(side_effect=KeyboardInterrupt))
        with pytest.raises(KeyboardInterrupt):
            jt.jcvma(X, y)
    assert threading.active_count() == started and torch.equal(jt.jcvma(X, y).coef, expected)


def test_random_folds_are_the_papers_and_leave_the_global_generator_alone():
    state = torch.get_rng_state()
    assert random_labels(23, 5, 0).bincount().tolist() == [4, 4, 4, 4, 7]
    assert not torch.equal(random_labels(23, 5, 0), random_labels(23, 5, 1))
    assert torch.equal(state, torch.get_rng_state())


def test_leave_one_out_least_squares_has_a_closed_form(engine):
    X, y = simulated(25, 3)
    design = np.column_stack([np.ones(25), X])
    hat = design @ np.linalg.pinv(design)
    oof = jt.jcvma(X, y, 0.5, 2, folds=25, engine=engine).oof[:, -1]
    np.testing.assert_allclose(oof, y - (y - hat @ y) / (1 - np.diag(hat)), atol=1e-12)


def test_pairs_and_any_labels_describe_the_same_folds():
    X, y = simulated(30, 3)
    labels = np.arange(30) // 10
    expected = jt.jcvma(X, y, folds=labels).oof
    by_mask = [(labels != j, labels == j) for j in range(3)]
    for folds in (
        KFold(3).split(X),
        by_mask,
        (7.5 - labels).tolist(),
        pd.Series(np.array(list("cab"))[labels]),
    ):
        assert_close(jt.jcvma(X, y, folds=folds).oof, expected)


@both_losses
def test_repeated_tests_all_count_in_the_criterion(engine, p):
    X, y = simulated(30, 2)
    pairs = list(RepeatedKFold(n_splits=3, n_repeats=2, random_state=0).split(X))
    fit = jt.jcvma(X, y, 0.3, p, folds=pairs, engine=engine)
    repeats = [jt.jcvma(X, y, 0.3, p, folds=half).oof for half in (pairs[:3], pairs[3:])]
    assert_close(fit.oof, (repeats[0] + repeats[1]) / 2)
    assert fit.cv_loss.item() == pytest.approx(
        oracles.best_criterion(torch.cat(repeats), np.r_[y, y], 0.3, p), rel=1e-9
    )


def test_orders_match_scipy_for_each_item():
    X, y = simulated(40, 5, batch=(6,))
    X[..., 4] += 2 * X[..., 0]
    by_correlation, by_pvalue = (
        jt.jcvma(X, y, order=order).candidates.sum(-2) for order in ("correlation", "pvalue")
    )
    for item in range(6):
        design = np.column_stack([np.ones(40), X[item]])
        t = np.linalg.lstsq(design, y[item])[0] / np.sqrt(np.diag(np.linalg.inv(design.T @ design)))
        assert by_pvalue[item].tolist() == stats.rankdata(np.abs(t[1:])).tolist()
        assert (
            by_correlation[item].tolist()
            == stats.rankdata(np.abs(np.corrcoef(X[item].T, y[item])[-1, :-1])).tolist()
        )


@pytest.mark.parametrize("order", ["correlation", "pvalue"])
def test_orders_respect_weights_and_put_useless_columns_last(order):
    X, y = simulated(40, 5)
    weight = np.random.default_rng(0).integers(0, 4, 40)
    X[:, 0] = 0.1
    found = column_order(X, y, order, weight)
    assert torch.equal(found, column_order(X.repeat(weight, 0), y.repeat(weight), order)) and found[-1] == 0


def test_input_types():
    X, y = (10 * part for part in simulated())
    assert jt.jcvma(X.astype(int), y.astype(np.uint8)).coef.dtype == torch.float64
    assert jt.jcvma(X.astype(np.float32), y.astype(int)).coef.dtype == torch.float32
    frozen = np.asfortranarray(X[::-1].astype(">f8"))[::-1]
    frozen.flags.writeable = False
    assert torch.equal(jt.jcvma(frozen, y.tolist()).coef, jt.jcvma(X, y).coef)


@ignore_rank
def test_no_columns_and_no_intercept(engine):
    X, y = simulated(20, 2)
    assert jt.jcvma(X[:, :0], y, engine=engine).weights.tolist() == [1]
    fit = jt.jcvma(X, y, intercept=False, engine=engine)
    assert not fit.oof[:, 0].any() and fit.intercept == 0
    assert jt.regress([[2.0]], [3.0], engine=engine).intercept == 3


def test_data_frames_are_printed_and_matched_by_name():
    X, y = simulated(60, 2)
    table = pd.DataFrame(X, columns=["price", "rain"])
    fit = pickle.loads(pickle.dumps(jt.jcvma(table, y, 0.9)))
    assert all(
        text in repr(fit)
        for text in ("tau=0.9", "60 rows", "price", f"{fit.cv_loss:.6g}", f"{fit.coef[1]:.6g}")
    )
    assert "shape (2,)" in repr(jt.jcvma(X, y, [0.1, 0.9])) and "x1" in repr(jt.regress(X, y))
    assert torch.equal(fit.predict(table[["rain", "price"]].assign(other="a")), fit.predict(X))
    with pytest.raises(ValueError, match="lacks 'rain'"):
        fit.predict(table[["price"]])
    with pytest.raises(ValueError, match=r"\(..., n, 2\), got \(60, 1\)"):
        fit.predict(X[:, :1])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"X": np.ones(60)}, r"X\[:, None\]"),
        ({"X": np.full((60, 2), "a")}, "X must hold real numbers"),
        ({"X": np.ones((3, 60, 2)), "y": np.ones((2, 60))}, r"X \(3,\), y \(2,\)"),
        ({"X": np.ones((0, 60, 2))}, "must not be empty"),
        ({"y": np.ma.masked_less(np.arange(60), 1)}, r"got nan at y\[0\]"),
        ({"smoothing": -1}, "smoothing must .* got -1"),
        ({"engine": "gpu"}, "engine must .* got 'gpu'"),
        ({"order": "size"}, "order must .* got 'size'"),
        ({"order": "pvalue", "candidates": "subsets"}, "needs candidates"),
        ({"candidates": [[0], [4]]}, r"candidates\[1\] .* 0 to 3, got 4"),
        ({"candidates": [0, 1]}, r"candidates\[0\] must be a list"),
        ({"candidates": []}, "M at least 1"),
        ({"candidates": np.ones((2, 4), int)}, "bool mask"),
        ({"folds": 1}, "at least 2"),
        ({"folds": 2.5}, "whole number"),
        ({"folds": KFold()}, "splitter.split"),
        ({"folds": np.zeros(60)}, "2 distinct"),
        ({"folds": [([0, 1], [1, 2])]}, "row that it tests, got row 1"),
        ({"folds": [([0, 1], [60])]}, "0 to 59, got 60"),
        ({"folds": (np.arange(60) < 9, np.arange(60) >= 9)}, "got one pair"),
        ({"folds": iter([])}, "only once"),
        ({"folds": pd.Series(["a", "b", None] * 20)}, r"none at folds\[2\]"),
        ({"candidates": [[1, 0, 1, 0]]}, "each column once"),
        ({"X": np.ones((3, 60, 2)), "y": np.ones((2, 60)), "order": "pvalue"}, "must broadcast"),
        ({"X": pd.DataFrame({"a": [1, None] * 30, "b": 0.5}).convert_dtypes()}, r"nan at X\[1, 0\]"),
        ({"seed": -1}, "seed must"),
        ({"sample_weight": np.zeros(60)}, "positive entry"),
        ({"sample_weight": np.arange(60) % 2, "folds": np.arange(60) % 2}, "none in fold 1"),
    ],
)
def test_bad_options(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jt.jcvma(**dict(zip("Xy", simulated(), strict=True)) | change)
