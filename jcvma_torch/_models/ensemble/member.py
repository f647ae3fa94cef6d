"""A fitted member of the ensemble."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from ..part import Part
from .ridge import linear
from .rows import Rows
from .transform import Transform


class Outputs(NamedTuple):
    """What members say of n rows."""

    candidates: Tensor  # (T, L, n)
    middles: Tensor  # (middles, n)
    spreads: Tensor  # (spreads, n)

    @classmethod
    def joined(cls, parts: Iterable["Outputs"]) -> "Outputs":
        candidates, middles, spreads = zip(*parts, strict=True)
        return cls(torch.cat(candidates, 1), torch.cat(middles), torch.cat(spreads))


class Member(Part):
    """One fitted model. `forward(rows)` gives its forecasts `(outputs, n)`, in the target's own units.

    The first outputs are L candidates for each of the T levels in turn. The others forecast the *middle* of
    the target, and `Levels` then moves those to each level. Most members have one middle and nothing else.
    """

    family: str
    transform: Transform
    levelled: tuple[str, ...] = ()  # the labels of the L candidates
    middles: tuple[str, ...] = ()  # the name of each middle
    has_spread: bool = False  # whether a last output says how unsure it is, on the transform's scale

    def split(self, outputs: Tensor, levels: int) -> "Outputs":
        sizes = [levels * len(self.levelled), len(self.middles), int(self.has_spread)]
        own, middles, spreads = outputs.split(sizes)
        return Outputs(own.unflatten(0, (levels, len(self.levelled))), middles, spreads)

    @property
    def training_rows(self) -> int:
        """How many training rows' predictors it holds."""
        return 0


class LinearMember(Member):
    coef: Tensor  # (outputs, 1 + D)

    def forward(self, rows: Rows) -> Tensor:
        return self.transform.back(linear(rows.terms, self.coef))


class Fitted(NamedTuple):
    """What a family gives for each of its members."""

    member: Member  # fitted on all rows
    held_out: Tensor  # (outputs, tested rows): each row forecast by a fit that did not see it
    converged: bool = True
