"""`JCVMAForecaster`, against the truth of made-up series."""

import json
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog

from jcvma_torch import JCVMAEnsemble, JCVMAForecaster, TableWarning
from jcvma_torch._models.series import batches, weighing

LEVELS = [0.1, 0.5, 0.9]


def fit(table, weight=None, **options):
    model = JCVMAForecaster(**{"tau": LEVELS, "time": "date"} | options)
    return model.fit(table.drop(columns="y"), table["y"], weight)


def monthly(n=72, seed=0, start="2015", frequency="MS"):
    month = np.arange(n)
    y = 100 + month + 10 * np.sin(month * np.pi / 6) + np.random.default_rng(seed).normal(size=n)
    return pd.DataFrame({"date": pd.date_range(start, periods=n, freq=frequency), "y": y})


def stacked(tables):
    return pd.concat([table.assign(shop=name) for name, table in tables.items()], ignore_index=True)


@pytest.mark.parametrize("frequency", ["MS", "ME"])
@pytest.mark.parametrize("p", [1, 2])
def test_it_follows_trend_and_season_and_beats_the_naive_forecast(p, frequency):
    table = monthly(96, frequency=frequency)
    model = fit(table[:84], p=p)
    assert np.abs(model.predict(table[84:])[:, 1] - table["y"][84:]).mean() < 1.5
    losses = model.summary().cv_loss
    assert (losses.loc["ensemble"] < losses.loc["seasonal naive"]).all()
    assert_allclose(model.weights_.sum(1), 1)
    assert_array_equal(model.forecast(12)["date"], table["date"][84:])


def test_a_series_without_noise_is_continued():
    table = monthly().assign(y=5.0 + 2 * np.arange(72) + np.arange(72) % 12)
    assert_allclose(fit(table[:60]).predict(table[60:])[:, 1], table["y"][60:], rtol=1e-3)


@pytest.mark.parametrize("value", [0.0, -3.5, 7.0])
def test_a_constant_is_continued(value):
    table = monthly(30).assign(y=value)
    assert_allclose(fit(table[:24]).predict(table[24:]), value)


@pytest.mark.parametrize("p", [1, 2])
def test_bands_widen_and_levels_hold_on_random_walks(p):
    walks = np.random.default_rng(p).normal(size=(75, 68)).cumsum(1)
    walks = np.vstack([walks, -walks])  # mirror images cancel the luck of the draw
    table = stacked({k: monthly(68).assign(y=walk) for k, walk in enumerate(walks)})
    future = table["date"] >= "2020"
    forecasts = fit(table[~future], series="shop", horizon=8, p=p, cv=2).predict(table[future])
    residual = table["y"][future].to_numpy()[:, None] - forecasts
    size = np.abs(residual) ** (p - 1)
    assert_allclose((size * (residual <= 0)).sum(0) / size.sum(0), LEVELS, atol=0.06)
    width = np.ptp(forecasts, axis=1).reshape(150, 8).mean(0)
    assert (np.diff(width) > 0).all() and 2 < width[-1] / width[0] < 4


def test_a_series_moves_toward_the_weights_that_minimise_the_criterion(monkeypatch):
    solved, solve = [], weighing.best_weights
    monkeypatch.setattr(weighing, "_TELLING_GAIN", 1e-12)
    monkeypatch.setattr(weighing, "_LEAST_WEIGHT", 0.0)
    monkeypatch.setattr(weighing, "best_weights", lambda *given: solved.append(given) or solve(*given))
    weights = fit(monthly(), tau=0.8).weights_
    columns, y, weight = (each[0].numpy().T for each in solved[-1][:3])
    (count, n), residual = columns.shape, y - weights @ columns
    rows = np.block([[columns.T, np.eye(n), -np.eye(n)], [np.ones(count), np.zeros(2 * n)]])
    best = linprog(np.r_[np.zeros(count), 0.8 * weight, 0.2 * weight], A_eq=rows, b_eq=np.r_[y, 1])
    assert weight @ np.maximum(0.8 * residual, -0.2 * residual) == pytest.approx(best.fun, rel=1e-6)


def test_bagging_spreads_the_weights(monkeypatch):
    monkeypatch.setattr(weighing, "_TELLING_GAIN", 1e-12)  # so that the solved weights are believed in full
    assert (fit(monthly(), bagging=8).weights_ > 0).sum() > (fit(monthly()).weights_ > 0).sum()


def test_reported_forecasts_have_seen_no_later_row():
    table = monthly(96).assign(price=np.random.default_rng(1).uniform(1, 2, 96))
    before = fit(table, bounds=(None, None))
    table.loc[72:, "y"], table.loc[84:, "price"] = np.linspace(-500, 9000, 24), np.linspace(3, 9, 12)
    after = fit(table, bounds=(None, None))
    assert np.isnan(before.oof_prediction_[:48]).all() and np.isfinite(before.oof_prediction_[48:]).all()
    assert_allclose(after.oof_prediction_[:84], before.oof_prediction_[:84], rtol=1e-9)
    assert (np.abs(after.oof_prediction_[84:] - before.oof_prediction_[84:]) > 1).any()


def test_the_cv_loss_is_that_of_refitting_before_each_horizon():
    table = monthly(96)
    model = fit(table, cv=2)
    refitted = np.vstack([fit(table[:end]).predict(table[end : end + 12]) for end in (72, 84)])
    assert_allclose(model.oof_prediction_[72:], refitted, rtol=0.01)  # other origins set their weights
    residual = table["y"].to_numpy()[72:, None] - model.oof_prediction_[72:]
    assert_allclose(model.cv_loss_, (residual * (LEVELS - 1.0 * (residual < 0))).mean(0))


def ragged_shops(count=12):
    """Series of many lengths, sizes and last dates, of which one has a gap, one a shock, and one zeros."""
    tables = {shop: monthly(96 - 3 * (shop % 4), shop)[5 * (shop % 7) :].copy() for shop in range(count)}
    tables[1]["y"] *= 1e6
    tables[2].loc[[30, 40], "y"] = 0
    tables[3].loc[66:68, "y"] /= 10
    tables[4], tables[5] = tables[4].drop([50, 51]), tables[5][-20:]
    return stacked(tables)


@pytest.mark.filterwarnings("ignore::jcvma_torch.TableWarning")
def test_neither_the_order_of_the_rows_nor_the_batches_matter(monkeypatch):
    table, future = ragged_shops(), stacked({shop: monthly(3, start="2023") for shop in range(12)})
    monkeypatch.setattr(batches, "CPU_CHUNK_FLOATS", 0)
    monkeypatch.setattr(batches, "_LEAST_SAMPLE", 6)
    expected = fit(table, series="shop", cv=1).predict(future)
    monkeypatch.setattr(batches, "_floats_each", lambda plan, _, __, n: 1 + 10**6 * (n == plan.span))
    monkeypatch.setattr(batches, "CPU_CHUNK_FLOATS", 32)  # the same sample, and then four series at a time
    assert_allclose(
        fit(table.sample(frac=1, random_state=0), series="shop", cv=1).predict(future), expected, 1e-6
    )


@pytest.mark.filterwarnings("ignore::jcvma_torch.TableWarning")
@pytest.mark.parametrize("changed_from", ["2021-01", "2021-10", "2022-04"])
def test_no_forecast_in_validation_has_seen_a_later_row_of_any_series(changed_from):
    table = ragged_shops()
    later = table["date"] >= changed_from
    changed = table.assign(
        y=table["y"].mask(later, table["y"] * np.random.default_rng(0).normal(3, 3, len(table)))
    )
    before, after = (fit(each, series="shop", cv=3).oof_prediction_ for each in (table, changed))
    # A fold's origin lies a whole number of years before the end of its series.
    age = table.groupby("shop")["date"].transform("max").dt.to_period("M") - table["date"].dt.to_period("M")
    origin = table["date"].dt.to_period("M") - (12 - age.map(lambda each: each.n) % 12)
    unseen = (origin < changed_from).to_numpy()
    assert np.isfinite(before[unseen & later]).any()
    assert_allclose(after[unseen], before[unseen], rtol=1e-9)
    assert changed_from > "2022" or np.nanmax(np.abs(after[~unseen] - before[~unseen])) > 1


@pytest.mark.filterwarnings("ignore::jcvma_torch.TableWarning")
@pytest.mark.parametrize("days_changed", [7, 16])
def test_the_trees_and_the_last_average_have_seen_no_later_row_either(days_changed):
    random = np.random.default_rng(0)
    dates = pd.date_range("2024", periods=150)
    table = stacked({shop: pd.DataFrame({"date": dates[: 150 - shop // 6 * 3]}) for shop in range(8)})
    table = table.assign(**{name: random.normal(size=len(table)) for name in ("heat", "wind", "visits")})
    table["y"] = 50 + 20 * (table["heat"] * table["wind"] > 0) + random.normal(size=len(table))
    later = table["date"] > dates[-1 - days_changed]
    changed = table.assign(y=table["y"].mask(later, 9 * table["y"]), visits=table["visits"].mask(later, 5))
    before, after = (fit(each, series="shop", past_only="visits", cv=4) for each in (table, changed))
    assert before.candidates_[-1] == "boosted trees over all series" and before.weights_[1, -1] > 0.5
    age = (table.groupby("shop")["date"].transform("max") - table["date"]).dt.days
    unseen = table["date"] - pd.to_timedelta(7 - age % 7, "D") <= dates[-1 - days_changed]
    assert np.isfinite(before.oof_prediction_[unseen & later]).any()
    assert_allclose(after.oof_prediction_[unseen], before.oof_prediction_[unseen], rtol=1e-9)


def test_short_and_unseen_series_get_a_constant_and_a_note():
    table = stacked({"old": monthly(), "new": monthly(3).assign(y=[4.0, 5, 6])})
    with pytest.warns(TableWarning, match="'new' had fewer than 6 rows"):
        model = fit(table, series="shop")
    with pytest.warns(TableWarning, match="'other' had no training rows"):
        new, other = model.predict(pd.DataFrame({"date": "2021-01-01", "shop": ["NEW", "other"]}))
    assert 4 <= new[0] < new[1] < new[2] <= 6
    assert_allclose(other, np.quantile(table["y"][-15:], LEVELS, method="inverted_cdf"))


def test_predictors_may_bend_and_are_asked_for():
    random = np.random.default_rng(0)
    table = pd.DataFrame({"date": pd.date_range("2023", periods=214), "heat": random.uniform(0, 30, 214)})
    table["offer"] = random.choice(["no", "yes"], 214)
    table["y"] = 90 - (table["heat"] - 16).abs() + 8 * (table["offer"] == "yes") + random.normal(size=214)
    model = fit(table[:200])
    assert np.abs(model.predict(table[200:])[:, 1] - table["y"][200:]).mean() < 1.5
    with pytest.raises(ValueError, match="heat"):
        model.predict(table[["date", "offer"]])


def test_row_weights_discount_rows_and_zero_removes_them():
    table = monthly(84)
    spoiled = table.assign(y=table["y"] + 40 * table.index.isin(range(60, 70)))[:72]
    weight = np.where(spoiled["y"] > table["y"][:72], 0.0, 3.0)
    with pytest.warns(TableWarning, match="skips 10 steps"):
        zeroed, removed = fit(spoiled, weight), fit(spoiled[weight > 0])
    assert_allclose(zeroed.predict(table[72:]), removed.predict(table[72:]))
    assert np.abs(fit(spoiled, weight + 1e-6).predict(table[72:])[:, 1] - table["y"][72:]).mean() < 2


def test_one_mistyped_value_does_not_carry_the_forecast_away():
    table = monthly(96)
    table.loc[75, "y"] *= 100
    assert_allclose(fit(table[:84]).predict(table[84:]), np.tile(table[["y"]][84:], 3), rtol=0.1)


def test_bounds_hold_and_rare_sales_have_a_median_of_zero():
    table = monthly(120).assign(y=np.linspace(61, -60, 120))
    assert fit(table[:60]).predict(table[60:]).min() == 0
    assert fit(table[:60], bounds=(-5, None)).predict(table[60:]).min() == -5
    assert fit(monthly()[:48], bounds=(None, 160)).predict(table[60:]).max() == 160
    # One draw may have few sales of late, and then rightly gets less, so the middle one of five counts.
    draws = 4.0 * (np.random.default_rng(0).random((5, 120)) < 0.2)
    forecasts = [fit(table.assign(y=y)[:108], cv=1).predict(table[108:]).mean(0) for y in draws]
    assert all(low == 0 and middle < 0.2 and high < 6 for low, middle, high in forecasts)
    assert_allclose(np.median(forecasts, 0), [0, 0, 4], atol=0.2)


@pytest.mark.parametrize("start", ["2024-03-14", "2024-10-10"])
@pytest.mark.parametrize("form", ["zoned", "text", "naive"])
def test_the_daily_peak_keeps_its_local_hour_across_daylight_saving(start, form):
    hours = pd.date_range(start, periods=20 * 24, freq="h", tz="Europe/Berlin")
    dates = {"zoned": hours, "text": hours.astype(str), "naive": hours.tz_localize(None)}[form]
    table = pd.DataFrame({"date": dates, "y": 10.0 + 20 * (hours.hour == 9)})
    with pytest.warns(TableWarning, match="skips 1 step" if "-03-" in start else "clocks go back"):
        model = fit(table[:-48], tau=0.5, cv=2)
    assert_allclose(model.predict(table[-48:]), table["y"][-48:], atol=0.5)
    if form == "zoned":
        assert_allclose(
            model.predict(table[-48:].assign(date=hours[-48:].tz_convert("UTC"))), table["y"][-48:], atol=0.5
        )


@pytest.mark.parametrize("start", ["2024-03-20", "2024-10-16"])
def test_the_hours_ahead_are_those_of_the_time_zone(start):
    hours = pd.date_range(start, periods=12 * 24, freq="h", tz="Europe/Berlin")
    model = fit(pd.DataFrame({"date": hours[:240], "y": 1.0}), tau=0.5, cv=2)
    assert model.forecast(48)["date"].tolist() == hours[240:].tolist()


def test_weekdays_keep_their_place_across_a_leap_day_and_closed_days_are_skipped():
    days = pd.bdate_range("2024-01-01", "2024-03-08")
    table = pd.DataFrame({"date": days, "y": 10.0 + days.day_of_week})
    model = fit(table[:-10], tau=0.5)
    assert_array_equal(model.forecast(10)["date"], days[-10:])
    assert_allclose(model.predict(table[-10:]), table["y"][-10:], atol=0.05)
    with pytest.warns(TableWarning, match="next open step for 1 row"):
        model.predict(pd.DataFrame({"date": ["2024-03-02"]}))


def test_a_saved_model_predicts_the_same_digits(tmp_path):
    table = stacked({1: monthly(), 2: monthly(seed=1), 3: monthly(2)})
    table["price"] = np.random.default_rng(5).normal(size=len(table))
    with warnings.catch_warnings(action="ignore"):
        model = fit(table, series=["shop"])
    model.save(tmp_path / "model.json")
    future = table.assign(date=table["date"] + pd.DateOffset(years=6))
    for copy in (JCVMAEnsemble.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model))):
        assert_array_equal(copy.predict(future), model.predict(future))
        assert str(copy.summary()) == str(model.summary())
    document = json.loads((tmp_path / "model.json").read_text())
    state = document["forecaster"]
    for entry, value in {
        "forecaster": state | {"fitted.blend.spread": state["constants"]},
        "keys": [],
        "calendar": document["calendar"] | {"size": 0},
    }.items():
        (tmp_path / "damaged.json").write_text(json.dumps(document | {entry: value}))
        with pytest.raises(ValueError, match="is not valid"):
            JCVMAEnsemble.load(tmp_path / "damaged.json")


def test_dates_that_are_not_ahead_get_a_note_or_an_error():
    model = fit(monthly())
    with pytest.warns(TableWarning, match="72 rows dated no later"):
        assert np.abs(model.predict(monthly())[:, 1] - monthly()["y"]).mean() < 10
    daily = fit(monthly(frequency="D"))
    with pytest.raises(ValueError, match="more than 100,000 steps"):
        daily.predict(pd.DataFrame({"date": ["9999-12-31"]}))


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (stacked({"a": monthly(), "b": monthly()}), {}, r"repeats 72 dates.*name 'shop' as the series"),
        (pd.concat([monthly(), monthly(1)]), {}, "sum or remove the repeated rows"),
        (monthly(5), {}, "needs a series of 6 dates"),
        (monthly().replace({pd.Timestamp("2015-04"): pd.NaT}), {}, "row 3: the date is missing"),
        (monthly().assign(date="soon"), {}, "is not a date"),
        (monthly(), {"time": "when"}, "no column 'when'"),
        (monthly(), {"horizon": 0}, "horizon"),
        (monthly(), {"series": "date"}, "both the time and a series"),
        (monthly(), {"time": None, "horizon": 3}, "need time="),
        (monthly(), {"cv": [([0], [1])]}, "cv must be a number"),
        (monthly(), {"members": ["ridge"]}, "members of their own"),
    ],
)
def test_bad_input_is_named(table, options, message):
    with pytest.raises(ValueError, match=message):
        JCVMAEnsemble(**{"time": "date"} | options).fit(table.drop(columns="y"), table["y"])


def test_the_ensemble_works_through_the_forecaster():
    table = stacked({shop: monthly(40, shop) for shop in range(2)})
    options = {"tau": LEVELS, "time": "date", "series": "shop", "horizon": 6, "cv": 2}
    ensemble = JCVMAEnsemble(**options).fit(table.drop(columns="y"), table["y"])
    forecaster = fit(table, **options)
    pd.testing.assert_frame_equal(ensemble.forecast(6), forecaster.forecast(6))
    assert_array_equal(ensemble.oof_prediction_, forecaster.oof_prediction_)
    assert str(ensemble.summary()) == str(forecaster.summary())
