"""The fitted model of dated rows: a forecaster, and the dates and names that its numbers stand for."""

from collections import Counter
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import torch

from ..._core.errors import tally
from ..._core.names import count, find, listing, quote
from ..._encoding.encoding import Column, Encoding
from ..._io.values import Table
from ..._models.context import plain_torch
from ..._models.series.forecaster import SeriesForecaster, Steps
from ..model import TableModel, numbers, require
from ..state_entry import part_from, state_entry
from . import version2
from .calendar import HOUR, WEEK, Calendar, clock_times
from .clock import clock_at, step_of
from .holidays import Holidays
from .panel import Key, key_label

MAX_LEAD = 100_000  # steps from a series' last row
MAX_AHEAD_ROWS = 5_000_000


@dataclass(frozen=True, eq=False)
class DatedModel(TableModel):
    """Its `weights` are the mean over the series, and its losses are those of forward validation.

    The `keys` are in the order of the forecaster's series.
    """

    KIND, ESTIMATOR = "dated", "JCVMAEnsemble"
    SETTINGS = TableModel.SETTINGS | {
        "bounds": str | list,
        "bagging": int,
        "time": str,
        "series": list,
        "horizon": int | None,
    }

    calendar: Calendar
    zone: str | None
    horizon: int
    keys: list[Key]
    last: np.ndarray  # each key's last position
    traits: list[tuple[str, ...]]  # the words that describe each candidate
    forecaster: SeriesForecaster
    holidays: Holidays
    naive_lag: int  # the steps after which the best simple rule repeats a value
    naive_loss: np.ndarray  # (T,): of that rule, on the rows of `cv_loss`
    scored: int  # the number of those rows

    @property
    def candidate_labels(self) -> list[str]:
        return [", ".join(traits) for traits in self.traits]

    @property
    def used_columns(self) -> list[str]:
        return [self.settings["time"], *self.settings["series"], *self.encoding.names]

    def predict(self, table: Table) -> np.ndarray:
        table, time = table.with_gaps(self.settings["missing"]), self.settings["time"]
        times, series = clock_times(table, time, self.zone), self._series(table)
        X = self.predictors(table)
        position, own = self.calendar.positions(times), series < len(self.forecaster.size)
        lead = position[own] - self.last[series[own]]
        if (far := np.abs(lead) > MAX_LEAD).any():
            raise ValueError(
                f"the date {pd.Timestamp(times[own][far][0])} in {quote(time)} is more than {MAX_LEAD:,} "
                "steps from the last training row"
            )
        tally(_traced_back, Counter(rows=int((lead < 1).sum())))
        tally(_moved_to_open, Counter(rows=int(self.calendar.is_closed(times).sum())))
        return self.predict_steps(series, position, X)

    def predictors(self, table: Table) -> np.ndarray:
        """The encoded predictors. Version 2 models filled a gap with the median, and still do."""
        values = self.encoding.select(table)
        is_old = self.forecaster.fitted.terms.usual is None
        return self.encoding.matrix(values) if is_old else with_gaps(self.encoding, values)

    @plain_torch()
    def predict_steps(
        self, series: np.ndarray, position: np.ndarray, X: np.ndarray, summed: int = 0
    ) -> np.ndarray:
        """(T, n) for these steps of the series at these places among the keys, with encoded predictors.

        With `summed`, it gives the levels of the total of every so many steps.
        """
        lead = position - self.last[np.minimum(series, len(self.last) - 1)]
        clock = clock_at(self.calendar, self.holidays, torch.tensor(position))
        steps, step = (
            Steps(torch.tensor(series), torch.tensor(lead), clock, torch.tensor(X)),
            step_of(self.calendar),
        )
        return (
            self.forecaster.total(steps, step, summed) if summed else self.forecaster(steps, step)
        ).numpy()

    def ahead(self, steps: int) -> pd.DataFrame:
        """The series' columns and the dates of the next `steps` steps of each series."""
        most = min(MAX_LEAD, MAX_AHEAD_ROWS // len(self.keys))
        if not 1 <= steps <= most:
            raise ValueError(f"the number of steps ahead must be from 1 to {most:,}; got {steps}")
        order = sorted(range(len(self.keys)), key=lambda place: _natural(self.keys[place]))
        series, lead = np.repeat(order, steps), np.tile(np.arange(1, steps + 1), len(order))
        rows = pd.DataFrame(self.keys, columns=self.settings["series"], dtype=object).iloc[series]
        times = pd.DatetimeIndex(self.calendar.times(self.last[series] + lead))
        if self.zone and self.calendar.length <= HOUR and not self.calendar.open:
            # The hour that clocks skip does not come, and the one that they repeat comes twice.
            last = pd.DatetimeIndex(self.calendar.times(self.last[series]))
            last = last.tz_localize(
                self.zone, ambiguous=np.zeros(len(last), bool), nonexistent="shift_forward"
            )
            times = last + pd.to_timedelta(lead * self.calendar.length, "us")
        return rows.assign(**{self.settings["time"]: times}).reset_index(drop=True)

    def results(self) -> dict[str, Any]:
        about = {"step": self.calendar.step, "horizon": self.horizon, "series": len(self.keys)}
        return about | {"naive_cv_loss": self.shaped(self.naive_loss).tolist()}

    def entries(self) -> dict[str, Any]:
        return {
            "members": self.traits,
            "calendar": asdict(self.calendar),
            **{name: getattr(self, name) for name in ("zone", "horizon", "scored", "keys", "naive_lag")},
            "holidays": self.holidays.days,
            **{name: getattr(self, name).tolist() for name in ("last", "naive_loss")},
            "forecaster": state_entry(self.forecaster),
        }

    @classmethod
    @plain_torch()
    def from_entries(cls, document: dict[str, Any], shared: dict[str, Any]) -> Self:
        calendar, keys = _calendar(document["calendar"]), list(map(tuple, document["keys"]))
        require(keys and all(len(key) == len(shared["settings"]["series"]) for key in keys), "keys")
        require(all(isinstance(label, str | None) for key in keys for label in key), "keys")
        require(isinstance(document["zone"], str | None), "zone")
        traits = [tuple(map(str, each)) for each in document["members"]]
        require(len(traits) == shared["weights"].shape[1], "members")
        levels, terms = np.ravel(shared["settings"]["tau"]).tolist(), len(shared["encoding"].terms)
        if document["version"] == 2:
            forecaster = version2.forecaster_in(document, step_of(calendar), levels, terms)
        else:
            forecaster = part_from(document["forecaster"], SeriesForecaster)
        model = cls(
            **shared,
            calendar=calendar,
            zone=document["zone"],
            horizon=int(document["horizon"]),
            keys=keys,
            last=numbers(document, "last", len(keys)).astype(np.int64),
            traits=traits,
            forecaster=forecaster,
            holidays=Holidays(
                {name: list(map(int, days)) for name, days in dict(document.get("holidays", {})).items()}
            ),
            naive_lag=int(document.get("naive_lag", calendar.season)),
            naive_loss=numbers(document, "naive_loss", len(levels)),
            scored=int(document["scored"]),
        )
        require(model._can_forecast(), "forecaster")
        return model

    def _can_forecast(self) -> bool:
        """Whether the forecaster's arrays fit each other and the rest of the model."""
        series = np.array([0, len(self.keys) - 1])
        try:
            trial = self.predict_steps(series, self.last[series] + 1, np.zeros((2, len(self.encoding.terms))))
        except (RuntimeError, AttributeError):
            return False
        return len(trial) == len(self.levels)

    def _series(self, table: Table) -> np.ndarray:
        """Each row's place among the keys; one past them for a series that is new."""
        names = [find(name, table.names) for name in self.settings["series"]]
        if not names:
            return np.zeros(len(table.cells), dtype=int)
        labels, known, given = table.values(dict.fromkeys(names, "category")), [], []
        for name, own in zip(names, zip(*self.keys, strict=True), strict=True):
            column = Column(name, "category", categories=tuple(dict.fromkeys(own)))
            known.append(column.codes(pd.Series(own, dtype=object)))
            given.append(column.codes(labels[name]))
        series = pd.MultiIndex.from_arrays(known).get_indexer(pd.MultiIndex.from_arrays(given))
        new = series < 0
        tally(_unseen, Counter(key_label(tuple(row)) for row in labels[new].to_numpy()))
        return np.where(new, len(self.keys), series)


def with_gaps(encoding: Encoding, values: pd.DataFrame) -> np.ndarray:
    """The encoding's matrix, with NaN at the gaps among numbers, which the series model fills by itself."""
    fills = {column.name: column.fill for column in encoding.columns if column.kind == "number"}
    gaps = values[list(fills)].isna()
    X = encoding.matrix(values.fillna(fills))
    for name in gaps.columns[gaps.any()]:
        X[gaps[name].to_numpy(), encoding.groups.searchsorted(encoding.names.index(name))] = np.nan
    tally(_filled, Counter(gaps.sum().to_dict()))
    return X


def _filled(counts: Counter[str]) -> str:
    gaps = count(counts.total(), "gap")
    return f"filled {gaps} in {listing(counts)} with the usual value for the series and the season"


def _traced_back(counts: Counter[str]) -> str:
    return (
        f"traced the last fit back for {count(counts.total(), 'row')} dated no later than the training rows; "
        "these are not forecasts, and show nothing of how well the model forecasts"
    )


def _moved_to_open(counts: Counter[str]) -> str:
    return f"took the next open step for {count(counts.total(), 'row')} at a time of week that had no rows"


def _unseen(counts: Counter[str]) -> str:
    return (
        f"the series {listing(counts, 3)} had no training rows, so the forecast is a constant: "
        "that of the latest rows of all series together"
    )


def _natural(key: Key) -> list[tuple[int, str]]:
    """An order in which shop 2 comes before shop 10."""
    return [(len(label) if label and label.isdigit() else 0, label or "") for label in key]


def _calendar(entry: dict[str, Any]) -> Calendar:
    calendar = Calendar(
        bool(entry["monthly"]), entry["size"], entry["anchor"], entry["day"], tuple(entry["open"])
    )
    whole = all(
        isinstance(each, int) for each in (*calendar.open, calendar.size, calendar.anchor, calendar.day)
    )
    require(whole and 0 <= calendar.anchor < calendar.size and 1 <= calendar.day <= 31, "calendar")
    require(all(0 <= slot < WEEK // calendar.size for slot in calendar.open), "calendar")
    return calendar
