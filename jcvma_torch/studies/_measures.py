"""From the scores of an experiment's replications to its rows of the results table."""

import pandas as pd

from . import _statistics as statistics
from ._experiment import Experiment, Scores

TITLES = {
    "fpe": "FPE",
    "normalised_efpe": "Normalised EFPE",
    "mse": "Coefficient MSE",
    "correct_weight": "Weight on correct models",
}
_TRIM = 0.05  # from each end, as in the published numerators of DGP 3 with p=2


def summarise(experiment: Experiment, scores: Scores) -> pd.DataFrame:
    """One row for each measure and method, with its Monte Carlo standard error."""
    measures = {"fpe": statistics.mean(scores["fpe"])}
    if (floor := experiment.dgp.floor) is not None:
        excess, singles = scores["fpe"] - floor, scores["candidate_fpe"] - floor
        best_single = singles[:, singles.mean(0).argmin()]
        measures["efpe"] = statistics.mean(excess)
        measures["normalised_efpe"] = statistics.ratio(excess, best_single)
        measures["trimmed_normalised_efpe"] = statistics.ratio(statistics.trimmed(excess, _TRIM), best_single)
    measures |= {name: statistics.mean(scores[name]) for name in ("mse", "correct_weight") if name in scores}

    unconverged = (~scores["converged"]).sum(0)
    return pd.DataFrame(
        {
            **experiment.labels,
            "method": method,
            "measure": measure,
            "value": value[column],
            "se": se[column],
            "replications": len(scores["fpe"]),
            "unconverged": unconverged[column],
        }
        for measure, (value, se) in measures.items()
        for column, method in enumerate(experiment.study.methods)
    ).astype({"r2": float})


def headline_measures(table: pd.DataFrame) -> list[str]:
    """The measures to show: those that use the most of what is known about the truth."""
    known = set(table["measure"])
    return ["mse", "correct_weight"] if "mse" in known else ["normalised_efpe" if "efpe" in known else "fpe"]
