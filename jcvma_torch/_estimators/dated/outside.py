"""Forecasters from outside the package: they are given frames, and what they give back is checked."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..._core.names import quote
from ..._encoding.encoding import Column
from ..._models.series.observations import Observations
from ..._models.series.predictors import Steps, scenarios
from .calendar import Calendar
from .panel import Key, natural_order

Forecaster = Callable[[pd.DataFrame, pd.DataFrame, list[float]], Any]
MAX_AHEAD_ROWS = 5_000_000


@dataclass(frozen=True)
class Layout:
    """How the numbers of a series model stood in the user's table."""

    inputs: Sequence[str]  # the order of its columns
    time: str
    by: Sequence[str]
    target: str
    known: Sequence[Column]
    past_only: Sequence[Column]
    numbered: Sequence[str]  # the columns of labels that held numbers
    descriptions: dict[str, list[Any]]  # columns with one value for each series
    keys: list[Key]
    calendar: Calendar
    zone: str | None

    def frame(self, series: np.ndarray, position: np.ndarray, X: np.ndarray) -> pd.DataFrame:
        """With the columns of as many predictors as `X` holds."""
        times = pd.DatetimeIndex(self.calendar.times(position))
        if self.zone:
            times = times.tz_localize(
                self.zone, ambiguous=np.zeros(len(times), bool), nonexistent="shift_forward"
            )
        cells: dict[str, Any] = {self.time: times}
        for name, labels in zip(self.by, zip(*self.keys, strict=True), strict=True):
            cells[name] = self._labels(name, labels)[series]
        for name, values in self.descriptions.items():
            cells[name] = self._labels(name, values)[series]
        start = 0
        for column in (*self.known, *self.past_only):
            terms = X[:, start : start + len(column.terms)]
            start += len(column.terms)
            if start <= X.shape[1]:
                cells[column.name] = self._decoded(column, terms)
        names = [name for name in self.inputs if name in cells]
        return pd.DataFrame(cells)[list(dict.fromkeys([*names, *cells]))]

    def in_order(self, series: np.ndarray, position: np.ndarray) -> np.ndarray:
        """The order of rows by the names of their series, and then by date."""
        by_name = sorted(range(len(self.keys)), key=lambda place: natural_order(self.keys[place]))
        return np.lexsort([position, np.argsort(by_name)[series]])

    def _decoded(self, column: Column, terms: np.ndarray) -> Any:
        if column.kind != "category":
            return terms[:, 0]
        code = np.column_stack([np.full(len(terms), 0.5), np.nan_to_num(terms)]).argmax(1)
        return self._labels(column.name, column.categories)[code]

    def _labels(self, name: str, labels: Sequence[Any]) -> Any:
        return (pd.to_numeric(pd.Series(labels)) if name in self.numbered else pd.Series(labels)).array


@dataclass(frozen=True)
class Outside:
    """One forecaster, as the series model asks it."""

    name: str
    function: Forecaster
    layout: Layout
    observations: Observations
    sees_all: bool  # or only the rows up to the origin, as in validation

    def __call__(self, steps: Steps, levels: Sequence[float]) -> Tensor:
        """`(N, T)`. A step that is wanted several times, with other predictors, takes as many calls."""
        series, position, y, _, X = (field.numpy() for field in self.observations.rows())
        rows = np.flatnonzero(self.sees_all | (position <= int(steps.origin.max())))
        rows = rows[self.layout.in_order(series[rows], position[rows])]
        past = self.layout.frame(series[rows], position[rows], X[rows]).assign(
            **{self.layout.target: y[rows]}
        )
        latest = pd.DataFrame(X[rows, : steps.X.shape[1]]).groupby(series[rows]).last()

        found = steps.X.new_empty(len(steps.X), len(levels))
        scenario = scenarios(steps.series, steps.position)
        for each in scenario.unique():
            wanted = (scenario == each).nonzero()[:, 0]
            coming, places = self._coming(steps.at(wanted), latest)
            found[wanted] = torch.from_numpy(self._checked(past.copy(), coming, list(levels))[places])
        return found

    def _coming(self, steps: Steps, latest: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
        """Every step from each series' origin to the last that is wanted, and the wanted ones' places.

        A predictor that is not given keeps its `latest` value.
        """
        wanted = pd.DataFrame(
            {name: getattr(steps, name).numpy() for name in ("series", "origin", "position")}
        )
        ends = wanted.groupby("series").max()
        counts = (ends["position"] - ends["origin"]).to_numpy()
        if counts.sum() > MAX_AHEAD_ROWS:
            raise ValueError(
                f"the forecaster {quote(self.name)} would be asked for {counts.sum():,} rows, "
                f"and the limit is {MAX_AHEAD_ROWS:,}"
            )
        series = ends.index.to_numpy().repeat(counts)
        position = np.arange(len(series)) + (ends["position"].to_numpy() + 1 - counts.cumsum()).repeat(counts)
        order = self.layout.in_order(series, position)
        index = pd.MultiIndex.from_arrays([series[order], position[order]])
        places = index.get_indexer(pd.MultiIndex.from_frame(wanted[["series", "position"]]))
        X = np.full((len(index), steps.X.shape[1]), np.nan)
        X[places] = steps.X.numpy()
        X = pd.DataFrame(X).groupby(series[order]).ffill().to_numpy()
        X = np.where(np.isnan(X), latest.reindex(series[order]).to_numpy(), X)
        return self.layout.frame(series[order], position[order], X), places

    def _checked(self, past: pd.DataFrame, coming: pd.DataFrame, levels: list[float]) -> np.ndarray:
        who = f"the forecaster {quote(self.name)}"
        shape = len(coming), len(levels)
        dates = coming[self.layout.time].copy()
        try:
            with torch.enable_grad():  # it may train a network
                answer = self.function(past, coming, levels)
        except Exception as error:
            raise ValueError(f"{who} raised {type(error).__name__} at {dates.min()}: {error}") from error
        try:
            found = np.array(
                answer.detach().cpu().double() if isinstance(answer, Tensor) else answer, dtype=float
            )
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{who} must return numbers, and gave a {type(answer).__name__}: {error}"
            ) from None
        if found.shape != shape:
            raise ValueError(
                f"{who} must return the shape {shape}, a row for each coming row and a column for each "
                f"level; got {found.shape}"
            )
        if (is_wrong := ~np.isfinite(found)).any():
            row, level = np.argwhere(is_wrong)[0]
            raise ValueError(
                f"{who} returned {found[row, level]} for {dates.iloc[row]} (row {row} of coming)"
            )
        return found
