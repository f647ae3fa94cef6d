"""The fitted model of dated rows: a forecaster, and the dates and names that its numbers stand for."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from difflib import get_close_matches
from itertools import chain
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..._core.errors import TableWarning, tally, warn
from ..._core.names import count, distinct, find, listing, quote
from ..._encoding.encoding import Column, Encoding
from ..._io.date_parts import with_whole_dates
from ..._io.values import Table
from ..._models.context import plain_torch
from ..._models.series.forecaster import SeriesForecaster
from ..._models.series.predictors import Predictors, Steps, coming_steps
from ..._models.series.version3 import Adjustment
from ..model import TableModel, limits_from, numbers, require
from ..model_file import column_entry, column_from
from ..state_entry import part_from, state_entry
from . import notices, version2, version3
from .calendar import HOUR, WEEK, Calendar, clock_times
from .clock import clock_at, step_of
from .holidays import Holidays
from .offsets import Offsets, offsets_of, refuse_other_clock
from .outside import MAX_AHEAD_ROWS, Forecaster, Layout, Outside
from .panel import Key, key_label, natural_order
from .predictors import with_gaps
from .pretrained import Pretrained, load_weights

MAX_LEAD = 100_000  # steps from a series' last row
_LAST_DATE = np.array(["9998-01-01"], "datetime64[us]")


class Update(NamedTuple):
    """What later rows have shown since the fit."""

    fitted_end: int  # the position of the last date that the fit knew
    rows: int  # of the latest update, as far as they lay within the horizon
    loss: list[float]  # at each level, of the forecasts that had been made for those
    shares: list[list[float]]  # of those rows, like a model's own


@dataclass(frozen=True, eq=False)
class DatedModel(TableModel):
    """Its `weights` are the mean over the series, and its losses are those of forward validation.

    The `keys` are in the order of the forecaster's series.
    """

    KIND, ESTIMATOR = "dated", "JCVMAForecaster"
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
    past_encoding: Encoding  # of the predictors whose future is not known
    numbered: list[str]  # the columns of labels that held numbers
    descriptions: dict[str, list[Any]]  # for the caller's forecasters: columns with a value for each key
    forecasters: list[str]  # their names
    checksum: str | None  # of the pretrained model's weights
    update: Update | None = None
    # The code of those forecasters, and the pretrained model once it is loaded. No file holds them.
    functions: dict[str, Forecaster] = field(default_factory=dict)
    pipelines: dict[str, Any] = field(default_factory=dict)

    @property
    def reads_rows_together(self) -> bool:
        """Whether a forecast may depend on the other rows that are asked for."""
        return self.forecaster.observations is not None and bool(self.encoding.columns or self.outside_names)

    @property
    def outside_names(self) -> list[str]:
        """Those of the last candidates."""
        return [*self.forecasters, *filter(None, [self.settings["pretrained"]])]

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
        tally(notices.traced_back, Counter(rows=int((lead < 1).sum())))
        self.notify_of_far_steps(position)
        return self.predict_steps(series, position, X)

    def notify_of_far_steps(self, position: np.ndarray) -> None:
        far = int((position > self.end + self.horizon).sum())
        tally(notices.unvalidated, Counter({count(self.horizon, "step"): far}))

    def positions_of(self, table: Table) -> np.ndarray:
        times = self.times_of(table)
        tally(notices.moved_to_open, Counter(rows=int(self.calendar.is_closed(times).sum())))
        return self.calendar.positions(times)

    def times_of(self, table: Table) -> np.ndarray:
        table = table.with_gaps(self.settings["missing"])
        time = self.settings["time"]
        if "," in time:
            table, time = with_whole_dates(table, time)
        if self.offsets:
            refuse_other_clock(self.offsets, offsets_of(table.cells[find(time, table.names)]), time)
        return clock_times(table, time, self.zone)

    def predictors(self, table: Table) -> np.ndarray:
        """The encoded predictors. Version 2 models filled a gap with the median, and still do."""
        values = self.encoding.select(table.with_gaps(self.settings["missing"]))
        tally(
            notices.outside_range,
            Counter({each: notices.count_outside(each, values) for each in self.encoding.columns}),
        )
        is_old = self.forecaster.fitted.terms.usual is None
        return self.encoding.matrix(values) if is_old else with_gaps(self.encoding, values)

    @plain_torch()
    def predict_steps(
        self, series: np.ndarray, position: np.ndarray, X: np.ndarray, summed: int = 0
    ) -> np.ndarray:
        """(T, n) for these steps of the series at these places among the keys, with encoded predictors.

        With `summed`, it gives the levels of the total of every so many steps.
        """
        steps = self._steps(torch.tensor(series), torch.tensor(position), torch.tensor(X))
        if summed:
            return self.forecaster.total(steps, step_of(self.calendar), summed, self._outside()).numpy()
        return self.forecaster(steps, step_of(self.calendar), self._outside()).numpy()

    def _steps(self, series: Tensor, position: Tensor, X: Tensor) -> Steps:
        clock = clock_at(self.calendar, self.holidays, position)
        if self.forecaster.observations is not None:
            predictors = Predictors(*self.forecaster.predictors)
            return coming_steps(self.forecaster.observations, predictors, series, position, clock, X)
        if isinstance(self.forecaster.fitted.adjustment, Adjustment):
            phases = version3.phases(self.calendar.times(position.numpy()), self.calendar.length)
            clock = clock._replace(phases=torch.from_numpy(phases))
        origin = torch.tensor(self.last)[series.clamp(max=len(self.last) - 1)]
        return Steps(series, origin, position, clock, X, lagged=X[:, :0], staleness=X[:, :0])

    def _outside(self) -> list[Outside]:
        if self.forecaster.observations is None or not self.outside_names:
            return []
        self.require_functions()
        layout = Layout(
            inputs=self.inputs,
            time=self.settings["time"],
            by=self.settings["series"],
            target=distinct([*self.inputs, self.target or "y"])[-1],
            known=self.encoding.columns,
            past_only=self.past_encoding.columns,
            numbered=self.numbered,
            descriptions=self.descriptions,
            keys=self.keys,
            calendar=self.calendar,
            zone=self.zone,
        )
        functions = {name: self.functions[name] for name in self.forecasters}
        if name := self.settings["pretrained"]:
            functions[name] = Pretrained(self.pretrained_pipeline(), layout, self.settings["p"])
        observations = self.forecaster.observations
        return [Outside(name, each, layout, observations, sees_all=True) for name, each in functions.items()]

    def require_functions(self) -> None:
        if missing := [name for name in self.forecasters if name not in self.functions]:
            raise ValueError(
                f"a model file holds no code, and this model needs the forecaster {listing(missing)}: "
                f"in Python, give it as JCVMAForecaster.load(path, forecasters={{{missing[0]!r}: function}})"
            )

    def pretrained_pipeline(self) -> Any:
        name = self.settings["pretrained"]
        if name not in self.pipelines:
            weights = load_weights(name)
            if weights.checksum != self.checksum:
                warn(
                    f"the weights of {quote(name)} are not those that this model was fitted with, so its "
                    "share and its calibration may no longer suit it: fit again",
                    TableWarning,
                )
            self.pipelines[name] = weights.pipeline
        return self.pipelines[name]

    def series_frame(self) -> pd.DataFrame:
        """The series' columns, with a row for each series."""
        return pd.DataFrame(
            sorted(self.keys, key=natural_order), columns=self.settings["series"], dtype=object
        )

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
            "past_columns": [column_entry(column) for column in self.past_encoding.columns],
            **{name: getattr(self, name) for name in ("numbered", "descriptions", "forecasters", "checksum")},
            "update": None if self.update is None else self.update._asdict(),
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
        for name in ("step", "absent", "holidays", "pretrained"):
            shared["settings"][name] = document["settings"].get(name)
            require(isinstance(shared["settings"][name], str | None), name)
        shared["settings"]["past_only"] = list(map(str, document["settings"].get("past_only", [])))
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
            past_encoding=Encoding(tuple(map(column_from, document.get("past_columns", [])))),
            numbered=list(map(str, document.get("numbered", []))),
            descriptions={name: list(own) for name, own in dict(document.get("descriptions", {})).items()},
            forecasters=list(map(str, document.get("forecasters", []))),
            checksum=document.get("checksum"),
            update=Update(**document["update"]) if document.get("update") else None,
        )
        require(model._can_forecast(), "forecaster")
        return model

    def _can_forecast(self) -> bool:
        """Whether the forecaster's arrays fit each other and the rest of the model."""
        series = torch.tensor([0, len(self.keys) - 1])
        X = torch.zeros(2, len(self.encoding.terms), dtype=torch.float64)
        stand_ins = [lambda steps, levels: steps.X.new_zeros(len(steps.X), len(levels))] * len(
            self.outside_names
        )
        try:
            steps = self._steps(series, torch.tensor(self.last)[series] + 1, X)
            trial = self.forecaster(steps, step_of(self.calendar), stand_ins)
        except (RuntimeError, AttributeError, AssertionError):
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
        series, labels = self.find_series(table)
        new = dict.fromkeys(key_label(tuple(row)) for row in labels[series < 0].to_numpy())
        tally(notices.unseen, Counter(self.with_hints(new)))
        return np.where(series < 0, len(self.keys), series)

    def find_series(self, table: Table) -> tuple[np.ndarray, pd.DataFrame]:
        """Each row's place among the keys, or -1; and the rows' labels."""
        labels = self.labels_of(table)
        if not labels.shape[1]:
            return np.zeros(len(labels), dtype=int), labels
        known = []
        given = []
        for name, own in zip(labels, zip(*self.keys, strict=True), strict=True):
            column = Column(name, "category", categories=tuple(dict.fromkeys(own)))
            known.append(column.codes(pd.Series(own, dtype=object)))
            given.append(column.codes(labels[name]))
        return pd.MultiIndex.from_arrays(known).get_indexer(pd.MultiIndex.from_arrays(given)), labels

    def with_hints(self, names: Iterable[str]) -> list[str]:
        """The names of unknown series, quoted; the first few with the nearest known name."""
        described: list[str] = []
        for name in names:
            near = (
                get_close_matches(name, map(key_label, self.keys), 1)
                if len(described) < notices.NAMED
                else []
            )
            described.append(quote(name) + (f" (did you mean {quote(near[0])}?)" if near else ""))
        return described


def plan_settings(settings: dict[str, Any]) -> dict[str, Any]:
    """The fields of a `Plan` that the parameters settle."""
    return {
        "levels": tuple(np.ravel(settings["tau"]).tolist()),
        "p": settings["p"],
        "bounds": None if settings["bounds"] == "auto" else limits_from(settings["bounds"]),
        "folds": settings["cv"],
        "bags": settings["bagging"],
        "seed": settings["random_state"],
    }


def _calendar(entry: dict[str, Any]) -> Calendar:
    lists: dict[str, Any] = {name: tuple(entry.get(name, ())) for name in ("open", "days", "quarter")}
    fields = bool(entry["monthly"]), entry["size"], entry["anchor"], entry["day"]
    calendar = Calendar(*fields, summed=bool(entry.get("summed")), **lists)
    whole = all(isinstance(each, int) for each in (*fields, *chain(*lists.values())))
    require(len(calendar.days) in (0, 2) and len(calendar.quarter) in (0, 3), "calendar")
    require(whole and 0 <= calendar.anchor < calendar.size and 1 <= calendar.day <= 31, "calendar")
    require(all(0 <= slot < WEEK // calendar.size for slot in calendar.open), "calendar")
    return calendar
