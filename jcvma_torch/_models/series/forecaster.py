"""The fitted model. It holds what each series had shown by its last step, and so forecasts any step."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.batching import chunk_size
from ..averaging import uncrossed
from ..part import Part
from .adjustment import Adjustment, borrowed_factor
from .blend import Blend, weighted
from .clock import Clock, Step, slots_of
from .members.member import Forecasts, Member, Query
from .scales import History
from .stacking import BySeries
from .terms import Terms
from .totals import Totals


class Steps(NamedTuple):
    """`N` steps to be forecast."""

    series: Tensor  # (N,)
    lead: Tensor  # (N,): from the last row of the series
    clock: Clock
    X: Tensor  # (N, C), with NaN for a gap

    def at(self, rows: Tensor) -> "Steps":
        return Steps(self.series[rows], self.lead[rows], Clock(*(f[rows] for f in self.clock)), self.X[rows])


class FittedSeries(BySeries):
    """The series that have candidates."""

    terms: Terms
    history: Tensor  # (S, 3): the fields of a `History`, after the last step
    members: Sequence[Member]
    blend: Blend
    adjustment: Adjustment | None = None
    totals: Totals | None = None
    stand_ins: tuple[int, ...] = ()

    def forward(self, steps: Steps, step: Step, moments: bool = False) -> Tensor:
        """`(T, N)`, or with `moments` the mean and the typical error `(2, N)`."""
        blend, slots = self.blend.take(steps.series), slots_of(steps.clock, step)[:, None]
        totals = self.totals.take(steps.series) if moments and self.totals else None

        def forecast(doubt: float) -> tuple[Tensor, Tensor]:
            terms = self.terms(steps.series, steps.clock, steps.X, doubt)
            query = Query(steps.series, steps.lead, terms, History(*self.history[steps.series].T))
            forecasts = side_by_side([member(query) for member in self.members])
            forecasts = forecasts.where_rare(self.terms.are_rare(terms), self.stand_ins)
            forecasts = blend.at_slots(forecasts.at(slice(None), None), slots)
            found = totals.steps(blend, forecasts) if totals else blend(forecasts)
            middle = weighted(forecasts.points, blend.weights.mean(1))[None]
            if self.adjustment is None:
                return found, middle
            adjusted = partial(
                self.adjustment.take(steps.series), terms=terms[:, None], phases=steps.clock.phases[:, None]
            )
            if totals:
                mean = adjusted(found[:1])
                return torch.cat([mean, adjusted(found.sum(0, keepdim=True)) - mean]), adjusted(middle)
            return adjusted(found), adjusted(middle)

        found, middle = forecast(0.0)
        if steps.X.isnan().any():  # a predictor that is not known adds errors of its own
            unknown = (forecast(1.0)[1] - forecast(-1.0)[1]).abs() / 2
            if totals:
                found[1] = found[1].hypot(unknown[0])
            else:
                distance = blend.distance.T[..., None]
                half_band = (found - middle).abs()
                found += distance.sign() * (half_band.hypot(distance * unknown) - half_band)
        return (found if totals else blend.finished(found))[..., 0]


class SeriesForecaster(Part):
    """The first `S` series have candidates. Later ones, which were too short for that, have constants."""

    levels: tuple[float, ...]
    fitted: FittedSeries
    constants: Tensor  # (T, short series + 1): their forecasts, then that of any series never seen
    common_seasons: Tensor | None = None  # (waves,): on the logarithm. The constants are multiplied by them

    @property
    def size(self) -> Tensor:
        """`(S,)`: how large each series with candidates has been of late."""
        return History(*self.fitted.history.T).size

    def forward(self, steps: Steps, step: Step) -> Tensor:
        """`(T, N)`"""
        forecasts = self.constants[:, (steps.series - len(self.size)).clamp(min=0)]
        if self.common_seasons is not None:
            forecasts *= borrowed_factor(self.common_seasons, self.fitted.terms.seasons(steps.clock))
        for rows in self._chunks(steps):
            forecasts[:, rows] = self.fitted(steps.at(rows), step)
        return uncrossed(forecasts, self.levels)

    def total(self, steps: Steps, step: Step, count: int) -> Tensor:
        """`(T, N / count)`: the levels of the sums of each `count` steps, which are one series' next ones.

        A series without candidates has shown no errors, so its steps are taken to go together.
        """
        if self.fitted.totals is None:
            raise ValueError("this model is from a release without totals: fit it again")
        series = steps.series[::count]
        own = series < len(self.size)
        totals, moments = steps.X.new_zeros(len(self.levels), len(series)), steps.X.new_zeros(2, len(steps.X))
        if not own.all():
            totals[:, ~own] = (
                self(steps.at((~own).repeat_interleave(count)), step).unflatten(1, (-1, count)).sum(-1)
            )
        for rows in self._chunks(steps):
            moments[:, rows] = self.fitted(steps.at(rows), step, moments=True)
        found = self.fitted.totals.take(series[own])(*moments.unflatten(1, (-1, count))[:, own])
        totals[:, own] = found.clamp(*count * self.fitted.blend.bounds[series[own]].T)
        return uncrossed(totals, self.levels)

    def _chunks(self, steps: Steps) -> list[Tensor]:
        """The numbers of the steps whose series have candidates."""
        count = len(self.size)
        floats_each = 2 * sum(buffer.numel() for buffer in self.fitted.buffers()) // count
        chunks = (steps.series < count).nonzero()[:, 0].split(chunk_size(floats_each, steps.X.device))
        return [rows for rows in chunks if len(rows)]


def side_by_side(members: Sequence[Forecasts]) -> Forecasts:
    points, scale, levels = zip(*members, strict=True)
    own = [each for each in levels if each is not None]
    return Forecasts(torch.cat(points, -1), torch.cat(scale, -1), torch.cat(own, -2) if own else None)
