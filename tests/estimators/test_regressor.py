import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import expectile
from sklearn.compose import TransformedTargetRegressor
from sklearn.linear_model import QuantileRegressor
from sklearn.metrics import d2_pinball_score, r2_score
from sklearn.model_selection import GridSearchCV, GroupKFold, ShuffleSplit, TimeSeriesSplit, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import jcvma_torch as jt
from jcvma_torch import JCVMARegressor

pytestmark = pytest.mark.filterwarnings("ignore::jcvma_torch.TableWarning", "ignore::jcvma_torch.RankWarning")


@pytest.fixture
def arrays():
    random = np.random.default_rng(1)
    X = random.normal(size=(60, 3))
    return X, X @ [0.1, 2, -1] + random.normal(size=60)


@parametrize_with_checks([JCVMARegressor(), JCVMARegressor(tau=0.7, p=2, smoothing=0)])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("p", [1, 2])
@pytest.mark.parametrize("order", ["correlation", "pvalue", None])
def test_it_gives_the_numbers_of_the_function(arrays, p, order):
    X, y = arrays
    model = JCVMARegressor(tau=0.9, p=p, order=order, cv=4, random_state=3).fit(X, y)
    fit = jt.jcvma(X, y, tau=0.9, p=p, order=order, folds=4, seed=3)
    assert_allclose(model.weights_, fit.weights, atol=1e-12)
    assert_allclose(model.predict(X), fit.predict(X), rtol=1e-12)
    assert_allclose(model.oof_prediction_, fit.oof @ fit.weights, rtol=1e-12)


def test_one_candidate_is_quantile_regression_on_dummies(shops):
    X, y = shops
    model = JCVMARegressor(tau=0.77, candidates=[["Price", "region"]], smoothing=0).fit(X, y)
    dummies = pd.get_dummies(X[["price", "region"]], drop_first=True, dtype=float)
    expected = QuantileRegressor(quantile=0.77, alpha=0).fit(dummies, y).predict(dummies)
    assert_allclose(model.predict(X), expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [[], ["price"], ["price", "region"], ["price", "region", "noise"]]),
        ({"order": None}, [[], ["noise"], ["noise", "region"], ["noise", "region", "price"]]),
        ({"always": "noise"}, [["noise"], ["noise", "price"], ["noise", "price", "region"]]),
        (
            {"candidates": "subsets", "always": ["price", 0]},
            [["noise", "price"], ["noise", "price", "region"]],
        ),
        ({"candidates": [[], [1]], "always": ["price"]}, [["price"], ["price", "region"]]),
        ({"candidates": np.array([[False, True, False]])}, [["region"]]),
    ],
)
def test_candidates_go_by_whole_columns(shops, options, expected):
    assert JCVMARegressor(**options).fit(*shops).candidates_ == expected


def test_summary(shops):
    model = JCVMARegressor(tau=0.9).fit(*shops)
    summary = model.summary()
    assert_array_equal(summary.weights[0.9], model.weights_)
    assert summary.coefficients[0.9].to_dict() == dict(
        zip(
            ["(intercept)", "noise", "region=south", "region=west", "price"],
            [model.intercept_, *model.coef_],
            strict=True,
        )
    )
    assert summary.column_weights.loc["region", 0.9] == pytest.approx(model.weights_[2:].sum())
    assert "0.9 quantile of sales: 90 rows, 3 columns, 4 candidates" in str(summary)
    assert "region=south" in str(summary)


def test_polars_and_other_dtypes_give_the_same(shops):
    X, y = shops
    expected = JCVMARegressor().fit(X, y).predict(X)
    for frame, target in [
        (pl.from_pandas(X), pl.from_pandas(y)),
        (pl.from_pandas(X).cast({"region": pl.Categorical}), y.tolist()),
        (X.convert_dtypes(), y),
        (X.convert_dtypes(dtype_backend="pyarrow"), y),
        (X.astype({"region": "category", "price": str}).set_axis([7] * len(X)), y),
    ]:
        model = JCVMARegressor().fit(frame, target)
        assert list(model.feature_names_in_) == ["noise", "region", "price"]
        assert_array_equal(model.predict(frame), expected)


def test_arrays_and_frames_are_matched_by_position_with_a_warning(shops):
    X, y = shops
    model = JCVMARegressor().fit(X, y)
    with pytest.warns(UserWarning, match="does not have valid feature names"):
        assert_array_equal(model.predict(X.to_numpy()), model.predict(X))
    X = X[["price"]]
    assert not hasattr(model.fit(X.to_numpy(), y), "feature_names_in_")
    with pytest.warns(UserWarning, match="fitted without feature names"):
        assert_array_equal(model.predict(X), model.predict(X.to_numpy()))


@pytest.mark.parametrize("splitter", [GroupKFold(3), TimeSeriesSplit(3), ShuffleSplit(3, random_state=0)])
def test_any_splitter(arrays, splitter):
    X, y = arrays
    groups = np.arange(60) % 7 if isinstance(splitter, GroupKFold) else None
    model = JCVMARegressor(tau=0.3, cv=splitter, candidates=[[0, 1, 2]], smoothing=0).fit(X, y, groups=groups)
    residuals = np.concatenate(
        [
            y[test] - QuantileRegressor(quantile=0.3, alpha=0).fit(X[train], y[train]).predict(X[test])
            for train, test in splitter.split(X, y, groups)
        ]
    )
    assert model.cv_loss_ == pytest.approx(np.maximum(0.3 * residuals, -0.7 * residuals).mean())


def test_a_number_of_folds_keeps_groups_together(arrays):
    X, y = arrays
    groups = np.array(list("abc") * 20)
    options = {"candidates": [[]], "smoothing": 0, "p": 2}
    model = JCVMARegressor(cv=3, **options).fit(X, y, groups=groups)
    assert_allclose(model.oof_prediction_, [y[groups != group].mean() for group in groups])


def test_groups_are_routed_through_a_pipeline(arrays):
    X, y = arrays
    groups, model = np.arange(60) % 6, JCVMARegressor(cv=GroupKFold(3))
    with sklearn.config_context(enable_metadata_routing=True):
        piped = make_pipeline(StandardScaler(), sklearn.clone(model)).fit(X, y, groups=groups)
    assert_allclose(piped.predict(X), model.fit(X, y, groups=groups).predict(X))


def test_rows_of_weight_zero_teach_nothing(shops):
    X, y = shops
    weight = (X["region"] != "west").astype(float)
    model = JCVMARegressor(candidates=[["noise", "region", "price"]], p=2)
    without = sklearn.clone(model).fit(X[weight > 0], y[weight > 0])
    assert_allclose(model.fit(X, y, sample_weight=weight).predict(X), without.predict(X))


def test_score_is_the_share_of_loss_explained(arrays):
    X, y = arrays
    weight = np.arange(60) % 3 + 1
    model = JCVMARegressor(tau=0.83).fit(X, y)
    expected = d2_pinball_score(y.repeat(weight), model.predict(X).repeat(weight), alpha=0.83)
    assert model.score(X, y, weight) == pytest.approx(expected, rel=1e-3)
    model = JCVMARegressor(p=2).fit(X, y)
    assert model.score(X, y, weight) == pytest.approx(r2_score(y, model.predict(X), sample_weight=weight))

    model = JCVMARegressor(tau=[0.2, 0.9], p=2).fit(X, y)
    ratios = []
    for tau, prediction in zip([0.2, 0.9], model.predict(X).T, strict=True):
        ours, base = (np.sum(abs(tau - (e < 0)) * e**2) for e in (y - prediction, y - expectile(y, tau)))
        ratios.append(ours / base)
    assert model.score(X, y) == pytest.approx(1 - np.mean(ratios))


def test_pipeline_search_transformed_target_and_pickle(arrays):
    X, y = arrays
    pipeline = make_pipeline(StandardScaler(), JCVMARegressor(tau=0.8))
    grid = {"jcvmaregressor__candidates": [[[0]], "nested"]}
    search = GridSearchCV(pipeline, grid, cv=2, n_jobs=2, error_score="raise").fit(X, y)
    assert search.best_params_ == {"jcvmaregressor__candidates": "nested"}
    assert_array_equal(pickle.loads(pickle.dumps(search)).predict(X), search.predict(X))

    plain = JCVMARegressor(tau=0.8).fit(X, y).predict(X)
    assert_allclose(search.predict(X), plain)
    logged = TransformedTargetRegressor(JCVMARegressor(tau=0.8), func=np.log, inverse_func=np.exp)
    assert_allclose(logged.fit(X, np.exp(y)).predict(X), np.exp(plain))
    assert cross_val_predict(JCVMARegressor(tau=[0.1, 0.9]), X, y, cv=2).shape == (60, 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tau": 95}, "tau must be"),
        ({"tau": "high"}, "tau must be"),
        ({"p": 3}, "p must be"),
        ({"cv": 91}, "folds must be from 2 to n_samples=90"),
        ({"order": "size"}, "order must be"),
        ({"smoothing": -1}, "smoothing must be"),
        ({"candidates": "all"}, "candidates must be"),
        ({"candidates": ["price"]}, "each candidate must be a list"),
        ({"candidates": [["prize"]]}, "nearest names are 'price'"),
        ({"always": [3]}, "numbers from 0 to 2"),
        ({"categorical": "price", "trend": "price"}, "both categorical and a trend"),
    ],
)
def test_bad_parameters(shops, options, message):
    with pytest.raises(ValueError, match=message):
        JCVMARegressor(**options).fit(*shops)
