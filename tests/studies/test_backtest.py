"""A backtest's inner folds, its candidate sets, and its tests of the forecasts."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jcvma_torch as jt
from jcvma_torch._cli.main import main
from jcvma_torch.studies._forecast_tests import breach_tests

from ..core.test_blocked import overlapping
from ..helpers import ignore_rank, simulated


@pytest.mark.parametrize("expanding", [False, True])
@pytest.mark.parametrize("candidates", ["auto", [[0], [0, 1, 2]]], ids=["auto", "lists"])
def test_each_window_is_fitted_as_by_hand(candidates, expanding):
    X, y = simulated(50, 6)
    options = {"tau": 0.2, "candidates": candidates, "folds": jt.BlockedFolds(3, gap=2), "smoothing": 0}
    result = jt.studies.backtest(X, y, window=36, gap=2, refit_every=6, expanding=expanding, **options)
    assert result.table["method"].tolist() == ["JCVMA3", "SAIC", "SBIC", "EWA", "sample"]
    rows = slice(0 if expanding else 6, 42)
    by_hand = jt.jcvma(X[rows], y[rows], **options).predict(X[44:])
    np.testing.assert_allclose(result.forecasts["JCVMA3"][6:], by_hand, rtol=1e-7)


def test_the_other_studies_take_a_set():
    X, y = simulated(40, 30)
    y += 4 * X[:, 9]
    table = jt.studies.compare(
        X, y, repeats=2, candidates="lasso", methods=["JCVMA3", "SBIC", "sample"]
    ).table
    assert table["fpe"][0] < table["fpe"][2]
    fits = jt.baselines.fit_methods(X, y, candidates="ridge", methods=["EWA", "JCVMA4"])
    np.testing.assert_allclose(fits["JCVMA4"].coef, jt.jcvma(X, y, candidates="ridge", folds=4).coef)


def test_kupiec_and_christoffersen_are_likelihood_ratio_tests():
    random = np.random.default_rng(0)
    breaches = np.repeat(random.random(125) < 0.08, 2) | (random.random(250) < 0.02)
    found = breach_tests(np.where(breaches, 1.0, -1.0), np.zeros(250), 0.95, 1, 0)
    counts = [breaches.sum(), (~breaches).sum()]
    kupiec = stats.power_divergence(counts, [12.5, 237.5], lambda_="log-likelihood").pvalue
    moves = pd.crosstab(breaches[:-1], breaches[1:])
    christoffersen = stats.chi2_contingency(moves, correction=False, lambda_="log-likelihood").pvalue
    assert found == pytest.approx(
        {"breaches": breaches.mean(), "kupiec_p": kupiec, "christoffersen_p": christoffersen}
    )
    assert breach_tests(np.ones(40), np.zeros(40), 0.1, 1, 0)["kupiec_p"] == pytest.approx(
        stats.chi2.sf(-80 * np.log(0.9), 1)
    )


def test_right_forecasts_of_overlapping_targets_are_seldom_rejected():
    truth = np.full(400, np.sqrt(12) * stats.norm.ppf(0.1))
    tests = [
        [breach_tests(overlapping(seed, 400, columns=0)[1], truth, 0.1, 1, gap) for seed in range(40)]
        for gap in (0, 11)
    ]
    naive, allowing = ((pd.DataFrame(each).iloc[:, 1:] < 0.05).mean() for each in tests)
    assert (naive > 0.25).all() and (allowing <= 0.1).all()


@ignore_rank
@pytest.mark.parametrize("seed", range(3))
def test_a_loss_to_the_windows_own_quantile_is_the_first_thing_printed(seed):
    X, y = overlapping(seed, 160 + 20 * seed, 8 + seed, 30)
    result = jt.studies.backtest(X, y, window=40, gap=7 + seed, refit_every=12, tau=0.1, methods=["JCVMA5"])
    assert list(result.forecasts)[-2:] == ["JCVMA5", "largest"]
    rows = result.forecasts["row"].to_numpy()
    ends = 40 + (rows - rows[0]) // 12 * 12
    own = np.array([np.quantile(y[end - 40 : end], 0.1, method="inverted_cdf") for end in ends])
    ours, simple = (
        jt.flexible_loss(y[rows] - each, 0.1).numpy() for each in (result.forecasts["JCVMA5"].to_numpy(), own)
    )
    ratio = ours.mean() / simple.mean()
    assert ratio > 1.1 and f"{ratio:.3f} {ratio - 1:.0%} worse" in str(result).splitlines()[3]

    excess, lags = ours - simple - (ours - simple).mean(), 7 + seed
    kernel = np.maximum(1 - np.abs(np.subtract.outer(rows, rows)) / (lags + 1), 0)
    error = np.sqrt(excess @ kernel @ excess / len(rows) / (len(rows) - 1))
    assert result.table["diebold_mariano_p"][0] == pytest.approx(
        2 * stats.norm.sf((ours - simple).mean() / error)
    )


def test_the_command_takes_blocks_and_a_set(tmp_path, capsys):
    X, y = simulated(50, 3)
    pd.DataFrame(X, columns=list("abc")).assign(y=y).to_csv(tmp_path / "t.csv", index=False)
    flags = [
        "--window",
        "40",
        "--gap",
        "1",
        "--refit-every",
        "9",
        "--candidates",
        "ridge",
        "--blocked",
        "--quiet",
    ]
    assert main(["backtest", str(tmp_path / "t.csv"), "--target", "y", *flags]) == 0
    expected = jt.studies.backtest(
        X, y, window=40, gap=1, refit_every=9, candidates="ridge", folds=jt.BlockedFolds(gap=1)
    )
    assert str(expected) in capsys.readouterr().out
    with pytest.raises(TypeError, match="folds must be None, a number of random folds, or BlockedFolds"):
        jt.studies.backtest(X, y, window=40, folds=np.arange(40) % 2)
