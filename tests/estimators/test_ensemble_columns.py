"""What `JCVMAEnsemble` makes of text, vectors, very wide arrays, local dates and values that are far out."""

import json
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.linear_model import Ridge
from sklearn.model_selection import GroupKFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import jcvma_torch as jt
from jcvma_torch._estimators.undated.variables import calendar_terms

from .. import oracles
from ..api.test_head import embedded

pytestmark = pytest.mark.filterwarnings("ignore::jcvma_torch.TableWarning")


def words_of(model):
    return " ".join(str(model.summary()).split())


def test_free_text_is_used_and_its_words_are_saved(tmp_path):
    rng = np.random.default_rng(0)
    filler = [a + b + c for a in "bcdfg" for b in "aeiou" for c in "klmn"]
    is_fine, size = rng.random(260) < 0.5, rng.normal(size=260)
    texts = [" ".join([*rng.choice(filler, 6), "Superb!" if fine else "plain"]) for fine in is_fine]
    X, y = (
        pd.DataFrame({"note": texts, "size": size, "key": [f"A-{n}" for n in range(260)]}),
        4 * is_fine + size,
    )
    with pytest.warns(jt.TableWarning, match="left out 'key'"):
        model = jt.JCVMAEnsemble().fit(X[:200], y[:200] + 0.1 * rng.normal(size=200))
    assert np.abs(model.predict(X[200:]) - y[200:]).mean() < 0.5 and "words from 'note'" in words_of(model)
    assert model.feature_importances_.argsort().tolist() == [2, 1, 0]

    model.save(path := tmp_path / "model.json")
    assert "superb" in json.loads(path.read_text())["columns"][-1]["words"]["vocabulary"]
    odd = X[:3].assign(note=[None, "unheard of", "SUPERB"])
    assert np.array_equal(jt.JCVMAEnsemble.load(path).predict(odd), model.predict(odd))


def test_the_words_of_wine_reviews_foretell_the_price(data_folder):
    table = pd.read_csv(data_folder / "wine_reviews.csv.gz")
    X, y, levels = table[["description"]], table["price"].to_numpy(), [0.1, 0.5, 0.9]
    forecasts = jt.JCVMAEnsemble(levels).fit(X[:2000], y[:2000]).predict(X[-1500:])
    ratios = [
        oracles.loss(y[-1500:] - forecast, tau, 1)
        / oracles.loss(y[-1500:] - np.quantile(y[:2000], tau), tau, 1)
        for tau, forecast in zip(levels, forecasts.T, strict=True)
    ]
    assert np.exp(np.log(ratios).mean()) <= 0.87


def test_an_array_of_2048_features():
    (X, y, _), (new, _, middle) = embedded(120, 2048), embedded(100, 2048, seed=1)
    model = jt.JCVMAEnsemble().fit(X.numpy(), y.numpy())
    assert np.abs(model.predict(new.numpy()) - middle.numpy()).mean() < 0.35
    assert model.feature_importances_.shape == (2048,)


def test_a_column_of_vectors_is_one_column(tmp_path):
    (X, y, middle), shop = embedded(300, 64), np.tile(["a", "b"], 150)
    frame = pd.DataFrame({"shop": shop, "picture": [None, *X.numpy()[1:]]})
    model = jt.JCVMAEnsemble().fit(frame[:200], (y.numpy() + 3 * (shop == "a"))[:200])
    assert np.abs(model.predict(frame[200:]) - (middle.numpy() + 3 * (shop == "a"))[200:]).mean() < 0.4
    assert model.feature_names_in_.tolist() == ["shop", "picture"] and model.feature_importances_.shape == (
        2,
    )
    assert set(model.summary().importances.index) == {"shop", "picture"}
    with pytest.raises(ValueError, match="'picture', row 1: expected a vector of 64"):
        model.predict(frame[:2].assign(picture=[np.zeros(64), np.zeros(31)]))


@pytest.mark.parametrize("written", [False, True])
def test_weekdays_follow_the_local_clock(written, tmp_path):
    days = pd.Series(pd.date_range("2022-01-01", periods=730, tz="Europe/London"))
    y = 20 * (days.dt.day_of_week == 5) + np.random.default_rng(0).normal(size=730)
    X = pd.DataFrame({"day": days.map(pd.Timestamp.isoformat) if written else days})
    model = jt.JCVMAEnsemble(members=["additive"]).fit(X, y)
    assert model.cv_loss_ < 0.43
    model.save(path := tmp_path / "model.json")
    same = X if written else X.assign(day=days.dt.tz_convert("Asia/Tokyo"))
    assert np.array_equal(jt.JCVMAEnsemble.load(path).predict(same), model.predict(X))


def test_calendar_terms_agree_with_pandas():
    times = pd.Series(pd.date_range("1969-12-20", periods=90, freq="7h"))
    terms = calendar_terms(((times - pd.Timestamp(0)) / pd.Timedelta(days=1)).to_numpy())
    expected = np.column_stack([times.dt.day_of_week, times.dt.day_of_week > 4, times.dt.hour])
    np.testing.assert_allclose(terms[:, 2:], expected, atol=1e-6)


def test_a_line_that_has_gone_flat_gets_one_note():
    x = pd.DataFrame({"x": np.linspace(0, 10, 60)})
    model = jt.JCVMAEnsemble().fit(x, 3 * x["x"])
    for value, notes in (
        (12, []),
        (13, ["no longer follows"]),
        (29, ["no longer follows"]),
        (99, ["unreliable"]),
    ):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model.predict(pd.DataFrame({"x": [value]}))
        assert len(caught) == len(notes) and all(notes[0] in str(each.message) for each in caught)


@pytest.mark.parametrize("seed", range(4))
def test_extreme_levels_without_bounds_stay_within_the_range_widened_by_half(seed):
    rng = np.random.default_rng(seed)
    X = rng.uniform(size=(80, 3))
    y = np.exp(X.sum(1) + 0.3 * rng.normal(size=80))
    forecast = jt.JCVMAEnsemble([0.03, 0.97], bounds=None).fit(X, y).predict(rng.normal(0, 9, (200, 3)))
    assert y.min() - np.ptp(y) / 2 <= forecast.min() and forecast.max() <= y.max() + np.ptp(y) / 2


@pytest.mark.parametrize("seed", [3, 7, 13])  # where calibration moves a forecast that is at the limit upward
def test_forecasts_stay_within_the_range_widened_by_half(seed):
    rng = np.random.default_rng(seed)
    X = rng.uniform(size=(100, 4))
    y = np.exp(2 * X.sum(1) + 0.1 * rng.normal(size=100))
    forecast = jt.JCVMAEnsemble([0.3, 0.5, 0.7, 0.9]).fit(X, y).predict(rng.normal(0, 9, (200, 4)))
    assert y.min() - np.ptp(y) / 2 <= forecast.min() and forecast.max() <= y.max() + np.ptp(y) / 2


class Witness(RegressorMixin, BaseEstimator):
    def fit(self, X, y):
        self.seen_ = X
        return self

    def predict(self, X):
        return X[:, 0]


def test_an_outside_member_sees_the_tables_order():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"shop": np.tile(["a", "b"], 20), "fixed": 1.0, "size": rng.normal(size=40)})
    seen = jt.JCVMAEnsemble(members=[Witness()]).fit(X, X["size"])._outsiders[0].regressors[0].seen_
    assert [len(np.unique(column)) for column in seen.T] == [2, 2, 1, 40]


def test_metadata_routing():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=60), "x": rng.normal(size=60)})
    with sklearn.config_context(enable_metadata_routing=True):
        model = jt.JCVMAEnsemble(members=[make_pipeline(StandardScaler(), Ridge())])
        assert model.fit(X[["x"]], X["x"], sample_weight=rng.uniform(size=60)).score(X[["x"]], X["x"]) > 0.9
        dated, groups = jt.JCVMAEnsemble(time="day"), {"groups": np.arange(60) // 20}
        assert (cross_validate(dated, X, X["x"], cv=GroupKFold(3), params=groups)["test_score"] > 0.5).all()


def test_new_texts_become_features_a_few_at_a_time(monkeypatch):
    rng = np.random.default_rng(0)
    words = ["".join(each) for each in rng.choice(list("abcdefgh"), (300, 6))]
    texts = pd.DataFrame({"text": [" ".join(each) for each in rng.choice(words, (4000, 8))]})
    model = jt.JCVMAEnsemble(members="components").fit(texts[:300], rng.normal(size=300))
    whole = model.predict(texts)
    monkeypatch.setattr("jcvma_torch._estimators.undated.model.MOST_ENTRIES", 30_000)
    tracemalloc.start()
    in_pieces = model.predict(texts)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(in_pieces, whole)
    assert peak < 4000 * 300 * 8 / 3


@pytest.mark.parametrize("p", [1, 2])
def test_a_huge_target_is_fitted_or_named(p):
    X = np.random.default_rng(0).normal(size=(120, 2))
    y = X[:, 0] + 0.1 * np.sin(np.arange(120.0) ** 2)
    assert jt.JCVMAEnsemble(p=p).fit(X, 1e149 * y).cv_loss_ < 0.05 * 1e149**p
    for size in (1e151, 1e200, -1e300):
        with pytest.raises(ValueError, match="the target reaches"):
            jt.JCVMAEnsemble(p=p).fit(X, size * y)


@pytest.mark.parametrize(("rows", "gaps"), [(180, 90), (300, 240), (100, 55)])
def test_sentences_among_many_gaps_are_text(rows, gaps):
    rng = np.random.default_rng(rows)
    words = ["crisp", "red", "apple", "soft", "green", "pear", "ripe", "dark", "plum", "sour", "lime"]
    texts = pd.Series([" ".join(each) for each in rng.choice(words, (rows + 200, 7))])
    y = texts.str.count("plum").to_numpy(float) + 0.1 * rng.normal(size=len(texts))
    X = pd.DataFrame({"review": texts.mask(texts.index < gaps)})
    model = jt.JCVMAEnsemble().fit(X[:rows], y[:rows])
    assert np.abs(model.predict(X[rows:]) - y[rows:]).mean() < 0.6 * np.abs(y - np.median(y)).mean()
