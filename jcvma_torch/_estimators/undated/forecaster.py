"""The fitted average, from a table's `variables` to forecasts."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from ..model import limits_entry, limits_from
from .basis import BLOCK_ROWS, Basis, Rows, tensor
from .families.outside import Outside
from .member import Member
from .shapes import NAMES, Shapes


@dataclass(frozen=True, eq=False)
class Forecaster:
    """Its M candidates are those of the members that have labels, and then each shape of the others."""

    basis: Basis
    members: list[Member]
    shapes: Shapes | None
    centres: Tensor  # the training rows that the kernels' bumps stand on
    weights: Tensor  # (T, M)
    shifts: Tensor  # (T,): in units of the shapes' width, if there is one
    limits: tuple[float, float]

    @cached_property
    def _described(self) -> list[tuple[Member, str]]:
        levelled = [(each, label) for each in self.members for label in each.labels]
        names = self.shapes.names if self.shapes else ()
        shaped = [(each, name) for name in names for each in self.members if not each.labels]
        return levelled + shaped

    @property
    def families(self) -> list[str]:
        """Each candidate's family."""
        return [member.family for member, _ in self._described]

    @property
    def labels(self) -> list[str]:
        return [f"{member.name}, {label}" for member, label in self._described]

    @property
    def straight(self) -> list[bool]:
        """Which candidates are straight lines in the columns. The ridge fit stands for the large models."""
        return [
            member.name == "nested" or (member.name, label) == ("ridge", NAMES[0])
            for member, label in self._described
        ]

    @cached_property
    def _centres(self) -> Rows:
        return self.basis.expand(self.centres)

    def predict(self, table: Tensor) -> Tensor:
        """`(T, n)`"""
        return torch.cat([self._predict(self.basis.expand(block)) for block in table.split(BLOCK_ROWS)], 1)

    def _predict(self, rows: Rows) -> Tensor:
        candidates = [each.predict(rows, self._centres) for each in self.members if each.labels]
        width = torch.ones(())
        if self.shapes:
            middles = torch.stack(
                [each.predict(rows, self._centres) for each in self.members if not each.labels]
            )
            shaped, width = self.shapes.predict(middles, rows.terms)
            candidates.append(shaped)
        average = (self.weights[:, None] @ torch.cat(candidates, 1).clamp(*self.limits))[:, 0]
        return (average + self.shifts[:, None] * width).clamp(*self.limits)

    def entries(self) -> dict[str, Any]:
        return {
            "training_rows": len(self.centres),
            "limits": limits_entry(self.limits),
            "shifts": self.shifts.tolist(),
            "basis": self.basis.entry(),
            "members": [member.entry() for member in self.members],
            "shapes": self.shapes and self.shapes.entry(),
            "centres": self.centres.tolist(),
        }

    @classmethod
    def from_entries(cls, document: dict[str, Any], weights: Tensor, width: int) -> Self:
        """`width` is the number of `variables`."""
        levels = len(weights)
        return cls(
            Basis.from_entry(document["basis"]),
            [
                (Outside if entry.get("outside") else Member).from_entry(entry, levels)
                for entry in document["members"]
            ],
            document["shapes"] and Shapes.from_entry(document["shapes"], levels),
            tensor(document, "centres", document["training_rows"], width),
            weights,
            tensor(document, "shifts", levels),
            limits_from(document["limits"]),
        )
