"""The cleaned series of all folds. One that a fold reads in another way than the next stands once more."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from ..grid import Grid
from .effects import Effects, borrowed_effects, borrowed_factor
from .reading import Reading


class Versions(NamedTuple):
    """`V` versions, of which the first `S` are those of fold 0."""

    series: Tensor  # (V,): whose each is
    y: Tensor  # (V, n), with 0 at a gap
    weight: Tensor  # (V, n)
    of_fold: list[Tensor]  # (S,) for each fold: the version that it takes of each series
    effects: list[Effects]  # for each fold: what it has taken out

    @classmethod
    def of(cls, grid: Grid, readings: list[Reading], ends: list[int], common: list[Tensor]) -> Self:
        """Each fold has a reading, an end, and the `common_effects` `(S, 2, K)` that its series may know."""
        everyone = torch.arange(len(grid.y), device=grid.y.device)
        series = everyone[:0]
        stored = grid.y.new_empty(0, 2, grid.y.shape[1])
        of_fold: list[Tensor] = []
        effects = []
        version = everyone
        for reading, end, shared in zip(readings, ends, common, strict=True):
            borrowed = borrowed_effects(reading, shared)
            y = (reading.y / borrowed_factor(borrowed, grid.columns)).where(reading.weight > 0, 0)
            own = torch.stack([y, reading.weight], 1)
            is_new = torch.ones_like(everyone, dtype=torch.bool)
            if of_fold:
                is_new = (own != stored[version])[..., : end + 1].flatten(1).any(1)
            version = torch.where(is_new, len(stored) + is_new.cumsum(0) - 1, version)
            series = torch.cat([series, everyone[is_new]])
            stored = torch.cat([stored, own[is_new]])
            of_fold.append(version)
            effects.append(Effects(borrowed=borrowed, calendar=reading.calendar))
        return cls(series, stored[:, 0].contiguous(), stored[:, 1].contiguous(), of_fold, effects)
