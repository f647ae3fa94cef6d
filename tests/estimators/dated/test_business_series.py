"""Sparse, peaked and shaken series, against the laws that made them."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm, poisson

from jcvma_torch import JCVMAEnsemble, TableWarning

from .test_forecasts import LEVELS, fit, stacked

NORMAL = norm.ppf(LEVELS)


@pytest.fixture
def random():
    return np.random.default_rng(0)


def dated(y, frequency="D", start="2019-01-01"):
    return pd.DataFrame(
        {"date": pd.date_range(start, periods=len(y), freq=frequency), "y": np.asarray(y, float)}
    )


def noisy(random, mean, share):
    return mean * (1 + share * random.normal(size=np.shape(mean)))


def expected_loss(forecasts, mean, share):
    """Against outcomes with normal noise, over a fine grid of that noise."""
    outcomes = np.asarray(mean)[:, None] * (1 + share * norm.ppf((np.arange(400) + 0.5) / 400))
    residual = outcomes[..., None] - forecasts[:, None]
    return (residual * (LEVELS - 1.0 * (residual < 0))).mean()


def sparse_score(Y):
    """Twice the mean loss at nine levels over the last 12 months, as a share of the mean outcome."""
    levels, (months, count) = np.arange(1, 10) / 10, Y.shape
    dates = pd.date_range("2015", periods=months, freq="MS")
    table = pd.DataFrame({"date": dates.repeat(count), "part": np.tile(range(count), months), "y": Y.ravel()})
    past, future = table[: -12 * count].dropna(), table[-12 * count :].dropna()
    residual = future[["y"]].to_numpy() - fit(
        past, tau=list(levels), series="part", horizon=12, cv=1
    ).predict(future)
    return 2 * (residual * (levels - (residual < 0))).mean() / future["y"].mean()


@pytest.mark.filterwarnings("ignore::jcvma_torch.TableWarning")
@pytest.mark.parametrize("every", [1, 5])
def test_real_intermittent_demand_beats_forecasting_zero(data_folder, every):
    assert sparse_score(pd.read_csv(data_folder / "carparts.csv").to_numpy(float)[:, ::every]) <= 0.92


@pytest.mark.filterwarnings("ignore::jcvma_torch.TableWarning")
def test_lumpy_demand_beats_forecasting_zero(random):
    Y = (random.random((51, 100)) < random.uniform(0.1, 0.5, 100)) * (1.0 + random.poisson(2, (51, 100)))
    assert sparse_score(Y) < 0.95


def test_a_week_that_triples_every_year(random):
    table = dated(np.zeros(260), "W-MON")
    peak = table["date"].dt.isocalendar()["week"].to_numpy(int) == 51
    table["y"] = noisy(random, 100 + 200.0 * peak, 0.08)
    forecasts = fit(table[:247]).predict(table[247:])
    assert_allclose(forecasts[peak[247:]], [300 + 24 * NORMAL], rtol=0.1)
    assert_allclose(forecasts[~peak[247:]].mean(0), 100 + 8 * NORMAL, rtol=0.05)


@pytest.mark.parametrize("years", [2, 4])
def test_days_before_christmas(random, years):
    table = dated(np.zeros(365 * (years + 1)))
    peak = (table["date"].dt.month == 12) & table["date"].dt.day.between(18, 24)
    mean = (100 + 200 * peak) * (1 + 0.2 * (table["date"].dt.day_of_week == 5))
    table["y"] = noisy(random, mean, 0.08)
    ratio = fit(table[:-25]).predict(table[-25:])[:, 1] / mean[-25:]
    assert_allclose(ratio, 1, atol=0.2)  # a day's own peak rests on two to four noisy rows
    assert_allclose(ratio.groupby(peak).mean(), 1, atol=0.05)


def test_the_ends_of_each_month(random):
    table = dated(np.zeros(1095 + 31))
    peak = (table["date"].dt.is_month_start | table["date"].dt.is_month_end).to_numpy()
    table["y"] = random.poisson(200 + 200 * peak)
    forecasts = fit(table[:1095], horizon=31).predict(table[1095:])
    assert_allclose(forecasts[peak[1095:]].mean(0), poisson.ppf(LEVELS, 400), rtol=0.05)
    assert_allclose(forecasts[~peak[1095:], 1], 200, rtol=0.04)


def test_a_sharp_peak_of_the_day(random):
    mean = np.tile(100 + 400 * (np.arange(96) == 10), 29)
    table = dated(noisy(random, mean, 0.05), "15min")
    assert_allclose(fit(table[:-96], cv=1).predict(table[-96:])[:, 1], mean[-96:], rtol=0.08)


def test_opening_hours(random):
    mean = np.tile(np.where((np.arange(48) >= 18) & (np.arange(48) < 36), 100, 10), 29)
    table = dated(noisy(random, mean, 0.05), "30min")
    assert_allclose(fit(table[:-48], cv=1).predict(table[-48:])[:, 1], mean[-48:], rtol=0.1)


@pytest.mark.parametrize("start", ["2014", "2017"])
def test_a_shock_that_has_passed_is_named_and_spoils_nothing(random, start):
    clean = dated(noisy(random, np.full(96, 1000), 0.04), "MS", start)
    shaken = clean.assign(y=clean["y"].where(~clean["date"].between("2020-03", "2020-06"), clean["y"] / 10))
    with pytest.warns(TableWarning, match="shock.*2020-03-01 to 2020-06-01"):
        model = fit(shaken[:84])
    ours, best = (expected_loss(m.predict(clean[84:]), [1000] * 12, 0.04) for m in (model, fit(clean[:84])))
    assert ours < 1.5 * best


def test_a_shock_that_lasted_a_year(random):
    mean = 1000 * 1.005 ** np.arange(96) * (1 + 0.3 * np.sin(np.arange(96) * np.pi / 6))
    clean = dated(noisy(random, mean, 0.04), "MS", "2016")
    shaken = clean.assign(y=clean["y"].mask(clean["date"].between("2020-03", "2021-02"), 0.3 * clean["y"]))
    with pytest.warns(TableWarning, match="shock.*2020-03-01 to 2021-02-01"):
        model = fit(shaken[:84])
    ours, best = (expected_loss(m.predict(clean[84:]), mean[84:], 0.04) for m in (model, fit(clean[:84])))
    assert ours < 1.5 * best


@pytest.mark.parametrize(("row", "note"), [(58, "shock.*2023-11-01"), (59, "the last row lies far")])
def test_one_wrong_value_at_the_end(random, row, note):
    clean = dated(noisy(random, np.full(72, 1000), 0.04), "MS")
    with pytest.warns(TableWarning, match=note):
        model = fit(clean.assign(y=clean["y"].mask(clean.index == row, 10_000))[:60])
    ours, best = (expected_loss(m.predict(clean[60:]), [1000] * 12, 0.04) for m in (model, fit(clean[:60])))
    assert ours < 1.3 * best


def test_short_series_without_shocks_get_no_note(random):
    table = stacked({shop: dated(noisy(random, np.full(18, 100), 0.08), "MS") for shop in range(30)})
    with warnings.catch_warnings(action="error"):
        fit(table, series="shop", tau=0.5, cv=1)


@pytest.mark.parametrize(("frequency", "rows", "ahead", "rate"), [("MS", 72, 12, 1.04), ("YS", 20, 6, 1.12)])
def test_growth_that_has_lasted_goes_on(random, frequency, rows, ahead, rate):
    mean = 100 * rate ** np.arange(rows + ahead)
    table = dated(noisy(random, mean, 0.03), frequency)
    assert fit(table[:rows], horizon=ahead).predict(table[-1:])[0, 1] == pytest.approx(mean[-1], rel=0.08)


@pytest.mark.parametrize("busy", ["BME", "BMS", "WOM-1MON", "LWOM-FRI"])
def test_working_days_and_weekdays_of_the_month(random, busy):
    table = dated(np.zeros(800))
    peak = table["date"].isin(pd.date_range("2019", "2022", freq=busy)).to_numpy()
    table["y"] = noisy(random, 100 + 100.0 * peak, 0.08)
    medians = fit(table[:765], horizon=35, cv=1).predict(table[765:])[:, 1]
    assert_allclose(medians, 100 + 100 * peak[765:], rtol=0.12)


def test_a_launch_that_has_levelled_off(random):
    table = dated(noisy(random, 1000 / (1 + np.exp(-0.35 * (np.arange(30) - 10))), 0.1), "MS")
    assert 700 < fit(table[:18]).predict(table[-1:])[0, 1] < 1500


@pytest.mark.parametrize(("months", "factor"), [(72, 0), (48, 10)])
def test_one_wrong_value_at_the_start(random, months, factor):
    month = np.arange(months + 12)
    mean = 100 * 1.02**month * (1 + 0.4 * np.sin(month * np.pi / 6))
    clean = dated(noisy(random, mean, 0.03), "MS")
    spoiled = clean.assign(y=clean["y"].mask(month == 3, factor * clean["y"]))
    with pytest.warns(TableWarning, match="shock.*2019-04-01"):
        model = fit(spoiled[:months])
    forecasts = (each.predict(clean[months:]) for each in (model, fit(clean[:months])))
    ours, best = (expected_loss(each, mean[months:], 0.03) for each in forecasts)
    assert ours < 1.2 * best


@pytest.mark.parametrize("before", [0, 5])
def test_a_series_that_jumps_to_a_new_level(random, before):
    table = dated(random.poisson(np.repeat([before, 50], [130, 34])), "W")
    assert_allclose(fit(table[:156]).predict(table[156:]).mean(0), poisson.ppf(LEVELS, 50), rtol=0.12)


def test_each_series_has_its_own_floor(random):
    table = stacked({shop: dated(random.poisson(0.5, 67)) for shop in range(30)})
    table.loc[5, "y"] = -1
    future = table["date"] > "2019-03-01"
    model = fit(table[~future], series="shop", tau=[0.01, 0.5])
    forecasts = model.predict(table[future])
    assert forecasts[7:].min() >= 0
    assert model._model.forecaster.fitted.blend.bounds[:, 0].tolist() == [-np.inf] + 29 * [0]


def test_a_weekday_with_more_noise(random):
    table = dated(np.zeros(400))
    share = np.where(table["date"].dt.day_of_week == 5, 0.4, 0.05)
    table["y"] = noisy(random, np.full(400, 100), share)
    low, _, high = (fit(table[:393]).predict(table[393:]).T - 100) / (100 * share[393:])
    covered = pd.Series(norm.cdf(high) - norm.cdf(low)).groupby(share[393:]).mean()
    assert covered.between(0.7, 0.9).all(), covered


def test_weekends_that_fell_six_weeks_ago(random):
    table = dated(np.zeros(372))
    weekend = (table["date"].dt.day_of_week > 4).to_numpy()
    table["y"] = noisy(random, np.where(weekend, np.where(table.index < 365 - 42, 180, 60), 100), 0.05)
    assert_allclose(fit(table[:365]).predict(table[365:])[weekend[365:], 1], 60, rtol=0.12)


def test_a_first_promotion_is_learned_from_other_products(random):
    tables = {}
    for product in range(20):
        offer = (random.random(201) < 0.1) & (product >= 5) | (np.arange(201) == 200)
        tables[product] = dated(noisy(random, 100 + 100.0 * offer, 0.08)).assign(offer=offer * 1)
    table = stacked(tables)
    future = table["date"] == table["date"].max()
    model = fit(table[~future], series="shop", cv=1)
    assert_allclose(model.predict(table[future])[:, 1], 200, rtol=0.12)
    assert_allclose(model.predict(table[future].assign(offer=0))[:, 1], 100, rtol=0.08)


@pytest.mark.filterwarnings("ignore::jcvma_torch.TableWarning")
@pytest.mark.parametrize("months", [3, 8])
def test_a_young_series_takes_the_seasons_of_the_others(random, months):
    mean = 100 + 50 * np.sin(np.arange(72) * np.pi / 6)
    tables = {shop: dated(noisy(random, (1 + shop) * mean, 0.05), "MS") for shop in range(8)}
    table = stacked({shop: each[60 - months if shop == 0 else 0 : 60] for shop, each in tables.items()})
    forecasts = fit(table, series="shop", cv=1).predict(tables[0][60:].assign(shop=0))
    assert np.abs(forecasts[:, 1] / mean[60:] - 1).mean() < 0.16  # a constant is off by 0.35


def test_a_predictor_that_saturates(random):
    wind = 8 + 3.5 * pd.Series(random.normal(size=2200)).ewm(alpha=0.15).mean()[:].to_numpy() / 0.28
    power = 100 / (1 + np.exp(-(wind - 8) / 1.2))
    table = dated((power + random.normal(0, 3, 2200)).clip(0, 100), "h").assign(wind=wind.clip(0))
    past, future = table[:2000], table[2000:]
    ours = fit(past, cv=1).predict(future)
    undated = JCVMAEnsemble(LEVELS, members=["additive"]).fit(past[["wind"]], past["y"]).predict(future)
    residuals = (future[["y"]].to_numpy() - each for each in (ours, undated))
    losses = [(each * (LEVELS - 1.0 * (each < 0))).mean() for each in residuals]
    assert ours[:, 1].max() < 104 and losses[0] < 1.2 * losses[1], losses


def test_a_blank_predictor_takes_its_seasons_usual_value(random):
    table = dated(np.zeros(930))
    usual = 12 - 10 * np.cos(2 * np.pi * (table["date"].dt.day_of_year - 15) / 365)
    table["heat"] = usual + random.normal(0, 2.4, 930)
    table["y"] = 100 + 10 * table["heat"] + random.normal(0, 5, 930)
    with pytest.warns(TableWarning, match="14 gaps in 'heat' with the usual value"):
        forecasts = fit(table[:916]).predict(table[916:].assign(heat=np.nan))
    assert_allclose(forecasts.mean(0), 100 + 10 * usual[916:].mean() + 24.5 * NORMAL, rtol=0.04)


def test_the_yardstick_is_the_best_simple_rule(random):
    table = dated(np.zeros(24 * 42), "h")
    busy = (table["date"].dt.day_of_week < 5) & table["date"].dt.hour.between(9, 17)
    table["y"] = random.poisson(5 + 95 * busy)
    summary = fit(table).summary()
    assert "168 steps" in " ".join(summary.findings)
    week_ago = (table["y"] - table["y"].shift(168))[-120:].abs().mean() / 2
    assert summary.cv_loss.loc["seasonal naive"].iloc[1] == pytest.approx(week_ago)
    assert summary.cv_loss.loc["ensemble"].iloc[1] < week_ago


def test_revenue_gives_the_units_away(random):
    table = dated(random.poisson(50, 100)).assign(price=random.uniform(2, 4, 100).round(2))
    with pytest.warns(TableWarning, match="computed exactly from 'price', 'revenue'"):
        fit(table.assign(revenue=table["price"] * table["y"]), cv=1)


def test_holidays_move_with_easter(random):
    table = dated(np.zeros(1600), start="2020-01-01")
    good_friday = pd.to_datetime(["2020-04-10", "2021-04-02", "2022-04-15", "2023-04-07", "2024-03-29"])
    eve, feast = (table["date"].isin(good_friday - pd.Timedelta(days=k)) for k in (1, 0))
    mean = 100.0 + 80 * eve - 90 * feast
    table["y"] = noisy(random, mean, 0.05)
    future = table["date"].between("2024-03-21", "2024-04-03")
    with warnings.catch_warnings(action="error"):
        model = fit(table[table["date"] < "2024-03-21"], holidays="DE", cv=1)
    assert_allclose(model.predict(table[future])[:, 1], mean[future], rtol=0.08, atol=8)
    with pytest.raises(ValueError, match="did you mean 'US-CA'"):
        fit(table, holidays="US-CAL")
