"""Kinds of series with a known right forecast. Each draws its sizes and places, and says if it was met."""

import warnings

import holidays
import numpy as np
import pandas as pd
from scipy.stats import norm

from jcvma_torch import TableWarning

from .test_business_series import dated, expected_loss, noisy
from .test_forecasts import LEVELS, fit, stacked

COUNTRIES = ["DE", "FR", "US", "IT", "PL", "ES", "NL", "BR"]
# A country, a word in the name of one of its moving feasts, and the most days before and after that it moves.
FEASTS = [("CN", "Chinese New Year (", 3, 7), ("SA", "Eid al-Fitr", 29, 0), ("DE", "Easter Monday", 12, 3)]
FEASTS += [("TR", "Eid al-Fitr", 29, 0), ("US", "Thanksgiving", 5, 5)]


def close(found, mean, share=0.1, slack=0.0):
    return bool((np.abs(found - np.asarray(mean)) <= share * np.asarray(mean) + slack).all())


def days_up_to(random, last, least, most):
    return pd.date_range(end=last, periods=int(365 * random.uniform(least, most)))


def medians(random, dates, mean, ahead, share=0.05, **options):
    """Of the last rows, from a fit of the others."""
    table = pd.DataFrame({"date": dates, "y": noisy(random, np.asarray(mean, float), share)})
    return fit(table[:-ahead], **options).predict(table[-ahead:])[:, 1]


def days_off(dates, country):
    listed = holidays.country_holidays(country, years=range(dates[0].year, dates[-1].year + 1))
    return dates.isin(pd.to_datetime(list(listed)))


def the_end_of_a_month(random):
    last = pd.Timestamp(random.choice([2016, 2020, 2024, 2023]), random.choice([3, 3, 3, 5, 8]), 3)
    dates = days_up_to(random, last, 1.5, 3.9)
    days_left = dates.days_in_month - dates.day
    mean = random.uniform(20, 2000) * np.where(
        days_left == random.choice([0, 0, 1]), random.uniform(1.6, 3), 1
    )
    ahead = random.integers(7, 15)
    return close(medians(random, dates, mean, ahead), mean[-ahead:])


def the_days_around_a_moving_feast(random):
    country, word, most_before, most_after = FEASTS[random.integers(len(FEASTS))]
    year = random.integers(2019, 2026)
    listed = holidays.country_holidays(country, years=range(year - 6, year + 1), language="en_US")
    named = pd.to_datetime([day for day, name in listed.items() if word in name and "observed" not in name])
    feasts = named.to_series().groupby(named.year).min()
    before = random.integers(most_before // 2, most_before + 1)
    offsets = np.arange(-before, random.integers(most_after // 2, most_after + 1))
    dates = days_up_to(random, feasts[year] + pd.Timedelta(days=offsets[-1] + 3), 3.4, 5)
    is_feast = dates.isin([feast + pd.Timedelta(days=k) for feast in feasts for k in offsets])
    mean = random.uniform(20, 2000) * np.where(is_feast, random.choice([0.3, 0.5, 1.6, 2.2]), 1)
    ahead = len(offsets) + random.integers(5, 15)
    return close(medians(random, dates, mean, ahead, holidays=country), mean[-ahead:], 0.13)


def a_holiday_on_a_weekend(random):
    country = random.choice(COUNTRIES)
    dates = days_up_to(random, f"{random.choice([2016, 2021, 2022])}-12-31", 2.5, 4.5)
    is_off = days_off(dates, country) | (dates.day_of_week > 4)
    mean = random.uniform(20, 2000) * np.where(is_off, random.choice([0.3, 0.5, 1.8]), 1)
    ahead = random.integers(8, 15)
    return close(medians(random, dates, mean, ahead, holidays=country), mean[-ahead:], 0.12)


def closed_on_holidays(random):
    country = random.choice(COUNTRIES)
    dates = days_up_to(random, f"{random.integers(2017, 2026)}-12-31", 2, 4)
    size = random.uniform(60, 400)
    mean = np.where(days_off(dates, country) | (dates.day_of_week == 6), 0, size)
    table = pd.DataFrame({"date": dates, "y": random.poisson(mean)})
    ahead = random.integers(8, 15)
    forecasts = fit(table[:-ahead], holidays=country).predict(table[-ahead:])
    is_closed = mean[-ahead:] == 0
    return close(forecasts[is_closed, 1], 0, slack=0.05 * size) and close(
        forecasts[~is_closed, 1], size, 0.15
    )


def a_cycle_of_weeks(random):
    weeks = random.choice([2, 2, 3, 4])
    frequency, steps = [("D", 7), ("D", 7), ("B", 5), ("W", 1)][random.integers(4)]
    count = steps * random.integers(60, 150)
    dates = pd.date_range(f"{random.integers(2010, 2024)}-03", periods=count, freq=frequency)
    is_peak = np.arange(count) % (steps * weeks) == random.integers(steps * weeks)
    mean = random.uniform(20, 2000) * np.where(is_peak, random.uniform(1.6, 3), 1)
    ahead = steps * weeks
    with warnings.catch_warnings(record=True, action="always") as notes:
        found = medians(random, dates, mean, ahead)
    return close(found, mean[-ahead:]) and not any("shock" in str(note.message) for note in notes)


def a_dip_after_a_promotion(random):
    count = random.integers(90, 180)
    frequency = random.choice(["W", "W", "D"])
    lift = random.uniform(1.8, 3)
    dip = random.uniform(0.5, 0.75)
    tables = {}
    for item in range(random.integers(4, 15)):
        offer = np.r_[random.random(count) < random.uniform(0.1, 0.2), 0, 1, 0, 0]
        mean = random.uniform(50, 500) * np.where(offer, lift, np.where(np.roll(offer, 1), dip, 1))
        tables[item] = dated(noisy(random, mean, 0.05), frequency).assign(offer=offer, mean=mean)
    table = stacked(tables)
    mean = table.pop("mean")
    future = table["date"] > tables[0]["date"][count - 1]
    found = fit(table[~future], series="shop", horizon=4).predict(table[future])[:, 1]
    return close((found / mean[future]).groupby(table["date"]).mean(), 1)


def a_months_mix_of_days(random):
    years = random.integers(5, 10)
    days = pd.date_range(str(random.integers(2005, 2018)), periods=366 * (years + 1))
    by_weekday = np.array(
        [[1, 1, 1, 1, 1, 0, 0], [1, 1, 1, 1, 1, 1, 0], [1, 1, 1, 1, 2, 3, 0]][random.integers(3)]
    )
    by_day = pd.Series(random.uniform(20, 2000) * by_weekday[days.day_of_week], days)
    mean = by_day.resample(random.choice(["MS", "ME"])).sum()[: 12 * (years + 1)]
    return np.abs(medians(random, mean.index, mean, 12, 0.01) / mean[-12:] - 1).mean() < 0.02


def short_noisy_series(random):
    """Their loss beside that of their own quantiles, over several series that are fitted one at a time."""
    shape = random.uniform(1, 3)
    scale = random.uniform(5, 500)
    months = random.integers(20, 37)
    outcomes = random.gamma(shape, scale, 2000)[:, None, None]
    losses = np.zeros(2)
    for y in random.gamma(shape, scale, (12, months)):
        ours = fit(dated(y, "MS"), horizon=12, cv=1).forecast(12).iloc[:, 1:].to_numpy()
        for place, forecasts in enumerate([ours, np.quantile(y, LEVELS)]):
            losses[place] += ((outcomes - forecasts) * (LEVELS - 1.0 * (outcomes < forecasts))).mean()
    return losses[0] <= 1.1 * losses[1]


def a_launch_near_its_ceiling(random):
    ceiling = random.uniform(100, 10_000)
    pace = random.uniform(2, 3)
    middle = random.uniform(12, 18)
    months = round(middle + pace * random.uniform(2.4, 3.6))
    mean = ceiling / (1 + np.exp(-(np.arange(months + 12) - middle) / pace))
    return 0.6 * ceiling < medians(random, dated(mean, "MS")["date"], mean, 12, 0.07)[-1] < 1.4 * ceiling


def a_boom_that_has_passed(random):
    months = random.integers(72, 110)
    mean = random.uniform(50, 2000) * (1 + 0.15 * np.sin(np.arange(months + 12) * np.pi / 6))
    clean = dated(noisy(random, mean, 0.07), "MS")
    start = months - random.integers(16, 45)
    is_boom = clean.index.isin(range(start, start + random.integers(3, 7)))
    boom = clean.assign(y=clean["y"] * np.where(is_boom, random.uniform(2.2, 3.5), 1))
    ours, best = (
        expected_loss(fit(each[:months]).predict(each[months:]), mean[months:], 0.07)
        for each in (boom, clean)
    )
    return ours <= 1.25 * best


def a_price_never_seen(random):
    count = random.integers(100, 200)
    usual = random.uniform(2, 50)
    elasticity = random.uniform(1.5, 3)
    price = usual * np.r_[random.uniform(0.8, 1, count), random.uniform(0.45, 0.6)]
    mean = 100 * (price / usual) ** -elasticity
    table = dated(noisy(random, mean, 0.05), random.choice(["W", "D"])).assign(price=price)
    model = fit(table[:-1])
    with warnings.catch_warnings(record=True, action="always", category=TableWarning) as notes:
        low, _, high = model.predict(table[-1:])[0]
    return low < mean[-1] < 1.1 * high and any("'price' (trained on" in str(note.message) for note in notes)


def more_noise_in_a_promotion(random):
    """The chance that the band holds a row, in weeks with a promotion and in those without."""
    count = random.integers(80, 140)
    noise = random.uniform(0.08, 0.15) * np.array([1, random.uniform(2, 3)])
    tables = {}
    for item in range(random.integers(15, 30)):
        offer = (random.random(count + 8) < 0.2).astype(int)
        centre = random.uniform(4, 7) + 0.7 * offer
        tables[item] = dated(random.lognormal(centre, noise[offer]), "W").assign(offer=offer, centre=centre)
    table = stacked(tables)
    centre = table.pop("centre")
    future = table["date"] > tables[0]["date"][count - 1]
    low, _, high = np.log(fit(table[~future], series="shop", horizon=8).predict(table[future])).T
    law = norm(centre[future], noise[table["offer"][future]])
    covered = pd.Series(law.cdf(high) - law.cdf(low)).groupby(table["offer"][future].to_numpy()).mean()
    return bool(covered.between(0.74, 0.86).all())


KINDS = [
    the_end_of_a_month,
    the_days_around_a_moving_feast,
    a_holiday_on_a_weekend,
    closed_on_holidays,
    a_cycle_of_weeks,
    a_dip_after_a_promotion,
    a_months_mix_of_days,
    short_noisy_series,
    a_launch_near_its_ceiling,
    a_boom_that_has_passed,
    a_price_never_seen,
    more_noise_in_a_promotion,
]
