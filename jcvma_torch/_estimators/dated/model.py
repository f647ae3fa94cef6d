"""The fitted model of dated rows. It holds each series' last coefficients, and so forecasts any date."""

from collections import Counter
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import torch

from ..._core.batching import chunk_size
from ..._core.errors import tally
from ..._core.names import count, find, listing, quote
from ..._encoding.encoding import Column
from ..._io.values import Table
from ..._models.context import plain_torch
from ..model import TableModel, limits_entry, limits_from, numbers, require
from .calendar import HOUR, WEEK, Calendar, clock_times
from .forward import Blend, error_scale
from .members import OWN, TRAITS, History, Members, restore
from .panel import Key, key_label
from .seasons import Terms, pace, seasonal_terms

MAX_LEAD = 100_000  # steps from a series' last row
MAX_AHEAD_ROWS = 5_000_000
_EFFECT_VARIANCE, _CURVE_VARIANCE = 0.1, 0.03  # of a standardised predictor's terms, beside a season's 1


def terms_at(calendar: Calendar, position: np.ndarray, standard: np.ndarray, curved: np.ndarray) -> Terms:
    """The seasons at these steps, the standardised predictors, and a bend for each `curved` one.

    A bend is a parabola near the middle and straight far from it, so it stays tame on new values.
    """
    distinct, place = np.unique(position, return_inverse=True)
    seasons = seasonal_terms(calendar, calendar.times(distinct))
    parts = [seasons._replace(values=seasons.values[place.reshape(position.shape)])]
    bends = np.hypot(1, standard[..., curved]) - 1
    for values, variance in ((standard, _EFFECT_VARIANCE), (bends, _CURVE_VARIANCE)):
        parts.append(Terms(values, np.full(values.shape[-1], variance), np.zeros(values.shape[-1])))
    return Terms.join(parts)


@dataclass(frozen=True, eq=False)
class DatedModel(TableModel):
    """Its `weights` are the mean over the series, and its losses are those of forward validation.

    The first `S` of the `keys` have members of their own. The others were too short for that.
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
    limits: tuple[float, float]
    keys: list[Key]
    last: np.ndarray  # each key's last position
    constants: np.ndarray  # (T, short series + 1): their forecasts, then that of any unseen series
    curved: np.ndarray  # (C,) bool, for the C terms of the encoding
    centre: np.ndarray  # (S, C)
    unit: np.ndarray  # (S, C)
    coef: np.ndarray  # (S, M, K); 0 for a member without weight
    history: np.ndarray  # (3, S): the fields of a `History`
    spread: np.ndarray  # (S, M), and with the next three the fields of a `Blend`
    series_weights: np.ndarray  # (T, S, M)
    reach: np.ndarray  # (T, S)
    correction: np.ndarray  # (T, S)
    naive_loss: np.ndarray  # (T,): of the seasonal naive forecast, on the rows of `cv_loss`
    scored: int  # the number of those rows

    @property
    def candidate_labels(self) -> list[str]:
        return [", ".join(traits) for traits in TRAITS]

    @property
    def used_columns(self) -> list[str]:
        return [self.settings["time"], *self.settings["series"], *self.encoding.names]

    def predict(self, table: Table) -> np.ndarray:
        table, time = table.with_gaps(self.settings["missing"]), self.settings["time"]
        times, series = clock_times(table, time, self.zone), self._series(table)
        X = self.encoding.matrix(self.encoding.select(table))
        position, own = self.calendar.positions(times), series < len(self.coef)
        lead = position[own] - self.last[series[own]]
        if (far := np.abs(lead) > MAX_LEAD).any():
            raise ValueError(
                f"the date {pd.Timestamp(times[own][far][0])} in {quote(time)} is more than {MAX_LEAD:,} "
                "steps from the last training row"
            )
        tally(_traced_back, Counter(rows=int((lead < 1).sum())))
        tally(_moved_to_open, Counter(rows=int(self.calendar.is_closed(times).sum())))
        predictions = self.constants[:, np.maximum(series - len(self.coef), 0)]
        size = chunk_size(2 * self.coef[0].size, torch.device("cpu"))
        for rows in np.array_split(np.flatnonzero(own), len(lead) // size + 1) if len(lead) else ():
            predictions[:, rows] = self.forecast(series[rows], position[rows], X[rows])
        return self.uncross(predictions)

    @plain_torch()
    def forecast(self, series: np.ndarray, position: np.ndarray, X: np.ndarray) -> np.ndarray:
        """(T, n) for these steps of series that have members, with these encoded predictors."""
        members = Members(pace(self.calendar), self.calendar.season)
        standard = (X - self.centre[series]) / self.unit[series]
        terms = torch.from_numpy(terms_at(self.calendar, position, standard, self.curved).values)
        lead, coef = torch.from_numpy(position - self.last[series]), torch.from_numpy(self.coef[series])
        history = History(*torch.from_numpy(self.history[:, series]))
        own = (coef[..., :OWN] * members.loadings(lead).repeat(1, 2, 1)).sum(-1)
        points = restore(own + (coef[..., OWN:] * terms[:, None]).sum(-1), history)
        scale = error_scale(points, history, members.widening(lead))[:, None]
        by_level = (field[:, series] for field in (self.series_weights, self.reach, self.correction))
        blend = Blend(*map(torch.from_numpy, (self.spread[series], *by_level)))
        shifted = blend.shifted(points[:, None], scale, self.limits)
        return blend.average(shifted, scale, self.limits)[..., 0].numpy()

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
            "members": TRAITS,
            "calendar": asdict(self.calendar),
            "limits": limits_entry(self.limits),
            **{name: getattr(self, name) for name in ("zone", "horizon", "scored", "keys")},
            **{name: value.tolist() for name, value in vars(self).items() if isinstance(value, np.ndarray)},
        }

    @classmethod
    def from_entries(cls, document: dict[str, Any], shared: dict[str, Any]) -> Self:
        require(list(map(tuple, document["members"])) == TRAITS, "members")
        calendar, keys = _calendar(document["calendar"]), list(map(tuple, document["keys"]))
        require(all(len(key) == len(shared["settings"]["series"]) for key in keys), "keys")
        require(all(isinstance(label, str | None) for key in keys for label in key), "keys")
        require(isinstance(document["zone"], str | None), "zone")
        T, S, M, C = len(shared["weights"]), len(document["coef"]), len(TRAITS), len(shared["encoding"].terms)
        curved = numbers(document, "curved", C).astype(bool)
        K = OWN + len(terms_at(calendar, np.zeros(1, int), np.zeros((1, C)), curved).variance)
        shapes = {
            "constants": (T, len(keys) - S + 1),
            **dict.fromkeys(["centre", "unit"], (S, C)),
            "coef": (S, M, K),
            "history": (len(History._fields), S),
            "spread": (S, M),
            "series_weights": (T, S, M),
            **dict.fromkeys(["reach", "correction"], (T, S)),
            "naive_loss": (T,),
        }
        arrays: dict[str, Any] = {name: numbers(document, name, *shape) for name, shape in shapes.items()}
        return cls(
            **shared,
            **arrays,
            calendar=calendar,
            zone=document["zone"],
            horizon=int(document["horizon"]),
            limits=limits_from(document["limits"]),
            keys=keys,
            last=numbers(document, "last", len(keys)).astype(np.int64),
            curved=curved,
            scored=int(document["scored"]),
        )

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
