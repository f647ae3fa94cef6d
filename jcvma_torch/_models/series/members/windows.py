"""Candidates that take no normal band: a recent window's own quantiles, and those of a law for counts."""

from typing import Self

import torch
from torch import Tensor

from ...averaging import location
from ..naive import gamma_levels, normal_location
from ..plan import Pairs, Plan
from .member import Batch, Forecasts, Member, Query, Traits

_STEPS = {"short memory": 6, "medium memory": 12, "long memory": 30}  # of a window, at a monthly pace
_FADING = 0.25  # the row weight left after a window's length, in a law for counts, which sees two lengths
_CAUTION = 40.0  # so the two longest windows start with over half of the weight
_STRIDE = 0.5  # a twelfth of the shortest window


class Windows(Member):
    """Each forecast is the same for every lead."""

    points: Tensor  # (S, M)
    scale: Tensor  # (S, M)
    levels: Tensor  # (S, M, T)

    @classmethod
    def traits(cls, plan: Plan) -> list[Traits]:
        laws = ("a window's own levels", "a law for counts")
        return [(memory, "no trend", "no seasons or predictors", law) for law in laws for memory in _STEPS]

    @classmethod
    def prior(cls, plan: Plan) -> list[float]:
        """A few noisy rows fit some trend or season by chance, so their own levels are the first guess."""
        return [_CAUTION if memory == "long memory" else 1.0 for memory, *_ in cls.traits(plan)]

    @classmethod
    def fit(cls, plan: Plan, batch: Batch, pairs: Pairs) -> tuple[Self, Forecasts]:
        # Windows of short steps are long, and hardly change in one step, so they are read at fewer origins.
        last, stride = batch.y.shape[1] - 1, max(1, round(_STRIDE / plan.step.pace))
        read_at = (pairs.origin - (pairs.origin - last) % stride).clamp(min=0)
        origins, place = torch.cat([read_at, read_at.new_tensor([last])]).unique(return_inverse=True)
        present, own, counts = batch.weight > 0, [], []
        # Windows count rows, not steps, so that none is empty after a gap.
        seen = present.cumsum(1)
        packed = batch.y.gather(1, (~present).int().argsort(dim=1, stable=True))
        whole = ((batch.y % 1 != 0) & present).cumsum(1)[:, origins, None] == 0
        for steps in _STEPS.values():
            length = round(steps / plan.step.pace)
            age = torch.arange(2 * length, device=origins.device)
            row = seen[:, origins, None] - 1 - age
            values = packed.gather(1, row.clamp(min=0).flatten(1)).view(row.shape)
            inside = ((row >= 0) | (age == 0)).to(values.dtype)
            own.append(_own_levels(plan, values[..., :length], inside[..., :length]))
            counts.append(_count_levels(plan, values, inside * _FADING ** (age.double() / length), whole))
        points, scale, levels = (torch.stack(field, 2) for field in zip(*own, *counts, strict=True))
        member = cls(points=points[:, -1], scale=scale[:, -1], levels=levels[:, -1])
        return member, Forecasts(*(field[:, place[:-1]] for field in (points, scale, levels)))

    def forward(self, query: Query) -> Forecasts:
        return Forecasts(self.points[query.series], self.scale[query.series], self.levels[query.series])


def _moments(values: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    share = weight / weight.sum(-1, keepdim=True)
    mean = (share * values).sum(-1)
    return mean, (share * (values - mean[..., None]).square()).sum(-1)


def _own_levels(plan: Plan, values: Tensor, inside: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    mean, variance = _moments(values, inside)
    if plan.p == 2:
        return mean, variance.sqrt(), location(values, inside, plan.levels, 2)
    # A new row falls below the k-th of n earlier ones with a chance of k / (n + 1).
    rows = inside.sum(-1, keepdim=True)
    rank = ((rows + 1) * values.new_tensor(plan.levels) - 1).round().clamp(min=0).minimum(rows - 1)
    return mean, variance.sqrt(), values.where(inside > 0, torch.inf).sort().values.gather(-1, rank.long())


def _count_levels(plan: Plan, values: Tensor, weight: Tensor, whole: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A gamma law with the recent mean and variance. Rounded, it is close to a negative binomial one."""
    mean, variance = _moments(values, weight)
    normal = mean.new_tensor([normal_location(tau, plan.p) for tau in plan.levels])
    levels = gamma_levels(mean[..., None], variance.sqrt()[..., None], normal, plan.p)
    return mean, variance.sqrt(), torch.where(whole & (plan.p == 1), levels.round(), levels)
