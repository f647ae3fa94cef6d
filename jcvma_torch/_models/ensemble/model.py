"""The fitted ensemble, from a table's variables to forecasts."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ..averaging import Bounds, uncrossed
from ..features.blocks import Block
from ..part import Part
from . import families  # noqa: F401  (a state can only name kinds of member that have been imported)
from .basis import Basis
from .levels import Levels
from .member import Member, Outputs
from .rows import CHUNK_ROWS, RowForms, in_chunks


class Candidate(NamedTuple):
    family: str
    label: str
    member: int  # its member's place


class Ensemble(Part):
    """Its M candidates are the members' own for each level, and then each middle moved in each way.

    An ensemble of several targets has one more axis, as `targets.py` describes.
    """

    tau: tuple[float, ...]
    basis: Basis
    block: Block | None
    members: Sequence[Member]
    levels: Levels | None  # None if no member has a middle
    weights: Tensor  # (T, M)
    calibration: Tensor  # (T,): how far the average is moved, in widths
    bounds: Bounds | Tensor  # for several targets (2, D, 1)
    # The family and label of each candidate that was tried, if some were then dropped with their members.
    tried: tuple[tuple[str, str], ...] = ()
    # After a recalibration, the average is first multiplied by `gain` and moved by `shift`, both (T,).
    gain: Tensor | None = None
    shift: Tensor | None = None
    recalibrated_bounds: Bounds | Tensor | None = None

    def __init__(self, **fields: Any) -> None:
        super().__init__(**fields)
        self.widen()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """A model that comes back from a device without float64 takes it up again."""
        was_narrow = self.weights.dtype != torch.float64
        super()._apply(fn, recurse)
        if was_narrow:
            self.widen()
        return self

    def is_whole(self) -> bool:
        """The spread of a model of numbers alone takes their lines, or all terms."""
        if self.levels is None:
            return True
        spreads = sum(member.has_spread for member in self.members)
        signs = self.levels.blend.spline.terms + 1 + spreads
        lines = 0 if self.basis.numbers is None else len(self.basis.numbers.variables)
        return self.levels.spread.coef.shape[-1] - 1 - signs in (lines, len(self.basis.term_order))

    def forward(self, table: Tensor) -> Tensor:
        """`(T, n)` for variables `(n, V)`. A higher level's forecast is never below a lower one's."""
        return in_chunks(self._forecast, table, self.chunk_rows)

    def expand(self, table: Tensor) -> RowForms:
        terms, inputs = self.basis(table)
        if self.block is None:
            return RowForms(table, terms, inputs, terms[:, :0], terms[:, :0])
        return RowForms(table, terms, inputs, *self.block(table, inputs))

    def candidates_of(self, table: Tensor) -> tuple[Tensor, Tensor]:
        """The candidates `(T, M, n)` and the width `(n,)`, for variables `(n, V)`."""
        rows = self.expand(table)
        outputs = [member(rows) for member in self.members]
        return self.candidates(outputs, rows.terms)

    def candidates(self, outputs: Sequence[Tensor], terms: Tensor) -> tuple[Tensor, Tensor]:
        """The same, from each member's outputs."""
        found, middles, spreads = Outputs.of(self.members, outputs, len(self.tau))
        if self.levels is None:
            return found.clamp(*self.bounds), torch.ones_like(found[0, 0])
        from_middles, width = self.levels(middles, spreads, terms)
        return torch.cat([found, from_middles], 1).clamp(*self.bounds), width

    def average(self, candidates: Tensor, width: Tensor) -> Tensor:
        average = (self.weights.unsqueeze(-2) @ candidates.movedim(1, -2)).squeeze(-2)
        if self.gain is not None and self.shift is not None:
            average = self.shift.unsqueeze(-1).addcmul(average, self.gain.unsqueeze(-1))
        calibrated = average.addcmul(width, self.calibration.unsqueeze(-1))
        return uncrossed(calibrated.clamp(*self.forecast_bounds), self.tau)

    def _forecast(self, table: Tensor) -> Tensor:
        return self.average(*self.candidates_of(table))

    @property
    def targets(self) -> int:
        return self.weights.shape[1] if self.weights.ndim == 3 else 1

    @property
    def chunk_rows(self) -> int:
        return max(CHUNK_ROWS // self.targets, 1)

    def of_target(self, values: Tensor, target: int) -> Tensor:
        """One target's part of its forecasts or its weights."""
        return values if self.targets == 1 else values.select(-2, target)

    @property
    def forecast_bounds(self) -> Bounds | Tensor:
        return self.bounds if self.recalibrated_bounds is None else self.recalibrated_bounds

    @property
    def limits(self) -> list[Bounds]:
        """The same as numbers, for each target."""
        bounds = self.forecast_bounds
        return list(map(tuple, bounds[..., 0].T.tolist())) if isinstance(bounds, Tensor) else [bounds]

    @property
    def labels(self) -> list[str]:
        """What each candidate is, also those that were dropped."""
        return [each[1] for each in self.tried or describe(self.members, self.levels)]

    @property
    def families(self) -> list[str]:
        """The family of each of those."""
        return [each[0] for each in self.tried or describe(self.members, self.levels)]

    @property
    def all_weights(self) -> Tensor:
        """The weight of each of those."""
        return self.among_all(self.weights, 0.0)

    def among_all(self, values: Tensor, dropped: float) -> Tensor:
        """Values `(..., M)` of its candidates, in the order of `labels`, with one for those `dropped`."""
        if not self.tried:
            return values
        places = [self.tried.index((each.family, each.label)) for each in describe(self.members, self.levels)]
        found = values.new_full((*values.shape[:-1], len(self.tried)), dropped)
        found[..., places] = values
        return found

    @property
    def training_rows(self) -> int:
        """How many training rows' predictors it holds."""
        return max(member.training_rows for member in self.members)


def describe(members: Sequence[Member], levels: Levels | None) -> list[Candidate]:
    """The candidates in their order."""
    found = []
    for place, member in enumerate(members):
        found += [Candidate(member.family, label, place) for label in member.levelled]
    for way in () if levels is None else levels.ways:
        for place, member in enumerate(members):
            found += [Candidate(member.family, f"{name}, {way}", place) for name in member.middles]
    return found
