"""Each kind of candidate: a path of linear models, from simple to rich, fitted to sets of training rows.

Each model is fitted at every level that was asked for, and last at the middle, 0.5.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core import smooth_loss
from .training import LEAST_VARIANCE, Fits, TrainingRows

# The numbers of components, and the ridges' degrees of freedom. The weights fill in between them.
SIZES = (0, 1, 2, 4, 8, 15, 27, 48, 85, 150, 270)
# A fit needs this many rows for each component, or for each of a ridge's degrees of freedom. Wilder fits
# would only let the weights follow the noise of the held-out rows.
ROWS_FOR_A_COMPONENT = 4
ROWS_FOR_A_RIDGE = 2.5
# A ridge has at most this share of its rank as degrees of freedom, which keeps its penalty above 0.
MOST_FREEDOM = 0.98
# A ridge at a level of its own uses this many components, where the middle uses them all.
RIDGE_COMPONENTS = 40
BISECTIONS = 40
# A residual below this share of their mean size is rounding.
ON_THE_FIT = 1e-7
LASSO_STEPS = 8
# Later steps, and larger sizes, have too many columns to be fitted without a penalty.
REFITTED_STEPS = [0, 2, 4]
STEPWISE_SIZES = (2, 3, 5, 8)
MIDDLE_ONLY = ("refitted lasso", "stepwise")
# The lasso's path starts at this share of the penalty that would leave no column,
FIRST_PENALTY = 0.8
# and ends at this share of the gradient that chance gives a column at first, for p = 1 and 2. Unlike a
# quantile's scores, an expectile's shrink with the residuals, so their path goes on for longer.
LAST_PENALTY = (0.35, 0.1)


def _sizes(columns: int) -> list[int]:
    return sorted({min(size, columns) for size in SIZES})


def _on_components(rows: TrainingRows, sizes: list[int], emphasis: Tensor | None) -> Fits:
    most = ((rows.weight > 0).sum(1) // ROWS_FOR_A_COMPONENT).clamp(min=1, max=sizes[-1])
    components = rows.components(int(most.max()), emphasis)
    counts = torch.minimum(most.new_tensor(sizes), most[:, None])
    mask = torch.arange(components.scores.shape[2], device=most.device) < counts[..., None]
    return rows.on_columns(rows.regress(components.scores, mask), components)


def components(rows: TrainingRows) -> Iterator[Fits]:
    """Regressions on the first principal components (Stock and Watson, 2002).

    Then the same after scaling each column by its correlation with the target (Huang and others, 2022).
    """
    sizes = _sizes(rows.optional.shape[2])
    yield _on_components(rows, sizes, None)
    _, residual = rows.mean_fit()
    covariance = ((rows.share * residual)[:, None] @ rows.optional)[:, 0].abs()
    yield _on_components(rows, sizes[1:], covariance / covariance.amax(1, keepdim=True).clamp(min=1e-300))


def _ridge_penalties(variance: Tensor, sizes: list[int], count: Tensor) -> Tensor:
    """`(P, M)`: the penalties, in units of `variance` `(P, k)`, that leave these degrees of freedom."""
    rank = (variance > 0).sum(1, keepdim=True)
    wanted = torch.minimum(
        variance.new_tensor(sizes),
        torch.minimum(MOST_FREEDOM * rank.double(), count.double() / ROWS_FOR_A_RIDGE),
    )
    low = torch.full_like(wanted, math.log(1e-16))
    high = torch.full_like(wanted, math.log(1e16))
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        freedom = (variance[:, None] / (variance[:, None] + middle.exp()[..., None])).sum(2)
        low = torch.where(freedom > wanted, middle, low)
        high = torch.where(freedom > wanted, high, middle)
    return high.exp()


def _loss_curvature(rows: TrainingRows, noise: Tensor) -> Tensor:
    """`(P, T, M)`: the loss's mean second derivative if the errors are normal with the spread `noise`."""
    tau = rows.levels[:, None]
    if rows.options.p == 2:
        return (2 * (tau * (1 - tau)).sqrt()).expand(len(noise), -1, noise.shape[1])
    density = torch.exp(-torch.special.ndtri(tau).square() / 2) / math.sqrt(2 * math.pi)
    return density / noise[:, None]


def ridge(rows: TrainingRows) -> Iterator[Fits]:
    """Ridge regressions. The middle is by least squares, which needs no solver on the components."""
    sizes = _sizes(rows.optional.shape[2])[1:]
    found = rows.components(min(rows.optional.shape[1:]))
    variance = found.variance[:, None]
    count = (rows.weight > 0).sum(1, keepdim=True)
    penalty = _ridge_penalties(found.variance, sizes, count)[..., None]
    kept = variance / (variance + penalty)  # (P, M, k): the share of each component's slope
    base, residual = rows.mean_fit()
    slopes = kept * ((rows.share * residual)[:, None] @ found.scores)
    middle = torch.cat([base[:, None].expand(-1, len(sizes), -1), slopes], 2)[:, None]

    freedom = kept.sum(2)
    errors = residual[:, None] - slopes @ found.scores.mT
    noise = (errors.square() @ rows.share[..., None])[..., 0].sqrt() * count / (count - freedom).clamp(min=1)
    curvature = _loss_curvature(rows, torch.where(noise > 0, noise, 1)) * rows.weight.sum(1)[:, None, None]
    first = found.scores[..., :RIDGE_COMPONENTS]
    is_real = variance[..., :RIDGE_COMPONENTS] > 0
    on_scores = torch.where(is_real, penalty / variance[..., :RIDGE_COMPONENTS], 0)
    fits = rows.regress(
        first, is_real.expand(-1, len(sizes), -1), penalty=curvature[..., None] * on_scores[:, None]
    )

    # The components past those keep the middle's slopes.
    levels = len(rows.levels)
    coef = middle.repeat(1, levels, 1, 1)
    coef[:, :-1, :, : fits.coef.shape[-1]] = fits.coef[:, :-1]
    yield rows.on_columns(Fits(coef, freedom[:, None].expand(-1, levels, -1), fits.converged), found)


def _quantile_scores(residual: Tensor, tau: Tensor, share: Tensor) -> Tensor:
    """The rows on the fit have no sign, and share the score that balances the others'."""
    sizes = residual.abs()
    is_on_fit = sizes <= ON_THE_FIT * (sizes @ share[..., None])
    scores = (tau - (residual < 0).double()) * ~is_on_fit
    balance = -(scores @ share[..., None]) / (is_on_fit.double() @ share[..., None]).clamp(min=1e-300)
    return torch.where(is_on_fit, balance.clamp(tau - 1, tau), scores)


def _lasso_penalties(rows: TrainingRows) -> Tensor:
    """`(P, T, steps)`, from the scores of the fit without optional columns."""
    p = rows.options.p
    nothing = rows.optional[..., :0]
    base = rows.regress(nothing, nothing.new_zeros(len(nothing), 1, 0, dtype=torch.bool)).coef[:, :, 0]
    residual = rows.y[:, None] - base[..., :1] - base[..., 1:] @ rows.always.mT
    tau = rows.levels[:, None]
    scores = (
        _quantile_scores(residual, tau, rows.share)
        if p == 1
        else 2 * smooth_loss.score(residual, tau, 2, None)
    )
    first = FIRST_PENALTY * ((scores * rows.weight[:, None]) @ rows.optional).abs().amax(2, keepdim=True)
    by_chance = (scores.square() @ rows.weight[..., None]).sqrt()
    last = LAST_PENALTY[p - 1] * torch.where(by_chance > 0, by_chance, 1)
    ratio = (first / last).clamp(min=2)
    return last * ratio ** torch.linspace(1, 0, LASSO_STEPS, dtype=last.dtype, device=last.device)


def lasso(rows: TrainingRows) -> Iterator[Fits]:
    """The lasso's path. Then the columns that it chose at the middle, fitted again without a penalty.

    That undoes its shrinkage of the few columns that matter (Belloni and Chernozhukov, 2011). Where a few
    columns explain nearly everything, forward selection finds them more surely, so its fits are added.
    """
    count, _, columns = rows.optional.shape
    everything = rows.optional.new_ones(count, LASSO_STEPS, columns, dtype=torch.bool)
    path = rows.regress(rows.optional, everything, l1=_lasso_penalties(rows)[..., None])
    yield path

    yield _refit(rows, path.coef[:, -1, REFITTED_STEPS, 1 + rows.always.shape[2] :] != 0)
    yield _refit(rows, _choose_stepwise(rows))


def _choose_stepwise(rows: TrainingRows) -> Tensor:
    """`(P, M, columns)`: the first columns of forward selection, each the best beside those before."""
    root = rows.share.sqrt()
    left = rows.optional * root[..., None]  # of each column, what the chosen ones do not explain
    residual = rows.mean_fit()[1] * root
    most = ((rows.weight > 0).sum(1, keepdim=True) // ROWS_FOR_A_COMPONENT).clamp(min=1)
    chosen = [torch.zeros_like(left[:, 0], dtype=torch.bool)]
    for step in range(STEPWISE_SIZES[-1]):
        variance = left.square().sum(1)
        gain = (residual[:, None] @ left)[:, 0].square() / variance
        best_gain, best = torch.where(variance > LEAST_VARIANCE, gain, 0).max(1, keepdim=True)
        is_taken = (best_gain > 0) & (step < most)
        chosen.append(chosen[-1] | torch.zeros_like(chosen[-1]).scatter_(1, best, is_taken))
        direction = torch.nn.functional.normalize(left.take_along_dim(best[:, None], 2), dim=1)
        left.baddbmm_(direction, direction.mT @ left, alpha=-1)
    return torch.stack([chosen[size] for size in STEPWISE_SIZES], 1)


def _refit(rows: TrainingRows, chosen: Tensor) -> Fits:
    """Regressions on the `chosen` columns `(P, M, columns)`: at the middle, if an intercept can move them."""
    first = 1 + rows.always.shape[2]
    columns = chosen.shape[2]
    # Only the columns that some step chose are handed on, since there may be thousands of others.
    listed = chosen.any(1).double().topk(max(int(chosen.any(1).sum(1).max()), 1)).indices.sort().values
    refits = rows.regress(
        rows.optional.take_along_dim(listed[:, None], 2),
        chosen.take_along_dim(listed[:, None], 2),
        levels=(0.5,) if rows.options.intercept else None,
    )
    coef = refits.coef.new_zeros(*refits.size.shape, first + columns)
    coef[..., :first] = refits.coef[..., :first]
    slopes = refits.coef[..., first:]
    coef[..., first:].scatter_(3, listed[:, None, None].expand_as(slopes), slopes)
    return refits._replace(coef=coef)


class Kind(NamedTuple):
    fit: Callable[[TrainingRows], Iterator[Fits]]
    families: Callable[[int], list[str]]  # of each candidate, given the number of optional columns


def _component_families(optional: int) -> list[str]:
    count = len(_sizes(optional))
    return ["components"] * count + ["targeted components"] * (count - 1)


KINDS = {
    "components": Kind(components, _component_families),
    "ridge": Kind(ridge, lambda K: ["ridge"] * len(_sizes(K)[1:])),
    "lasso": Kind(
        lasso,
        lambda K: (
            ["lasso"] * LASSO_STEPS
            + ["refitted lasso"] * len(REFITTED_STEPS)
            + ["stepwise"] * len(STEPWISE_SIZES)
        ),
    ),
}


def kinds_of(name: str) -> list[Kind]:
    return list(KINDS.values()) if name == "auto" else [KINDS[name]]


def families_of(name: str, optional: int) -> tuple[str, ...]:
    """What kind of model each candidate of a set is, for so many optional columns."""
    return tuple(family for kind in kinds_of(name) for family in kind.families(optional))
