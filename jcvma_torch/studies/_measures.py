"""From the scores of an experiment's replications to its rows of the results table."""

from dataclasses import asdict
from typing import NamedTuple

import pandas as pd

from . import _statistics as statistics
from ._experiment import Experiment, Scores

TITLES = {
    "fpe": "FPE",
    "efpe": "EFPE",
    "normalised_efpe": "Normalised EFPE",
    "mse": "Coefficient MSE",
    "correct_weight": "Weight on correct models",
}


class Row(NamedTuple):
    """Plain values: frames kept between batches fragment the heap, by gigabytes in a long study."""

    dgp: str
    n: int
    r2: float | None
    p: int
    tau: float
    smoothing: str
    method: str
    measure: str
    value: float
    se: float
    replications: int
    unconverged: int


def summarise(experiment: Experiment, scores: Scores) -> list[Row]:
    """One row for each measure and method, with its Monte Carlo standard error."""
    measures = {"fpe": statistics.mean(scores["fpe"])}
    if (floor := experiment.dgp.floor) is not None:
        excess, singles = scores["fpe"] - floor, scores["candidate_fpe"] - floor
        best_single = singles[:, singles.mean(0).argmin()]
        measures["efpe"] = statistics.mean(excess)
        measures["normalised_efpe"] = statistics.ratio(excess, best_single)
    measures |= {name: statistics.mean(scores[name]) for name in ("mse", "correct_weight") if name in scores}

    unconverged = (~scores["converged"]).sum(0)
    return [
        Row(
            **asdict(experiment.cell),
            smoothing=str(experiment.smoothing).removesuffix(".0"),
            method=method,
            measure=measure,
            value=float(value[column]),
            se=float(se[column]),
            replications=len(scores["fpe"]),
            unconverged=int(unconverged[column]),
        )
        for measure, (value, se) in measures.items()
        for column, method in enumerate(experiment.study.methods)
    ]


def headline_measures(table: pd.DataFrame) -> list[str]:
    """The measures to show: those that use the most of what is known about the truth."""
    known = set(table["measure"])
    if "mse" in known:
        return ["mse", "correct_weight"]
    if "efpe" not in known:
        return ["fpe"]
    # Each smoothing has its own normaliser, so only the plain measure compares them.
    return ["normalised_efpe" if table["smoothing"].nunique() == 1 else "efpe"]
