"""For several targets: a small kernel for each, with scales of its own, beside the large one that they share.

Shared scales cannot suit targets that depend on different columns. Such a target varies along few directions,
so a few centres serve it. They are the same rows for all targets.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...features.kernels import SOFTENING, matern
from ..member import Fitted, LinearMember
from ..ridge import linear
from ..rows import RowForms
from ..sample import Sample
from ..targets import by_target
from ..transform import joint_transform
from .kernel import small_kernel

CENTRES = 192


class OwnKernelsMember(LinearMember):
    """As `KernelMember`, for each of D targets."""

    softening: float
    scale: Tensor  # (D, Z)
    prediction_coef: Tensor  # (D, 1 + terms)
    centre_inputs: Tensor  # (m, Z): training rows
    centre_predictions: Tensor  # (D, m)
    dual_coef: Tensor  # (D, m)

    def derived(self) -> dict[str, Tensor]:
        return {"_centres": self._points(self.centre_inputs, self.centre_predictions)}

    def forward(self, rows: RowForms) -> Tensor:
        points = self._points(rows.inputs, linear(rows.terms, self.prediction_coef))
        similarity = matern(self._centres, points, False, self.softening)
        interactions = (self.dual_coef.unsqueeze(1) @ similarity).squeeze(1)
        return self.transform.back(linear(rows.terms, self.coef) + interactions)

    def _points(self, inputs: Tensor, predictions: Tensor) -> Tensor:
        """`(D, n, Z + 1)`"""
        return torch.cat([inputs * self.scale.unsqueeze(1), predictions.unsqueeze(-1)], -1)

    @property
    def training_rows(self) -> int:
        return len(self.centre_inputs)


def own_kernel_members(samples: Sequence[Sample]) -> list[Fitted]:
    if not len(samples[0].layout.kind):
        return []
    fits = [small_kernel(sample, CENTRES) for sample in samples]
    kernels = [fit.member for fit in fits]
    transform = joint_transform([each.transform for each in kernels])
    member = OwnKernelsMember(
        family="kernel",
        transform=transform,
        middles=(transform.describe("own kernel"),),
        coef=by_target([each.coef for each in kernels]),
        softening=SOFTENING,
        scale=by_target([each.scale for each in kernels]),
        prediction_coef=by_target([each.prediction_coef for each in kernels]),
        centre_inputs=samples[0].rows.inputs[:CENTRES],
        centre_predictions=by_target([each.centres[:, -1] for each in kernels]),
        dual_coef=by_target([each.dual_coef for each in kernels]),
    )
    return [Fitted(member, by_target([fit.held_out for fit in fits]))]
