"""The columns of a dated table that are neither its dates nor the names of its series."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from ..._core.errors import NoPredictorWarning, notify, silenced, tally
from ..._core.names import count, listing, quote
from ..._encoding.encoding import Encoding
from ..._encoding.leaks import notify_leaks
from ..._models.series.predictors import Predictors
from ..base import Training
from .order import date_columns
from .panel import Panel

MAX_PREDICTOR_TERMS = 200  # the work grows with the square of their number


class Encoded(NamedTuple):
    known: Encoding
    past_only: Encoding
    X: np.ndarray  # (n, C): the terms of both, with NaN for a gap
    predictors: Predictors
    describing: list[str]  # the columns that only describe a series, if they are kept


def learn_predictors(training: Training, panel: Panel, horizon: int, keeps_descriptions: bool) -> Encoded:
    """A column that only describes a series is no predictor, since the series' own level does that."""
    settings = training.settings
    values = training.values.drop(columns=[settings["time"], *settings["series"]]).reset_index(drop=True)
    if dates := date_columns(values):
        notify(f"left out {listing(dates)}: the trend and the seasons come from one column of dates")
        values = values.drop(columns=dates)
    varies = values[panel.used].groupby(panel.series[panel.used]).nunique().max() > 1
    describing = list(values.columns[~varies])
    if describing and not keeps_descriptions:
        notify(f"left out {listing(describing)}: no change within any series")

    is_past_only = values.columns.isin(settings["past_only"])
    with silenced(NoPredictorWarning):  # the dates are enough
        known = Encoding.learn(values.loc[panel.used, varies & ~is_past_only], training.kinds)
        past_only = Encoding.learn(values.loc[panel.used, varies & is_past_only], training.kinds)
    X = np.hstack([with_gaps(known, values), with_gaps(past_only, values)])
    sizes = np.bincount(known.groups, minlength=len(known.columns))
    lingering = np.flatnonzero(
        sizes[known.groups] == 1
    ).tolist()  # numbers and flags, but no long list of kinds
    reach = horizon + panel.calendar.season
    predictors = Predictors.learn(torch.from_numpy(X[panel.used]), len(known.terms), lingering, reach)
    _refuse_too_many(known, past_only, len(known.terms) + len(predictors.lags) - len(lingering))

    X_known = X[:, : len(known.terms)]
    complete = panel.used & ~np.isnan(X_known).any(1)
    notify_leaks(X_known[complete], training.y[complete], known)
    return Encoded(known, past_only, X, predictors, describing if keeps_descriptions else [])


def descriptions_of(values: pd.DataFrame, series: np.ndarray, names: list[str]) -> dict[str, list[Any]]:
    """For each of these columns, one JSON value for each of the series, in the order of their numbers."""
    firsts = values[names].groupby(series).first()
    return {name: [None if pd.isna(each) else each for each in firsts[name].tolist()] for name in names}


def with_gaps(encoding: Encoding, values: pd.DataFrame) -> np.ndarray:
    """The encoding's matrix, with NaN at the gaps among numbers, which the series model fills by itself."""
    fills = {column.name: column.fill for column in encoding.columns if column.kind == "number"}
    gaps = values[list(fills)].isna()
    X = encoding.matrix(values.fillna(fills))
    for name in gaps.columns[gaps.any()]:
        X[gaps[name].to_numpy(), encoding.groups.searchsorted(encoding.names.index(name))] = np.nan
    tally(_filled, Counter(gaps.sum().to_dict()))
    return X


def _refuse_too_many(known: Encoding, past_only: Encoding, terms: int) -> None:
    if terms <= MAX_PREDICTOR_TERMS:
        return
    lags = (terms - len(known.terms)) // max(len(past_only.terms), 1)
    sizes = {column.name: len(column.terms) for column in known.columns}
    sizes |= {column.name: lags * len(column.terms) for column in past_only.columns}
    widest = max(sizes, key=sizes.__getitem__)
    raise ValueError(
        f"the predictors make {terms:,} terms, and the limit for dated rows is "
        f"{MAX_PREDICTOR_TERMS}; the column {quote(widest)} alone makes {sizes[widest]:,}"
    )


def _filled(counts: Counter[str]) -> str:
    gaps = count(counts.total(), "gap")
    return f"filled {gaps} in {listing(counts)} with the usual value for the series and the season"
