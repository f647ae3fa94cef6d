"""MAPIE's conformal regressors around the estimators, on a frame with gaps, categories and dates."""

import numpy as np
import pandas as pd
import pytest
from mapie import regression

import jcvma_torch as jt

pytestmark = pytest.mark.filterwarnings("ignore::jcvma_torch.TableWarning", "ignore:X does not have valid")


@pytest.fixture
def dated(shops):
    X, y = shops
    return X.assign(day=pd.date_range("2024-01-01", periods=len(X))), y


def test_a_conformal_band_is_the_quantiles_moved_by_their_held_out_errors(dated):
    X, y = dated
    models = [jt.JCVMARegressor(tau=tau, trend="day").fit(X[:41], y[:41]) for tau in (0.1, 0.9, 0.5)]
    conformal = regression.ConformalizedQuantileRegressor(models, 0.8, prefit=True)
    band = conformal.conformalize(X[41:], y[41:]).predict_interval(X[41:], symmetric_correction=True)[1][
        ..., 0
    ]
    low, high = (model.predict(X[41:]) for model in models[:2])
    margin = low[0] - band[0, 0]
    np.testing.assert_allclose(band, np.column_stack([low - margin, high + margin]))
    assert 40 <= (np.maximum(low - y[41:], y[41:] - high) <= margin + 1e-9).sum() <= 41  # 0.8 of 49 + 1


def test_mapie_can_fit_the_estimator_itself(dated):
    X, y = dated
    model = jt.JCVMARegressor(trend="day")
    split = regression.SplitConformalRegressor(model, 0.8, prefit=False).fit(X[:40], y[:40])
    cross = regression.CrossConformalRegressor(model, 0.8, cv=3).fit_conformalize(X[:70], y[:70])
    for conformal in (split.conformalize(X[40:70], y[40:70]), cross):
        low, high = conformal.predict_interval(X[70:])[1][..., 0].T
        assert ((low <= y[70:]) & (y[70:] <= high)).mean() >= 0.6 and (high - low).max() < 0.5 * y.std()


def test_only_the_row_of_zeros_is_let_off_its_date(dated):
    model = jt.JCVMARegressor(tau=[0.1, 0.9], trend="day").fit(*dated)
    assert np.isnan(model.predict(np.zeros((1, 4)))).tolist() == [[True, True]]
    for rows in (np.ones((1, 4)), np.zeros((2, 4)), np.zeros((1, 3))):
        with pytest.raises(ValueError, match=r"not a date|expecting 4 features"):
            model.predict(rows)
