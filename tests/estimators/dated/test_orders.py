"""`forecast`, totals, and tables that come as receipts or without their zeros."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import poisson

from jcvma_torch import JCVMAEnsemble, TableWarning
from jcvma_torch._estimators import model_file

from .test_business_series import dated
from .test_forecasts import fit, monthly, stacked

quietly = pytest.mark.filterwarnings("ignore::jcvma_torch.TableWarning")


@pytest.fixture(scope="module")
def shops():
    random = np.random.default_rng(0)
    tables = {name: dated(random.poisson(mean, 120)) for name, mean in (("North", 160), ("South", 2))}
    return fit(stacked(tables), series="shop", tau="all", horizon=14, cv=2)


def test_forecast_gives_what_predict_gives_for_the_next_dates(shops):
    frame = shops.forecast(3)
    assert list(frame)[:3] == ["shop", "date", "prediction_0.01"]
    assert frame["date"].tolist() == 2 * pd.date_range("2019-05-01", periods=3).tolist()
    assert_array_equal(frame.iloc[:, 2:], shops.predict(frame[["shop", "date"]]))
    assert (np.diff(frame.iloc[:, 2:]) >= 0).all()
    assert_array_equal(shops.forecast(3, tau=0.97)["prediction"], shops.predict(frame, tau=0.97))
    with pytest.raises(ValueError, match="outside what was fitted"):
        shops.forecast(3, tau=0.999)


def test_a_total_is_not_the_sum_of_its_steps(shops):
    total = shops.forecast(14, pd.DataFrame({"shop": ["South"], "cost": [3]}), tau=0.9, total=True)
    assert list(total) == ["shop", "cost", "from", "to", "prediction"]
    assert total["prediction"][0] == pytest.approx(poisson.ppf(0.9, 28), rel=0.15)
    assert shops.forecast(14, tau=0.9)["prediction"][14:].sum() > 1.25 * total["prediction"][0]


@quietly
@pytest.mark.parametrize("wandering", [0, 0.04])
def test_totals_cover_their_level(wandering):
    random = np.random.default_rng(1)
    mean = (20 if wandering else 2) * np.exp(random.normal(0, wandering, (120, 150)).cumsum(1))
    model = fit(
        stacked(dict(enumerate(map(dated, random.poisson(mean))))), series="shop", tau=0.9, horizon=14, cv=1
    )
    totals = model.forecast(14, total=True)["prediction"].to_numpy()
    futures = mean[:, -1, None] * np.exp(random.normal(0, wandering, (200, 120, 14)).cumsum(-1))
    assert 0.87 <= (random.poisson(futures).sum(-1) <= totals).mean() <= 0.93


def test_predictors_come_in_a_table_of_the_coming_dates():
    table = dated(np.zeros(107)).assign(price=np.random.default_rng(0).uniform(1, 2, 107))
    table["y"] = 100 - 20 * table["price"] + np.random.default_rng(1).normal(size=107)
    model, plan = fit(table[:100], tau=0.5, cv=1), table[100:].drop(columns="y")
    assert_array_equal(model.forecast(7, plan[::-1])["prediction"], model.predict(plan))
    assert model.forecast(7, plan, total=True)["prediction"][0] == pytest.approx(
        table["y"][100:].sum(), abs=10
    )
    with pytest.raises(ValueError, match="0 rows at 2019-04-13"):
        model.forecast(7, plan.drop(102))
    with pytest.raises(ValueError, match="give X with the columns 'date', 'price'"):
        model.forecast(7)


def receipts(days=120):
    """Bread sells all the time, cake on a few days, and buns stopped selling after half of them."""
    random, rows = np.random.default_rng(0), []
    for item, rate, until in (("bread", 20, days), ("cake", 0.4, days), ("buns", 5, days // 2)):
        day = np.arange(until).repeat(random.poisson(rate, until))
        times = pd.Timestamp("2024-01-01") + pd.to_timedelta(day * 24 + random.uniform(7, 18, len(day)), "h")
        rows.append(
            pd.DataFrame(
                {"date": times.floor("s"), "shop": item, "y": 1.0, "till": random.integers(3, size=len(day))}
            )
        )
    return pd.concat(rows, ignore_index=True).sample(frac=1, random_state=0)


@quietly
def test_receipts_are_forecast_like_their_daily_sums_with_zeros():
    table = receipts()
    with pytest.raises(ValueError, match="step="):
        fit(table, series="shop")
    with pytest.warns(TableWarning, match="'till': not the same in all rows of a day"):
        model = fit(table, series="shop", step="day", cv=1)
    days = table.pivot_table("y", table["date"].dt.normalize(), "shop", "sum").fillna(0)
    days = days.where(days.cumsum() > 0).stack().dropna().rename("y").reset_index()
    expected = fit(days, series="shop", cv=1).forecast(7)
    pd.testing.assert_frame_equal(model.forecast(7), expected)
    assert expected["date"].min() == pd.Timestamp("2024-04-30") and model.oof_prediction_.shape == (
        len(table),
        3,
    )
    assert_allclose(model.forecast(7, total=True)["prediction_0.5"], [140, 0, 2.8], rtol=0.1, atol=1.5)
    assert_array_equal(
        *model.predict(pd.DataFrame({"shop": "bread", "date": ["2024-05-01 00:10", "2024-05-01 23:50"]}))
    )

    sold = days[days["y"] > 0]
    pd.testing.assert_frame_equal(fit(sold, series="shop", absent="zero", cv=1).forecast(7), expected)
    with pytest.warns(TableWarning, match='end before 2024-04-29.*absent="zero"'):
        assert fit(sold, series="shop", cv=1).forecast(7)["date"].equals(expected["date"])


def test_a_part_of_a_month_is_no_fall_in_sales():
    table = dated(np.random.default_rng(0).poisson(100, 720), start="2022-01-20")
    with pytest.warns(TableWarning, match="cover only a part") as notes:
        frame = fit(table, step="month", tau=0.5).forecast(1)
    assert len(notes) == 2 and frame["date"][0] == pd.Timestamp("2024-01-01")
    assert frame["prediction"][0] == pytest.approx(3100, rel=0.05)
    with pytest.warns(TableWarning, match="2024-01-01 is far below") as notes:
        fit(table.resample("MS", on="date").sum().reset_index(), tau=0.5)
    assert any("2022-01-01 is far below" in str(note.message) for note in notes)


@pytest.mark.parametrize(
    ("dates", "step"),
    [
        (pd.date_range("2020", periods=76, freq="SMS"), "half month"),
        (pd.date_range("2020", periods=77, freq="SME"), "half month"),
        (pd.Timestamp("2019-02-02") + pd.to_timedelta(np.cumsum([4, 4, 5] * 17 + [4]), "W"), "fiscal month"),
        (
            pd.Timestamp("2019-02-02")
            + pd.to_timedelta(np.cumsum([4, 5, 4] * 8 + [4, 5, 5] + [4, 5, 4] * 8), "W"),
            "fiscal month",
        ),
    ],
)
def test_uneven_steps_are_their_own(dates, step, tmp_path):
    table = pd.DataFrame({"date": dates, "y": 100.0 + 20 * (np.arange(len(dates)) % 6 == 2)})
    fit(table[:-4], tau=0.5, cv=1).save(tmp_path / "m.json")
    model = JCVMAEnsemble.load(tmp_path / "m.json")
    assert f"a row every {step}" in str(model.summary())
    assert model.forecast(4)["date"].tolist() == dates[-4:].tolist()
    assert_allclose(model.forecast(4)["prediction"], table["y"][-4:], rtol=0.02)


@pytest.mark.parametrize("typed", ["2204-03-05", "2042-03-05", "2004-03-05"])
@pytest.mark.parametrize("step", [None, "week"])
def test_a_mistyped_year_is_refused_with_its_row(typed, step):
    table = dated(np.ones(200), start="2024")
    table.loc[64, "date"] = pd.Timestamp(typed)
    with pytest.raises(ValueError, match=f"row 64: {typed} lies far"):
        fit(table, step=step)


@quietly
def test_times_on_another_clock_are_converted_or_refused():
    hours = pd.date_range("2024-02-20", periods=24 * 21, freq="h", tz="America/New_York")
    table = pd.DataFrame({"date": hours, "y": 10.0 + 50 * (hours.hour == 9)})
    past, future = table[:400], table[-24:]  # the clocks change between them
    in_utc = future.assign(date=future["date"].dt.tz_convert("UTC").astype(str))
    assert_allclose(fit(past, tau=0.5, cv=1).predict(in_utc), future["y"], atol=1)
    model = fit(past.astype({"date": str}), tau=0.5, cv=1)
    assert_allclose(model.predict(future.astype({"date": str})), future["y"], atol=1)
    with pytest.raises(ValueError, match=r"at \+0 hours from UTC, and the training rows were at -5"):
        model.predict(in_utc)


def test_a_misspelt_name_and_a_far_date_get_notes(shops):
    with pytest.warns(TableWarning, match=r"'Nrth' \(did you mean 'North'\?\)"):
        shops.predict(pd.DataFrame({"shop": ["Nrth"], "date": "2019-05-01"}))
    with pytest.warns(TableWarning, match="validated only 14 steps ahead"):
        shops.predict(pd.DataFrame({"shop": ["North"], "date": "2020-05-01"}))


def test_names_and_dates_as_frames_have_them():
    table = stacked({"NA": monthly(30), "North": monthly(30, 1)})
    table.loc[50:, "shop"] = "NORTH"
    parts = table.assign(year=table["date"].dt.year, month=table["date"].dt.month).drop(columns="date")
    with pytest.warns(TableWarning, match="merged 'NORTH' with 'North'"):
        expected = fit(table, series="shop", cv=1).forecast(2)
        for other in (
            table.set_index("shop", drop=False),
            table.assign(date=table["date"].dt.to_period("M")),
            table.astype({"date": "timestamp[us][pyarrow]"}),
        ):
            pd.testing.assert_frame_equal(fit(other, series="shop", cv=1).forecast(2), expected)
        in_parts = fit(parts, time=["year", "month"], series="shop", cv=1)
    assert expected["shop"].tolist() == ["NA", "NA", "North", "North"]
    assert_array_equal(
        in_parts.predict(pd.DataFrame({"year": 2017, "month": [7, 8], "shop": "NA"})), expected.iloc[:2, 2:]
    )


def test_a_model_larger_than_any_document_still_loads(shops, monkeypatch, tmp_path):
    monkeypatch.setattr(model_file, "MAX_DOCUMENT_BYTES", 1_000)
    shops.save(tmp_path / "m.json")
    copy = JCVMAEnsemble.load(tmp_path / "m.json")
    pd.testing.assert_frame_equal(copy.forecast(5, total=True), shops.forecast(5, total=True))


@quietly
def test_levels_that_were_far_off_in_validation_are_flagged():
    random = np.random.default_rng(0)
    calm = stacked({shop: monthly(60).assign(y=100 + random.normal(size=60)) for shop in range(30)})
    assert "calibrated" not in str(fit(calm, series="shop", cv=1).summary())
    calm.loc[calm["date"] >= "2019", "y"] += 3
    assert "the 0.1 forecast was too high for 0.0%" in " ".join(
        fit(calm, series="shop", cv=1).summary().findings
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"step": "fortnight"}, "must be minute, hour, day"),
        ({"absent": 0}, 'absent must be "zero" or "unknown"'),
        ({"holidays": ["DE"]}, "holidays must be a country's code"),
        ({"time": None, "step": "day"}, "need time="),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        JCVMAEnsemble(**{"time": "date"} | options).fit(monthly()[["date"]], monthly()["y"])
