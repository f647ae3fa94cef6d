"""A near-optimal quantile fit by Mehrotra's predictor-corrector on the dual LP (Portnoy and Koenker, 1997).

Each row has two parts of its residual (above, below) and two slacks of its dual in [0, 1], in pairs
whose products go to zero. Both are stacked as `(P, 2, n)`.
"""

import torch
from torch import Tensor

from ..problem import Program
from .batched import combine, factor_gram, median_where, project, solve_factored
from .primal_dual import FAR

# The simplex method finishes, so the iterations need only tell which rows the optimum interpolates.
GAP_TOLERANCE = 1e-6
FINISHED_SHARE = 0.8
MAX_ITERATIONS = 40
TO_BOUNDARY = 0.9995
# The pairs' products start at this share of the median distance of the rows from the fit.
START_GAP = 0.5


def _longest_step(relative_change: Tensor) -> Tensor:
    """`(P, 1, 1)`: the step, up to 1, that keeps positive values positive."""
    return (TO_BOUNDARY / relative_change.amin((1, 2), keepdim=True).neg().clamp(min=1e-300)).clamp(max=1)


def approach_optimum(
    program: Program, penalty: Tensor | None, coef: Tensor, limit: int
) -> tuple[Tensor, Tensor]:
    """From a rough fit `coef` to a close one, and each row's distance `(P, n)` from it.

    A distance below 1 suggests that the optimum interpolates the row. `penalty` is a ridge penalty's Hessian.
    """
    q, y, weight = program[:3]
    n, signs = y.shape[1], torch.arange(2, dtype=y.dtype, device=y.device)[:, None] * 2 - 1
    residual = (y - combine(q, coef)).clamp(-FAR, FAR)[:, None]
    # Each row starts on the central path, where its two products are equal and its slacks add up to 1.
    typical = median_where(residual.abs(), weight[:, None] > 0) + 1e-9
    product = START_GAP * typical
    larger = product + (torch.hypot(residual, 2 * product) + residual.abs()) / 2
    parts = torch.where(residual * signs < 0, larger, product * larger / (larger - product))
    slacks = product / parts

    def mean(products: Tensor) -> Tensor:
        return (products @ weight[..., None]).sum(1, keepdim=True) / (2 * n)

    gap = mean(parts * slacks)
    target = GAP_TOLERANCE * gap
    for _ in range(min(limit, MAX_ITERATIONS)):
        running = gap > target
        if int(running.sum()) <= (1 - FINISHED_SHARE) * len(y):
            break
        inverse_slacks = slacks.reciprocal()
        ratios = parts * inverse_slacks
        leverage = (ratios[:, 0] + ratios[:, 1]).reciprocal_()
        scaled = leverage * weight
        factor = factor_gram(q, scaled, penalty)
        imbalance = project(q, weight * (program.level - slacks[:, 0]))
        if penalty is not None:
            imbalance -= project(penalty, coef)

        aim = parts  # the predictor aims at zero products, the corrector at the central path
        for corrector in (False, True):
            pull = aim[:, 0] - aim[:, 1]
            coef_change = solve_factored(factor, project(q, scaled * pull) + imbalance)
            slack_change = pull.sub_(combine(q, coef_change)).mul_(leverage)[:, None] * signs
            part_change = torch.addcmul(aim, ratios, slack_change).neg_()
            slack_step = _longest_step(slack_change * inverse_slacks)
            part_step = _longest_step(part_change / parts)
            if penalty is not None:  # it ties the dual to the coefficients
                slack_step = part_step = slack_step.minimum(part_step)
            if not corrector:
                reached = mean(
                    parts.addcmul(part_change, part_step).mul_(slacks.addcmul(slack_change, slack_step))
                )
                centre = gap * (reached / gap) ** 3
                aim = parts.addcmul(part_change.mul_(slack_change).sub_(centre), inverse_slacks)

        parts.addcmul_(part_change, part_step * running)
        slacks.addcmul_(slack_change, slack_step * running)
        # A problem whose Gram matrix has lost rank keeps its last good fit, and stops.
        coef = coef + (coef_change * (part_step * running)[..., 0]).nan_to_num(0.0, 0.0, 0.0)
        gap = mean(parts * slacks)
    # Of each pair, the part or the slack goes to zero; an interpolated row is one whose parts both do.
    distance = (parts / slacks).amax(1) / typical[:, 0]
    return coef, torch.where(weight > 0, distance.nan_to_num(FAR), torch.inf)
