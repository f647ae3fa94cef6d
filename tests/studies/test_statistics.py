import numpy as np
import pytest
from scipy.stats import sem

from jcvma_torch.studies import _statistics as statistics


def test_mean_agrees_with_scipy():
    draws = np.random.default_rng(0).exponential(size=(90, 2))
    np.testing.assert_allclose(statistics.mean(draws), (draws.mean(0), sem(draws)))


def test_a_ratios_standard_error_is_its_spread_over_repeated_studies():
    rng = np.random.default_rng(0)
    reference = rng.exponential(size=(1500, 200))
    draws = (reference + rng.exponential(size=reference.shape))[..., None]
    pairs = zip(draws, reference, strict=True)
    value, se = np.array([statistics.ratio(a, b) for a, b in pairs]).T[0]
    assert se.mean() == pytest.approx(value.std(), rel=0.06)


def test_lags_recover_the_long_run_variance_of_a_moving_average():
    shocks = np.random.default_rng(0).normal(size=(100_001, 1))
    assert statistics.long_run_covariance(shocks[1:] + shocks[:-1], 40) == pytest.approx(4, rel=0.06)


def test_a_ratio_to_nothing_is_not_a_number():
    assert np.isnan(statistics.ratio(np.ones((2, 1)), np.array([1.0, -2.0]))).all()
