"""The rows of all series, and their layout on a grid of steps."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor


class Grid(NamedTuple):
    """Some series, each ending at the last of `n` steps. A step without a row holds NaN."""

    position: Tensor  # (S, n)
    y: Tensor  # (S, n)
    weight: Tensor  # (S, n)
    X: Tensor  # (S, n, C)
    rows: Tensor  # the numbers of these series' rows
    series: Tensor  # each of those rows' places on the grid
    step: Tensor


@dataclass(frozen=True)
class Rows:
    """`N` rows of positive weight, sorted by series and position. Every series from 0 up has some."""

    series: Tensor  # (N,)
    position: Tensor  # (N,): the number of the row's step. Rows that share one are averaged
    y: Tensor  # (N,)
    weight: Tensor  # (N,)
    X: Tensor  # (N, C)

    @cached_property
    def counts(self) -> Tensor:
        return self.series.bincount()

    @cached_property
    def starts(self) -> Tensor:
        return self.counts.cumsum(0) - self.counts

    @cached_property
    def last(self) -> Tensor:
        """`(S,)`: each series' last position."""
        return self.position[self.starts + self.counts - 1]

    @cached_property
    def spans(self) -> Tensor:
        """`(S,)`: the steps from each series' first row to its last, with both."""
        return self.last - self.position[self.starts] + 1

    def grid(self, chosen: Tensor) -> Grid:
        counts, n, device = self.counts[chosen], int(self.spans[chosen].max()), chosen.device
        series = torch.repeat_interleave(counts)
        rows = (
            torch.arange(len(series), device=device)
            + (self.starts[chosen] - counts.cumsum(0) + counts)[series]
        )
        step = n - 1 + self.position[rows] - self.last[chosen][series]
        columns, cell = torch.column_stack([self.y[rows], self.weight[rows], self.X[rows]]), series * n + step
        totals = columns.new_zeros(len(chosen) * n, columns.shape[1]).index_add_(0, cell, columns)
        means = (totals / cell.bincount(minlength=len(totals))[:, None]).view(len(chosen), n, -1)
        position = self.last[chosen, None] + torch.arange(1 - n, 1, device=device)
        return Grid(position, means[..., 0], means[..., 1], means[..., 2:], rows, series, step)
