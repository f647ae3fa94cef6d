"""Means and ratios of means, with standard errors from their influence functions. Draws are axis 0."""

import numpy as np
from scipy.stats import trim_mean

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


def trimmed(draws: np.ndarray, share: float) -> np.ndarray:
    """Pseudo-draws with the mean and the influence of the mean that drops `share` from each end."""
    cut, ordered = int(share * len(draws)), np.sort(draws, 0)
    clipped = draws.clip(ordered[cut], ordered[-cut - 1])
    return trim_mean(draws, share) + (clipped - clipped.mean(0)) / (1 - 2 * cut / len(draws))
