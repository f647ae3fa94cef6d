"""The weights: those of all series together, and how far each series departs from them.

A series has too few errors to choose among some fifty candidates by the criterion alone. So it starts from
weights that fall with each candidate's own loss, mixed with those that are best for all series together, and
moves to its own best weights as far as their gain is more than chance.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..averaging import best_weights, location
from .blend import Blend
from .evidence import Evidence
from .plan import Plan

# The constants were chosen on six public collections of series; docs/forecasting.md names them.
POOLED_ROWS = 4_000  # of all series' forward forecasts; more hardly change the common weights
_POOLED_SHARE = 0.4  # of a series' first weights, at most: the rest follows its own losses
_PRIOR_ROUNDS = 5  # of expectation maximisation
# A loss counts as a log likelihood of its independent errors to this power. That is less than a true
# likelihood, since no candidate is the true model.
_SHARPNESS = 0.82
# Weights fitted to n independent errors lower the loss by about 3 / n by chance. This much is half believed.
_TELLING_GAIN = 10.0
_LEAST_WEIGHT = 0.002  # smaller ones change no forecast, and their candidates would fill the model file


class Pool(NamedTuple):
    """The weights that the series have in common. A first axis may be added, for folds or for series."""

    prior: Tensor  # (M,)
    weights: Tensor  # (T, M): the best for all series together, times the share that they get


def fit_pool(plan: Plan, blend: Blend, evidence: Evidence, assumed: Tensor) -> tuple[Pool, bool]:
    """From a sample of series, and the `assumed` prior. Also returns whether the weights converged."""
    independent = evidence.independent_errors()
    others = int((independent > 0).sum()) - 1
    if others < 1:
        return Pool(assumed, torch.zeros_like(blend.weights[0])), True
    believed = others / (others + 1)
    candidates = [blend.candidates(evidence.forecasts, level) for level in plan.anchors]
    losses = anchor_losses(plan, candidates, evidence.y, evidence.weight)
    typical_loss = losses.median(-1).values.mean(1)
    importance = importance_of(typical_loss) * (independent > 0)

    likelihood = log_likelihood(plan, losses, independent)
    prior = assumed
    for _ in range(_PRIOR_ROUNDS):
        found = importance @ (prior.log() + likelihood).softmax(1) / importance.sum()
        prior = assumed.lerp(found, believed)

    unit = typical_loss[:, None] ** (1 / plan.p)  # in which each series' typical loss is 1
    weight = evidence.weight * (importance * independent / evidence.weight.sum(1))[:, None]
    series, pair = (weight * unit > 0).nonzero().T
    if not len(pair):  # no candidate has ever missed
        return Pool(prior, torch.zeros_like(blend.weights[0])), True
    chosen = spread_evenly(len(pair), POOLED_ROWS, pair.device)
    rows = series[chosen], pair[chosen]
    errors = [((own[rows] - evidence.y[rows][:, None]) / unit[rows[0]])[None] for own in candidates]
    best, converged = best_at_anchors(plan, errors, torch.zeros_like(weight[rows])[None], weight[rows][None])
    return Pool(prior, _POOLED_SHARE * believed * plan.at_all_levels(best)[0]), converged


def fit_own(plan: Plan, blend: Blend, evidence: Evidence, pool: Pool) -> tuple[Blend, bool]:
    """Each series' weights. The `pool` is given by series."""
    independent = evidence.independent_errors()
    y = evidence.y
    weight = evidence.weight.where(evidence.weight.any(-1, keepdim=True), 1)  # it may have shown nothing yet
    candidates = [blend.candidates(evidence.forecasts, level) for level in plan.anchors]

    likelihood = log_likelihood(plan, anchor_losses(plan, candidates, y, weight), independent)
    by_own_loss = (pool.prior.log() + likelihood).softmax(1)[:, None]
    first = (pool.weights + (1 - pool.weights.sum(-1, keepdim=True)) * by_own_loss)[:, plan.anchors]
    best, converged = best_at_anchors(plan, candidates, y, weight)

    both = [own @ torch.stack([first[:, k], best[:, k]], -1) for k, own in enumerate(candidates)]
    before, after = anchor_losses(plan, both, y, weight).unbind(-1)
    believed = beyond_chance(plan, before, after, independent[:, None])
    weights = first.lerp(best, believed[..., None])
    weights = weights * (weights.amax(1, keepdim=True) >= _LEAST_WEIGHT)
    return blend.replace(weights=plan.at_all_levels(weights / weights.sum(-1, keepdim=True))), converged


def best_at_anchors(plan: Plan, candidates: list[Tensor], y: Tensor, weight: Tensor) -> tuple[Tensor, bool]:
    """The weights `(S, anchors, M)` that minimise the criterion, and whether all were proven to."""
    solved = [
        best_weights(own, y, weight, plan.options(plan.levels[level]))
        for level, own in zip(plan.anchors, candidates, strict=True)
    ]
    return torch.stack([weights for weights, _ in solved], 1), all(bool(proven.all()) for _, proven in solved)


def anchor_losses(plan: Plan, candidates: list[Tensor], y: Tensor, weight: Tensor) -> Tensor:
    """`(S, anchors, M)` from forecasts `(S, P, M)` at each anchor."""
    share = (weight / weight.sum(1, keepdim=True))[:, None]
    losses = []
    for level, own in zip(plan.anchors, candidates, strict=True):
        # The loss is half the error's size, tilted by its sign. This form makes the fewest passes.
        errors = y[..., None] - own
        if plan.p == 2:
            errors.mul_(errors.abs())
        tilt = (plan.levels[level] - 0.5) * (share @ errors)
        losses.append(tilt + (share @ errors.abs_()) / 2)
    return torch.cat(losses, 1).nan_to_num().clamp(min=0)


def log_likelihood(plan: Plan, losses: Tensor, independent: Tensor) -> Tensor:
    """`(S, M)`: how well each candidate has done, by its loss over the least one."""
    excess = (losses / losses.amin(-1, keepdim=True)).nan_to_num(1).log().mean(1) / plan.p
    return -(independent[:, None] ** _SHARPNESS) * excess


def beyond_chance(plan: Plan, before: Tensor, after: Tensor, independent: Tensor) -> Tensor:
    """From 0 to 1: how far to believe in a fit that lowered the loss of so many independent errors."""
    gain = (before / after).nan_to_num(1).log().clamp(min=0) * independent / plan.p
    return gain.square() / (gain.square() + _TELLING_GAIN**2)


def importance_of(size: Tensor) -> Tensor:
    """A series counts by the size of its errors, as for the user, but none for more than the median."""
    return (size / size.where(size > 0, torch.nan).nanmedian()).clamp(max=1).nan_to_num(1)


def best_move(errors: Tensor, width: Tensor, weight: Tensor, tau: float, p: int) -> Tensor:
    """The widths by which a move has the least loss, so a miss in a tiny width counts for its cost."""
    width = width.where(width > 1e-9 * errors.abs(), 0)  # no move by so narrow a width could help
    cost = weight * (width / width.amax(-1, keepdim=True)).nan_to_num() ** p
    distances = (errors / width).nan_to_num(0, 0, 0)
    centre = distances.gather(-1, cost.argmax(-1, keepdim=True))
    around = (distances - centre).round(decimals=6)  # without noise they differ by rounding alone
    found = centre[..., 0] + location(around, cost.where(cost.any(-1, keepdim=True), 1), tau, p)
    return found.round(decimals=5)


def spread_evenly(count: int, most: int, device: torch.device) -> Tensor:
    """Up to `most` of the numbers below `count`."""
    taken = min(count, most)
    return torch.arange(taken, device=device) * count // taken
