"""What a table says beside its numbers reaches every entry point: precision, labels and the order of rows."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import torch
from numpy.testing import assert_allclose

import jcvma_torch as jt

pytestmark = pytest.mark.filterwarnings("ignore::jcvma_torch.TableWarning", "ignore::jcvma_torch.RankWarning")

RANDOM = np.random.default_rng(0)
CELSIUS, Z = RANDOM.normal(20, 5, 200), RANDOM.normal(size=200)
SINGLE = pd.DataFrame({"c": CELSIUS, "f": 1.8 * CELSIUS + 32, "z": Z}, dtype=np.float32)
MIXED = SINGLE.assign(shift=np.arange(200) % 2)
Y = pd.Series(100 + 3 * CELSIUS + 4 * Z + 5 * RANDOM.normal(size=200))
NEW = pd.DataFrame({"c": [20.1], "f": 68.2, "z": 0.0, "shift": 0})


def head(X, y, **options):
    module = jt.JCVMA(**options)
    module.fit(X, y)
    return module


PREDICTORS = {
    "jcvma": lambda X, y, **options: jt.jcvma(X, y, **options).predict,
    "regress": lambda X, y, **options: jt.regress(X, y, **options).predict,
    "head": head,
    "method": lambda X, y, **options: jt.baselines.fit_methods(X, y, methods="EWA", **options)["EWA"].predict,
    "cross_fit": lambda X, y, **options: jt.lightning.cross_fit(X, y, **options).predict,
    "estimator": lambda X, y, **options: jt.JCVMARegressor(**options).fit(X, y).predict,
    "ensemble": lambda X, y, **options: jt.JCVMAEnsemble(**options).fit(X, y).predict,
}
everywhere = pytest.mark.parametrize("fit", PREDICTORS.values(), ids=PREDICTORS)


@everywhere
@pytest.mark.parametrize("X", [SINGLE, MIXED], ids=["float32", "mixed"])
def test_each_column_keeps_its_own_precision(fit, X):
    predict, new = fit(X, Y, tau=0.9), NEW[X.columns]
    assert float(predict(new)[0]) == pytest.approx(167, abs=6)
    assert float(predict(new.assign(f=68.3))[0]) == pytest.approx(float(predict(new)[0]), abs=0.5)


@pytest.mark.parametrize("form", [pd.DataFrame.convert_dtypes, pl.from_pandas, pa.Table.from_pandas])
def test_precision_is_read_from_any_table_by_either_engine(form, engine):
    assert jt.regress(form(MIXED), Y.to_numpy(), 0.9, engine=engine).coef[1] == 0


def test_a_float32_column_does_not_coarsen_the_others(engine):
    X = pd.DataFrame({"z": SINGLE["z"], "clock": 1e9 + np.arange(200.0)})
    assert_allclose(jt.regress(X, 2 * np.arange(200.0), engine=engine).coef, [0, 2], atol=1e-6)


def test_a_float32_array_and_file_keep_their_precision(tmp_path):
    from jcvma_torch._cli.main import main

    assert np.abs(jt.JCVMARegressor(tau=0.9).fit(SINGLE.to_numpy(), Y).coef_).max() < 10
    MIXED.assign(y=Y).to_parquet(tmp_path / "t.parquet")
    line = ["fit", f"{tmp_path}/t.parquet", "--target", "y", "--always", "c,f", "--out", f"{tmp_path}/m.json"]
    assert main(line) == 0
    assert np.abs(jt.JCVMARegressor.load(tmp_path / "m.json").coef_).max() < 10


def forecasts(X):
    """Of the last row, by the model with every column."""
    result = jt.studies.backtest(X, Y, window=199, tau=0.9, methods=["largest"], order=None, progress=False)
    return result.forecasts["largest"].iloc[-1]


def test_a_study_keeps_precision_and_fills_gaps_to_agree_with_their_row():
    X = MIXED.copy()
    X.iloc[-1] = NEW.astype(X.dtypes).iloc[0]
    assert forecasts(X.astype(MIXED.dtypes)) == pytest.approx(167, abs=6)
    prices = pd.DataFrame({"net": CELSIUS.round(2), "gross": (1.19 * CELSIUS.round(2)).round(2), "z": Z})
    prices.iloc[-1] = 28, np.nan, 0
    assert forecasts(prices) == pytest.approx(190, abs=6)


@everywhere
@pytest.mark.parametrize(
    "labels", [[7, 1], [0, 1], pd.MultiIndex.from_tuples([("a", 1), ("a", 2)]), "arrow"], ids=str
)
def test_columns_are_matched_by_label(fit, labels):
    values = np.column_stack([CELSIUS, Z])
    if isinstance(labels, str):
        X = pa.table({"c": CELSIUS, "z": Z})
        swapped = X.select(["z", "c"])
    else:
        X = pd.DataFrame(values, columns=labels)
        swapped = X.iloc[:, ::-1]
    predict = fit(X, Y, p=2)
    assert_allclose(predict(swapped), predict(X))
    assert_allclose(predict(pd.DataFrame(values)), predict(X))


def test_a_missing_label_is_an_error():
    fit = jt.regress(pd.DataFrame({7: CELSIUS, 1: Z}), Y, p=2)
    with pytest.raises(ValueError, match="lacks '7'"):
        fit.predict(pd.DataFrame({1: Z, 8: CELSIUS}))


@pytest.mark.parametrize(
    "call",
    [
        *PREDICTORS.values(),
        lambda X, y: jt.JCVCriterion()(X, y),
        lambda X, y: jt.simplex_weights(X, y),
        lambda X, y: jt.jcvma(X, Y, sample_weight=y),
        lambda X, y: jt.jcvma(X, Y, folds=y.astype(int) % 3),
        lambda X, y: jt.studies.compare(X, y, repeats=2, methods=["EWA"], progress=False),
    ],
)
def test_a_shuffled_index_is_warned_of(call):
    with pytest.warns(UserWarning, match="in another order, but rows are paired by position"):
        call(MIXED, Y.sample(frac=1, random_state=0))


@pytest.mark.filterwarnings("error:the index")
def test_an_unrelated_or_an_equal_index_is_not():
    shuffled = MIXED.assign(y=Y).sample(frac=1, random_state=0)
    expected = jt.regress(shuffled[["z"]], shuffled["y"]).coef
    assert torch.equal(jt.regress(shuffled[["z"]], shuffled["y"].set_axis(range(500, 700))).coef, expected)


def test_a_sparse_matrix_is_as_the_dense_one():
    X = np.eye(4)[np.arange(200) % 4, 1:]
    assert torch.equal(jt.regress(scipy.sparse.csr_array(X), Y).coef, jt.regress(X, Y).coef)
    with pytest.raises(ValueError, match="sparse X is made dense"):
        jt.regress(scipy.sparse.coo_array((200, 10**7)), Y)


@pytest.mark.parametrize("seed", range(8))
def test_the_ensembles_lines_do_not_fit_a_columns_rounding(seed):
    random = np.random.default_rng(seed)
    rows = random.integers(60, 300)
    a, b = random.normal(random.uniform(0, 300), 5, (2, rows))
    share = seed % 2  # a copy in other units, or a sum
    X = np.column_stack([a, b, 1.8 * a + share * b + 32]).astype(np.float32)
    model = jt.JCVMAEnsemble(tau=0.9, members=["nested"]).fit(X, 3 * a + b + random.normal(size=rows))
    assert_allclose(model.predict(X + np.array([0, 0, 0.02])), model.predict(X), atol=0.5)
