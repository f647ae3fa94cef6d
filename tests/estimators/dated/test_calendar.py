"""The step is found from the dates, and pandas' own calendars are the oracle."""

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from jcvma_torch import TableWarning
from jcvma_torch._estimators.dated.calendar import DAY, Calendar, clock_times
from jcvma_torch._estimators.dated.clock import clock_at
from jcvma_torch._estimators.dated.holidays import Holidays
from jcvma_torch._estimators.dated.phases import phases
from jcvma_torch._io.values import Table


def clock(dates):
    return pd.DatetimeIndex(dates).to_numpy("datetime64[us]")


def learn(dates):
    return Calendar.learn(clock(dates), np.zeros(len(dates)), "date")


@pytest.mark.parametrize(
    ("frequency", "step", "season"),
    [
        ("YS", "year", 1),
        ("YE-FEB", "year", 1),
        ("6MS", "2 quarters", 2),
        ("QE", "quarter", 4),
        ("QS-FEB", "quarter", 4),
        ("MS", "month", 12),
        ("ME", "month", 12),
        ("30D", "30 days", 12),
        ("4W", "4 weeks", 13),
        ("W-WED", "week", 52),
        ("D", "day", 7),
        ("B", "day", 5),
        ("6h", "6 hours", 4),
        ("h", "hour", 24),
        ("bh", "hour", 8),
        ("15min", "15 minutes", 96),
    ],
)
@pytest.mark.parametrize("start", ["1899-11-01", "2023-11-01"])
def test_the_step_and_the_dates_ahead_are_found_despite_gaps(frequency, step, season, start):
    dates = pd.date_range(start, periods=160, freq=frequency)
    kept = np.delete(np.arange(140), [3, 4, 50, 77])
    calendar = learn(dates[kept])
    assert (calendar.step, calendar.season) == (step, season)
    first = calendar.positions(clock(dates[:1]))
    assert_array_equal(calendar.positions(clock(dates)) - first, np.arange(160))
    assert_array_equal(calendar.times(first + np.arange(160)), clock(dates))


def test_the_thirtieth_of_the_month_survives_february():
    dates = [pd.Timestamp("2022-01-30") + pd.DateOffset(months=k) for k in range(30)]
    calendar = learn(dates[:20])
    assert_array_equal(calendar.times(calendar.positions(clock(dates))), clock(dates))
    assert pd.Timestamp("2024-02-29") in dates


@pytest.mark.parametrize("frequency", ["BME", "WOM-1MON"])
def test_months_need_not_keep_their_day(frequency):
    dates = pd.date_range("2020", periods=30, freq=frequency)
    assert learn(dates).step == "month"


def test_a_date_slightly_off_its_step_is_moved_with_a_note():
    dates = pd.date_range("2024-01-05", periods=30, freq="W-FRI").to_series()
    dates.iloc[12] -= pd.Timedelta(days=1)
    with pytest.warns(TableWarning, match="moved 1 date of 'date' to the nearest week"):
        assert_array_equal(np.diff(learn(dates).positions(clock(dates))), 1)


def test_sparse_days_are_days_and_events_are_refused():
    random = np.random.default_rng(0)
    days = pd.date_range("2020", periods=900)[random.random(900) < 0.15]
    assert (learn(days).step, learn(days).open) == ("day", ())
    with pytest.raises(ValueError, match="no regular step"):
        learn(pd.to_datetime(np.sort(random.choice(10**7, 200, replace=False)), unit="s"))


@pytest.mark.parametrize("written", [lambda d: d, lambda d: d.astype(str), lambda d: d.astype(object)])
def test_clock_times_keep_the_local_hour_across_daylight_saving(written):
    local = pd.date_range("2024-03-29 09:00", periods=5)
    table = Table(pd.DataFrame({"at": written(local.tz_localize("Europe/Berlin"))}))
    assert_array_equal(clock_times(table, "at"), clock(local))


def test_a_leap_day_does_not_shift_the_seasons():
    calendar = learn(pd.date_range("2020", periods=40))
    new_years = clock([f"{year}-01-01" for year in range(2019, 2030)])
    around = clock(pd.date_range("2024-02-27", periods=5))
    at_new_year, in_february = (
        clock_at(calendar, Holidays(), torch.tensor(calendar.positions(times))).shares[:, 0]
        for times in (new_years, around)
    )
    assert not at_new_year.any()
    assert_allclose(in_february.diff(), 1 / 366)


def test_each_way_of_counting_days_has_numbers_of_its_own():
    days = np.arange("2000", "2028", dtype="datetime64[D]").astype("datetime64[us]")
    numbers = np.ma.masked_equal(phases(days, DAY, Holidays({"A feast": [11_000, 11_400]})), 0)
    used = numbers[:, numbers.count(0) > 0]
    assert used.min() == 1 and (used.max(0)[:-1] < used.min(0)[1:]).all()
