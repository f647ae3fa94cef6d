"""Smooth functions of single columns: cosines of a value's position among the column's training values."""

import math

import torch
from torch import Tensor

from ..part import Part
from ..portable import count_below

# The position is linear between this many quantiles, which is finer than the fastest cosine that is used.
KNOTS = 17
# A value's position is mostly its rank, which puts detail where the rows are, and partly its size.
RANK_SHARE = 0.7
# The j-th cosine is scaled by j to this power, so that a ridge penalty is one on roughness.
DECAY = -1.3


class Spline(Part):
    """The position of a value in each of K columns, and cosines of it."""

    knots: Tensor  # (K, KNOTS), rising
    positions: Tensor  # the same shape, from 0 to 1
    terms: int  # the number of cosines for each column
    decay: float

    @classmethod
    def learn(cls, rows: Tensor, terms: int) -> "Spline":
        knots, positions = place_knots(rows)
        return cls(knots=knots, positions=positions, terms=terms, decay=DECAY)

    def is_whole(self) -> bool:
        return self.knots.shape == self.positions.shape

    def position(self, rows: Tensor) -> Tensor:
        return position(rows, self.knots, self.positions)

    def cosines(self, position: Tensor) -> Tensor:
        return cosines(position, self.terms, self.decay)

    def forward(self, rows: Tensor) -> Tensor:
        """`(..., K * terms)` for rows `(..., K)`."""
        return self.cosines(self.position(rows))


def place_knots(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Knots `(K, KNOTS)` at evenly spaced quantiles of the rows `(n, K)`, and the position of each."""
    ordered = rows.T.contiguous().sort().values
    n = len(rows)
    nearest_rank = (torch.arange(KNOTS, device=rows.device) * (n - 1) + KNOTS // 2) // (KNOTS - 1)
    knots = ordered[:, nearest_rank]
    # Equal values share the middle of their ranks.
    twice_rank = torch.searchsorted(ordered, knots) + torch.searchsorted(ordered, knots, right=True)
    size = ((knots - knots[:, :1]) / (knots[:, -1:] - knots[:, :1])).nan_to_num(0.5)
    return knots, size.lerp(twice_rank.to(size.dtype) / (2 * n), RANK_SHARE)


def position(rows: Tensor, knots: Tensor, positions: Tensor) -> Tensor:
    """Where each value of `(..., n, K)` lies, from 0 to 1. It is constant outside the knots."""
    knots = knots.to(rows.dtype)
    positions = positions.to(rows.dtype)
    values = rows.flatten(0, -2).T.clamp(knots[:, :1], knots[:, -1:]).contiguous()
    right = count_below(knots, values).clamp(1, knots.shape[1] - 1)
    low = knots.gather(1, right - 1)
    gap = knots.diff().gather(1, right - 1)
    share = (values - low) / torch.where(gap == 0, 1, gap)
    return positions.gather(1, right - 1).lerp(positions.gather(1, right), share).T.reshape(rows.shape)


def cosines(position: Tensor, terms: int, decay: float) -> Tensor:
    """`(..., K * terms)` for positions `(..., K)`."""
    order = torch.arange(1, terms + 1, dtype=position.dtype, device=position.device)
    return (torch.cos(position[..., None] * (math.pi * order)) * order**decay).flatten(-2)
