"""The asymmetry that past forecast errors imply (Elliott, Komunjer and Timmermann 2005)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtrc, expit, logit, ndtri

from .._core.errors import ConvergenceWarning, warn
from .._core.inputs import check_count, check_power
from .._core.labels import warn_of_shuffled_rows
from ._common import finite_array
from ._statistics import long_run_covariance

_TOLERANCE = 1e-10  # on tau: far below any standard error
_MAX_ITERATIONS = 500


@dataclass(frozen=True, kw_only=True)
class TauEstimate:
    """`j_statistic` and `j_pvalue` test that one level fits every instrument; None without instruments.

    >>> estimate = jt.studies.estimate_tau([-1.0, -2.0, -3.0, 1.0] * 25)
    >>> [round(end, 2) for end in estimate.interval(0.95)]
    [0.66, 0.83]
    """

    tau: float
    se: float
    j_statistic: float | None
    j_pvalue: float | None

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """A confidence interval, formed on the log-odds scale so that it stays between 0 and 1."""
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, got {level!r}")
        reach = ndtri((1 + level) / 2) * self.se / (self.tau * (1 - self.tau))
        return float(expit(logit(self.tau) - reach)), float(expit(logit(self.tau) + reach))


def estimate_tau(errors: Any, *, p: int = 1, instruments: Any = None, lags: int = 0) -> TauEstimate:
    """The level at which forecasts with these errors would be optimal, by iterated GMM.

    The moments are `E[v (tau - 1{e <= 0}) |e|^(p-1)] = 0`, for a constant `v` and each instrument.

    >>> round(jt.studies.estimate_tau([-1.0, -2.0, -3.0, 1.0]).tau, 2)  # three forecasts in four were high
    0.75

    Args:
        errors: (n,), outcome minus forecast, in time order.
        p: The power of the loss, 1 or 2.
        instruments: (n,) or (n, d), known to the forecaster when each forecast was made.
        lags: Newey-West lags: at least `h - 1` for forecasts `h` steps ahead.
    """
    warn_of_shuffled_rows(errors=errors, instruments=instruments)
    errors = finite_array(errors, "errors", axes=(1,))
    n, p, lags = len(errors), check_power(p), check_count(lags, "lags", 0)
    if not ((errors > 0).any() and (errors < 0).any()):
        raise ValueError(f"errors must hold both signs to imply a level between 0 and 1; these {n} do not")
    if lags >= n:
        raise ValueError(f"lags must be fewer than the {n} errors, got {lags}")

    size = _instrument_basis(instruments, n) * np.abs(errors / np.abs(errors).max())[:, None] ** (p - 1)
    for side, rows in [("positive", errors > 0), ("negative", errors < 0)]:
        if np.linalg.matrix_rank(size[rows]) < size.shape[1]:
            raise ValueError(
                f"the {rows.sum()} {side} errors are too few, or the instruments do not vary among them; "
                "use fewer instruments"
            )
    below = size * (errors <= 0)[:, None]
    slope, target = size.mean(0), below.mean(0)
    tau = target[0] / slope[0]
    for _ in range(_MAX_ITERATIONS):
        covariance = long_run_covariance(tau * size - below, lags)
        direction = np.linalg.solve(covariance, slope)
        previous, tau = tau, direction @ target / (direction @ slope)
        if abs(tau - previous) < _TOLERANCE:
            break
    else:
        warn(f"tau still moved after {_MAX_ITERATIONS} iterations; use fewer instruments", ConvergenceWarning)
    if not 0 < tau < 1:
        raise ValueError(f"these instruments imply a level of {tau:.3g}, outside 0 to 1; use fewer of them")

    gap, spare = tau * slope - target, len(slope) - 1
    statistic = float(n * gap @ np.linalg.solve(covariance, gap))
    return TauEstimate(
        tau=float(tau),
        se=float(n * direction @ slope) ** -0.5,
        j_statistic=statistic if spare else None,
        j_pvalue=float(chdtrc(spare, statistic)) if spare else None,
    )


def _instrument_basis(instruments: Any, n: int) -> np.ndarray:
    """A constant, then an orthogonal basis of what the instruments add to it."""
    if instruments is None:
        return np.ones((n, 1))
    given = finite_array(instruments, "instruments", axes=(1, 2))
    if len(given) != n:
        raise ValueError(f"instruments must have one row for each of the {n} errors, got {len(given)}")
    given = given.reshape(n, -1)
    varying = given[:, np.ptp(given, axis=0) > 0]
    basis, strength, _ = np.linalg.svd((varying - varying.mean(0)) / varying.std(0), full_matrices=False)
    basis = basis[:, strength > 1e-8 * np.sqrt(n)]  # weaker directions are copies, up to rounding
    return np.column_stack([np.ones(n), basis * np.sqrt(n)])
