"""The weights and the calibration: those of all series together, and how far each series departs from them.

A series has too few errors to choose among some fifty candidates by the criterion alone. So it starts from
weights that fall with each candidate's own loss, mixed with those that are best for all series together, and
moves to its own best weights as far as their gain is more than chance.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..averaging import best_weights, location
from .blend import Blend, weighted
from .evidence import Evidence
from .plan import Plan

# The constants were chosen on six public collections of series; docs/forecasting.md names them.
_POOLED_ROWS = 4_000  # of all series' forward forecasts; more hardly change the common weights
_POOLED_SHARE = 0.4  # of a series' first weights, at most: the rest follows its own losses
_POOLED_SERIES = 3  # with so many other series, what they show is half believed
_TRUST_ROUNDS, _LEAST_TRUST = 5, 0.05  # of expectation maximisation, and the share that stays spread evenly
# A loss counts as a log likelihood of the first number times its independent errors to the second's power.
# That is less than a true likelihood, since no candidate is the true model.
_SHARPNESS, _SHARPNESS_POWER = 1.3, 0.75
# Weights fitted to n independent errors lower the loss by about 3 / n by chance. This much is half believed.
_TELLING_GAIN, _LEAST_OWN = 10.0, 0.1
# With this many independent errors beyond a level, a need to move it inward, or outward, is half believed.
# Weights are fitted to the same errors, which therefore look too small more often than too large.
_TO_NARROW, _TO_WIDEN = 30.0, 10.0
_TO_MOVE_ALL = 10.0  # the same for the held-out errors of all series
# A good or a bad year moves all series at once, so their many errors are one piece of evidence. This share of
# the move that the middle needed is taken to have passed, at every level.
_PASSING_SHIFT = 0.5
_ROUNDING = 1e-9  # of an error: a narrower width is none, and no move by it could help
_LEAST_WEIGHT = 0.002  # smaller ones change no forecast, and their candidates would fill the model file


class Pool(NamedTuple):
    """What the series have in common. A first axis may be added, for folds or for series."""

    trust: Tensor  # (M,): the prior weights
    weights: Tensor  # (T, M): the best for all series together, times the share that they get
    correction: Tensor  # (T,): the widths by which held-out forecasts should have moved


class HeldOut(NamedTuple):
    """Errors `(T, S, P)` of forecasts from earlier rows alone, before the pool's correction."""

    errors: Tensor
    width: Tensor
    weight: Tensor  # (S, P)


def fit_pool(plan: Plan, blend: Blend, evidence: Evidence, held_out: list[HeldOut]) -> tuple[Pool, Tensor]:
    """From a sample of series. Also returns whether each level's weights were proven optimal `(T,)`."""
    trust, correction = blend.weights[0, 0], _pooled_correction(plan, held_out, blend.correction[0])
    independent = evidence.errors_behind(plan)
    others = int((independent > 0).sum()) - 1
    no_weights, proven = torch.zeros_like(blend.weights[0]), torch.ones_like(correction, dtype=torch.bool)
    if others < 1:
        return Pool(trust, no_weights, correction), proven
    candidates = [blend.candidates(evidence.forecasts, level) for level in plan.anchors]
    losses = _losses(plan, candidates, evidence)
    importance = _importance(losses.median(-1).values.mean(1)) * (independent > 0)
    likelihood, believed = _log_likelihood(plan, losses, independent), others / (others + _POOLED_SERIES)
    even = trust
    for _ in range(_TRUST_ROUNDS):
        found = importance @ (trust.log() + likelihood).softmax(1) / importance.sum()
        trust = even.lerp(found, believed * (1 - _LEAST_TRUST))

    # In its own units each series' typical loss is 1.
    unit = losses.median(-1).values.mean(1, keepdim=True) ** (1 / plan.p)
    weight = evidence.weight * (importance * independent / evidence.weight.sum(1))[:, None]
    series, pair = (weight * unit > 0).nonzero().T
    if not len(pair):  # no candidate has ever missed
        return Pool(trust, no_weights, correction), proven
    chosen = torch.arange(count := min(len(pair), _POOLED_ROWS), device=pair.device) * len(pair) // count
    rows, solved = (series[chosen], pair[chosen]), []
    for level, own in zip(plan.anchors, candidates, strict=True):
        errors = (own[rows] - evidence.y[rows][:, None]) / unit[rows[0]]
        solved.append(best_weights(errors, 0 * weight[rows], weight[rows], plan.options(plan.levels[level])))
    weights, converged = (torch.stack(field) for field in zip(*solved, strict=True))
    weights = _POOLED_SHARE * believed * _at_all_levels(plan, weights[None])[0]
    return Pool(trust, weights, correction), converged.all().expand(len(weights))


def fit_own(plan: Plan, blend: Blend, evidence: Evidence, pool: Pool) -> tuple[Blend, Tensor]:
    """Each series' weights and calibration, but for the pool's correction. The `pool` is given by series."""
    independent = evidence.errors_behind(plan)
    weight = evidence.weight.where(evidence.weight.any(-1, keepdim=True), 1)  # it may have shown nothing yet
    evidence = evidence._replace(weight=weight)
    candidates = [blend.candidates(evidence.forecasts, level) for level in plan.anchors]
    likelihood = _log_likelihood(plan, _losses(plan, candidates, evidence), independent)
    tilted = (pool.trust.log() + likelihood).softmax(1)[:, None]
    first = (pool.weights + (1 - pool.weights.sum(-1, keepdim=True)) * tilted)[:, plan.anchors]
    solved = [
        best_weights(own, evidence.y, weight, plan.options(plan.levels[level]))
        for level, own in zip(plan.anchors, candidates, strict=True)
    ]
    best, converged = (torch.stack(field, 1) for field in zip(*solved, strict=True))
    both = [own @ torch.stack([first[:, k], best[:, k]], -1) for k, own in enumerate(candidates)]
    before, after = _losses(plan, both, evidence).unbind(-1)
    gain = (before / after).nan_to_num(1).log().clamp(min=0) * independent[:, None] / plan.p
    believed = gain.square() / (gain.square() + _TELLING_GAIN**2)
    believed = believed.clamp(min=_LEAST_OWN).where(independent[:, None] > 0, 0)
    weights = first.lerp(best, believed[..., None])
    weights = weights * (weights.amax(1, keepdim=True) >= _LEAST_WEIGHT)
    blend = blend.replace(weights=_at_all_levels(plan, weights / weights.sum(-1, keepdim=True)))
    blend = blend.replace(correction=_own_correction(plan, blend, candidates, evidence, independent))
    return blend, converged.all().expand(len(plan.levels))


def _own_correction(
    plan: Plan, blend: Blend, candidates: list[Tensor], evidence: Evidence, independent: Tensor
) -> Tensor:
    """`(S, T)`: the move that would have calibrated each series' average, as far as it is believed."""
    moves = []
    for level, own in zip(plan.anchors, candidates, strict=True):
        tau, weights = plan.levels[level], blend.weights[:, level]
        errors = evidence.y - weighted(own, weights)
        move = _move(errors, blend.width(evidence.forecasts, weights), evidence.weight, tau, plan.p)
        beyond = independent * min(tau, 1 - tau)
        prior = torch.where(move * (tau - 0.5) > 0, _TO_WIDEN, torch.full_like(move, _TO_NARROW))
        moves.append(move * beyond / (beyond + prior))
    return _at_all_levels(plan, torch.stack(moves, 1))


def _losses(plan: Plan, candidates: list[Tensor], evidence: Evidence) -> Tensor:
    """`(S, anchors, M)` from forecasts `(S, P, M)` at each anchor."""
    share, losses = (evidence.weight / evidence.weight.sum(1, keepdim=True))[:, None], []
    for level, own in zip(plan.anchors, candidates, strict=True):
        # The loss is half the error's size, tilted by its sign. This form makes the fewest passes.
        errors = evidence.y[..., None] - own
        errors = errors.mul_(errors.abs()) if plan.p == 2 else errors
        losses.append((plan.levels[level] - 0.5) * (share @ errors) + (share @ errors.abs_()) / 2)
    return torch.cat(losses, 1).nan_to_num().clamp(min=0)


def _log_likelihood(plan: Plan, losses: Tensor, independent: Tensor) -> Tensor:
    """`(S, M)`: how well each candidate has done, by its loss over the least one."""
    excess = (losses / losses.amin(-1, keepdim=True)).nan_to_num(1).log().mean(1) / plan.p
    return -_SHARPNESS * independent[:, None] ** _SHARPNESS_POWER * excess


def _importance(loss: Tensor) -> Tensor:
    """A series counts by its loss, as it does for the user, but none for more than the median one."""
    return (loss / loss.where(loss > 0, torch.nan).nanmedian()).clamp(max=1).nan_to_num(1)


def _move(errors: Tensor, width: Tensor, weight: Tensor, tau: float, p: int) -> Tensor:
    """The move with the least loss, so that a large miss in a tiny width counts for what it cost."""
    width = width.where(width > _ROUNDING * errors.abs(), 0)
    cost = weight * (width / width.amax(-1, keepdim=True)).nan_to_num() ** p
    distances = (errors / width).nan_to_num(0, 0, 0)
    centre = distances.gather(-1, cost.argmax(-1, keepdim=True))
    around = (distances - centre).round(decimals=6)  # without noise they differ by rounding alone
    found = centre[..., 0] + location(around, cost.where(cost.any(-1, keepdim=True), 1), tau, p)
    return found.round(decimals=5)


def _pooled_correction(plan: Plan, held_out: list[HeldOut], nothing: Tensor) -> Tensor:
    """`(T,)` from the earlier folds. Only these errors show what choosing the weights and the bands costs."""
    if not held_out:
        return nothing
    errors, width, weight = (torch.cat(field, -2) for field in zip(*held_out, strict=True))
    unit = (width.mean(0) * weight).sum(1, keepdim=True) / weight.sum(1, keepdim=True)
    weight = (weight * _importance(unit) * (unit > 0)).nan_to_num()
    errors, width = ((each / unit).nan_to_num(0, 0, 0).flatten(1) for each in (errors, width))
    independent = (weight.sum().square() / weight.square().sum()).nan_to_num() / max(1, plan.horizon / 2)
    by_level = []
    for level, tau in enumerate(plan.levels):
        beyond = independent * min(tau, 1 - tau)
        move = _move(errors[level], width[level], weight.flatten(), tau, plan.p)
        by_level.append(move * beyond / (beyond + _TO_MOVE_ALL))
    moves, rising = torch.stack(by_level), np.argsort(plan.levels)
    shift = np.interp(0.5, np.sort(plan.levels), moves.numpy(force=True)[rising], left=0, right=0)
    return moves - _PASSING_SHIFT * float(shift)


def _at_all_levels(plan: Plan, at_anchors: Tensor) -> Tensor:
    """`(S, T, ...)` by straight lines between the anchors `(S, anchors, ...)`."""
    anchors = [plan.levels[level] for level in plan.anchors]
    shares = np.stack([np.interp(plan.levels, anchors, each) for each in np.eye(len(anchors))], 1)
    return torch.einsum("ta,sa...->st...", at_anchors.new_tensor(shares), at_anchors)
