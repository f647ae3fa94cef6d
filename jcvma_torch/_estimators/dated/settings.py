"""The parameters of a forecaster, checked and as JSON values."""

import os
from collections.abc import Mapping
from typing import Any

from ..._api.ensemble_settings import check_bounds
from ..._core.inputs import check_count, is_integer
from ..._core.names import advice, find_all, listing, option, quote
from ..base import DEFAULT_FOLDS
from ..candidates import resolve
from .outside import Forecaster
from .steps import calendar_of


def dated_settings(estimator: Any, names: list[str]) -> dict[str, Any]:
    """Those that undated rows do not have. `names` are the table's columns."""
    given = estimator.time
    time = find_all([given], names) if isinstance(given, str) else resolve(given, names, "time")
    series = resolve(estimator.series, names, "series")
    past_only = resolve(estimator.past_only, names, "past_only")
    if not time:
        raise ValueError(f"time must name a column; got {given!r}")
    for name in set(time) & set(series):
        raise ValueError(f"the column {quote(name)} cannot be both the time and a series")
    if wrong := [name for name in past_only if name in time + series]:
        raise ValueError(
            f"{option('past_only')} names predictors, and {listing(wrong)} is the time or a series"
        )
    if not isinstance(estimator.holidays, str | None):
        raise ValueError(f"holidays must be a country's code, such as 'DE'; got {estimator.holidays!r}")
    if estimator.step is not None:
        calendar_of(estimator.step)
    if estimator.absent not in (None, "zero", "unknown"):
        raise ValueError(f'absent must be "zero" or "unknown"; got {estimator.absent!r}')
    cv = DEFAULT_FOLDS if estimator.cv is None else estimator.cv
    if not is_integer(cv) or cv < 1:
        raise ValueError(
            f"with {option('time')}, {advice('--folds', 'cv')} must be a number from 1 up; got {cv!r}"
        )
    return {
        "time": ",".join(time),
        "series": series,
        "horizon": None if estimator.horizon is None else check_count(estimator.horizon, "horizon", 1),
        "step": estimator.step,
        "absent": estimator.absent,
        "holidays": estimator.holidays,
        "past_only": past_only,
        "pretrained": _check_pretrained(estimator.pretrained),
        "bounds": check_bounds(estimator.bounds),
        "cv": int(cv),
        "bagging": check_count(estimator.bagging, "bagging", least=0),
    }


def check_forecasters(forecasters: Any) -> dict[str, Forecaster]:
    if forecasters is None:
        return {}
    if not isinstance(forecasters, Mapping) or not all(
        isinstance(name, str) and name for name in forecasters
    ):
        raise ValueError(f'forecasters must map names to functions, as in {{"mine": f}}; got {forecasters!r}')
    for name, function in forecasters.items():
        if not callable(function):
            raise ValueError(
                f"the forecaster {quote(name)} must be a function f(past, coming, levels); got {function!r}"
            )
    return dict(forecasters)


def check_jobs(n_jobs: Any) -> int | None:
    if n_jobs is not None and not (is_integer(n_jobs) and n_jobs):
        raise ValueError(f"n_jobs must be a number of workers, -1 for all, or None; got {n_jobs!r}")
    return n_jobs


def _check_pretrained(name: Any) -> str | None:
    if name is not None and not (isinstance(name, str | os.PathLike) and name):
        raise ValueError(f'pretrained must be a name such as "amazon/chronos-2", or a folder; got {name!r}')
    return None if name is None else os.fspath(name)
