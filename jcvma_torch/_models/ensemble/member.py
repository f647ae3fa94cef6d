"""A fitted member of the ensemble."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..part import Part
from .ridge import linear
from .rows import RowForms
from .targets import by_target
from .transform import Transform, joint_transform


class Outputs(NamedTuple):
    """What members say of n rows. Those of several targets have an axis `D` before the rows'."""

    candidates: Tensor  # (T, L, n)
    middles: Tensor  # (middles, n)
    spreads: Tensor  # (spreads, n)

    @classmethod
    def of(cls, members: Sequence["Member"], outputs: Sequence[Tensor], levels: int) -> "Outputs":
        """Each member's outputs, sorted by their kind."""
        candidates, middles, spreads = [], [], []
        for member, own in zip(members, outputs, strict=True):
            sizes = [levels * len(member.levelled), len(member.middles), int(member.has_spread)]
            at_levels, own_middles, own_spread = own.split_with_sizes(sizes)
            candidates.append(at_levels.reshape(levels, len(member.levelled), *own.shape[1:]))
            middles.append(own_middles)
            spreads.append(own_spread)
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

    @property
    def training_rows(self) -> int:
        """How many training rows' predictors it holds."""
        return 0


class LinearMember(Member):
    coef: Tensor  # (outputs, 1 + D)

    def forward(self, rows: RowForms) -> Tensor:
        return self.transform.back(linear(rows.terms, self.coef))


class Fitted(NamedTuple):
    """What a family gives for each of its members."""

    member: Member  # fitted on all rows
    held_out: Tensor  # (outputs, [D,] tested rows): each row forecast by a fit that did not see it
    converged: bool = True


def members_of_target(fitted: Sequence[Fitted], target: int) -> list[Fitted]:
    """With the held-out forecasts of one target alone."""
    return [
        each._replace(held_out=each.held_out[:, target]) if each.held_out.ndim == 3 else each
        for each in fitted
    ]


def joint_linear(each_target: Sequence[Fitted]) -> Fitted:
    """Linear members of one kind, one for each target, as one member."""
    members = [each.member for each in each_target]
    named = max(members, key=lambda member: member.transform.is_logarithm)
    member = named.replace(
        transform=joint_transform([member.transform for member in members]),
        coef=by_target([member.coef for member in members]),
    )
    held_out = by_target([each.held_out for each in each_target])
    return Fitted(member, held_out, all(each.converged for each in each_target))
