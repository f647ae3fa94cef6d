"""The constrained problem as a regression: on moves away from feasible weights, in the solvers' own units.

The best candidate's weight is 1 less the others', so there are `k = M - 1` coefficients.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.loss import mean_loss
from ..problem import PERFECT_FIT, WeightsProblem, tie_breakers
from ..tensor.batched import combine, dot, typical_size

# Constraints give way by one to two times this while the optimal corner or face is sought. Then no more of
# them meet at a corner than there are coefficients, although they be redundant, or an equality's two sides.
GIVE = 1e-11
# Errors count as at least this share of the weighted candidates' spread. Else a constraint that forces weight
# on a candidate with one wild prediction would have a multiplier beyond what a penalty can stand for.
LEAST_SCALE = 1e-5


class Frame(NamedTuple):
    """Minimise the loss of `y - coef @ q`, subject to `coef @ normals <= slack`."""

    q: Tensor  # (B, k, n), each of root mean square at most 1
    y: Tensor  # (B, n), of scale 1
    weight: Tensor  # (B, n), of mean 1
    tau: Tensor  # (B, 1)
    normals: Tensor  # (B, k, C): `w >= 0` for each coefficient, then for the best candidate, then the user's
    slack: Tensor  # (B, C)
    eased: Tensor  # (B, C): the slack after giving way
    order: Tensor  # (B, M): each coefficient's candidate, and last the best
    unit: Tensor  # (B, k): the weight that a coefficient of 1 stands for

    def moves(self, coef: Tensor) -> Tensor:
        """`(B, M)`: the change in the weights."""
        moves = coef * self.unit
        moves = torch.cat([moves, -moves.sum(1, keepdim=True)], 1)
        return torch.empty_like(moves).scatter_(1, self.order, moves)


def best_candidate(problem: WeightsProblem) -> Tensor:
    """`(B, 1)`: the one of least loss."""
    present = problem.weight > 0
    predictions = problem.predictions.mT * present[..., None]
    return mean_loss(predictions, problem.y * present, problem.weight, problem.tau, problem.p).argmin(1, True)


def error_scale(problem: WeightsProblem, best: Tensor, weights: Tensor) -> Tensor:
    """`(B, 1)`: the typical error at these weights, or NaN if they fit perfectly."""
    predictions, y, present = problem.predictions, problem.y, problem.weight > 0
    magnitude = dot(problem.weight, y.abs()) / problem.weight.sum(1, keepdim=True)
    typical = typical_size(y - combine(predictions, weights), PERFECT_FIT * magnitude, present)
    reference = predictions.gather(1, best[..., None].expand(-1, -1, y.shape[1]))
    spreads = (predictions - reference).abs_().mul_(present[:, None]).amax(-1)
    return typical.maximum(LEAST_SCALE * dot(weights, spreads))


def frame_at(problem: WeightsProblem, rows: Tensor, best: Tensor, start: Tensor, scale: Tensor) -> Frame:
    """The frame whose origin is the weights `start` `(B, M)`, for the constraints `rows @ w <= 0`."""
    (items, count, n), present, device = problem.predictions.shape, problem.weight > 0, start.device
    predictions, y = problem.predictions * present[:, None], problem.y * present
    others = torch.arange(count - 1, device=device)
    order = torch.cat([others + (others >= best), best], 1)
    ordered, origin = predictions.gather(1, order[..., None].expand(-1, -1, n)), start.gather(1, order)

    q = (ordered[:, :-1] - ordered[:, -1:]) / scale[..., None]
    residual = (y - ordered[:, -1]) / scale - combine(q, origin[:, :-1])
    unit = q.square().mean(-1).sqrt().clamp(min=1).reciprocal()

    bounds = -torch.eye(count, dtype=start.dtype, device=device).expand(items, -1, -1)
    limits = torch.cat([bounds, rows.T[order]], 2)
    normals = (limits[:, :-1] - limits[:, -1:]) * unit[..., None]
    length = normals.abs().amax(1)
    length = torch.where(length > 0, length, 1)
    slack = -combine(limits, origin) / length
    give = GIVE * (1 + tie_breakers(slack.shape[1], device)[0])
    give[: count - 1] = 0  # the start lies on these, and one full set of constraints may stay as it is
    return Frame(
        q=q * unit[..., None],
        y=residual,
        weight=n * problem.weight / problem.weight.sum(1, keepdim=True),
        tau=problem.tau[:, None],
        normals=normals / length[:, None],
        slack=slack,
        eased=slack.clamp(min=0) + give,
        order=order,
        unit=unit,
    )
