"""A fitted member of the ensemble."""

from typing import NamedTuple

from torch import Tensor

from ..part import Part
from .ridge import linear
from .rows import Rows
from .transform import Transform


class Member(Part):
    """One fitted model. `forward(rows)` gives its forecasts `(outputs, n)`, in the target's own units.

    The first outputs are L candidates for each of the T levels in turn. The others forecast the *middle* of
    the target, and `Levels` then moves those to each level. Most members have one middle and nothing else.
    """

    family: str
    transform: Transform
    levelled: tuple[str, ...] = ()  # the labels of the L candidates
    middles: tuple[str, ...] = ()  # the name of each middle

    def split(self, outputs: Tensor, levels: int) -> tuple[Tensor, Tensor]:
        """The candidates `(T, L, n)` and the middles `(middles, n)`."""
        first_middle = levels * len(self.levelled)
        return outputs[:first_middle].unflatten(0, (levels, len(self.levelled))), outputs[first_middle:]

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
