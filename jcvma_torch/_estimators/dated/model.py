"""The fitted model of dated rows: a forecaster, and the dates and names that its numbers stand for."""

from collections import Counter
from dataclasses import asdict, dataclass
from difflib import get_close_matches
from itertools import chain
from typing import Any, Self

import numpy as np
import pandas as pd
import torch

from ..._core.errors import tally
from ..._core.names import count, find, listing, option, quote
from ..._encoding.encoding import Column, Encoding
from ..._io.date_parts import with_whole_dates
from ..._io.values import Table
from ..._models.context import plain_torch
from ..._models.series.forecaster import SeriesForecaster, Steps
from ..model import TableModel, numbers, require
from ..state_entry import part_from, state_entry
from . import version2
from .calendar import HOUR, WEEK, Calendar, clock_times
from .clock import clock_at, step_of
from .holidays import Holidays
from .offsets import Offsets, offsets_of, refuse_other_clock
from .panel import Key, key_label

MAX_LEAD = 100_000  # steps from a series' last row
MAX_AHEAD_ROWS = 5_000_000
_NAMED = 3  # of the series that a note is about
_LAST_DATE = np.array(["9998-01-01"], "datetime64[us]")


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
    offsets: Offsets  # of training times that were written with some, but had no zone
    end: int  # the position of the table's last date, which all forecasts ahead follow
    horizon: int
    keys: list[Key]
    last: np.ndarray  # each key's last position
    traits: list[tuple[str, ...]]  # the words that describe each candidate
    forecaster: SeriesForecaster
    holidays: Holidays
    naive_lag: int  # the steps after which the best simple rule repeats a value
    naive_loss: np.ndarray  # (T,): of that rule, on the rows of `cv_loss`
    scored: int  # the number of those rows
    shares: np.ndarray  # (T, 2): of them, below each level's forecast, and at or below it

    @property
    def candidate_labels(self) -> list[str]:
        return [", ".join(traits) for traits in self.traits]

    @property
    def used_columns(self) -> list[str]:
        return [self.settings["time"], *self.settings["series"], *self.encoding.names]

    def predict(self, table: Table) -> np.ndarray:
        position, series = self.positions_of(table), self.series_of(table)
        X, own = self.predictors(table), series < len(self.forecaster.size)
        lead = position[own] - self.last[series[own]]
        if (far := np.abs(lead) > MAX_LEAD).any():
            raise ValueError(
                f"the date {self.calendar.label(position[own][far][0])} in {quote(self.settings['time'])} is "
                f"more than {MAX_LEAD:,} steps from the last training row"
            )
        tally(_traced_back, Counter(rows=int((lead < 1).sum())))
        self.notify_of_far_steps(position)
        return self.predict_steps(series, position, X)

    def notify_of_far_steps(self, position: np.ndarray) -> None:
        far = int((position > self.end + self.horizon).sum())
        tally(_unvalidated, Counter({count(self.horizon, "step"): far}))

    def positions_of(self, table: Table) -> np.ndarray:
        table, time = table.with_gaps(self.settings["missing"]), self.settings["time"]
        if "," in time:
            table, time = with_whole_dates(table, time)
        if self.offsets:
            refuse_other_clock(self.offsets, offsets_of(table.cells[find(time, table.names)]), time)
        times = clock_times(table, time, self.zone)
        tally(_moved_to_open, Counter(rows=int(self.calendar.is_closed(times).sum())))
        return self.calendar.positions(times)

    def predictors(self, table: Table) -> np.ndarray:
        """The encoded predictors. Version 2 models filled a gap with the median, and still do."""
        values = self.encoding.select(table.with_gaps(self.settings["missing"]))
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
        steps = Steps(torch.tensor(series), torch.tensor(lead), clock, torch.tensor(X))
        if summed:
            return self.forecaster.total(steps, step_of(self.calendar), summed).numpy()
        return self.forecaster(steps, step_of(self.calendar)).numpy()

    def series_frame(self) -> pd.DataFrame:
        """The series' columns, with a row for each series."""
        return pd.DataFrame(sorted(self.keys, key=_natural), columns=self.settings["series"], dtype=object)

    def dates_ahead(self, steps: int, series: int = 1) -> pd.DatetimeIndex:
        """The next steps after the table's last date, which are wanted for so many series."""
        before_the_end = int(self.calendar.positions(_LAST_DATE)[0]) - self.end
        most = min(MAX_LEAD, MAX_AHEAD_ROWS // series, before_the_end)
        if not 1 <= steps <= most:
            raise ValueError(f"the number of steps ahead must be from 1 to {most:,}; got {steps}")
        times = pd.DatetimeIndex(self.calendar.times(self.end + np.arange(steps + 1)))
        if self.zone and self.calendar.length <= HOUR and not self.calendar.open:
            # The hour that clocks skip does not come, and the one that they repeat comes twice.
            last = times[0].tz_localize(self.zone, ambiguous=False, nonexistent="shift_forward")
            times = last + pd.to_timedelta(np.arange(steps + 1) * self.calendar.length, "us")
        return times[1:]

    def results(self) -> dict[str, Any]:
        about = {"step": self.calendar.step, "horizon": self.horizon, "series": len(self.keys)}
        return about | {"naive_cv_loss": self.shaped(self.naive_loss).tolist()}

    def entries(self) -> dict[str, Any]:
        return {
            "members": self.traits,
            "calendar": asdict(self.calendar),
            **{
                name: getattr(self, name)
                for name in ("zone", "horizon", "scored", "keys", "naive_lag", "offsets", "end")
            },
            "holidays": self.holidays.days,
            **{name: getattr(self, name).tolist() for name in ("last", "naive_loss", "shares")},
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
        last = numbers(document, "last", len(keys)).astype(np.int64)
        unknown = {"shares": [[0, 1]] * len(levels)}  # to a version 2 model, like the entries read with `get`
        shared["settings"] |= {
            name: document["settings"].get(name) for name in ("step", "absent", "holidays")
        }
        model = cls(
            **shared,
            offsets=[[int(at), int(by)] for at, by in document.get("offsets", [])],
            end=int(document.get("end", last.max())),
            shares=numbers(unknown | document, "shares", len(levels), 2),
            calendar=calendar,
            zone=document["zone"],
            horizon=int(document["horizon"]),
            keys=keys,
            last=last,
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

    def labels_of(self, table: Table) -> pd.DataFrame:
        """Each row's labels in the series' columns. Version 2 models took the name "NA" for a gap."""
        table, labels = table.with_gaps(self.settings["missing"]), {}
        for name, own in zip(self.settings["series"], zip(*self.keys, strict=True), strict=True):
            found = table.labels(column := find(name, table.names))
            if None in own:
                found = found.where(found.isin(own), table.values({column: "category"})[column])
            labels[name] = found.to_numpy(object)
        return pd.DataFrame(labels, range(len(table.cells)), dtype=object)

    def series_of(self, table: Table) -> np.ndarray:
        """Each row's place among the keys; one past them for a series that is new."""
        labels, known, given = self.labels_of(table), [], []
        if not labels.shape[1]:
            return np.zeros(len(labels), dtype=int)
        for name, own in zip(labels, zip(*self.keys, strict=True), strict=True):
            column = Column(name, "category", categories=tuple(dict.fromkeys(own)))
            known.append(column.codes(pd.Series(own, dtype=object)))
            given.append(column.codes(labels[name]))
        series = pd.MultiIndex.from_arrays(known).get_indexer(pd.MultiIndex.from_arrays(given))
        new = dict.fromkeys(key_label(tuple(row)) for row in labels[series < 0].to_numpy())
        near = {name: get_close_matches(name, map(key_label, self.keys), 1) for name in list(new)[:_NAMED]}
        hints = {name: f" (did you mean {quote(found[0])}?)" for name, found in near.items() if found}
        tally(_unseen, Counter(quote(name) + hints.get(name, "") for name in new))
        return np.where(series < 0, len(self.keys), series)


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


def _unvalidated(counts: Counter[str]) -> str:
    return (
        f"the model was validated only {next(iter(counts))} ahead ({option('horizon')}), and "
        f"{count(counts.total(), 'row')} of the forecast went further"
    )


def _moved_to_open(counts: Counter[str]) -> str:
    return f"took the next open step for {count(counts.total(), 'row')} at a time of week that had no rows"


def _unseen(counts: Counter[str]) -> str:
    return (
        f"the series {listing(counts, _NAMED, str)} had no training rows, so the forecast is "
        "that of the latest rows of all series together"
    )


def _natural(key: Key) -> list[tuple[int, str]]:
    """An order in which shop 2 comes before shop 10."""
    return [(len(label) if label and label.isdigit() else 0, label or "") for label in key]


def _calendar(entry: dict[str, Any]) -> Calendar:
    lists: dict[str, Any] = {name: tuple(entry.get(name, ())) for name in ("open", "days", "quarter")}
    fields = bool(entry["monthly"]), entry["size"], entry["anchor"], entry["day"]
    calendar = Calendar(*fields, summed=bool(entry.get("summed")), **lists)
    whole = all(isinstance(each, int) for each in (*fields, *chain(*lists.values())))
    require(len(calendar.days) in (0, 2) and len(calendar.quarter) in (0, 3), "calendar")
    require(whole and 0 <= calendar.anchor < calendar.size and 1 <= calendar.day <= 31, "calendar")
    require(all(0 <= slot < WEEK // calendar.size for slot in calendar.open), "calendar")
    return calendar
