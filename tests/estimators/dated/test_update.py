"""`update`: later rows without a new fit."""

import copy
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jcvma_torch import JCVMAForecaster, TableWarning
from tests.compatibility.test_released import FOLDER

from .test_business_series import dated
from .test_forecasts import LEVELS, fit, monthly, stacked
from .test_orders import receipts

quietly = pytest.mark.filterwarnings("ignore::jcvma_torch.TableWarning")


def update(model, table, weight=None):
    return copy.deepcopy(model).update(table.drop(columns="y"), table["y"], weight)


@pytest.fixture(scope="module")
def walks():
    random = np.random.default_rng(0)
    tables = {}
    for shop in "abc":
        price = random.uniform(1, 2, 160)
        tables[shop] = dated(200 + random.normal(0, 3, 160).cumsum() - 20 * price).assign(price=price)
    table = stacked(tables)
    day = (table["date"] - table["date"][0]).dt.days
    return table, day, fit(table[day < 140], series="shop", cv=2)


def test_the_states_move_on_and_the_weights_stay(walks):
    table, day, model = walks
    updated = update(model, table[day.between(140, 146)])
    future = table[day.between(147, 153)]
    fresh = fit(table[day < 147], series="shop", cv=2).predict(future)[:, 1]
    with pytest.warns(TableWarning, match="validated only"):
        stale = model.predict(future)[:, 1]
    assert np.abs(updated.predict(future)[:, 1] - fresh).mean() < np.abs(stale - fresh).mean() / 4
    assert_array_equal(updated.weights_, model.weights_)
    assert updated.forecast(7, future)["date"].min() == future["date"].min()


def test_a_day_at_a_time_through_a_file_is_the_same_as_all_at_once(walks, tmp_path):
    table, day, model = walks
    at_once = update(model, table[day.between(140, 142)])
    for today in (140, 141, 142):
        update(model, table[day == today].sample(frac=1, random_state=today)).save(tmp_path / "model.json")
        model = JCVMAForecaster.load(tmp_path / "model.json")
    future = table[day.between(143, 149)]
    assert_allclose(model.predict(future), at_once.predict(future), rtol=1e-12)


def test_it_says_how_the_forecasts_fared_and_when_a_fit_is_due(walks):
    table, day, model = walks
    new = table[day.between(140, 146)]
    residual = new[["y"]].to_numpy() - model.predict(new)
    loss = (residual * (LEVELS - 1.0 * (residual < 0))).mean()
    held = ((residual[:, 0] >= 0) & (residual[:, 2] <= 0)).mean()
    with warnings.catch_warnings(action="error"):
        text = " ".join(update(model, new).summary().findings)
    assert f"On the 21 rows of the latest update, the forecasts had a loss of {loss:.4g}" in text
    assert f"{held:.0%} lay between the outer levels, where 80% should" in text and "Fit again by" in text
    with pytest.warns(TableWarning, match="a new fit is due: the latest forecasts had a much larger loss"):
        update(model, new.assign(y=new["y"] + 40))
    with pytest.warns(TableWarning, match="a new fit is due: the weights and the bands are 60 steps old"):
        update(fit(monthly(120)[:60], cv=1), monthly(120)[60:])


@quietly
def test_new_series_get_a_constant_and_then_weights_of_their_own():
    tables = {shop: monthly(80, seed) for seed, shop in enumerate(["east", "west"])}
    model = fit(stacked({shop: each[:60] for shop, each in tables.items()}), series="shop", cv=1)
    young = monthly(80).assign(y=1000 + 10.0 * np.arange(80), shop="wests")
    with pytest.warns(TableWarning, match=r"added the new series 'wests' \(did you mean 'west'\?\)"):
        first = update(model, young[57:60])
    assert_allclose(first.predict(young[60:61])[0, 1], 1580, rtol=0.1)
    second = update(first, pd.concat([young[60:75], tables["west"][60:75].assign(shop="west")]))
    assert_allclose(second.predict(young[75:])[:, 1], young["y"][75:], rtol=0.02)
    assert_allclose(
        second.predict(tables["west"][75:].assign(shop="west"))[:, 1], tables["west"]["y"][75:], atol=4
    )
    untouched = tables["east"][60:63].assign(shop="east")
    assert_allclose(second.predict(untouched), model.predict(untouched), rtol=1e-9)


@quietly
def test_receipts_are_summed_and_absent_days_are_zeros():
    table = receipts()
    is_new = table["date"] >= "2024-04-20"
    updated = update(fit(table[~is_new], series="shop", step="day", cv=1), table[is_new])
    fresh = fit(table, series="shop", step="day", cv=1)
    for name in ("y", "weight", "last"):
        assert_array_equal(*(getattr(each._model.forecaster.observations, name) for each in (updated, fresh)))
    assert_allclose(*(each.forecast(7, total=True)["prediction_0.5"] for each in (updated, fresh)), 0.05, 1)


@quietly
def test_a_row_without_weight_is_not_learned_from(walks):
    table, day, model = walks
    new = table[day.between(140, 143)]
    is_spoiled = day[new.index] == 141
    zeroed = update(model, new.assign(y=new["y"].mask(is_spoiled, 0)), 1.0 - is_spoiled)
    assert_array_equal(
        *(each.predict(table[day == 144]) for each in (zeroed, update(model, new[~is_spoiled])))
    )


def test_wrong_rows_are_named_and_change_nothing(walks):
    table, day, model = walks
    new = table[day.between(140, 146)]
    mistyped = new.assign(date=new["date"].mask(new.index == 143, pd.Timestamp("2091-05-24")))
    before = model.predict(new)
    for rows, message in [
        (table[day.between(138, 146)], r"overlap.*row 138 \(2019-05-19 of 'a'\), row 139 .* and 3 more"),
        (pd.concat([new, new[:1]]), "repeats 1 date"),
        (mistyped, "row 143: 2091-05-24 lies far after"),
        (new.drop(columns="price"), "price"),
        (new.assign(y=np.nan), "NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.update(rows.drop(columns="y"), rows["y"])
    assert_array_equal(model.predict(new), before)


def test_a_model_of_an_earlier_release_says_that_it_must_be_fitted_again():
    model = JCVMAForecaster.load(FOLDER.with_name("version3") / "dated.json")
    with pytest.raises(ValueError, match="cannot be updated: fit it again"):
        model.update(pd.DataFrame({"date": ["2030-01-01"]}), [1.0])
