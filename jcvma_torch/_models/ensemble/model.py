"""The fitted ensemble, from a table's variables to forecasts."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..averaging import Bounds, moved, uncrossed
from ..features.blocks import Block
from ..part import Part
from . import families  # noqa: F401  (a state can only name kinds of member that have been imported)
from .basis import Basis
from .levels import Levels
from .member import Member, Outputs
from .rows import Rows, in_chunks


class Ensemble(Part):
    """Its M candidates are the members' own for each level, and then each middle moved in each way."""

    tau: tuple[float, ...]
    basis: Basis
    block: Block | None
    members: Sequence[Member]
    levels: Levels | None  # None if no member has a middle
    weights: Tensor  # (T, M)
    calibration: Tensor  # (T,): how far the average is moved, in widths
    bounds: Bounds

    def forward(self, table: Tensor) -> Tensor:
        """`(T, n)` for variables `(n, V)`. A higher level's forecast is never below a lower one's."""
        return in_chunks(self._forecast, table)

    def expand(self, table: Tensor) -> Rows:
        terms, inputs = self.basis(table)
        block, components = (terms[:, :0], terms[:, :0]) if self.block is None else self.block(table, inputs)
        return Rows(table, terms, inputs, block, components)

    def candidates(self, outputs: Sequence[Tensor], terms: Tensor) -> tuple[Tensor, Tensor]:
        """The candidates `(T, M, n)` and the width `(n,)`, from each member's outputs."""
        found, middles, spreads = gathered(self.members, outputs, len(self.tau))
        if self.levels is None:
            return found.clamp(*self.bounds), torch.ones_like(found[0, 0])
        from_middles, width = self.levels(middles, spreads, terms)
        return torch.cat([found, from_middles], 1).clamp(*self.bounds), width

    def average(self, candidates: Tensor, width: Tensor) -> Tensor:
        average = (self.weights[:, None] @ candidates)[:, 0]
        return uncrossed(moved(average, self.calibration[:, None], width, self.bounds), self.tau)

    def _forecast(self, table: Tensor) -> Tensor:
        rows = self.expand(table)
        return self.average(*self.candidates([member(rows) for member in self.members], rows.terms))

    @property
    def labels(self) -> list[str]:
        """What each candidate is."""
        return [label for _, label in describe(self.members, self.levels)]

    @property
    def families(self) -> list[str]:
        """Each candidate's family."""
        return [family for family, _ in describe(self.members, self.levels)]

    @property
    def training_rows(self) -> int:
        """How many training rows' predictors it holds."""
        return max(member.training_rows for member in self.members)


def gathered(members: Sequence[Member], outputs: Sequence[Tensor], levels: int) -> Outputs:
    return Outputs.joined([member.split(own, levels) for member, own in zip(members, outputs, strict=True)])


def describe(members: Sequence[Member], levels: Levels | None) -> list[tuple[str, str]]:
    """Each candidate's family and label."""
    own = [(member.family, label) for member in members for label in member.levelled]
    middles = [(member.family, name) for member in members for name in member.middles]
    ways = () if levels is None else levels.ways
    return own + [(family, f"{name}, {way}") for way in ways for family, name in middles]
