"""Levels of a series' sum over the coming steps, from the forward errors of such sums."""

import torch
from torch import Tensor

from .blend import Blend, weighted
from .evidence import Evidence
from .members.member import Forecasts
from .naive import gamma_levels, normal_location
from .plan import Plan
from .stacking import BySeries

_LEAST_CORRELATION = -0.2  # of one series' estimate: cut off at 0, their mean would be too high
_POOLED_SUMS = 30.0  # independent sums of its own, at which a series believes them as much as all others'


class Totals(BySeries):
    """A sum's variance is `alone` times that of independent errors, plus `together` times that of equal ones.

    `H` is the horizon. A longer sum takes the numbers of the longest.
    """

    alone: Tensor  # (S, H)
    together: Tensor  # (S, H)
    weights: Tensor  # (S, M): of the candidates in a step's mean
    normal: tuple[float, ...]  # the levels of the standard normal law
    p: int

    def forward(self, blend: Blend, mean: Tensor, width: Tensor) -> Tensor:
        """`(T, S)` from the `moments` of the steps `(S, ahead)`. The law is a gamma one if it has a floor."""
        steps = mean.shape[1]
        alone, together = (each[:, min(steps, each.shape[1]) - 1] for each in (self.alone, self.together))
        deviation = (alone * width.square().sum(1) + together * width.sum(1).square()).sqrt()
        mean, normal = mean.sum(1), mean.new_tensor(self.normal)[:, None]
        skewed = gamma_levels(mean, deviation, normal, self.p)
        levels = skewed.where(blend.bounds[:, 0] >= 0, mean + normal * deviation)
        return blend.replace(bounds=steps * blend.bounds).finished(levels[..., None])[..., 0]


def moments(blend: Blend, forecasts: Forecasts, weights: Tensor) -> Tensor:
    """`(2, S, P)`: the mean of each step under these weights `(S, M)`, and its typical error."""
    points = forecasts.points.clamp(*blend.bounds.T[..., None, None])
    return torch.stack([weighted(points, weights), blend.width(forecasts, weights)])


def _weights_for_means(blend: Blend, paths: Evidence) -> Tensor:
    """The levels' weights say nothing of the mean where levels are 0, so there the windows' means step in."""
    weights, of_windows = blend.weights.mean(1), torch.zeros_like(blend.spread)
    if paths.forecasts.levels is None:
        return weights
    windows = paths.forecasts.levels.shape[-2]
    of_windows[:, -windows:] = 1 / windows
    zeros = paths.weight.where(paths.y == 0, 0).sum(1, keepdim=True) / paths.weight.sum(1, keepdim=True)
    return weights.lerp(of_windows, zeros.nan_to_num())


def fit_totals(plan: Plan, blend: Blend, paths: Evidence, common: Tensor | None) -> tuple[Totals, Tensor]:
    """From forecasts at every lead. Also returns the `common` correlation `(H,)`, found if none is given."""
    weights = _weights_for_means(blend, paths)
    mean, width = moments(blend, blend.at_slots(paths.forecasts, paths.slots), weights)
    origins, path = paths.pairs.origin.unique(return_inverse=True)
    by_lead = mean.new_zeros(3, len(mean), len(origins), plan.horizon)
    by_pair = torch.stack([paths.y - mean, width, paths.weight * paths.pairs.lead.to(mean).sqrt()])
    by_lead[:, :, path, paths.pairs.lead - 1] = by_pair * (paths.weight > 0)  # a gap adds nothing to a sum
    errors, width, weight = by_lead

    def summed(values: Tensor) -> Tensor:
        """`(S, H)`: over the origins, for sums of each length."""
        return (weight * values).sum(1)

    independent, equal = summed(width.square().cumsum(-1)), summed(width.cumsum(-1).square())
    ratio = (summed(errors.square().cumsum(-1)) / independent).nan_to_num(1, 1, 1)
    excess = summed(errors.cumsum(-1).square()) / ratio - independent
    correlation = (excess / (equal - independent)).nan_to_num(0, 0, 0).clamp(_LEAST_CORRELATION, 1)
    overlap = (torch.arange(1, plan.horizon + 1).to(mean) / plan.stride).clamp(min=1)
    sums = (weight.sum(1).square() / weight.square().sum(1)).nan_to_num() / overlap
    if common is None:  # with no sums to go by, errors are taken to be half shared
        common = ((sums * correlation).sum(0) / sums.sum(0)).nan_to_num(0.5)
    correlation = common.lerp(correlation, sums / (sums + _POOLED_SUMS)).clamp(min=0)
    normal = tuple(normal_location(tau, plan.p) for tau in plan.levels)
    alone, together = ratio * (1 - correlation), ratio * correlation
    return Totals(alone=alone, together=together, weights=weights, normal=normal, p=plan.p), common
