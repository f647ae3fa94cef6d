"""A rough quantile fit in float32, by the primal-dual method of Chambolle and Pock (2011).

An iteration is two products with the shared design and one clamp. The result only tells the exact solvers
which rows lie near the optimum, so a poor one costs time and nothing else.

Each row has a dual between -1 (below the fit) and 1 (above it). A row whose dual is at neither bound is
*undecided*. At the optimum only the interpolated rows are.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .regressions import Regressions

# The steps are chosen anew after this many iterations; sooner, and the fit has not yet answered them.
ROUND = 4
# The exact solvers' steps grow dearer with the columns, so there is a further round for each this many.
COLUMNS_EACH = 16
# Far responses are drawn in to this many scales: it changes their distance from the fit, not their side.
FAR = 1e4
# The start is a least-squares fit of the responses drawn in to this many scales, so that outliers spare it.
START_FAR = 10.0
# Rows of weight zero get this response, which puts them beyond all others.
ABSENT = 1e20
# Float32 cannot resolve residuals below this share of the response's scale.
LEAST_SPREAD = 1e-6


class Guess(NamedTuple):
    coef: Tensor  # (G, S, k)
    margin: Tensor  # (G, S, n), float32: the dual before its clamp, which is small for rows near the optimum
    undecided: Tensor  # (G, S, 1): a count of rows


def rough_fit(fits: Regressions, limit: int) -> Guess:
    with torch.autocast(fits.q.device.type, enabled=False):
        return _iterate(fits, limit)


def _iterate(fits: Regressions, limit: int) -> Guess:
    n = fits.y.shape[-1]
    q, penalty, y, weight, tau, used = (field.float() for field in fits)
    share, y = weight / n, y.clamp(-FAR, FAR)
    weighted = q * share
    # A row of high leverage takes shorter steps, or it would throw the whole fit about.
    leverage = (weighted * q).sum(1, keepdim=True)
    damping = (leverage / leverage.mean(-1, keepdim=True)).nan_to_num().clamp(min=1)
    table = torch.cat([q, torch.where(weight > 0, y, ABSENT)], 1).div_(damping)
    freedom = used @ (weighted * q).sum(-1, keepdim=True)
    penalty = penalty / n
    stiffness = penalty.diagonal(dim1=1, dim2=2).sum(-1).clamp(max=1)[:, None, None]  # bounds its eigenvalues

    mild = y.clamp(-START_FAR, START_FAR)
    start = (mild @ weighted.mT) * used
    spread = (torch.baddbmm(mild, start, q, alpha=-1).abs_() @ share.mT).clamp(min=LEAST_SPREAD)
    dual_step = 4 * (tau * (1 - tau)).sqrt() / spread
    terms = torch.nn.functional.pad(-start, (0, 1), value=1.0)  # `terms @ table` is the damped residual
    dual = q.new_zeros(*tau.shape[:2], n)
    gradient = level_gradient = (tau - 0.5) * weighted.sum(-1)[:, None]
    undecided = torch.full_like(tau, n)

    # Each round about halves the undecided rows.
    columns = int(freedom.nan_to_num().max()) if fits.penalised else q.shape[1]
    rounds = max(n.bit_length() - 2, 1) + columns // COLUMNS_EACH
    for _ in range(min(limit, rounds)):
        # The longest stable step, by the largest singular value of that many random rows.
        curvature = ((undecided.sqrt() + freedom.sqrt()).square() / n).clamp(max=1)
        step = used / (0.5 * dual_step * curvature + stiffness).clamp(min=1e-30)
        for _ in range(ROUND):
            dual.baddbmm_(dual_step * terms, table).clamp_(-1, 1)
            last, gradient = gradient, torch.baddbmm(level_gradient, dual, weighted.mT, alpha=0.5)
            extrapolated = last.lerp(gradient, 2.0)
            if fits.penalised:
                extrapolated.baddbmm_(terms[..., :-1], penalty)
            terms[..., :-1].addcmul_(step, extrapolated, value=-1)
        # A dual at a bound has a square of 1, and the others have a mean square of a third.
        undecided = 1.5 * (n - torch.linalg.vector_norm(dual, dim=-1, keepdim=True).square()).clamp(min=0)
        # A longer dual step decides more rows. It grows until about one is left for each degree of freedom.
        dual_step = dual_step * (undecided / (freedom + 2)).sqrt().clamp(1, 2)

    coef = terms[..., :-1].neg().nan_to_num(0.0, 0.0, 0.0).to(fits.q.dtype)
    return Guess(coef, dual.baddbmm_(dual_step * terms, table), undecided)
