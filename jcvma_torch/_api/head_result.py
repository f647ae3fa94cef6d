"""What `EnsembleHead.fit` and `recalibrate` return."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from .._models.ensemble.validation import Validation


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EnsembleResult:
    """Shapes have an axis `D` if there are several targets, and `T` if `tau` is a sequence.

    A candidate that a target lacks has weight 0 there, and NaN for its losses and forecasts.
    """

    tau: float | tuple[float, ...]
    p: int
    candidates: tuple[str, ...]
    """What each of the `M` candidates is."""
    families: tuple[str, ...]
    """Each candidate's family."""
    cv_loss: Tensor
    """`([D][, T])`: the loss of `oof`."""
    weights: Tensor
    """`([D, ][T, ]M)`: non-negative, with sum 1."""
    candidate_cv_loss: Tensor
    """`([D, ][T, ]M)`"""
    oof: Tensor
    """`(...[, D][, T])`: each row forecast by fits, weights and a calibration from other rows, or NaN."""
    converged: Tensor
    """Bool `([D][, T])`: whether every exact solve was proven optimal."""

    @classmethod
    def of(
        cls,
        each_target: Sequence[Validation],
        y_shape: torch.Size,
        has_targets: bool,
        tau: float | tuple[float, ...],
        p: int,
    ) -> Self:
        family_of = {label: family for found in each_target for family, label in found.described}
        labels = list(family_of)
        levels = (len(tau),) if isinstance(tau, tuple) else ()
        shape = ((len(each_target),) if has_targets else ()) + levels

        def by_candidate(values: list[Tensor], absent: float) -> Tensor:
            whole = values[0].new_full((len(values), len(values[0]), len(labels)), absent)
            for target, found in enumerate(each_target):
                whole[target, :, [labels.index(label) for _, label in found.described]] = values[target]
            return whole.reshape(*shape, -1)

        cv_loss = torch.stack([found.loss for found in each_target])
        converged = cv_loss.new_tensor([found.converged for found in each_target], dtype=torch.bool)
        return cls(
            tau=tau,
            p=p,
            candidates=tuple(labels),
            families=tuple(family_of.values()),
            cv_loss=cv_loss.reshape(shape),
            weights=by_candidate([found.weights for found in each_target], 0.0),
            candidate_cv_loss=by_candidate([found.candidate_loss for found in each_target], torch.nan),
            oof=torch.stack([found.forecasts.T for found in each_target], 1).reshape(y_shape + levels),
            converged=converged[:, None].expand_as(cv_loss).reshape(shape),
        )

    def to(self, device: torch.device, dtype: torch.dtype) -> Self:
        numbers = ("cv_loss", "weights", "candidate_cv_loss", "oof")
        moved = {name: getattr(self, name).to(dtype).to(device) for name in numbers}
        return replace(self, **moved, converged=self.converged.to(device))

    @property
    def family_weights(self) -> dict[str, Tensor]:
        """Each family's total weight `([D][, T])`."""
        places = {name: [at for at, own in enumerate(self.families) if own == name] for name in self.families}
        return {name: self.weights[..., own].sum(-1) for name, own in places.items()}

    def __repr__(self) -> str:
        shares = ", ".join(
            f"{name} {float(each.mean()):.0%}" for name, each in self.family_weights.items() if each.any()
        )
        return (
            f"Ensemble of {len(self.candidates)} candidates for tau={self.tau}, p={self.p}\n"
            f"  mean CV loss: {float(self.cv_loss.mean()):.6g}\n  mean weights: {shares}"
        )
