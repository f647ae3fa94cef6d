"""A fitted member of the ensemble, and the protocol of the families that make them."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, Self

import torch
from torch import Tensor

from ..._api.features import matern
from ..._core.batching import chunk_size
from ..model import require
from .basis import Rows, tensor
from .evidence import apply
from .sample import Sample
from .transform import Transform


class Kernel(NamedTuple):
    """A sum of bumps, one at each centre."""

    rough: bool
    scale: Tensor  # (Z,): how much each input counts in a distance
    lead: Tensor  # (1 + D,): the coefficients of one more input, which is linear in the terms
    heights: Tensor  # (centres,)

    def points(self, rows: Rows) -> Tensor:
        lead = apply(rows.terms, self.lead)[:, None].to(rows.inputs.dtype)
        return torch.cat([rows.inputs * self.scale.to(rows.inputs.dtype), lead], 1)

    def predict(self, rows: Rows, centres: Rows) -> Tensor:
        fixed = self.points(centres.at(slice(len(self.heights))))
        blocks = self.points(rows).split(chunk_size(len(fixed), fixed.device, cpu_share=64))
        heights = self.heights.to(fixed.dtype)
        return torch.cat([matern(block, fixed, self.rough) @ heights for block in blocks]).double()


@dataclass(frozen=True, eq=False)
class Member:
    """A model that is linear in the terms, and perhaps in a kernel's bumps.

    Most predict the middle of the target, `(n,)`, which `Shapes` then moves to each level. One with `labels`
    predicts each level itself, by that many candidates: `(T, labels, n)`.
    """

    family: str
    transform: Transform
    coef: Tensor  # (1 + D,), or (T, labels, 1 + D)
    kernel: Kernel | None = None
    labels: list[str] = field(default_factory=list)
    converged: bool = True

    @property
    def name(self) -> str:
        return self.family + " of the logarithm" * bool(self.transform.knee)

    def predict(self, rows: Rows, centres: Rows) -> Tensor:
        fitted = apply(rows.terms, self.coef)
        return self.transform.back(
            fitted if self.kernel is None else fitted + self.kernel.predict(rows, centres)
        )

    def entry(self) -> dict[str, Any]:
        entry = {"family": self.family, "transform": self.transform._asdict(), "labels": self.labels}
        kernel = self.kernel and {
            name: torch.as_tensor(each).tolist() for name, each in self.kernel._asdict().items()
        }
        return entry | {"coef": self.coef.tolist(), "kernel": kernel}

    @classmethod
    def from_entry(cls, entry: dict[str, Any], levels: int) -> Self:
        labels, kernel = entry["labels"], entry["kernel"]
        require(all(isinstance(each, str) for each in (entry["family"], *labels)), "members")
        if kernel is not None:
            kernel = Kernel(
                bool(kernel["rough"]), *(tensor(kernel, name, None) for name in Kernel._fields[1:])
            )
        coef = tensor(entry, "coef", *((levels, len(labels)) if labels and cls is Member else ()), None)
        return cls(entry["family"], transform_from(entry["transform"]), coef, kernel, list(labels))


def transform_from(entry: dict[str, Any]) -> Transform:
    return Transform(*(float(tensor(entry, name)) for name in Transform._fields))


class Family(Protocol):
    def __call__(self, sample: Sample) -> list[tuple[Member, Tensor]]:
        """Members fitted on all rows, each with its held-out predictions of the rows `sample.tested`.

        Whatever looks at `y` belongs inside `sample.cross_fit`, unless it is measured not to matter.
        """
