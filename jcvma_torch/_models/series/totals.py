"""Levels of a series' sum over the coming steps, from the forward errors of such sums."""

import torch
from torch import Tensor

from ..averaging import best_weights, location
from .blend import Blend, weighted
from .evidence import Evidence
from .members.member import Forecasts
from .naive import normal_location
from .plan import Plan
from .stacking import BySeries

_OWN_WEIGHTS = 0.5  # of a series' own weights for its mean; the rest are those of its levels
_POOLED_SUMS = 4.0  # independent sums of its own, at which a series believes them as much as all others'
_SUMS_BEYOND = 5.0  # independent sums beyond a level, at which they are believed as much as the normal law


class Totals(BySeries):
    """A sum's variance is `alone` times that of independent errors, plus `together` times that of equal ones.

    `H` is the horizon. A longer sum takes the numbers of the longest.
    """

    weights: Tensor  # (S, M): of the average that forecasts the mean
    alone: Tensor  # (S, H)
    together: Tensor  # (S, H)
    distance: Tensor  # (S, H, T): from the sum of the means to each level, in standard deviations

    def steps(self, blend: Blend, forecasts: Forecasts) -> Tensor:
        """`(2, S, P)`: the mean of each step, and its typical error."""
        return _steps(blend, forecasts, self.weights)

    def forward(self, mean: Tensor, width: Tensor) -> Tensor:
        """`(T, S)` from the `steps` `(S, ahead)`."""
        last = min(mean.shape[1], self.alone.shape[1]) - 1
        variance = (
            self.alone[:, last] * width.square().sum(1) + self.together[:, last] * width.sum(1).square()
        )
        return mean.sum(1) + self.distance[:, last].T * variance.sqrt()


def fit_totals(plan: Plan, blend: Blend, evidence: Evidence, paths: Evidence, shared: list[Tensor]) -> Totals:
    """From the `evidence` of single steps, and that of whole `paths`.

    `shared` is empty for the sample of series, which fills it for the others.
    """
    counted = evidence.weight.where(evidence.weight.any(-1, keepdim=True), 1)
    points = evidence.forecasts.points.clamp(*blend.bounds.T[..., None, None])
    best, _ = best_weights(points, evidence.y, counted, plan.options(0.5, p=2))
    weights = blend.weights.mean(1).lerp(best, _OWN_WEIGHTS)
    mean, width = _steps(blend, blend.at_slots(paths.forecasts, paths.slots), weights)

    origins, path = paths.pairs.origin.unique(return_inverse=True)
    by_lead = mean.new_zeros(4, len(mean), len(origins), plan.horizon)
    known = paths.weight > 0
    by_pair = [paths.y - mean, width, width.square(), paths.weight * paths.pairs.lead.double().sqrt()]
    by_lead[:, :, path, paths.pairs.lead - 1] = torch.stack(by_pair) * known
    errors, equal, independent = by_lead[:3].cumsum(-1)
    equal, weight = equal.square(), by_lead[3].square()  # a gap inside a sum counts as no error and no width

    def summed(values: Tensor) -> Tensor:
        return (weight * values).sum(1)

    lengths = torch.arange(1, plan.horizon + 1).to(mean)
    sums = (weight.sum(1).square() / weight.square().sum(1)).nan_to_num() * (plan.stride / lengths).clamp(
        max=1
    )
    step_ratio = (summed(by_lead[0].square().cumsum(-1)) / summed(independent)).nan_to_num(1, 1, 1)
    excess = summed(errors.square()) / step_ratio - summed(independent)
    correlation = (excess / summed(equal - independent)).nan_to_num(0, 0, 0).clamp(-0.2, 1)
    if is_sample := not shared:
        shared.append(((sums * correlation).sum(0) / sums.sum(0)).nan_to_num(0.5))
    correlation = shared[0].lerp(correlation, sums / (sums + _POOLED_SUMS)).clamp(min=0)
    alone, together = step_ratio * (1 - correlation), step_ratio * correlation
    if is_sample:
        deviation = (alone[:, None] * independent + together[:, None] * equal).sqrt()
        shared.append(_distance(plan, errors / deviation, weight * deviation.square(), sums.sum(0)))
    uncertain = 1 + 1 / (sums + 1)  # as in Student's t
    distance = shared[1].expand(len(mean), -1, -1)
    return Totals(weights=weights, alone=alone * uncertain, together=together * uncertain, distance=distance)


def _steps(blend: Blend, forecasts: Forecasts, weights: Tensor) -> Tensor:
    points = forecasts.points.clamp(*blend.bounds.T[..., None, None])
    return torch.stack([weighted(points, weights), blend.width(forecasts, weights)])


def _distance(plan: Plan, errors: Tensor, weight: Tensor, sums: Tensor) -> Tensor:
    """`(H, T)`: the levels of the standardised errors `(S, origins, H)`, shrunk to the normal law's."""
    weight = (weight / weight.sum(1, keepdim=True)).nan_to_num(0, 0, 0).flatten(0, 1).T
    errors = errors.nan_to_num(0, 0, 0).flatten(0, 1).T.round(decimals=6)  # a constant misses by rounding
    found = location(errors, weight.where(weight.any(1, keepdim=True), 1), plan.levels, plan.p)
    normal = found.new_tensor([normal_location(tau, plan.p) for tau in plan.levels])
    beyond = sums[:, None] * found.new_tensor([min(tau, 1 - tau) for tau in plan.levels])
    return normal + (found - normal) * beyond / (beyond + _SUMS_BEYOND)
