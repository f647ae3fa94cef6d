"""Forecasting from the command line."""

import base64
import hashlib
import io
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jcvma_torch import JCVMAEnsemble, JCVMAForecaster

from ..estimators.dated.test_orders import receipts
from .test_commands import jcvma  # noqa: F401

FIT = "fit months.csv --target units --tau 0.1 0.5 0.9 --out m.json "


@pytest.fixture
def run(jcvma):  # noqa: F811
    """The command, beside months.csv of one shop and shops.csv of two, with a price."""
    month, random = np.arange(60), np.random.default_rng(0)
    units = 100 + month + 20 * np.sin(month * np.pi / 6) + random.normal(size=60)
    table = pd.DataFrame({"date": pd.date_range("2019", periods=60, freq="ME"), "units": units})
    table.to_csv("months.csv", index=False)
    shops = pd.concat([table.assign(shop=10), table.assign(shop=2, units=50 * units)])
    shops.assign(price=random.uniform(1, 2, 120)).sample(frac=1, random_state=0).to_csv(
        "shops.csv", index=False
    )
    return jcvma


def test_fit_and_predict_ahead_agree_with_python(run):
    out, notes = run(FIT + "--time date --report r.html --logdir logs")
    assert "a row every month up to 2023-12-31" in out and "seasonal naive" in out and not notes
    rows = pd.read_csv(io.StringIO(run("predict m.json --ahead 3")[0]))
    assert rows["date"].tolist() == ["2024-01-31", "2024-02-29", "2024-03-31"]
    table = pd.read_csv("months.csv")
    model = JCVMAEnsemble(tau=[0.1, 0.5, 0.9], time="date").fit(table[["date"]], table["units"])
    assert_allclose(rows.iloc[:, 1:], model.predict(rows), rtol=1e-6)
    page = Path("r.html").read_text()
    drawn = "".join(base64.b64decode(each).decode() for each in re.findall(r'base64,([^"]+)', page))
    assert "seasonal naive" in page and "do not measure" not in page
    assert all(words in drawn for words in ("Observed", "Past forecasts", "Forecast"))
    assert list(Path("logs").rglob("events.*"))
    assert "validated only 12 steps" in run("predict m.json --ahead 13 --out next.xlsx")[1][0]


def test_series_are_suggested_and_predictors_are_asked_for(run):
    fit = FIT.replace("months", "shops") + "--time date "
    assert "name 'shop' as the series (--series)" in run(fit, status=1)[1][-1]
    result = json.loads(run(fit + "--series shop --horizon 6 --json --report r.html")[0])
    assert (result["step"], result["horizon"], len(result["naive_cv_loss"])) == ("month", 6, 3)
    assert "'date', 'shop', 'price'" in run("predict m.json --ahead 2", status=1)[1][-1]
    run(fit + "--series shop --drop price")
    rows = pd.read_csv(io.StringIO(run("predict m.json --ahead 2")[0]))
    assert rows["shop"].tolist() == [2, 2, 10, 10]
    assert_allclose(rows["prediction_0.5"][:2], 50 * rows["prediction_0.5"][2:])


def test_the_order_of_day_and_month_is_remembered(run):
    table = pd.read_csv("months.csv").assign(
        date=pd.date_range("2019", periods=60, freq="MS").strftime("%d/%m/%y")
    )
    table.to_csv("months.csv", index=False)
    run(FIT + "--time date --date-order dmy")
    Path("next.csv").write_text("date\n01/01/24\n01/02/24\n")
    from_file, ahead = (
        run(f"predict m.json --only-predictions {each}")[0] for each in ("next.csv", "--ahead 2")
    )
    assert from_file == ahead


@pytest.mark.parametrize("flags", ["--trend date", "--drop date", "--ensemble --members ridge"])
def test_random_folds_on_dated_rows_say_that_they_do_not_measure_the_future(run, flags):
    out = " ".join(run(FIT + "--report r.html " + flags)[0].split())
    for text in (out, Path("r.html").read_text()):
        assert "do not measure the future" in text and "--time" in text
    assert "--ahead needs a model" in run("predict m.json --ahead 2", status=1)[1][-1]


def test_update_replaces_the_model_and_says_how_it_fared(run):
    table = pd.read_csv("shops.csv").sort_values("date")
    table[:-6].to_csv("old.csv", index=False)
    table[-6:].to_csv("new.csv", index=False)
    run("fit old.csv --target units --time date --series shop --past-only price --folds 1 --out m.json")
    expected = JCVMAForecaster.load("m.json").update(table[-6:], table["units"][-6:]).forecast(2)
    before = Path("m.json").read_bytes()
    run("update m.json new.csv --out other.json")
    assert Path("m.json").read_bytes() == before
    assert "On the 6 rows of the latest update" in run("update m.json new.csv")[0]
    assert Path("m.json").read_bytes() == Path("other.json").read_bytes()
    found = pd.read_csv(io.StringIO(run("predict m.json --ahead 2")[0]))
    assert_allclose(found["prediction"], expected["prediction"])
    assert re.search(r"overlap.*line 2 \(2023-10-31 of", run("update m.json new.csv", status=1)[1][0])

    wide = table.pivot_table("units", "date", "shop")
    wide[:-3].to_csv("old.csv")
    wide[-3:].to_csv("new.csv")
    run("fit old.csv --wide --folds 1 --out m.json")
    assert "On the 6 rows" in run("update m.json new.csv --wide")[0]


def test_forward_folds_note_rows_that_are_out_of_order(run):
    out, notes = run(FIT + "--trend date --forward")
    assert "do not measure" not in out and not any("not in that order" in note for note in notes)
    pd.read_csv("months.csv")[::-1].to_csv("months.csv", index=False)
    assert any("'date' is not in that order" in note for note in run(FIT + "--trend date --forward")[1])


def test_the_report_tells_exact_hits_from_forecasts_that_were_too_high(run):
    units = np.random.default_rng(0).poisson(0.3, 200)
    pd.DataFrame({"date": pd.date_range("2024", periods=200), "units": units}).to_csv("few.csv", index=False)
    run("fit few.csv --target units --time date --tau 0.1 --report r.html")
    assert f"{(units[-35:] == 0).mean():.1%}, or 0.0% without exact hits" in Path("r.html").read_text("utf-8")


def test_backtest_adds_the_naive_forecast_for_dated_rows(run):
    out, _ = run(
        "backtest months.csv --target units --time date --trend date --window 48 --quiet --forecasts f.csv"
    )
    assert "naive" in out
    assert_allclose(pd.read_csv("f.csv")["naive"], pd.read_csv("months.csv")["units"][36:48])
    assert "naive" not in run("backtest shops.csv --target units --time date --window 110 --quiet")[0]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (FIT + "--series date", "--time"),
        (FIT + "--time date --forward", "--forward"),
        (FIT + "--time units", "the target"),
        ("predict m.json months.csv --ahead 2", "not both"),
    ],
)
def test_flags_that_do_not_go_together(run, line, message):
    assert message in run(line, status=1)[1][-1]


def printed(run, line):
    return pd.read_csv(io.StringIO(run(line)[0]), keep_default_na=False)


def test_from_receipts_and_costs_to_an_order(run):
    receipts().to_csv("receipts.csv", index=False)
    Path("costs.csv").write_text("shop,margin,waste\ncake,1,3\nbread,9,1\n")
    fit = "fit receipts.csv --target y --time date --series shop --tau all --folds 1 --out m.json"
    assert "--step" in run(fit, status=1)[1][-1]
    run(fit + " --step day --report r.html --logdir logs")
    order = "predict m.json costs.csv --ahead 7 --total --cost-under margin --cost-over "
    rows, model = printed(run, order + "waste"), JCVMAEnsemble.load("m.json")
    assert list(rows) == ["shop", "margin", "waste", "from", "to", "level", "prediction"]
    assert rows[["shop", "to", "level"]].to_numpy().tolist() == [
        ["cake", "2024-05-06", 0.25],
        ["bread", "2024-05-06", 0.9],
    ]
    assert rows["prediction"][1] == pytest.approx(model.forecast(7, tau=0.9, total=True)["prediction"][0])
    assert printed(run, order + "1")["level"].tolist() == [0.5, 0.9]
    assert "--tau all" in run(order + "0.001", status=1)[1][-1]
    assert "no column 'wast'" in run(order + "wast", status=1)[1][-1]
    assert list(printed(run, "predict m.json --ahead 1 --tau 0.3 0.97"))[-1] == "prediction_0.97"
    Path("costs.csv").write_text("shop,margin,waste\ncake,1,3\nbread,,1\n")
    assert "'margin', line 3: a cost" in run(order + "waste", status=1)[1][-1]


def test_costs_may_be_columns_for_a_table_without_dates(run):
    run("fit shops.csv --target units --drop date --tau 0.1 0.5 0.9 --out m.json")
    rows = printed(run, "predict m.json shops.csv --cost-under shop --cost-over 2").query("shop == 2")
    assert_allclose(
        rows["prediction"], printed(run, "predict m.json shops.csv")["prediction_0.5"][rows.index]
    )


def test_wide_tables_and_typed_files_are_forecast_like_the_long_one(run):
    long = pd.read_csv("shops.csv", parse_dates=["date"]).drop(columns="price")
    long["shop"] = long["shop"].map({2: "NA", 10: "1.10"})
    long.to_parquet("long.parquet")
    long.pivot(index="date", columns="shop", values="units").to_csv("by_shop.csv")
    long.assign(date=long["date"].dt.date).pivot(index="shop", columns="date", values="units").to_csv(
        "by_date.csv"
    )
    assert "--wide" in " ".join(run("fit by_date.csv --target units --time date", status=1)[1])
    found = []
    for table in (
        "long.parquet --target units --time date --series shop",
        "by_shop.csv --wide",
        "by_date.csv --wide",
    ):
        run(f"fit {table} --folds 1 --out m.json")
        run("predict m.json --ahead 2 --out next.xlsx")
        found.append(pd.read_excel("next.xlsx", keep_default_na=False, dtype=object).to_numpy())
    assert found[0][:, 0].tolist() == ["1.10", "1.10", "NA", "NA"]
    for other in found[1:]:
        assert other[:, :2].tolist() == found[0][:, :2].tolist()
        assert_allclose(other[:, 2].astype(float), found[0][:, 2].astype(float), rtol=1e-6)


def test_an_excluded_period_counts_as_weight_zero(run):
    table = pd.read_csv("months.csv")
    table.loc[40:43, "units"] += 8
    table.assign(year=table["date"].str[:4], month=table["date"].str[5:7]).drop(columns="date").to_csv(
        "months.csv", index=False
    )
    run(FIT + "--time year,month --exclude 2022-05..2022-08")
    with pytest.warns(UserWarning, match="skips 4 steps"):
        model = JCVMAEnsemble([0.1, 0.5, 0.9], time="date").fit(
            table[["date"]], table["units"], ~table.index.isin(range(40, 44))
        )
    assert_allclose(
        printed(run, "predict m.json --ahead 3").iloc[:, 1:], model.forecast(3).iloc[:, 1:], rtol=1e-6
    )
    assert "must be from 1 to 95," in run("predict m.json --ahead 100000", status=1)[1][-1]
    assert "no row lies from 2031" in run(FIT + "--time year,month --exclude 2031", status=1)[1][-1]
    assert "takes periods such as" in run(FIT + "--time year,month --exclude spring", status=1)[1][-1]


def test_backtest_tests_each_series_alone(run):
    run("backtest shops.csv --target units --time date --series shop --window 54 --quiet --forecasts f.csv")
    naive = pd.read_csv("f.csv").query("shop == 10")["naive"]
    assert_allclose(naive, pd.read_csv("months.csv")["units"][42:48])


def test_the_report_holds_every_series_and_their_names_stay_text(run):
    hostile = "</script><img src=x onerror=alert(1)>"
    table = pd.read_csv("shops.csv")
    table.assign(shop=table["shop"].map({2: hostile, 10: "plain"})).to_csv("shops.csv", index=False)
    run(FIT.replace("months", "shops") + "--time date --series shop --folds 1 --report r.html")
    page = Path("r.html").read_text()
    assert "<img src=x" not in page and page.count("&lt;/script&gt;") == 2 and ">price</th>" in page
    chart = json.loads(re.search(r'id="data">(.*?)</script>', page)[1])
    assert chart["past"][1][0][-1] == pytest.approx(pd.read_csv("months.csv")["units"].iloc[-1], abs=0.01)
    assert np.shape(chart["ahead"]) == (2, 3, 12) and chart["dates"][-12] == "2024-01-31"
    script = re.search(r"<script>(.*?)</script>", page, re.S)[1]
    assert base64.b64encode(hashlib.sha256(script.encode()).digest()).decode() in page
