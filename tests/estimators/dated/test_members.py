"""The recursive fits against one generalised least-squares solve, and the naive forecast by hand."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import expectile, norm

from jcvma_torch._estimators.dated.members import RECIPES, Members
from jcvma_torch._estimators.dated.naive import normal_location, seasonal_naive
from jcvma_torch._estimators.dated.seasons import Terms

N = 30


def problem(series=2):
    random = np.random.default_rng(0)
    terms = Terms(random.normal(size=(series, N, 2)), np.array([1.0, 0.2]), np.array([0.1, 0.0]))
    weight = random.uniform(0.5, 2, (series, N)) * (random.random((series, N)) > 0.2)
    weight[0, :5], weight[1, 0] = 0, 1
    return terms, (20 + random.normal(size=(series, N)).cumsum(1)) * (weight > 0), weight


def forecasts(terms, y, weight, origin, target, power=0.0):
    y, weight, origin, target = map(torch.as_tensor, (y, weight, origin, target))
    return Members(1.0, 4).fit(terms, y, weight, torch.full_like(y, power), origin, target)[0].numpy()


def direct(recipe, values, terms, y, weight, origin, target):
    """The best linear forecast, from the covariance of all the rows at once."""
    members, first = Members(1.0, 4), int((weight > 0).argmax())
    move = np.diag([1, *members.kept[recipe].tolist(), 1, 1]) + np.eye(5, k=1) * (np.arange(5) == 1)
    prior = np.r_[members.variance[recipe].numpy(), float(members.term_variance[recipe]) * terms.variance]
    drift = np.r_[members.drift[recipe].numpy(), float(members.term_drift[recipe]) * terms.drift]
    rows, covariance = np.column_stack([np.tile([1, 0, 1], (N, 1)), values]), np.zeros((N, N))
    for start in range(first, N):
        effect = np.zeros((N, 5))
        effect[start:] = [rows[t] @ np.linalg.matrix_power(move, t - start) for t in range(start, N)]
        covariance += effect * (prior if start == first else drift) @ effect.T
    seen = np.flatnonzero(weight[: origin + 1])
    system = covariance[np.ix_(seen, seen)] + np.diag(1 / weight[seen])
    return y[first] + covariance[target, seen] @ np.linalg.solve(system, y[seen] - y[first])


def test_each_member_is_the_generalised_least_squares_forecast(monkeypatch):
    monkeypatch.setattr("jcvma_torch._estimators.dated.members._OUTLIER", (1e9,) * 3)
    terms, y, weight = problem()
    origin, target = [22, 12], [29, 13]
    found = forecasts(terms, y, weight, origin, target, power=0.5)
    for s, pair, recipe in np.ndindex(2, 2, len(RECIPES)):
        for place, values in ((recipe, y[s]), (len(RECIPES) + recipe, np.sqrt(y[s]))):
            wanted = direct(recipe, terms.values[s], terms, values, weight[s], origin[pair], target[pair])
            assert found[s, pair, place] == pytest.approx(wanted, rel=1e-6)


def test_changing_later_rows_changes_no_earlier_forecast():
    terms, y, weight = problem()
    origin, target = np.arange(6, 26), np.arange(6, 26) + 4
    before = forecasts(terms, y, weight, origin, target)
    y[:, 18:], weight[:, 18:] = 1000 * y[:, 18:] + 1, 3
    after = forecasts(terms, y, weight, origin, target)
    assert_array_equal(before[:, origin < 18], after[:, origin < 18])
    assert (before[:, origin >= 18] != after[:, origin >= 18]).all()


def test_series_that_share_their_terms_get_the_same_forecasts_as_alone():
    terms, y, weight = problem(3)
    shared = terms._replace(values=terms.values[1:2])
    together = forecasts(shared, y + 1, weight[1:2], [20], [25])
    alone = [forecasts(shared, each[None] + 1, weight[1:2], [20], [25])[0] for each in y]
    assert_allclose(together, alone, rtol=1e-9)


@pytest.mark.parametrize("pace", [1.0, 0.28, 0.09])
def test_no_members_band_narrows_with_the_lead(pace):
    assert (Members(pace, 7).widening(torch.arange(1, 400)).diff(dim=0) >= -1e-12).all()


def test_the_naive_forecast_repeats_the_last_known_season():
    y = np.array([[1, 2, 3, 5, np.nan, 4, 99, 99, 99, 99, 99]])
    low, middle = seasonal_naive(y, 3, np.full(5, 5), np.arange(6, 11), [0.1, 0.5], 1)[:, 0]
    assert_allclose(middle, [5, 2, 4, 5, 2])
    assert_allclose(low - middle, norm.ppf(0.1) * np.sqrt((16 + 1) / 2 * np.array([1, 1, 1, 2, 2])))


def test_the_normal_expectile():
    sample = norm.ppf((np.arange(10**5) + 0.5) / 10**5)
    assert normal_location(0.9, 2) == pytest.approx(expectile(sample, 0.9), abs=1e-3)
