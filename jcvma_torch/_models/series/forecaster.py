"""The fitted model. It holds what each series had shown by its last step, and so forecasts any step."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._core.batching import chunk_size
from ..averaging import uncrossed
from ..part import Part
from .blend import Blend
from .clock import Clock
from .members.member import Forecasts, Member, Query
from .scales import History
from .stacking import BySeries
from .terms import Terms


class FittedSeries(BySeries):
    """The series that have candidates."""

    terms: Terms
    history: Tensor  # (S, 3): the fields of a `History`, after the last step
    members: Sequence[Member]
    blend: Blend

    def forward(self, series: Tensor, lead: Tensor, clock: Clock, X: Tensor) -> Tensor:
        query = Query(series, lead, self.terms(series, clock, X), History(*self.history[series].T))
        points, scale = side_by_side([member(query) for member in self.members])
        return self.blend.take(series)(Forecasts(points[:, None], scale[:, None]))[..., 0]


class SeriesForecaster(Part):
    """The first `S` series have candidates. Later ones, which were too short for that, have constants."""

    levels: tuple[float, ...]
    fitted: FittedSeries
    constants: Tensor  # (T, short series + 1): their forecasts, then that of any series never seen

    @property
    def size(self) -> Tensor:
        """`(S,)`: how large each series with candidates has been of late."""
        return History(*self.fitted.history.T).size

    def forward(self, series: Tensor, lead: Tensor, clock: Clock, X: Tensor) -> Tensor:
        """`(T, N)` for steps `lead` after the last rows of these series, with predictors `(N, C)`."""
        count = len(self.size)
        forecasts = self.constants[:, (series - count).clamp(min=0)]
        floats_each = 2 * sum(buffer.numel() for buffer in self.fitted.buffers()) // count
        for rows in (series < count).nonzero()[:, 0].split(chunk_size(floats_each, X.device)):
            if len(rows):
                own_clock = Clock(*(field[rows] for field in clock))
                forecasts[:, rows] = self.fitted(series[rows], lead[rows], own_clock, X[rows])
        return uncrossed(forecasts, self.levels)


def side_by_side(members: Sequence[Forecasts]) -> Forecasts:
    return Forecasts(*(torch.cat(field, -1) for field in zip(*members, strict=True)))
