"""A frame means the same whatever its library, its dtypes, and the order of its columns."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.feature_selection import RFE, SelectFromModel
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from jcvma_torch import JCVMARegressor, TableWarning

pytestmark = pytest.mark.filterwarnings("ignore::jcvma_torch.TableWarning", "ignore::jcvma_torch.RankWarning")

STEP = np.arange(60)


def fitted(X, y, **options):
    return JCVMARegressor(p=2, **options).fit(X, y)


@pytest.mark.parametrize(
    "labels",
    [
        ["1. Never Married", "2. Married", "2. Married", "2. Married", "3. Widowed"],
        ["1 Low", "2 Mid", "2 Mid", "2 Mid", "3 High"],
        ["1 star", "3 stars", "4 stars", "5 stars"],
        ["3 stars", "4 stars", "5 stars"],
        ["18-24", "25-34", "35+"],
        ["0", "1", "2", "3-5", "6+"],
    ],
    ids=lambda labels: labels[0],
)
def test_labels_that_start_with_a_number_are_categories(labels):
    X = pd.DataFrame({"a": np.resize(labels, 60)})
    y = X["a"].map(dict(zip(labels, [7, 1, 9, 3, 5], strict=False)))
    assert_allclose(fitted(X, y).predict(X), y)


def test_a_count_of_things_is_a_number():
    X = pd.DataFrame({"age": ["1 year", *(f"{each} years" for each in range(2, 61))]})
    assert_allclose(fitted(X, 2 * STEP).coef_, [2])


@pytest.mark.parametrize(
    "frame",
    [
        lambda cells: pd.DataFrame({"a": pd.Categorical(cells)}),
        lambda cells: pl.DataFrame({"a": cells}, schema={"a": pl.Categorical}),
        lambda cells: pl.DataFrame({"a": cells}, schema={"a": pl.Enum(sorted(set(cells)))}),
        lambda cells: pa.table({"a": pa.array(cells).dictionary_encode()}).to_pandas(
            types_mapper=pd.ArrowDtype
        ),
    ],
)
def test_a_category_dtype_is_always_categories(frame):
    for labels in (["4", "6", "8"], ["2024-01", "2024-02", "2024-03"], ["a", "A", "b"]):
        X, y = frame(labels * 20), [5, 1, 7] * 20
        assert_allclose(fitted(X, y).predict(X), y)


def test_messages_in_python_name_parameters():
    X = pd.DataFrame({"cylinders": ["4", "6", "8"] * 19 + ["4", "6", "rotary"]})
    with pytest.raises(ValueError, match=r"'rotary' is not a number.*missing=.*categorical=") as refusal:
        fitted(X, STEP)
    with pytest.warns(TableWarning, match="trend=") as notes:
        fitted(pd.DataFrame({"day": pd.date_range("2024", periods=60), "row": STEP}), STEP)
    assert "--" not in str(refusal.value) + "".join(str(note.message) for note in notes)


@pytest.mark.parametrize("unit", ["s", "ns"])
def test_durations(unit):
    waits = pd.Series(pd.to_timedelta(STEP, unit="h").as_unit(unit))
    model = fitted(pd.DataFrame({"wait": waits}), STEP)
    assert_allclose(model.coef_, [24])
    assert_allclose(model.predict(pd.DataFrame({"wait": [pd.Timedelta(days=2), pd.NaT]})), [48, 29.5])
    with pytest.raises(ValueError, match="y contains NaN"):
        fitted(STEP[:, None], waits.mask(STEP == 3))
    with pytest.warns(TableWarning, match="filled 1 gap"):
        fitted(waits.mask(STEP == 3).to_numpy()[:, None], STEP)


def test_arrow_and_nullable_dtypes_read_as_the_plain_ones():
    random = np.random.default_rng(0)
    cells = {
        "price": np.where(STEP == 4, np.nan, random.normal(size=60)),
        "load": [f"{each} kg" for each in random.permutation(60)],
        "count": [None, *random.integers(9, size=59).tolist()],
        "open": [True, False, None] * 20,
        "day": pd.date_range("2024", periods=60).date,
        "shop": random.choice(["a", "b"], 60),
    }
    plain, table = pd.DataFrame(cells), pa.table(cells)
    y = random.normal(size=60) + STEP / 9
    expected = fitted(plain, y, trend="day", always=list(cells))
    for X in (
        table,
        table.to_pandas(types_mapper=pd.ArrowDtype),
        pl.from_arrow(table),
        plain.convert_dtypes(),
    ):
        assert_array_equal(fitted(X, y, trend="day", always=list(cells)).coef_, expected.coef_)
        assert_array_equal(expected.predict(X), expected.predict(plain))


def test_truth_values_match_zero_and_one():
    model = fitted(pd.DataFrame({"open": STEP % 3 == 0}), 5.0 * (STEP % 3 == 0), categorical="open")
    for cells in ([1, 0], [1.0, 0.0], ["TRUE", "false"]):
        assert_allclose(model.predict(pd.DataFrame({"open": cells})), [5, 0], atol=1e-9)


def test_sparse_input_is_as_dense(shops):
    X, y = shops[0][["region"]], shops[1]
    sparse, dense = (
        make_pipeline(OneHotEncoder(sparse_output=each), JCVMARegressor(p=2)).fit(X, y)
        for each in (True, False)
    )
    assert_array_equal(sparse.predict(X), dense.predict(X))
    assert_allclose(fitted(pd.get_dummies(X, sparse=True), y).predict(pd.get_dummies(X)), dense.predict(X))


def test_gaps_among_categories_are_counted(shops):
    X, y = shops
    with pytest.warns(TableWarning, match="took 27 gaps among categories as a category of their own"):
        fitted(X.replace({"region": {"south": None}}), y)


@pytest.mark.parametrize("labels", [[7, 1], [0, 1], pd.MultiIndex.from_tuples([("a", 1), ("a", 2)])], ids=str)
def test_labels_that_are_not_names_are_matched(labels):
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 2)), columns=labels)
    model = pickle.loads(pickle.dumps(fitted(X, X.to_numpy() @ [5, -1])))
    for new in (X.iloc[:, ::-1], X.to_numpy(), pd.DataFrame(X.to_numpy())):
        assert_allclose(model.predict(new), X.to_numpy() @ [5, -1])


def test_a_shuffled_index_is_warned_of(shops):
    X, y = shops
    shuffled = y.sample(frac=1, random_state=0)
    with pytest.warns(UserWarning, match="the index of y has the labels of X's in another order"):
        model = fitted(X, shuffled)
    with pytest.warns(UserWarning, match="the index of sample_weight"):
        model.score(X, y, shuffled.abs())


def test_selectors_keep_the_columns_that_matter():
    random = np.random.default_rng(0)
    X = pd.DataFrame(
        {"empty": np.nan, "shop": STEP % 4, "noise": random.normal(size=60), "price": STEP % 7 * 1e3}
    )
    y = np.array([0, 9, 2, 5])[X["shop"]] + X["price"] / 1e3 + random.normal(size=60) / 10
    model, getter = JCVMARegressor(p=2, categorical="shop"), {"importance_getter": "feature_importances_"}
    selector = SelectFromModel(model, **getter).fit(X, y)
    assert list(selector.get_feature_names_out()) == ["shop", "price"]
    assert selector.estimator_.coef_.shape == (5,)
    assert_allclose(selector.estimator_.feature_importances_, [0, 3, 0, 1.7], atol=0.05)
    assert RFE(JCVMARegressor(p=2), n_features_to_select=2, **getter).fit(X, y).support_.tolist() == [
        0,
        1,
        0,
        1,
    ]
