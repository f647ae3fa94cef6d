"""The stated rules for names, gaps, categories, dates, identifiers and crossing levels."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jcvma_torch import JCVMARegressor, TableWarning
from jcvma_torch._encoding.design import load_design

pytestmark = pytest.mark.filterwarnings("ignore::jcvma_torch.TableWarning", "ignore::jcvma_torch.RankWarning")


@pytest.fixture
def model(shops):
    return JCVMARegressor(always=["noise", "region", "price"]).fit(*shops)


def test_columns_are_matched_by_name(model, shops):
    X, _ = shops
    shuffled = X[["price", "noise", "region"]].rename(columns={"price": " PRICE"}).assign(extra="?!")
    assert_array_equal(model.predict(shuffled), model.predict(X))
    with pytest.raises(ValueError, match="there is no column 'price'"):
        model.predict(X.drop(columns="price"))


def test_a_gap_gets_the_training_median(model, shops):
    X, _ = shops
    with pytest.warns(TableWarning, match="filled 2 gaps with the training median: 2 in 'price'"):
        predictions = model.predict(X[:2].assign(price=None))
    assert_array_equal(predictions, model.predict(X[:2].assign(price=X["price"].median())))


def test_a_new_category_gets_the_commonest(model, shops):
    rows = shops[0][:3]
    with pytest.warns(
        TableWarning, match=r"2 cells with a category not seen in training: 2 in 'region' \('east'"
    ):
        predictions = model.predict(rows.assign(region=["east", None, " SOUTH "]))
    assert_array_equal(predictions, model.predict(rows.assign(region=["north", "north", "south"])))


def test_a_gap_among_categories_is_a_category(shops):
    X, y = shops
    gapped = X.replace({"region": {"south": None}})
    model = JCVMARegressor().fit(gapped, y)
    assert "region=(missing)" in model.term_names_
    assert_array_equal(model.predict(gapped), JCVMARegressor().fit(X, y).predict(X))


def test_spellings_of_one_category_are_merged_unless_declared(shops):
    X, y = shops
    X.loc[X.index[X["region"] == "west"][0], "region"] = "West"
    with pytest.warns(TableWarning, match="merged 'West'"):
        assert "region=West" not in JCVMARegressor().fit(X, y).term_names_
    assert "region=West" in JCVMARegressor(categorical="region").fit(X, y).term_names_


def test_codes_match_as_numbers_or_as_text(shops):
    X, y = shops
    codes = X["region"].map({"north": 10, "south": 20, "west": 30})
    model = JCVMARegressor(categorical="region").fit(X.assign(region=codes), y)
    assert list(model.term_names_) == ["noise", "region=20", "region=30", "price"]
    expected = JCVMARegressor().fit(X, y).predict(X)
    for spelling in (codes.astype(float), codes.map("{:03}".format)):
        assert_array_equal(model.predict(X.assign(region=spelling)), expected)


def test_a_stray_word_never_makes_categories(model, shops):
    X, y = shops
    X = X.astype({"price": object})
    X.loc[5, "price"] = "tbd"
    for call in (lambda: JCVMARegressor().fit(X, y), lambda: model.predict(X)):
        with pytest.raises(ValueError, match="column 'price', row 5: 'tbd' is not a number"):
            call()
    assert "price" in JCVMARegressor(missing="tbd").fit(X, y).term_names_


def test_a_code_for_a_gap_holds_at_prediction_too(shops):
    X, y = shops
    model = JCVMARegressor(missing=-999, always="noise").fit(X.fillna(-999), y)
    assert_array_equal(model.predict(X.fillna(-999)), JCVMARegressor(always="noise").fit(X, y).predict(X))


@pytest.mark.parametrize(
    ("extra", "message", "kept"),
    [
        (
            lambda X, y: [f"shop {row}" for row in X.index],
            "left out 'extra': too many different texts",
            False,
        ),
        (lambda X, y: pd.date_range("2024", periods=len(X)), "left out 'extra': dates", False),
        (lambda X, y: np.nan, "left out 'extra': no values", False),
        (lambda X, y: "same", "left out 'extra': the same text", False),
        (lambda X, y: X.index + 1, "kept 'extra' as numbers, though", True),
        (lambda X, y: 1000 * y + 5, "computed exactly from 'extra':", True),
        (lambda X, y: y - X["price"], "computed exactly from 'price', 'extra':", True),
    ],
)
def test_suspect_columns_are_named(shops, extra, message, kept):
    X, y = shops
    with pytest.warns(TableWarning, match=message):
        model = JCVMARegressor().fit(X.assign(extra=extra(X, y)), y)
    assert ("extra" in model.term_names_) == kept


@pytest.mark.filterwarnings("error::jcvma_torch.TableWarning")
def test_a_clean_table_gets_no_notice(shops):
    X, y = shops
    assert JCVMARegressor().fit(X.fillna(0), y).predict(X.fillna(0)).shape == (90,)


def test_a_trend_goes_on_past_the_training_days():
    days = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=20)})
    model = JCVMARegressor(trend="day").fit(days, 3.0 * np.arange(20))
    assert_allclose(model.predict(pd.DataFrame({"day": ["31 Jan 2024"]})), [90])
    with pytest.raises(ValueError, match="'day' was left out, so no candidate can hold it"):
        JCVMARegressor(always="day").fit(days, np.arange(20))


def test_levels_are_sorted_where_their_lines_cross():
    random = np.random.default_rng(0)
    x = random.uniform(1, 5, (300, 1))
    y = x[:, 0] * random.normal(size=300)
    new = np.array([[3.0], [-20.0]])
    raw = JCVMARegressor(tau=[0.9, 0.1, 0.5], sort_levels=False).fit(x, y).predict(new)
    assert raw[1, 0] < raw[1, 1]
    ordered = JCVMARegressor(tau=[0.9, 0.1, 0.5]).fit(x, y).predict(new)
    assert_array_equal(ordered[:, [1, 2, 0]], np.sort(raw))


def test_rows_without_a_target_are_counted_and_gaps_are_marked(tmp_path):
    (tmp_path / "t.csv").write_text("a,b,sales\n1,x,2\n3,x,\n,y,4\n5,x,6\n")
    with pytest.warns(TableWarning, match="left out 1 row with no value of 'sales', first line 3"):
        design = load_design(tmp_path / "t.csv", "sales")
    assert design.values.index.tolist() == [2, 4, 5]
    assert design.X.tolist() == [[1, 0], [3, 1], [5, 0]]
    assert np.argwhere(design.gaps).tolist() == [[1, 0]]
    with pytest.raises(ValueError, match="no column 'slaes'; the nearest names are 'sales'"):
        load_design(tmp_path / "t.csv", "slaes")


def test_too_many_categories_are_refused():
    X = pd.DataFrame({"code": np.arange(1002)})
    with pytest.raises(ValueError, match="1,001 coefficients, and the limit is 1,000; the column 'code'"):
        JCVMARegressor(categorical="code").fit(X, np.arange(1002))
