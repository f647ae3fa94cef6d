import numpy as np
import pytest
from scipy.stats import expectile

from jcvma_torch.studies import estimate_tau, normal_optimum


def optimal_errors(rng, n, tau, p):
    """The errors of optimal forecasts of a heteroskedastic outcome, and what the forecaster knew."""
    known = rng.normal(size=n)
    return np.exp(0.3 * known) * (rng.normal(size=n) - normal_optimum(tau, p)[0]), known


def test_closed_forms():
    estimate = estimate_tau([-1, 2, 3, 4])
    assert (estimate.tau, estimate.se) == pytest.approx((0.25, np.sqrt(0.25 * 0.75 / 4)))
    assert estimate.j_pvalue is None
    y = np.random.default_rng(0).exponential(size=50)
    assert estimate_tau(y - expectile(y, 0.8), p=2).tau == pytest.approx(0.8)


@pytest.mark.parametrize("p", [1, 2])
@pytest.mark.parametrize("instrumented", [False, True])
def test_a_known_level_is_recovered_and_covered(p, instrumented):
    rng = np.random.default_rng(1)
    samples = (optimal_errors(rng, 500, 0.7, p) for _ in range(600))
    estimates = [estimate_tau(e, p=p, instruments=known if instrumented else None) for e, known in samples]
    low, high = np.array([estimate.interval() for estimate in estimates]).T
    assert np.mean([estimate.tau for estimate in estimates]) == pytest.approx(0.7, abs=0.005)
    assert np.mean((low < 0.7) & (high > 0.7)) == pytest.approx(0.95, abs=0.025)
    if instrumented:
        assert np.mean([estimate.j_pvalue < 0.05 for estimate in estimates]) == pytest.approx(0.05, abs=0.025)


def test_lags_restore_coverage_for_overlapping_forecasts():
    shocks = np.random.default_rng(2).normal(size=(500, 1003))
    errors = sum(shocks[:, lag : lag + 1000] for lag in range(4))
    plain, robust = (
        np.mean([low < 0.5 < high for low, high in (estimate_tau(e, lags=lags).interval() for e in errors)])
        for lags in (0, 15)
    )
    assert plain < 0.82 and robust == pytest.approx(0.95, abs=0.03)


def test_the_j_test_rejects_forecasts_that_ignore_what_was_known():
    errors, known = optimal_errors(np.random.default_rng(3), 500, 0.7, 1)
    assert estimate_tau(errors + 0.5 * known, instruments=known).j_pvalue < 1e-4


def test_units_copies_and_constants_change_nothing():
    errors, known = optimal_errors(np.random.default_rng(4), 200, 0.3, 2)
    padded = np.column_stack([np.ones(200), 1e6 + 1e3 * known, -known])
    plain, other = (
        estimate_tau(errors, p=2, instruments=known),
        estimate_tau(1e200 * errors, p=2, instruments=padded),
    )
    assert (other.tau, other.se, other.j_pvalue) == pytest.approx((plain.tau, plain.se, plain.j_pvalue))
    assert estimate_tau(errors, instruments=np.ones(200)) == estimate_tau(errors)


@pytest.mark.parametrize(
    ("errors", "options", "message"),
    [
        ([1, 2, 3], {}, "both signs"),
        ([], {}, "both signs"),
        ([1, np.nan, -1], {}, r"errors\[1\]"),
        ([[1, -1], [1, -1]], {}, "shape"),
        ([1, -1], {"p": 3}, "p must be"),
        ([1, -1], {"lags": 2}, "lags must be"),
        ([1, -1, 2], {"instruments": [1, 2]}, "one row for each"),
        ([1, -1], {"instruments": [1, 2]}, "too few"),
    ],
)
def test_bad_input_is_refused(errors, options, message):
    with pytest.raises(ValueError, match=message):
        estimate_tau(errors, **options)
