"""Regressions whose coefficients drift, updated a row at a time by Kalman's filter.

One pass gives the fit at every origin, each from earlier rows alone. The coefficients are a *baseline* (the
level, the slope, and a passing swing that fades) and one for each term. `R` recipes run side by side.
Variances are in units of the noise's, so nothing depends on the units of `y`.
"""

from typing import Self

import torch
from torch import Tensor

from ..part import Part
from .plan import Pairs
from .terms import Prior

BASELINE = 3
_SEEN = (1.0, 0.0, 1.0)  # a row shows the level and the swing, but not the slope
# A row counts as if it missed by at most this many mean errors, of this many latest rows: for the values,
# their roots and their logarithms. The first is lenient, since rare large sales are no outliers.
_OUTLIER, _ERROR_MEMORY = (20.0, 4.0, 4.0), (1000.0, 10.0, 10.0)
_ROWS_BEFORE_OUTLIERS = 8  # fewer errors do not tell what is usual


class Dynamics(Part):
    """How each recipe expects its baseline to move."""

    kept: Tensor  # (R, 2): the shares of the slope and of the swing that are left after a step
    drift: Tensor  # (R, 3): the variance of the baseline's change in a step
    covariance: Tensor  # (R, 3, 3): of the baseline's estimate, once that has settled
    seasonal_drift: Tensor  # (R,): the variance of the seasons' change in a cycle
    season: int

    @classmethod
    def settled(
        cls, variance: Tensor, kept: Tensor, drift: Tensor, seasonal_drift: Tensor, season: int, steps: int
    ) -> Self:
        """After so many rows, from a prior `variance` `(R, 3)`."""
        covariance, row = torch.diag_embed(variance), variance.new_tensor(_SEEN)
        for _ in range(steps):
            _advance(covariance, kept, drift)
            _observe(covariance[None], row[None], row[:1])
        return cls(
            kept=kept, drift=drift, covariance=covariance, seasonal_drift=seasonal_drift, season=season
        )

    def loadings(self, lead: Tensor) -> Tensor:
        """`(..., R, 3)`: what the level, the slope and the swing add, `lead` steps on or back."""
        steps, kept = lead[..., None].abs().to(self.kept.dtype), self.kept[:, 0]
        slope = torch.where(kept < 1, (1 - kept**steps) / (1 - kept), steps) * lead[..., None].sign()
        return torch.stack([torch.ones_like(slope), slope, self.kept[:, 1] ** steps], -1)

    def widening(self, lead: Tensor) -> Tensor:
        """`(..., R)`: the error that each recipe expects `lead` steps on, up to a factor of its own."""
        lead = lead.abs().clamp(min=1)
        steps = torch.arange(int(lead.max()) + 1, device=lead.device)
        loadings = self.loadings(steps)
        estimation = torch.einsum("hri,rij,hrj->hr", loadings, self.covariance, loadings)[1:]
        drifted = (loadings.square() * self.drift).sum(-1).cumsum(0)[:-1]
        variance = 1 + estimation + drifted
        if self.season > 1:
            cycles = steps[1:, None].float() / self.season  # single precision, as in released models' digits
            variance += self.seasonal_drift * (1 + cycles) / 2
        return variance.sqrt()[lead - 1]


def run_filter(
    dynamics: Dynamics, prior: Prior, terms: Tensor, y: Tensor, weight: Tensor, pairs: Pairs
) -> tuple[Tensor, Tensor]:
    """Forecasts `(3, S, P, R)` of series on three scales `(3, S, n)`, and coefficients `(3, S, 3 + K, R)`.

    The `prior` is `(R, 3 + K)`. The `terms` are `(G, n, K)` and the row weights `(G, n)`: series that share
    them may give them once, and then share the covariance, which is most of the work.
    """
    (groups, n), (scales, count, _), recipes = weight.shape, y.shape, len(dynamics.kept)
    rows = torch.cat([y.new_tensor(_SEEN).expand(groups, n, BASELINE), terms], -1)
    first = (weight > 0).int().argmax(1)
    centre = y[:, torch.arange(count, device=y.device), first.expand(count)]
    responses = (y - centre[..., None]).view(scales, groups, -1, n).permute(3, 1, 0, 2).flatten(2)

    at_first = torch.diag_embed(prior.variance)
    covariance = at_first.repeat(groups, 1, 1, 1)
    coef = y.new_zeros(groups, recipes, rows.shape[-1], responses.shape[-1])
    outliers, starts = _Outliers(coef[:, :, 0]), set(first.tolist())
    order = pairs.origin.argsort(stable=True)
    due = order.split(pairs.origin.bincount(minlength=n).tolist())
    loadings, forecasts = dynamics.loadings(pairs.lead).transpose(0, 1), []
    for step in range(n):
        _advance(covariance, dynamics.kept, prior.drift)
        _carry(coef, dynamics.kept)
        if step in starts:
            covariance[first == step] = at_first
        gain, precision = _observe(covariance, rows[:, step], weight[:, step])
        error = responses[step, :, None] - (rows[:, step, None, None] @ coef)[:, :, 0]
        outliers.clip(error, precision)
        coef.addcmul_(gain[..., None], error[:, :, None])
        if len(due[step]):
            ahead = rows[:, None, pairs.target[due[step]]].repeat(1, recipes, 1, 1)
            ahead[..., :BASELINE] = loadings[:, due[step]]
            forecasts.append(ahead @ coef)

    def by_series(array: Tensor) -> Tensor:
        """From `(G, R, x, responses)` to `(3, S, x, R)`."""
        return array.unflatten(-1, (scales, -1)).permute(3, 0, 4, 2, 1).flatten(1, 2)

    points = by_series(torch.cat(forecasts, 2)[:, :, order.argsort()]) + centre[..., None, None]
    last = by_series(coef)
    last[:, :, 0] += centre[..., None]
    return points, last


def _carry(coef: Tensor, kept: Tensor) -> None:
    """Move coefficients `(..., R, 3 + K, x)` one step on, in place."""
    coef[..., 0, :] += coef[..., 1, :]
    coef[..., 1:BASELINE, :] *= kept[..., None]


def _advance(covariance: Tensor, kept: Tensor, drift: Tensor) -> None:
    _carry(covariance, kept)
    _carry(covariance.mT, kept)
    covariance.diagonal(dim1=-2, dim2=-1).add_(drift)


def _observe(covariance: Tensor, row: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """Take one row into the coefficients' covariance. Returns their gain, and 1 / the error's variance."""
    with_row = (covariance.flatten(1, 2) @ row[..., None]).view(covariance.shape[:-1])
    precision = weight[:, None, None] / (1 + weight[:, None, None] * (with_row @ row[..., None]))
    gain = with_row * precision
    covariance.addcmul_(gain[..., None], with_row[..., None, :], value=-1)
    return gain, precision


class _Outliers:
    """Keeps one mistyped value from bending the fit, while a lasting change gets through in a few steps."""

    def __init__(self, like: Tensor) -> None:
        self.mean, self.rows = torch.zeros_like(like), torch.zeros_like(like[..., :1])
        each = like.shape[-1] // len(_OUTLIER)
        self.limit, self.memory = like.new_tensor([_OUTLIER, _ERROR_MEMORY]).repeat_interleave(each, 1)

    def clip(self, error: Tensor, precision: Tensor) -> None:
        size, seen = error.abs() * precision.sqrt(), precision > 0
        limit = self.limit * self.mean
        clipped = (size > limit) & (limit > 0) & (self.rows >= _ROWS_BEFORE_OUTLIERS)
        error *= torch.where(clipped, limit / size, 1)
        self.rows += seen
        change = (size - self.mean) / self.rows.clamp(min=1).minimum(self.memory)
        self.mean += change.where(seen, 0)
