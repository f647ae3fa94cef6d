"""The rows of all series, each on its step. A model keeps them, for the members that read earlier rows."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from ..part import Part


class Rows(NamedTuple):
    """`N` rows of positive weight, in any order. Every series from 0 up has some."""

    series: Tensor  # (N,)
    position: Tensor  # (N,): the number of the row's step. Rows that share one are averaged
    y: Tensor  # (N,)
    weight: Tensor  # (N,)
    X: Tensor  # (N, C), with NaN for a gap

    def at(self, rows: Tensor) -> "Rows":
        return Rows(*(field[rows] for field in self))

    def followed_by(self, others: "Rows") -> "Rows":
        return Rows(*map(torch.cat, zip(self, others, strict=True)))


class Observations(Part):
    """One series after another, with an entry for each step from its first row to its last: `L` in all."""

    last: Tensor  # (S,): each series' last position
    spans: Tensor  # (S,): its number of entries
    y: Tensor  # (L,)
    weight: Tensor  # (L,): 0 at a step without a row
    X: Tensor  # (L, C): infinite at a gap, since a model file holds no NaN

    @classmethod
    def of(cls, rows: Rows) -> Self:
        nothing = rows.position.new_zeros(int(rows.series.max()) + 1)
        first = nothing.scatter_reduce(0, rows.series, rows.position, "amin", include_self=False)
        last = nothing.scatter_reduce(0, rows.series, rows.position, "amax", include_self=False)
        spans = last - first + 1
        entry = (spans.cumsum(0) - spans - first)[rows.series] + rows.position
        repeats = entry.bincount()

        def means(values: Tensor) -> Tensor:
            totals = values.new_zeros(len(repeats), *values.shape[1:]).index_add_(0, entry, values)
            return (totals.movedim(0, -1) / repeats).movedim(-1, 0)

        return cls(
            last=last,
            spans=spans,
            y=means(rows.y).nan_to_num(),
            weight=means(rows.weight).nan_to_num(),
            X=means(rows.X).nan_to_num(torch.inf),
        )

    def places(self) -> tuple[Tensor, Tensor]:
        """The series and the position of each step that has a row."""
        entry = (self.weight > 0).nonzero()[:, 0]
        stops = self.spans.cumsum(0)
        series = torch.searchsorted(stops, entry, right=True)
        return series, entry + (self.last + 1 - stops)[series]

    def rows(self) -> Rows:
        present = self.weight > 0
        X = self.X[present].nan_to_num(posinf=torch.nan)
        return Rows(*self.places(), self.y[present], self.weight[present], X)

    @property
    def counts(self) -> Tensor:
        """`(S,)`: the steps that have a row."""
        seen = (self.weight > 0).cumsum(0)[self.spans.cumsum(0) - 1]
        return seen.diff(prepend=seen.new_zeros(1))

    def y_at(self, series: Tensor, position: Tensor) -> Tensor:
        """NaN where there is no row. The arguments broadcast."""
        entry, present = self._find(series, position)
        return self.y[entry].where(present, torch.nan)

    def weight_at(self, series: Tensor, position: Tensor) -> Tensor:
        entry, present = self._find(series, position)
        return self.weight[entry].where(present, 0)

    def predictors_at(self, series: Tensor, position: Tensor) -> Tensor:
        """`(..., C)`, with NaN for a gap."""
        entry, present = self._find(series, position)
        return self.X[entry].nan_to_num(posinf=torch.nan).where(present[..., None], torch.nan)

    def take(self, series: Tensor) -> Self:
        spans = self.spans[series]
        moved_by = self.spans.cumsum(0)[series] - spans.cumsum(0)
        entry = torch.arange(int(spans.sum()), device=spans.device) + moved_by.repeat_interleave(spans)
        return type(self)(
            last=self.last[series], spans=spans, y=self.y[entry], weight=self.weight[entry], X=self.X[entry]
        )

    def _find(self, series: Tensor, position: Tensor) -> tuple[Tensor, Tensor]:
        """The entries of these steps, and whether each has a row."""
        age = self.last[series] - position
        inside = (age >= 0) & (age < self.spans[series])
        entry = (self.spans.cumsum(0)[series] - 1 - age).where(inside, 0)
        return entry, inside & (self.weight[entry] > 0)
