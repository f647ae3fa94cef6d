"""The last average: of the members that follow each series, and of forecasters that see the whole table.

The latter are costly, so they forecast only the horizons that validation scores. Those are few errors, so all
series share one set of weights, which starts from equal shares. `K` counts the members' average, which comes
first, and the others.
"""

from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._core.loss import elementwise_loss
from ..averaging import uncrossed
from ..part import Part
from .blend import finished
from .held_out import HeldOut
from .naive import normal_location
from .plan import Plan
from .weighing import (
    POOLED_ROWS,
    anchor_losses,
    best_at_anchors,
    best_move,
    beyond_chance,
    importance_of,
    log_likelihood,
    spread_evenly,
)

# A good or a bad year moves all series at once, so their many errors are one piece of evidence. This share of
# the move that the middle needed is taken to have passed, at every level.
_PASSING_SHIFT = 0.5
# All series meet the same few horizons, so their errors count as no more than this many independent ones.
# Which of two forecasters is the better changes even more with time, so there only its root counts.
_MOST_INDEPENDENT = 100.0
_TO_MOVE = 10.0  # independent errors beyond a level, at which a need to move it is half believed
_LEAST_SHARE = 0.05  # a costly forecaster with less weight is left out


class Stack(Part):
    weights: Tensor  # (T, K)
    moves: Tensor  # (T, K): the widths by which each is moved, if its band is clearly too narrow
    correction: Tensor  # (T,): the same for their average, which calibrates it
    declined: Tensor  # (S, K) bool: the series that a forecaster has served far worse than the members did
    narrowing: float = 1.0  # the size of this average's errors, beside those of the members' average

    @classmethod
    def of_members_alone(cls, forecasts: Tensor) -> Self:
        nothing = forecasts.new_zeros(forecasts.shape[1:])
        weights = nothing.clone()
        weights[:, 0] = 1
        return cls(weights=weights, moves=nothing, correction=nothing[:, 0], declined=nothing[:0].bool())

    def calibrated(self, forecasts: Tensor, width: Tensor) -> Tensor:
        """`(N, T, K)`. A forecaster that has a NaN for a row leaves its place there to the members."""
        moved = forecasts + self.moves * width[:, None, None]
        return moved.where(~moved.isnan(), moved[..., :1])

    def forward(self, forecasts: Tensor, width: Tensor) -> Tensor:
        """`(N, T)` from forecasts `(N, T, K)` and the members' typical error `(N,)`."""
        return (self.calibrated(forecasts, width) * self.weights).sum(-1) + self.correction * width[:, None]

    def offered(self, forecasts: Tensor, series: Tensor) -> Tensor:
        """The forecasts `(N, ..., K)` with NaN where they are declined. A new series declines none."""
        declined = pad(self.declined, (0, 0, 0, 1))[series.clamp(max=len(self.declined))]
        return forecasts.masked_fill(declined[:, None] if forecasts.ndim > 2 else declined, torch.nan)

    def only(self, kept: list[int]) -> Self:
        return self.replace(
            weights=self.weights[:, kept], moves=self.moves[:, kept], declined=self.declined[:, kept]
        )


def validate_stack(plan: Plan, held_out: HeldOut, forecasts: Tensor) -> Tensor:
    """`(P, T)`: each held-out row by the stack that the rows up to its origin would have given."""
    average = torch.empty_like(held_out.average)
    horizons_back = -((held_out.origin - plan.last) // plan.horizon)
    horizons_back = horizons_back.clamp(max=plan.folds + 1)
    for back in horizons_back.unique().tolist():
        is_known = (held_out.position <= plan.last - back * plan.horizon) & (back <= plan.folds)
        stack, _ = fit_stack(plan, held_out.at(is_known), forecasts[is_known])
        rows = horizons_back == back
        average[rows] = stack(stack.offered(forecasts[rows], held_out.series[rows]), held_out.width[rows])
    return uncrossed(finished(average.T, held_out.limits), plan.levels).T


def fit_stack(plan: Plan, held_out: HeldOut, forecasts: Tensor) -> tuple[Stack, bool]:
    """From forecasts `(P, T, K)` of the held-out rows. Also returns whether the weights converged."""
    stack = Stack.of_members_alone(forecasts)
    unit, weight = _units_and_weights(held_out)
    if not weight.any():
        return stack, True
    stack = stack.replace(declined=_declined(plan, held_out, forecasts))
    forecasts = stack.offered(forecasts, held_out.series)
    misses = (forecasts - held_out.y[:, None, None]) / unit[:, None, None]
    width = held_out.width / unit
    converged = True
    if (rows := (~misses[:, 0, 1:].isnan()).any(1) & (weight > 0)).any():
        stack, converged = _weighed(
            plan, stack, misses[rows], width[rows], weight[rows], held_out.origin[rows]
        )
    return stack.replace(correction=_correction(plan, -stack(misses, width), width, weight)), converged


def _declined(plan: Plan, held_out: HeldOut, forecasts: Tensor) -> Tensor:
    """`(S, K)`. Common weights must not force a rough forecast on a series that is followed closely."""
    errors = held_out.y[:, None, None] - forecasts
    losses = elementwise_loss(errors, errors.new_tensor(plan.levels)[:, None], plan.p).mean(1)
    weight = held_out.criterion_weight[:, None] * ~losses.isnan()
    nothing = losses.new_zeros(int(held_out.series.max()) + 1, losses.shape[1])
    theirs = nothing.index_add(0, held_out.series, weight * losses.nan_to_num())
    ours = nothing.index_add(0, held_out.series, weight * losses[:, :1])
    rows = nothing.index_add(0, held_out.series, (weight > 0).to(losses))
    is_far_worse = theirs > ours * (1 + 4 / rows.sqrt()) ** plan.p  # four standard errors, roughly
    return is_far_worse & (len(nothing) >= 10)  # among few series, the common weights see it themselves


def _weighed(
    plan: Plan, stack: Stack, misses: Tensor, width: Tensor, weight: Tensor, origin: Tensor
) -> tuple[Stack, bool]:
    """From each forecast less its outcome `(P, T, K)`, at rows for which there are several."""
    independent = _independent(plan, weight)
    rows = spread_evenly(len(weight), 5 * POOLED_ROWS, weight.device)
    misses = misses[rows]
    width = width[rows]
    weight = weight[rows]
    entered = (~misses[:, 0].isnan()).any(0).nonzero()[:, 0]
    moves = torch.zeros_like(stack.moves)
    for other in entered[1:]:
        moves[:, other] = _missing_band(plan, misses[..., other], width, weight, independent)
    stack = stack.replace(moves=moves)
    misses = stack.calibrated(misses, width)[..., entered]
    shares, narrowing, converged = _shares(plan, misses, weight, origin[rows], independent)
    weights = torch.zeros_like(stack.weights)
    weights[:, entered] = shares
    return stack.replace(weights=weights, narrowing=narrowing), converged


def _missing_band(plan: Plan, misses: Tensor, width: Tensor, weight: Tensor, independent: Tensor) -> Tensor:
    """`(T,)`: the normal band that one forecaster's misses `(P, T)` lack, as far as it gains beyond chance.

    So a point forecast gets a band, while a good band is left alone.
    """
    weight = weight.where(~misses[:, 0].isnan(), 0)
    errors = -misses.nan_to_num(0, 0, 0)
    normal = errors.new_tensor([normal_location(tau, plan.p) for tau in plan.levels])
    by_level = zip(errors.T, plan.levels, strict=True)
    needed = torch.stack([best_move(own, width, weight, tau, plan.p) for own, tau in by_level])
    moves = normal * (needed @ normal / normal.square().sum()).nan_to_num(0, 0, 0).clamp(min=0)
    if len(plan.levels) > 1 and (errors == errors[:, :1]).all():
        return moves
    levels = errors.new_tensor(plan.levels)
    before = weight @ elementwise_loss(errors, levels, plan.p)
    after = weight @ elementwise_loss(errors - moves * width[:, None], levels, plan.p)
    return moves * beyond_chance(plan, before.sum(), after.sum(), independent)


def _units_and_weights(held_out: HeldOut) -> tuple[Tensor, Tensor]:
    """`(P,)` each: the mean width of the row's series, and its row weight in that unit."""
    weight = held_out.criterion_weight
    if not len(weight):
        return weight, weight
    unit = held_out.series.bincount(weight * held_out.width) / held_out.series.bincount(weight)
    importance = importance_of(unit) * (unit > 0)
    return unit.where(unit > 0, 1)[held_out.series], weight * importance[held_out.series]


def _independent(plan: Plan, weight: Tensor) -> Tensor:
    """The rows of one horizon share their errors, and count as about two."""
    rows = (weight.sum().square() / weight.square().sum()).nan_to_num()
    return (rows / max(1, plan.horizon / 2)).clamp(max=_MOST_INDEPENDENT)


def _correction(plan: Plan, errors: Tensor, width: Tensor, weight: Tensor) -> Tensor:
    """`(T,)` from the average's errors `(P, T)`. Only these show what choosing weights and bands costs."""
    independent = _independent(plan, weight)
    by_level = []
    for own, tau in zip(errors.T, plan.levels, strict=True):
        beyond = independent * min(tau, 1 - tau)
        by_level.append(best_move(own, width, weight, tau, plan.p) * beyond / (beyond + _TO_MOVE))
    moves = torch.stack(by_level)
    rising = np.argsort(plan.levels)
    shift = np.interp(0.5, np.sort(plan.levels), moves.numpy(force=True)[rising], left=0, right=0)
    return moves - _PASSING_SHIFT * float(shift)


def _shares(
    plan: Plan, misses: Tensor, weight: Tensor, origin: Tensor, independent: Tensor
) -> tuple[Tensor, float, bool]:
    """`(T, K)` from each forecast less its outcome `(P, T, K)`; the `narrowing`; and if they converged."""
    candidates = [misses[None, :, level] for level in plan.anchors]
    zeros = torch.zeros_like(weight)[None]
    losses = anchor_losses(plan, candidates, zeros, weight[None])
    by_horizon = weight * (origin == origin.unique()[:, None])
    sure = _sure_losses(losses, anchor_losses(plan, candidates, zeros, by_horizon))
    first = log_likelihood(plan, sure, independent[None].clamp(max=_MOST_INDEPENDENT**0.5)).softmax(1)[0]
    best, converged = best_at_anchors(plan, candidates, zeros, weight[None])
    best = best[0].mean(0)

    def loss(shares: Tensor) -> Tensor:
        return anchor_losses(plan, [own @ shares[:, None] for own in candidates], zeros, weight[None]).sum()

    shares = first.lerp(best, beyond_chance(plan, loss(first), loss(best), independent))
    shares = shares.where((shares >= _LEAST_SHARE) | (shares == shares.max()), 0)
    shares /= shares.sum()
    narrowing = (loss(shares) / losses[..., 0].sum()).nan_to_num(1, 1) ** (1 / plan.p)
    return shares.expand(len(plan.levels), -1), float(narrowing), converged


def _sure_losses(losses: Tensor, by_horizon: Tensor) -> Tensor:
    """The losses `(1, anchors, K)`, each nearer to the least by its standard error over the horizons.

    A forecaster that lost through one bad horizon keeps its share, and one that always loses does not.
    """
    losses = losses.mean(1, keepdim=True)
    if len(by_horizon) < 2:
        return losses
    best = int(losses.argmin())
    ratios = (by_horizon.mean(1) / by_horizon.mean(1)[:, best, None]).log().nan_to_num(0, 0, 0)
    standard_error = ratios.std(0) / len(ratios) ** 0.5
    return (losses / standard_error.exp()).maximum(losses.min())
