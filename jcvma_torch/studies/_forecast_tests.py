"""The usual tests of forecasts through time. Each gives a p-value, and a small one speaks against them."""

from collections.abc import Callable

import numpy as np
from scipy import special, stats

from . import _statistics as statistics


def _log_likelihood(breaches: np.ndarray, share: float | None = None) -> float:
    """Of independent breaches with this probability, or with the one that fits them best."""
    hits = np.count_nonzero(breaches)
    share = hits / max(len(breaches), 1) if share is None else share
    return special.xlogy(hits, share) + special.xlogy(len(breaches) - hits, 1 - share)


def _kupiec(breaches: np.ndarray, share: float) -> float:
    return stats.chi2.sf(2 * (_log_likelihood(breaches) - _log_likelihood(breaches, share)), 1)


def _christoffersen(breaches: np.ndarray) -> float:
    before = breaches[:-1]
    after = breaches[1:]
    apart = _log_likelihood(after[before]) + _log_likelihood(after[~before])
    return stats.chi2.sf(2 * (apart - _log_likelihood(after)), 1)


def _without_overlap(test: Callable[[np.ndarray], float], breaches: np.ndarray, gap: int) -> float:
    """Forecasts within `gap` rows share their outcome, so their breaches go together even if all is well.

    Each run of every `gap + 1`-th row is tested, and Bonferroni's bound joins the results (Diebold, Gunther
    and Tay, 1998).
    """
    runs = min(gap + 1, len(breaches))
    return min(1.0, runs * min(test(breaches[start :: gap + 1]) for start in range(runs)))


def breach_tests(actual: np.ndarray, forecast: np.ndarray, tau: float, p: int, gap: int) -> dict[str, float]:
    """The share of outcomes beyond the forecast, on the side of the nearer tail, and the tests of it.

    Kupiec (1995) tests that share, and Christoffersen (1998) that one breach does not make the next likelier.
    An expectile promises no share, so it has neither test.
    """
    breaches = actual < forecast if tau <= 0.5 else actual > forecast
    found = {"breaches": breaches.mean(), "kupiec_p": np.nan, "christoffersen_p": np.nan}
    if p == 1:
        found["kupiec_p"] = _without_overlap(lambda run: _kupiec(run, min(tau, 1 - tau)), breaches, gap)
        found["christoffersen_p"] = _without_overlap(_christoffersen, breaches, gap)
    return found


def against_sample(losses: np.ndarray, sample: np.ndarray, lags: int) -> dict[str, np.ndarray]:
    """Each method's `losses` `(rows, methods)` beside those of the window's own level.

    The test is Diebold and Mariano's (1995), of equal mean losses.
    """
    difference, error = statistics.mean(losses - sample[:, None], lags)
    with np.errstate(invalid="ignore", divide="ignore"):
        p_value = 2 * stats.norm.sf(np.abs(difference / error))
    return {"fpe_over_sample": statistics.ratio(losses, sample, lags)[0], "diebold_mariano_p": p_value}
