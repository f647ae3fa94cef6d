"""Dates, as statistical offices, spreadsheets and programs write them."""

import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jcvma_torch import JCVMAEnsemble, JCVMARegressor, TableWarning

pytestmark = pytest.mark.filterwarnings("ignore::jcvma_torch.TableWarning")


@pytest.fixture(scope="module")
def moments():
    """The moments that texts are read as, by way of a model that predicts its own count of days."""
    days = pd.date_range("2000-01-01", periods=10)
    model = JCVMARegressor(trend="t", p=2).fit(pd.DataFrame({"t": days}), 10957.0 + np.arange(10))

    def read(*cells):
        seconds = np.round(model.predict(pd.DataFrame({"t": list(cells)})) * 86_400)
        return [str(each).removesuffix("T00:00:00") for each in seconds.astype("datetime64[s]")]

    return read


@pytest.mark.parametrize(
    ("start", "spellings"),
    [
        (
            "2021-03-01",
            ["2021M03", "2021m3", "03/2021", "3-2021", "Mar-21", "Mar '21", "202103", "2021年3月"],
        ),
        ("1960-01-01", ["1960 Jan", "1960-JAN", "1960", 1960, "1960 H1"]),
        ("1998-07-01", ["1998Q3", "1998 Q3", "1998-q3", "Q3 1998", "Q3/1998", "3Q98", "1998:Q3", "1998S2"]),
        ("1991-02-04", ["1991 W06", "1991-W06", "1991W6", "W06 1991", "1991-W06-1", "1991-02-04/1991-02-10"]),
        ("2019-12-30", ["2020-W01"]),
        ("2021-01-31", ["31Jan2021", "31JAN21", "January 31st, 2021", "2021-Jan-31", "31. 1. 2021"]),
        ("2021-01-31T10:30:00", ["31JAN2021:10:30:00", "20210131T103000", "202101311030"]),
        ("2021-01-31T10:30:00", [1612089000, "1612089000", "1612089000000", "1612089000.0"]),
        ("2024-01-14", ["01/13/2024 24:00", "2024-01-13T24:00:00"]),
        ("2024-01-13T23:00:00", ["13.01.2024 23:00 - 14.01.2024 00:00", "13.01.2024 23:00 - 00:00"]),
    ],
)
def test_a_period_is_read_as_its_start(moments, start, spellings):
    assert [moments(cell)[0] for cell in spellings] == [start] * len(spellings)


@pytest.mark.parametrize("cell", ["2021-W54", "2021Q5", "202113", "31/02/2021", "2024-01-13 25:00", "18-24"])
def test_what_is_no_date_is_refused(moments, cell):
    with pytest.raises(ValueError, match="is not a date"):
        moments(cell)


def test_days_without_a_year_are_not_taken_for_years(moments):
    with pytest.raises(ValueError, match="'Jan-21' is not a date"):
        moments("Jan-21", "Jan-22", "Jan-23")


def test_quarters_in_five_digits_are_not_taken_for_a_count_of_days():
    X = pd.DataFrame({"t": [10 * year + quarter for year in (1998, 1999) for quarter in (1, 2, 3, 4)]})
    with pytest.raises(ValueError, match="'19981' is not a date"):
        JCVMARegressor(trend="t").fit(X, np.arange(8))


@given(
    st.datetimes(datetime.datetime(1700, 1, 1)), st.sampled_from(["%Y-%m-%d %X", "%d%b%Y:%X", "%B %d, %Y %r"])
)
def test_any_moment_comes_back(moment, form):
    from jcvma_torch._io.dates import read_dates

    read = read_dates(pd.Series([moment.strftime(form)]), "dmy")
    assert read.dt.tz_convert(None).to_numpy()[0] == np.datetime64(moment.replace(microsecond=0))


@pytest.mark.parametrize("years", [range(1958, 1982), range(1930, 2020), range(2001, 2025)])
def test_two_digit_years_make_one_run(years):
    X = pd.DataFrame({"t": [f"12/31/{year % 100:02}" for year in years]})
    model = JCVMARegressor(trend="t", p=2).fit(X, list(years))
    following = years[-1] + 1
    new = pd.DataFrame({"t": [f"{years[0]}-12-31", f"12/31/{following % 100:02}"]})
    assert model.predict(new) == pytest.approx([years[0], following], abs=0.01)


def test_a_guessed_century_is_announced(moments):
    with pytest.warns(TableWarning, match="'12/31/58' was read as a date in 1958"):
        assert moments("12/31/58") == ["1958-12-31"]


@pytest.mark.parametrize("cell", ["9999-12-31", datetime.date(9999, 12, 31)])
def test_the_last_day_of_the_calendar(moments, cell):
    assert moments(cell)[0].startswith("9999-12-3")


@pytest.mark.parametrize("never", ["9999-12-31", "9999-12-31 23:59:59", "0001-01-01"])
@pytest.mark.parametrize("form", ["text", "moments", "Asia/Tokyo"])
def test_a_date_for_never_beside_times_of_day(never, form):
    moments = pd.Series(pd.date_range("2024-01-01", periods=120, freq="427min", unit="us"))
    y = 10.0 * (moments.dt.day_of_week >= 5) + np.random.default_rng(0).normal(size=120)
    moments[[5, 40]] = np.datetime64(never, "us")
    if form == "text":
        moments = pd.Series(np.datetime_as_string(moments.to_numpy(), "s"))
    elif form != "moments":
        moments = moments.dt.tz_localize("UTC").dt.tz_convert(form)
    X = pd.DataFrame({"closed": moments})
    assert np.isfinite(JCVMARegressor(trend="closed").fit(X, y).predict(X)).all()
    assert np.median(abs(JCVMAEnsemble().fit(X, y).predict(X) - y)) < 2
