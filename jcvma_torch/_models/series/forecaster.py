"""The fitted model. It holds what each series had shown by its last step, and so forecasts any step."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.batching import chunk_size
from ..averaging import uncrossed
from ..part import Part
from .adjustment import Adjustment, borrowed_factor
from .blend import Blend
from .clock import Clock, Step, slots_of
from .members.member import Forecasts, Member, Query
from .scales import History
from .stacking import BySeries
from .terms import Terms
from .totals import Totals, moments

Adjusting = Callable[[Tensor], Tensor]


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

    def forward(self, steps: Steps, step: Step) -> Tensor:
        """`(T, N)`"""
        blend, forecasts, adjusted = self._candidates(steps, step)
        found = adjusted(blend(forecasts))
        if steps.X.isnan().any():  # what is unknown of the predictors adds to the band, as variances add
            distance = blend.distance.T[..., None]
            half_band = (found - _mean(blend, forecasts, adjusted)).abs()
            found += distance.sign() * (half_band.hypot(distance * self._unknown(steps, step)) - half_band)
        return blend.finished(found)[..., 0]

    def moments(self, steps: Steps, step: Step, weights: Tensor) -> Tensor:
        """`(2, N)`: the mean of each step under its series' weights `(S, M)`, and its typical error."""
        blend, forecasts, adjusted = self._candidates(steps, step)
        mean, above = adjusted(moments(blend, forecasts, weights[steps.series]).cumsum(0))
        unknown = self._unknown(steps, step) if steps.X.isnan().any() else torch.zeros_like(mean)
        return torch.stack([mean, (above - mean).hypot(unknown)])[..., 0]

    def _candidates(
        self, steps: Steps, step: Step, offset: float = 0.0
    ) -> tuple[Blend, Forecasts, Adjusting]:
        """Each step as a series of its own: its blend, its forecasts `(N, 1, M)`, and its adjustment."""
        terms, blend = self.terms(steps.series, steps.clock, steps.X, offset), self.blend.take(steps.series)
        query = Query(steps.series, steps.lead, terms, History(*self.history[steps.series].T))
        forecasts = side_by_side([member(query) for member in self.members])
        forecasts = forecasts.where_rare(self.terms.are_rare(terms), self.stand_ins).at(slice(None), None)
        forecasts = blend.at_slots(forecasts, slots_of(steps.clock, step)[:, None])
        if self.adjustment is None:
            return blend, forecasts, lambda found: found
        own = self.adjustment.take(steps.series)
        return blend, forecasts, partial(own, terms=terms[:, None], phases=steps.clock.phases[:, None])

    def _unknown(self, steps: Steps, step: Step) -> Tensor:
        """`(N, 1)`: the typical error that comes of the gaps among the predictors."""
        high, low = (_mean(*self._candidates(steps, step, offset)) for offset in (1.0, -1.0))
        return (high - low).abs() / 2


def _mean(blend: Blend, forecasts: Forecasts, adjusted: Adjusting) -> Tensor:
    """`(N, 1)`: the mean of each step, under the mean of its levels' weights."""
    return adjusted(moments(blend, forecasts, blend.weights.mean(1)))[0]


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
        totals, by_step = steps.X.new_zeros(len(self.levels), len(series)), steps.X.new_zeros(2, len(steps.X))
        if not own.all():
            constants = self(steps.at((~own).repeat_interleave(count)), step)
            totals[:, ~own] = constants.unflatten(1, (-1, count)).sum(-1)
        for rows in self._chunks(steps):
            by_step[:, rows] = self.fitted.moments(steps.at(rows), step, self.fitted.totals.weights)
        mean, width = by_step.unflatten(1, (-1, count))[:, own]
        blend = self.fitted.blend.take(series[own])
        totals[:, own] = self.fitted.totals.take(series[own])(blend, mean, width)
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
