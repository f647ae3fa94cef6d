"""Forecasters of the caller's own as candidates, and predictors whose future is not known."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

from jcvma_torch import JCVMAEnsemble, JCVMAForecaster

from .test_business_series import dated
from .test_forecasts import LEVELS, fit, monthly, stacked

pytestmark = pytest.mark.filterwarnings("ignore::jcvma_torch.TableWarning")
DAYS = 100


@pytest.fixture(scope="module")
def shops():
    """Sales follow a `mean` that no member can know. The last week is the future."""
    random = np.random.default_rng(0)
    means = random.uniform(50, 150, (4, DAYS + 7))
    table = stacked({10 * k: dated(mean + random.normal(0, 2, len(mean))) for k, mean in enumerate(means)})
    is_future = table["date"] >= table["date"][DAYS]
    return table[~is_future], table[is_future], table[["shop", "date"]].assign(mean=means.ravel())


def knowing(truth, deviation=2):
    def forecaster(past, coming, levels):
        return coming.merge(truth, how="left")[["mean"]].to_numpy() + deviation * norm.ppf(levels)

    return forecaster


def last_value(past, coming, levels):
    return np.full((len(coming), len(levels)), past["y"].iloc[-1])


def loss(model, future):
    residual = future[["y"]].to_numpy() - model.predict(future)
    return (residual * (LEVELS - 1.0 * (residual < 0))).mean()


def test_a_forecaster_that_knows_more_takes_the_weight_and_is_named(shops):
    past, future, truth = shops
    model = fit(past, series="shop", forecasters={"oracle": knowing(truth), "stale": last_value})
    assert model.candidates_[-2:] == ["oracle", "stale"]
    assert_allclose(model.weights_[:, -2:], [[1, 0]] * 3, atol=0.05)
    assert loss(model, future) < 0.7  # the noise alone gives 0.5, and the members 8

    scored = ~np.isnan(model.oof_prediction_[:, 0])
    residual = past[["y"]][scored].to_numpy() - knowing(truth)(None, past[scored], LEVELS)
    summary = model.summary()
    assert_allclose(summary.cv_loss.loc["oracle"], (residual * (LEVELS - 1.0 * (residual < 0))).mean(0))
    assert_allclose(summary.family_weights.loc["oracle"], model.weights_[:, -2])

    totals = model.forecast(7, total=True).iloc[:, -3:].to_numpy()
    means = future.merge(truth).groupby("shop")["mean"].sum().to_numpy()
    assert_allclose(totals, means[:, None] + 2 * 7**0.5 * norm.ppf(LEVELS), atol=7)


@pytest.mark.parametrize("p", [1, 2])
def test_a_point_forecast_is_given_a_band(shops, p):
    past, future, truth = shops
    model = fit(past, series="shop", p=p, forecasters={"oracle": knowing(truth, deviation=0)})
    low, middle, high = model.predict(future).T
    assert_allclose(middle, future.merge(truth)["mean"], atol=1)
    assert (high - low).mean() == pytest.approx(2 * 2 * [1.28, 0.86][p - 1], rel=0.25)


@pytest.mark.parametrize("kind", ["zeros", "noise", "huge"])
def test_a_useless_forecaster_costs_at_most_a_hundredth(kind):
    table = stacked({shop: monthly(96, shop) for shop in range(3)})
    is_future = table["date"] >= "2022"
    random = np.random.default_rng(0)
    centre, scatter = {"zeros": (0, 0), "noise": (150, 30), "huge": (0, 1e12)}[kind]

    def useless(past, coming, levels):
        return random.normal(centre, scatter, (len(coming), len(levels)))

    alone = fit(table[~is_future], series="shop")
    joined = fit(table[~is_future], series="shop", forecasters={"useless": useless})
    assert loss(joined, table[is_future]) <= 1.01 * loss(alone, table[is_future])


def test_it_gets_the_users_own_columns_and_never_a_later_row():
    random = np.random.default_rng(0)
    table = stacked({7: dated(random.poisson(9, 80)), 12: dated(random.poisson(9, 75))})
    table = table.assign(
        price=random.uniform(1, 2, len(table)),
        offer=random.choice(["no", "small", "large"], len(table)),
        visits=random.normal(size=len(table)),
        region=np.where(table["shop"] == 7, "north", "south"),
    ).rename(columns={"y": "units"})
    table["date"] = table["date"].dt.tz_localize("Asia/Tokyo")
    calls = []

    def spy(past, coming, levels):
        calls.append((past.copy(), coming.copy(), levels))
        past["units"] = np.nan  # what it does to its frames must not matter
        return np.broadcast_to(9 + 3 * norm.ppf(levels), (len(coming), len(levels)))

    model = JCVMAForecaster(LEVELS, time="date", series="shop", past_only="visits", forecasters={"spy": spy})
    model.fit(table.drop(columns="units"), table["units"])
    assert len(calls) == 5
    for past, coming, levels in calls:
        known = table[table["date"] < coming["date"].min()].reset_index(drop=True)
        pd.testing.assert_frame_equal(past, known[list(past)], check_dtype=False)
        assert set(past) == set(table) and set(table) - set(coming) == {"units", "visits"}
        assert len(coming) == len(coming.merge(table)) == 7 and levels == LEVELS

    third_day = table["date"].max() + pd.Timedelta(days=3)
    model.predict(pd.DataFrame({"shop": 7, "date": third_day, "price": [1.0, 2.0], "offer": "no"}))
    assert [len(past) for past, _, _ in calls[5:]] == [len(table)] * 2
    latest = table["price"][79]
    assert [coming["price"].tolist() for _, coming, _ in calls[5:]] == [
        [latest, latest, 1],
        [latest, latest, 2],
    ]


def test_a_network_can_train_inside_a_forecaster():
    def learner(past, coming, levels):
        level = torch.zeros(1, requires_grad=True)
        (level - past["y"].mean()).square().backward()
        return (level - level.grad / 2).expand(len(coming), len(levels))

    model = fit(monthly(), cv=1, forecasters={"learner": learner})
    expected = (monthly()["y"][60:] - monthly()["y"][:60].mean()).abs().mean() / 2
    assert model.candidate_cv_loss_[1, -1] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (
            lambda past, coming, levels: np.ones(len(coming)),
            r"'mine' must return the shape \(12, 3\).*got \(12,\)",
        ),
        (lambda past, coming, levels: np.ones((3, 12)), r"'mine' must return the shape \(12, 3\)"),
        (lambda past, coming, levels: np.full((12, 3), np.nan), "'mine' returned nan for 2018-01-01"),
        (lambda past, coming, levels: np.full((12, 3), np.inf), "'mine' returned inf"),
        (lambda past, coming, levels: "soon", "'mine' must return numbers"),
        (lambda past, coming, levels: past["sales"], "'mine' raised KeyError at 2018-01-01.*sales"),
        (3, "'mine' must be a function"),
    ],
)
def test_a_failing_forecaster_is_named(function, message):
    with pytest.raises(ValueError, match=message):
        fit(monthly(), forecasters={"mine": function})


def test_a_file_holds_no_code_so_loading_asks_for_it(shops, tmp_path):
    past, future, truth = shops
    functions = {"oracle": knowing(truth)}
    model = fit(past, series="shop", cv=1, forecasters=functions)
    model.save(path := tmp_path / "model.json")
    assert_array_equal(
        JCVMAForecaster.load(path, forecasters=functions).predict(future), model.predict(future)
    )
    with pytest.raises(ValueError, match="needs the forecaster 'oracle'"):
        JCVMAForecaster.load(path)
    with pytest.raises(ValueError, match="needs the forecaster 'oracle'"):
        JCVMAEnsemble.load(path).predict(future)
    with pytest.raises(ValueError, match="not fitted with the forecaster 'oracel': it has only 'oracle'"):
        JCVMAForecaster.load(path, forecasters={"oracel": last_value})


def test_a_pickle_holds_its_forecasters():
    walk = monthly(48).assign(y=np.random.default_rng(0).normal(size=48).cumsum())
    model = fit(walk, horizon=2, forecasters={"last": last_value})
    assert model.weights_[0, -1] > 0
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(model)).forecast(2), model.forecast(2))


@pytest.mark.parametrize(("lag", "horizon"), [(1, 1), (3, 7), (9, 4)])
def test_a_predictor_without_a_future_enters_by_its_lags(lag, horizon, tmp_path):
    random = np.random.default_rng(lag)
    orders = random.normal(size=300 + lag)
    mean = 100 + 10 * orders[:-lag]
    table = dated(mean + random.normal(size=300)).assign(orders=orders[lag:])
    past = table[:-horizon]
    model = fit(past, horizon=horizon, past_only="orders", cv=2)
    middle = model.forecast(horizon)["prediction_0.5"].to_numpy()
    assert_allclose(middle[:lag], mean[-horizon:][:lag], atol=3)
    assert_allclose(middle[lag:], 100, atol=6)  # orders that are yet to come tell nothing
    assert_array_equal(model.predict(table[-horizon:].assign(orders=99))[:, 1], middle)
    model.save(tmp_path / "model.json")
    assert_array_equal(JCVMAForecaster.load(tmp_path / "model.json").predict(table[-horizon:])[:, 1], middle)


def test_validation_does_not_know_the_future_of_such_a_predictor():
    random = np.random.default_rng(0)
    table = dated(np.zeros(200)).assign(visits=random.normal(size=200))
    table["y"] = 100 + 10 * table["visits"] + random.normal(size=200)
    known, unknown = (fit(table, past_only=names).cv_loss_[1] for names in (None, "visits"))
    assert known < 0.6 and unknown > 3
