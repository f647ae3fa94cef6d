"""Forecasting from the command line."""

import base64
import io
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jcvma_torch import JCVMAEnsemble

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


def test_forward_folds_note_rows_that_are_out_of_order(run):
    out, notes = run(FIT + "--trend date --forward")
    assert "do not measure" not in out and not any("not in that order" in note for note in notes)
    pd.read_csv("months.csv")[::-1].to_csv("months.csv", index=False)
    assert any("'date' is not in that order" in note for note in run(FIT + "--trend date --forward")[1])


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
