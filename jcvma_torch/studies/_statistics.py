"""Means and ratios of means, with standard errors from their influence functions. Draws are axis 0."""

import numpy as np

Estimate = tuple[np.ndarray, np.ndarray]  # the value and its standard error


def long_run_covariance(series: np.ndarray, lags: int) -> np.ndarray:
    """Newey and West's (1987) estimate for the columns of a mean-zero `series` (n, d)."""
    total = series.T @ series
    for lag in range(1, min(lags, len(series) - 1) + 1):
        cross = series[lag:].T @ series[:-lag]
        total += (1 - lag / (lags + 1)) * (cross + cross.T)
    return total / len(series)


def mean(draws: np.ndarray, lags: int = 0) -> Estimate:
    """The mean of each column of `draws` (n, d). One draw has no standard error."""
    value = draws.mean(0)
    if len(draws) < 2:
        return value, np.full_like(value, np.nan)
    return value, np.sqrt(long_run_covariance(draws - value, lags).diagonal() / (len(draws) - 1))


def ratio(draws: np.ndarray, reference: np.ndarray, lags: int = 0) -> Estimate:
    """Each column's mean over the mean of the paired `reference` (n,); NaN unless that is positive."""
    size = reference.mean() if reference.mean() > 0 else np.nan
    value = draws.mean(0) / size
    return value, mean(draws - value * reference[:, None], lags)[1] / size
