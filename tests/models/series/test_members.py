"""The recursive fits against one generalised least-squares solve, and the naive forecast by hand."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import expectile, norm

from jcvma_torch._models.series import kalman
from jcvma_torch._models.series.clock import Step
from jcvma_torch._models.series.members.regression import RECIPES, priors
from jcvma_torch._models.series.naive import normal_location, seasonal_naive
from jcvma_torch._models.series.plan import Pairs
from jcvma_torch._models.series.scales import on_each_scale
from jcvma_torch._models.series.terms import Prior
from jcvma_torch._solvers import engine_named

TERMS = Prior(*torch.tensor([[1.0, 0.2], [0.1, 0.0]], dtype=torch.float64))
DYNAMICS, PRIOR = priors(Step((4.0, 0.08, 0.01), 4), TERMS)
N = 30


def problem(series=2):
    random = np.random.default_rng(0)
    terms = random.normal(size=(series, N, 2))
    weight = random.uniform(0.5, 2, (series, N)) * (random.random((series, N)) > 0.2)
    weight[0, :5], weight[1, 0] = 0, 1
    return terms, (20 + random.normal(size=(series, N)).cumsum(1)) * (weight > 0), weight


def forecasts(terms, y, weight, origin, target):
    """(S, P, recipes, scales)"""
    terms, y, weight, origin, target = map(torch.as_tensor, (terms, y, weight, origin, target))
    points, _ = kalman.run_filter(DYNAMICS, PRIOR, terms, on_each_scale(y), weight, Pairs(origin, target))
    return points.movedim(0, -1).numpy()


def direct(recipe, values, y, weight, origin, target):
    """The best linear forecast, from the covariance of all the rows at once."""
    first = int((weight > 0).argmax())
    move = np.diag([1, *DYNAMICS.kept[recipe].tolist(), 1, 1]) + np.eye(5, k=1) * (np.arange(5) == 1)
    prior, drift = (field[recipe].numpy() for field in PRIOR)
    rows, covariance = np.column_stack([np.tile([1, 0, 1], (N, 1)), values]), np.zeros((N, N))
    for start in range(first, N):
        effect = np.zeros((N, 5))
        effect[start:] = [rows[t] @ np.linalg.matrix_power(move, t - start) for t in range(start, N)]
        covariance += effect * (prior if start == first else drift) @ effect.T
    seen = np.flatnonzero(weight[: origin + 1])
    system = covariance[np.ix_(seen, seen)] + np.diag(1 / weight[seen])
    return y[first] + covariance[target, seen] @ np.linalg.solve(system, y[seen] - y[first])


def test_each_member_is_the_generalised_least_squares_forecast(monkeypatch):
    monkeypatch.setattr(kalman, "_OUTLIER", (1e9,) * 3)
    terms, y, weight = problem()
    origin, target = [22, 12], [29, 13]
    found = forecasts(terms, y, weight, origin, target)
    for s, pair, recipe in np.ndindex(2, 2, len(RECIPES)):
        for scale, values in enumerate([y[s], np.sqrt(y[s])]):
            wanted = direct(recipe, terms[s], values, weight[s], origin[pair], target[pair])
            assert found[s, pair, recipe, scale] == pytest.approx(wanted, rel=1e-6)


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
    shared = terms[1:2]
    together = forecasts(shared, y + 1, weight[[1, 1, 1]], [20], [25])
    alone = [forecasts(shared, each[None] + 1, weight[1:2], [20], [25])[0] for each in y]
    assert_allclose(together, alone, rtol=1e-9)


@pytest.mark.parametrize("shared", [False, True])
def test_both_engines_clip_outliers_alike(monkeypatch, shared):
    terms, y, weight = problem(70)
    y[:, 20] *= 30
    weight[3:] = weight[1]  # more series than one group holds
    given = terms[:1] if shared else terms, y + 1, weight, [25, 3, 21, 25], [29, 4, 22, 26]
    compiled = forecasts(*given)
    monkeypatch.setattr(kalman, "run_on", lambda device, solve: solve(engine_named("tensor")))
    assert_allclose(compiled, forecasts(*given), rtol=1e-7)
    monkeypatch.setattr(kalman, "_OUTLIER", (1e9,) * 3)
    assert not np.allclose(compiled, forecasts(*given), rtol=0.1)


@pytest.mark.parametrize("days", [30, 1, 1 / 24])
def test_no_members_band_narrows_with_the_lead(days):
    dynamics, _ = priors(Step((365 / days, 7 / days, 1 / days), 7), TERMS)
    assert (dynamics.widening(torch.arange(1, 400)).diff(dim=0) >= -1e-12).all()


def test_the_naive_forecast_repeats_the_last_known_season():
    y = torch.tensor([[1, 2, 3, 5, np.nan, 4, 99, 99, 99, 99, 99]], dtype=torch.float64)
    low, middle = seasonal_naive(y, 3, Pairs(torch.full((5,), 5), torch.arange(6, 11)), [0.1, 0.5], 1)[:, 0]
    assert_allclose(middle, [5, 2, 4, 5, 2])
    assert_allclose(low - middle, norm.ppf(0.1) * np.sqrt((16 + 1) / 2 * np.array([1, 1, 1, 2, 2])))


def test_the_normal_expectile():
    sample = norm.ppf((np.arange(10**5) + 0.5) / 10**5)
    assert normal_location(0.9, 2) == pytest.approx(expectile(sample, 0.9), abs=1e-3)
