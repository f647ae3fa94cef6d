"""`BlockedFolds`, and the warning that rows in time order need it."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.model_selection import KFold, cross_val_score
from torch.testing import assert_close

import jcvma_torch as jt
from jcvma_torch._cli.main import main


def overlapping(seed, n=120, span=12, columns=20):
    """Slow predictors, and a target that sums the next `span` shocks, which none of them knows."""
    random = np.random.default_rng(seed)
    sums = pd.DataFrame(random.normal(size=(n + span, 1 + columns))).rolling(span).sum().to_numpy()[span:]
    return sums[:, 1:].copy(), sums[:, 0].copy()


@settings(max_examples=60)
@given(st.integers(2, 8), st.integers(0, 6), st.integers(30, 90))
def test_each_row_is_tested_once_and_no_training_row_is_near(splits, gap, n):
    pairs = list(jt.BlockedFolds(splits, gap).split(np.zeros((n, 2))))
    for (train, test), (_, block) in zip(pairs, KFold(splits).split(np.zeros(n)), strict=True):
        assert test.tolist() == block.tolist()
        assert train.tolist() == [row for row in range(n) if np.abs(test - row).min() > gap]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jt.BlockedFolds(1), "n_splits must be a whole number of at least 2, got 1"),
        (lambda: jt.BlockedFolds(gap=-1), "gap must be a whole number of at least 0, got -1"),
        (lambda: jt.BlockedFolds(5).split(np.zeros(4)), "needs at least 5 rows, got 4"),
        (lambda: jt.BlockedFolds(3, 10).split(np.zeros(30)), "none of the 30 rows to train on"),
    ],
)
def test_impossible_folds_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_it_serves_scikit_learn():
    X, y = overlapping(0)
    folds = jt.BlockedFolds(4, 12)
    expected = [Ridge().fit(X[train], y[train]).score(X[test], y[test]) for train, test in folds.split(X)]
    np.testing.assert_allclose(cross_val_score(Ridge(), X, y, cv=folds), expected)
    assert pickle.loads(pickle.dumps(folds)) == folds != jt.BlockedFolds(4)
    with pytest.warns(UserWarning, match="ignores groups"):
        folds.split(X, y, np.arange(120))


def test_functions_and_modules_take_it_as_its_pairs(engine):
    X, y = map(torch.from_numpy, overlapping(1, columns=4))
    folds = jt.BlockedFolds(4, 12)
    expected = jt.jcvma(X, y, 0.2, folds=list(folds.split(X)), engine=engine)
    options = {"tau": 0.2, "folds": folds, "engine": engine}
    assert_close(jt.jcvma(X.expand(2, -1, -1), y, **options).oof[1], expected.oof)
    assert_close(jt.CandidateFits(**options)(X, y).oof, expected.oof)
    assert_close(jt.JCVCriterion(**options)(X, y), expected.cv_loss)
    assert_close(jt.JCVMA(**options).fit(X, y).coef, expected.coef)
    assert_close(jt.baselines.fit_methods(X, y, methods="JCVMA", **options)["JCVMA"].coef, expected.coef)


def test_the_head_and_cross_fit_take_it_as_its_pairs():
    X, y = map(torch.from_numpy, overlapping(1, columns=4))
    folds = jt.BlockedFolds(3, 12)
    forecasts = []
    for given_as in (folds, list(folds.split(X))):
        head = jt.EnsembleHead(0.3, members=["ridge"], folds=given_as)
        head.fit(X, y)
        forecasts.append((head(X), jt.lightning.cross_fit(X, y, tau=0.3, folds=given_as).oof))
    assert_close(*forecasts)


@pytest.mark.parametrize(
    "model", [jt.JCVMARegressor(), jt.JCVMAEnsemble(members=["ridge"])], ids=["linear", "ensemble"]
)
def test_a_model_file_remembers_it(model, tmp_path):
    X, y = overlapping(2, columns=4)
    model = clone(model).set_params(cv=jt.BlockedFolds(4, gap=12)).fit(X, y)
    model.save(tmp_path / "model.json")
    loaded = type(model).load(tmp_path / "model.json")
    assert loaded.cv == jt.BlockedFolds(4, gap=12)
    np.testing.assert_allclose(loaded.fit(X, y).predict(X), model.predict(X))


def warns_of_time_order(fit, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit(*arguments, **options)
    return any("BlockedFolds" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("seed", range(10))
def test_overlapping_targets_under_random_folds_get_a_warning_and_other_rows_none(seed):
    random = np.random.default_rng(seed)
    X, y = overlapping(seed, random.integers(90, 400), random.integers(6, 18), random.integers(1, 15))
    tau, p = random.choice([0.1, 0.5, 0.9]), int(random.integers(1, 3))
    model = jt.JCVMARegressor(tau=tau, p=p)
    assert warns_of_time_order(model.fit, X, y)
    assert warns_of_time_order(jt.jcvma, X, y, tau, p)
    assert not warns_of_time_order(jt.jcvma, X, y, tau, p, folds=jt.BlockedFolds(gap=12))
    for order in (random.permutation(len(y)), y.argsort()):
        assert not warns_of_time_order(model.fit, X[order], y[order])
    assert not warns_of_time_order(model.fit, X, random.poisson(0.2, len(y)))  # ties are no dependence


def test_the_command_names_its_flag_and_the_flag_gives_the_folds(tmp_path, capsys):
    X, y = overlapping(3, columns=3)
    table = pd.DataFrame(X, columns=list("abc")).assign(
        y=y, month=pd.date_range("2001", periods=120, freq="MS")
    )
    table.to_csv(tmp_path / "months.csv", index=False)
    command = ["fit", str(tmp_path / "months.csv"), "--target", "y", "--out", str(tmp_path / "model.json")]
    assert main(command) == 0
    assert "--gap" in capsys.readouterr().err
    assert main([*command, "--gap", "12", "--folds", "4"]) == 0
    shown = capsys.readouterr()
    assert "--gap" not in shown.err and "mix earlier and later rows" not in shown.out
    assert jt.JCVMARegressor.load(tmp_path / "model.json").cv == jt.BlockedFolds(4, 12)
    assert main([*command, "--gap", "12", "--group", "a"]) == 1
