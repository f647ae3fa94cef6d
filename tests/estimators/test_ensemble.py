"""`JCVMAEnsemble` on undated rows: what it finds, how honest it is, and its life as an estimator."""

import json
import os
import pickle
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import sklearn
import torch
from scipy import optimize, stats
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.model_selection import ShuffleSplit, TimeSeriesSplit
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import jcvma_torch as jt
from jcvma_torch._estimators import model_file
from jcvma_torch._models.ensemble.families import kernel

from .. import oracles

pytestmark = pytest.mark.filterwarnings("ignore::jcvma_torch.TableWarning")
LEVELS = [0.1, 0.5, 0.9]


def curved(n, seed=0):
    """A table, its target, and the target's true mean and standard deviation."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.uniform(-1, 1, (n, 4)), columns=["a", "b", "c", "idle"])
    X["shop"] = rng.choice(["north", "south", "west"], n)
    mean = 2 * np.sin(3 * X["a"]) + 3 * X["a"] * X["b"] + 1.5 * (X["shop"] == "south")
    spread = 0.3 * np.exp(X["c"])
    return X, (mean + spread * rng.standard_normal(n)).rename("sales"), mean, spread


def normal_location(tau, p):
    def balance(e):
        return tau * (stats.norm.pdf(e) - e * stats.norm.sf(e)) - (1 - tau) * (
            stats.norm.pdf(e) + e * stats.norm.cdf(e)
        )

    return stats.norm.ppf(tau) if p == 1 else optimize.brentq(balance, -5, 5)


@pytest.fixture(scope="module")
def fitted():
    return jt.JCVMAEnsemble(LEVELS).fit(*curved(500)[:2])


@pytest.mark.parametrize("p", [1, 2])
def test_it_comes_near_the_true_levels_and_says_how_near(fitted, p):
    model = fitted if p == 1 else jt.JCVMAEnsemble(LEVELS, p).fit(*curved(500)[:2])
    X, y, mean, spread = curved(4000, seed=1)
    for tau, forecast, claimed in zip(LEVELS, model.predict(X).T, model.cv_loss_, strict=True):
        found, best = (
            oracles.loss(y - each, tau, p) for each in (forecast, mean + spread * normal_location(tau, p))
        )
        assert found < 1.2**p * best and claimed == pytest.approx(found, rel=0.15 * p)
        size = np.abs(y - forecast) ** (p - 1)
        assert np.average(y <= forecast, weights=size) == pytest.approx(tau, abs=0.05)
    assert model.converged_.all() and np.allclose(model.weights_.sum(1), 1) and model.weights_.min() >= 0


def test_the_weights_are_optimal_and_the_cv_loss_comes_from_other_weights():
    X, y, *_ = curved(150)
    model = jt.JCVMAEnsemble(0.8)
    held_out = model._fit(model._training(X, y, None, None)).oof[0].numpy()
    own = oracles.loss(y - held_out @ model.weights_, 0.8, 1)
    ensemble = model._model.ensemble
    is_kept = ensemble.among_all(torch.ones_like(ensemble.weights[0]), 0).numpy() > 0
    assert own == pytest.approx(oracles.best_criterion(held_out[:, is_kept], y, 0.8, 1), rel=1e-9)
    assert own < 1.005 * oracles.best_criterion(held_out, y, 0.8, 1) and not is_kept.all()
    assert (
        model.cv_loss_ == pytest.approx(oracles.loss(y - model.oof_prediction_, 0.8, 1))
        and model.cv_loss_ > own
    )


@pytest.mark.parametrize("shape", [(50, 100), (200, 8)])
def test_on_pure_noise_it_claims_no_skill(shape):
    rng, ratios = np.random.default_rng(0), []
    for _ in range(16):
        X, y = rng.standard_normal(shape), rng.standard_normal(shape[0])
        ratios.append(jt.JCVMAEnsemble().fit(X, y).cv_loss_ / oracles.loss(y, 0.5, 1))
    assert 0.97 < np.mean(ratios) < 1.15


def test_many_rows_take_a_subset_as_centres(monkeypatch):
    monkeypatch.setattr(kernel, "EXACT_ROWS", 100)
    monkeypatch.setattr(kernel, "CENTRES", 150)
    model, (X, y, mean, _) = (
        jt.JCVMAEnsemble(members=["kernel", "rough"]).fit(*curved(500)[:2]),
        curved(2000, 1),
    )
    assert "150 training rows" in str(model.summary()).replace("\n", " ")
    assert oracles.loss(y - model.predict(X), 0.5, 1) < 1.2 * oracles.loss(y - mean, 0.5, 1)


def test_hundreds_of_categories_are_used_and_shrunk():
    rng = np.random.default_rng(0)
    effect, shop = rng.normal(size=250), rng.integers(250, size=750)
    X = pd.DataFrame({"shop": [f"shop {each}" for each in shop]})
    y = pd.Series(effect[shop] + rng.normal(size=750))
    model = jt.JCVMAEnsemble(p=2, members=["ridge"]).fit(X, y)
    assert np.mean((model.predict(X) - effect[shop]) ** 2) < 0.85 * np.mean(
        (y.groupby(shop).transform("mean") - effect[shop]) ** 2
    )
    with pytest.warns(jt.TableWarning, match="an average effect"):
        assert abs(model.predict(pd.DataFrame({"shop": ["new"]}))[0]) < 0.2


def test_a_gap_can_itself_predict_and_whole_numbers_are_forecast_as_such():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": np.where(rng.random(300) < 0.3, np.nan, rng.normal(size=300))})
    y = np.where(X["x"].isna(), 5, 0) + rng.binomial(1, 0.25, 300)
    forecast = jt.JCVMAEnsemble(LEVELS).fit(X, y).predict(pd.DataFrame({"x": [0.0, np.nan]}))
    np.testing.assert_allclose(forecast, [[0, 0, 1], [5, 5, 6]], atol=0.02)


def test_forecasts_keep_to_the_bounds_and_stay_sane_far_away():
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 1, (200, 2))
    y, far = (
        np.maximum(np.exp(3 * X[:, 0]) - 4 + rng.normal(size=200), 0),
        [[1e9, 0], [-1e9, 1e300], [0, 0.5]],
    )
    forecast = jt.JCVMAEnsemble(LEVELS).fit(X, y).predict(far)
    assert forecast.min() == 0 and y.max() / 2 < forecast.max() < 2 * y.max()
    with pytest.warns(jt.TableWarning, match="outside the bounds"):
        model = jt.JCVMAEnsemble(LEVELS, bounds=(1, 8)).fit(X, y)
    assert (model.predict(far).min(), model.predict(far).max(), model.oof_prediction_.max()) == (1, 8, 8)


@pytest.mark.parametrize("p", [1, 2])
@pytest.mark.parametrize(
    "kind", ["constant", "exact", "no columns", "huge units", "one outlier", "five rows"]
)
def test_awkward_tables(p, kind):
    rng = np.random.default_rng(0)
    X, noise = rng.normal(size=(60, 2)), 0.1 * rng.normal(size=60)
    truth = 3 + X[:, 0]
    X, y, truth = {
        "constant": (X, np.full(60, 0.1), np.full(60, 0.1)),
        "exact": (X, truth, truth),
        "no columns": (np.ones((60, 1)), 3 + noise, np.full(60, 3)),
        "huge units": (X * 1e150 + 1e155, 1e-9 * (truth + noise), 1e-9 * truth),
        "one outlier": (X, np.r_[1e12 if p == 1 else 4, (truth + noise)[1:]], truth),
        "five rows": (X[:5], truth[:5], truth[:5]),
    }[kind]
    forecast = jt.JCVMAEnsemble(p=p).fit(X, y).predict(X)
    share = {"constant": 1e-12, "exact": 1e-9, "five rows": 0.2}.get(kind, 0.03)
    assert np.abs(forecast - truth).mean() <= share * truth.mean()


def test_too_few_rows_for_a_level_get_a_warning():
    with pytest.warns(jt.TableWarning, match="20 rows are too few for the level 0.99"):
        jt.JCVMAEnsemble(0.99).fit(*curved(20)[:2])


@pytest.mark.parametrize(
    "cv",
    [TimeSeriesSplit(3), ShuffleSplit(1, random_state=0), ShuffleSplit(4, test_size=0.5, random_state=0)],
)
def test_any_splitter_and_rows_without_weight(cv):
    X, y, *_ = curved(120)
    weight = np.r_[np.zeros(4), np.linspace(100, 900, 116)]
    model = jt.JCVMAEnsemble(cv=cv, bagging=3).fit(X, y.where(weight > 0, 1e6), sample_weight=weight)
    tested = np.isin(range(120), np.concatenate([test for _, test in cv.split(X)])) | (weight == 0)
    assert (
        np.array_equal(np.isfinite(model.oof_prediction_), tested) and model.score(*curved(300, 1)[:2]) > 0.5
    )
    assert model.cv_loss_ == pytest.approx(
        oracles.loss((y - model.oof_prediction_)[tested], 0.5, 1, weight[tested])
    )


class Spy(RegressorMixin, BaseEstimator):
    """Predicts 1 for a row that it was trained on, and else its level."""

    def __init__(self, tau=None, p=None):
        self.tau, self.p = tau, p

    def fit(self, X, y):
        self.seen_ = X[:, 0]
        return self

    def predict(self, X):
        return np.where(np.isin(X[:, 0], self.seen_), 1, self.tau)


def test_an_outside_member_is_cloned_in_each_fold_and_given_its_level():
    X, y, *_ = curved(40)
    model = jt.JCVMAEnsemble([0.3, 0.6], members=[spy := Spy(), "ridge"])
    held_out = model._fit(model._training(X, y, None, None)).oof
    assert held_out[..., 0].tolist() == [[0.3] * 40, [0.6] * 40] and not hasattr(spy, "seen_")


def test_outside_members_pickle_but_are_not_saved(tmp_path):
    X, y, *_ = curved(150)
    trees = make_pipeline(StandardScaler(), HistGradientBoostingRegressor(max_iter=5))
    model = jt.JCVMAEnsemble([0.2, 0.8], members=[trees, KNeighborsRegressor(), "nested"], cv=2).fit(X, y)
    assert [each[-1].quantile for each in model._outsiders[0].regressors] == [0.2, 0.8]
    assert model.summary().family_weights.loc["KNeighborsRegressor"].min() > 0
    assert np.array_equal(pickle.loads(pickle.dumps(model)).predict(X), model.predict(X))
    with pytest.raises(ValueError, match=r"'HistGradientBoostingRegressor'.*pickle"):
        model.save(tmp_path / "model.json")
    assert not list(tmp_path.iterdir())


def test_a_saved_model_predicts_the_same_digits_and_says_what_it_holds(fitted, tmp_path):
    fitted.save(path := tmp_path / "model.json")
    X, loaded = curved(50, 2)[0], jt.JCVMAEnsemble.load(path)
    assert np.array_equal(loaded.predict(X), fitted.predict(X)) and str(loaded.summary()) == str(
        fitted.summary()
    )
    assert (
        b"jcvma_torch._" not in pickle.dumps(fitted) and json.loads(path.read_text())["training_rows"] == 500
    )
    with pytest.raises(ValueError, match=r"JCVMAEnsemble\.load"):
        jt.JCVMARegressor.load(path)
    jt.JCVMAEnsemble(members="additive").fit(*curved(80)[:2]).save(path)
    assert json.loads(path.read_text())["training_rows"] == 0 and "centres" not in path.read_text()


@pytest.mark.parametrize(
    "part",
    ["members.0.coef", "basis.input_flags", "levels.blend.weights", "calibration", "basis._extra_state"],
)
def test_a_model_whose_arrays_disagree_is_damaged(fitted, part):
    document = json.loads(json.dumps(model_file.to_document(fitted._model)))
    document["state"][part] = document["state"]["basis.numbers.centre"]
    del document["sha256"]
    with pytest.raises(ValueError, match="damaged"):
        model_file.from_document(document | {"sha256": model_file._checksum(document)}, "file")


def test_the_summary_names_the_columns_that_matter(fitted):
    text = " ".join(str(fitted.summary()).split())
    assert "depends most on a, b" in text and "below that of the linear average" in text
    assert fitted.feature_importances_.argmin() == 3
    curve = fitted._model.effects.curves[0]
    assert np.corrcoef(curve.forecasts[1], np.sin(3 * np.array(curve.values)))[0, 1] > 0.9


def test_a_callers_torch_settings_change_nothing():
    X, y, *_ = curved(60)
    state, plain = torch.get_rng_state(), jt.JCVMAEnsemble().fit(X, y).predict(X)
    with torch.device("meta"), torch.autocast("cpu"), torch.inference_mode():
        assert np.array_equal(jt.JCVMAEnsemble().fit(X, y).predict(X), plain)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"members": ["kernal"]}, "did you mean 'kernel'"),
        ({"members": []}, "must not be empty"),
        ({"members": [StandardScaler()]}, "regressor"),
        ({"bounds": (3, 1)}, "low below high"),
        ({"bounds": 0}, "bounds must be"),
        ({"tau": 90}, "write 0.9"),
    ],
)
def test_bad_parameters(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jt.JCVMAEnsemble(**options).fit(*curved(20)[:2])


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_scikit_learns_checks():
    check_estimator(jt.JCVMAEnsemble(cv=2))


def test_the_studies_take_it_as_a_method():
    X, y, *_ = curved(150)
    dummies = pd.get_dummies(X, dtype=float)
    given = {"methods": ["ensemble", "JCVMA5"], "groups": [0, 1, 2, 3, 4, 4, 4]}
    with pytest.warns(jt.RankWarning):
        table = jt.studies.compare(dummies, y, repeats=2, **given).table
        forecasts = jt.studies.backtest(
            dummies, y, window=130, refit_every=10, expanding=True, **given
        ).forecasts
    assert table["rank"].tolist() == [1, 2, 1, 2]
    alone = jt.JCVMAEnsemble().fit(X[:140], y[:140]).predict(X[140:])
    assert np.abs(forecasts["ensemble"][10:] - alone).mean() < 0.15


def test_the_default_dtype_changes_nothing():
    X, y, *_ = curved(120)
    plain = jt.JCVMAEnsemble(members=["auto", "boosted", "block", "network"], cv=2).fit(X, y)
    torch.set_default_dtype(torch.float64)
    try:
        assert np.array_equal(sklearn.clone(plain).fit(X, y).predict(X), plain.predict(X))
    finally:
        torch.set_default_dtype(torch.float32)


def test_fits_in_two_threads_leave_the_warning_filters_alone():
    jt.JCVMAEnsemble(members="nested").fit(*curved(60)[:2])  # whatever is imported on first use may add some
    before = list(warnings.filters)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda seed: jt.JCVMAEnsemble(members="nested").fit(*curved(60, seed)[:2]), range(6)))
    assert not [each for each in warnings.filters if each not in before]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork")
def test_a_forked_child_fits_and_predicts_after_its_parent_used_two_threads():
    program = """
import os, signal, numpy as np, torch, jcvma_torch as jt
torch.set_num_threads(2)
X = np.random.default_rng(0).normal(size=(1100, 3))
model = jt.JCVMAEnsemble(cv=2).fit(X, X[:, 0] * X[:, 1])
if not os.fork():
    signal.alarm(120)
    os._exit(int(not np.allclose(model.predict(X), model.fit(X, X[:, 0] * X[:, 1]).predict(X), atol=0.3)))
assert os.wait()[1] == 0
"""
    threads = {"OMP_NUM_THREADS": "2", "OMP_WAIT_POLICY": "passive"}
    subprocess.run([sys.executable, "-c", program], check=True, env=os.environ | threads)


@pytest.mark.parametrize("p", [1, 2])
@pytest.mark.parametrize("kind", [jt.JCVMAEnsemble, jt.JCVMARegressor])
def test_one_fit_gives_any_level(kind, p):
    rng = np.random.default_rng(0)
    X, levels = rng.normal(size=(900, 2)), np.linspace(0.01, 0.99, 900)
    model = kind(tau="all", p=p).fit(X, X[:, 0] + rng.normal(size=900))
    fan = model.predict(X[:50], tau=levels)
    assert (np.diff(fan) >= 0).all() and np.array_equal(
        model.predict(X[:50], row_tau=levels[:50]), fan.diagonal()
    )
    assert np.abs(model.predict(X, tau=0.73) - X[:, 0] - normal_location(0.73, p)).mean() < 0.15
    assert max(map(len, str(model.summary()).splitlines())) <= 130
    with pytest.raises(ValueError, match=r"0\.995 is outside what was fitted, levels from 0\.01 to 0\.99"):
        model.predict(X, tau=0.995)
    with pytest.raises(ValueError, match="a level for each row"):
        model.predict(X, row_tau=[0.5])


def test_a_number_among_a_files_members_is_damage(fitted):
    document = json.loads(json.dumps(model_file.to_document(fitted._model)))
    for changed in ({"state": document["state"] | {"members.0._extra_state": 7}}, {"state": [7]}):
        edited = {key: value for key, value in (document | changed).items() if key != "sha256"}
        with pytest.raises(ValueError, match="damaged") as refusal:
            model_file.from_document(edited | {"sha256": model_file._checksum(edited)}, "file")
        assert "checksum" not in str(refusal.value)
