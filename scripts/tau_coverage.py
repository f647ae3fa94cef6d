"""How often the 95% intervals of `estimate_tau` hold the true level, as in docs/studies.md."""

from contextlib import suppress
from itertools import product

import numpy as np
import pandas as pd

from jcvma_torch.studies import estimate_tau, normal_optimum

SAMPLES = 2000


def coverage(n: int, p: int, tau: float, instrumented: bool) -> dict[str, float]:
    """The forecasts are optimal, and the outcome's spread depends on a variable that the forecaster knew."""
    rng, shift, estimates = np.random.default_rng(0), normal_optimum(tau, p)[0], []
    for _ in range(SAMPLES):
        known = rng.normal(size=n)
        errors = np.exp(0.3 * known) * (rng.normal(size=n) - shift)
        with suppress(ValueError):  # too few errors of one sign; counted below
            estimates.append(estimate_tau(errors, p=p, instruments=known if instrumented else None))
    low, high = np.array([estimate.interval() for estimate in estimates]).T
    return {
        "mean": np.array([estimate.tau for estimate in estimates]).mean(),
        "covered": ((low < tau) & (tau < high)).mean(),
        "refused": SAMPLES - len(estimates),
    }


if __name__ == "__main__":
    grid = list(product([100, 500], [1, 2], [0.05, 0.7], [False, True]))
    index = pd.MultiIndex.from_tuples(grid, names=["n", "p", "tau", "instrument"])
    print(pd.DataFrame([coverage(*setting) for setting in grid], index).round(3).to_string())
