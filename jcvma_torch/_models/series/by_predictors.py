"""How far each level must move with the predictors, as when promotions are harder to forecast.

One series has few such weeks, so all share one regression of their forward errors, under the fit's own loss.
"""

import torch
from torch import Tensor

from ..._averaging.pipeline import fit_candidates
from ..._core.errors import RankWarning, silenced
from ..._core.inputs import check_data
from ..._core.options import Options
from .blend import Blend, band_features
from .evidence import Evidence
from .plan import Plan
from .weighing import POOLED_ROWS, anchor_losses, beyond_chance, importance_of, spread_evenly


def fit_by_predictors(plan: Plan, blend: Blend, evidence: Evidence) -> Tensor:
    """`(T, 1 + 2 C)`: the widths that a constant and each of the `band_features` add to the average."""
    features = _centred(band_features(evidence.lines), evidence.weight)
    if not features.shape[-1]:
        return features.new_zeros(len(plan.levels), 1)
    # Time has a slope of its own, lest a rising price take the credit for the members' practice.
    time = _centred(evidence.pairs.target.to(features).expand_as(evidence.y)[..., None], evidence.weight)
    independent = evidence.independent_errors()
    share = (evidence.weight / evidence.weight.sum(1, keepdim=True)).nan_to_num()
    width = blend.width(evidence.forecasts, blend.weights.mean(1))
    unit = (share * width).sum(1, keepdim=True)
    weight = share * importance_of(unit) * independent[:, None] * (width / unit) ** plan.p
    distances = []
    for level in plan.anchors:
        average, width = blend.at_level(evidence.forecasts, level)
        distances.append((evidence.y - average) / width)
    design = torch.cat([time, features], -1).flatten(0, 1)
    return _regressed(plan, design, torch.stack(distances).flatten(1), weight.flatten(), independent.sum())


def _regressed(plan: Plan, design: Tensor, distances: Tensor, weight: Tensor, independent: Tensor) -> Tensor:
    """Errors in widths `(anchors, n)` on the time and the features, as far as those gain more than chance."""
    features = design.shape[1] - 1
    rows = ((weight > 0) & distances.isfinite().all(0)).nonzero()[:, 0]
    if not len(rows):
        return design.new_zeros(len(plan.levels), 1 + features)
    rows = rows[spread_evenly(len(rows), 2 * POOLED_ROWS, rows.device)]
    design = design[rows]
    weight = weight[rows]
    columns = torch.ones(2, design.shape[1], dtype=torch.bool, device=design.device)
    columns[0, 1:] = False
    moves = []
    misses = []
    for level, own in zip(plan.anchors, distances[:, rows], strict=True):
        options = Options(plan.levels[level], plan.p, smoothing=0)
        with silenced(RankWarning):  # a flag's two features say the same
            fits = fit_candidates(
                check_data(design, own, weight, "auto"), options, columns, None, averaged=False
            )
        intercept = fits["candidate_intercept"]
        coef = fits["candidate_coef"]
        moves.append(torch.cat([intercept[1:], coef[1, 1:]]))
        misses.append((intercept + design @ coef.T - own[:, None])[None])
    before, after = anchor_losses(plan, misses, torch.zeros_like(weight)[None], weight[None])[0].T
    # More features gain more by chance, and a perfect fit of a few rows shows nothing.
    errors_each = independent.clamp(max=len(rows)) / max(1, features / 4) * (independent > 4 * features)
    believed = beyond_chance(plan, before, after.maximum(before / 100), errors_each)
    return plan.at_all_levels((believed[:, None] * torch.stack(moves))[None])[0]


def with_predictors(blend: Blend, evidence: Evidence, by_predictors: Tensor) -> Blend:
    """The blend with these moves `(S, T, 1 + 2 C)`, whose features count from each series' own means."""
    if not evidence.lines.shape[-1]:
        return blend
    slopes = by_predictors[..., 1:]
    usual = _mean(band_features(evidence.lines), evidence.weight)
    correction = blend.correction + by_predictors[..., 0] - (slopes * usual).sum(-1)
    return blend.replace(by_predictors=slopes, correction=correction)


def _mean(features: Tensor, weight: Tensor) -> Tensor:
    """`(S, 1, F)` from features `(S, P, F)`."""
    return (weight / weight.sum(1, keepdim=True)).nan_to_num()[:, None] @ features


def _centred(features: Tensor, weight: Tensor) -> Tensor:
    return features - _mean(features, weight)
