"""A near-optimal quantile fit by Mehrotra's predictor-corrector on the dual LP (Portnoy and Koenker, 1997).

Each row has two parts of its residual (above, below) and two slacks of its dual in [0, 1], in pairs
whose products go to zero. Both are stacked as `(P, 2, n)`.
"""

import torch
from torch import Tensor

from .batched import combine, dot, factor_gram, project, solve_factored

# The simplex method finishes, so the iterations need only tell which rows the optimum interpolates.
GAP_TOLERANCE = 1e-6
FINISHED_SHARE = 0.8
MAX_ITERATIONS = 40
TO_BOUNDARY = 0.9995
# Far responses are drawn in to this many scales: it changes their distance from the fit, not their side.
FAR = 1e4


def _longest_step(relative_change: Tensor) -> Tensor:
    """`(P, 1, 1)`: the step, up to 1, that keeps positive values positive."""
    return (TO_BOUNDARY / relative_change.amin((1, 2), keepdim=True).neg().clamp(min=1e-300)).clamp(max=1)


def approach_optimum(q: Tensor, y: Tensor, weight: Tensor, tau: Tensor, root: Tensor, limit: int) -> Tensor:
    """Coefficients `(P, k)` for orthonormal columns `q`, whose row weights sum to `n`.

    Under a penalty (see `shrinkage`) the dual stays feasible by starting at 0 and taking the primal's step.
    """
    n, penalised = y.shape[1], root.shape[-1] > 0
    y = y.clamp(-FAR, FAR)
    signs = torch.arange(2, dtype=y.dtype, device=y.device)[:, None] * 2 - 1
    coef = project(q, weight * y) / n * (not penalised)
    residual = y - combine(q, coef)
    parts = (residual[:, None] * -signs).clamp(min=0) + (0.3 * dot(weight, residual.abs()) / n + 1e-9)[
        ..., None
    ]
    slacks = torch.stack([tau, 1 - tau], 1).expand_as(parts).clone()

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
        factor = factor_gram(q, scaled, root=root)

        aim = parts  # the predictor aims at zero products, the corrector at the central path
        for corrector in (False, True):
            pull = aim[:, 0] - aim[:, 1]
            coef_change = solve_factored(factor, project(q, scaled * pull))
            slack_change = pull.sub_(combine(q, coef_change)).mul_(leverage)[:, None] * signs
            part_change = torch.addcmul(aim, ratios, slack_change).neg_()
            slack_step = _longest_step(slack_change * inverse_slacks)
            part_step = _longest_step(part_change / parts)
            if penalised:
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
    return coef
