"""Regressions whose coefficients drift, updated a row at a time by Kalman's filter.

One pass gives the fit at every origin, each from earlier rows alone. The coefficients are a *baseline* (the
level, the slope, and a passing swing that fades) and one for each term. `R` recipes run side by side.
Variances are in units of the noise's, so nothing depends on the units of `y`.
"""

from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._solvers import run_on
from ..._solvers.problem import Engine, FilterProblem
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
    dynamics: Dynamics,
    prior: Prior,
    terms: Tensor,
    y: Tensor,
    weight: Tensor,
    pairs: Pairs,
    terms_ahead: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Forecasts `(3, S, P, R)` of series on three scales `(3, S, n)`, and coefficients `(3, S, 3 + K, R)`.

    The `prior` is `(R, 3 + K)`. The `terms` are `(S, n, K)`, or `(1, n, K)` if the series share them.
    A forecast takes its target's terms, unless it has `terms_ahead` `(S, P, K)` of its own.
    """
    loadings = dynamics.loadings(pairs.lead)
    if terms_ahead is not None:  # they become steps without weight, before the series begin
        added = len(pairs.origin)
        terms = torch.cat([terms_ahead, terms], 1)
        y = pad(y, (added, 0))
        weight = pad(weight, (added, 0))
        pairs = Pairs(pairs.origin + added, torch.arange(added, device=y.device))
    first = (weight > 0).int().argmax(1)
    centre = y[:, torch.arange(len(first), device=y.device), first, None]
    problem = FilterProblem(
        rows=torch.cat([y.new_tensor(_SEEN).expand(*terms.shape[:2], BASELINE), terms], -1),
        weight=weight,
        y=y - centre,
        kept=dynamics.kept,
        variance=prior.variance,
        drift=prior.drift,
        origin=pairs.origin,
        target=pairs.target,
        loadings=loadings,
        limit=y.new_tensor(_OUTLIER),
        memory=y.new_tensor(_ERROR_MEMORY),
        rows_before_outliers=_ROWS_BEFORE_OUTLIERS,
    )

    def solve(engine: Engine) -> tuple[Tensor, Tensor]:
        return engine.shortcuts.run_filter(problem) if engine.shortcuts else _filter_tensors(problem)

    forecasts, coef = run_on(y.device, solve)
    coef[:, :, 0] += centre
    return forecasts.add_(centre[..., None]), coef


def _filter_tensors(problem: FilterProblem) -> tuple[Tensor, Tensor]:
    """All series and recipes at once, on any device."""
    (scales, count, n), (recipes, width) = problem.y.shape, problem.variance.shape
    rows, first = problem.rows.expand(count, n, width), (problem.weight > 0).int().argmax(1)
    at_first = torch.diag_embed(problem.variance)
    covariance, coef = at_first.repeat(count, 1, 1, 1), rows.new_zeros(count, recipes, width, scales)
    outliers, forecasts = _Outliers(problem), rows.new_empty(count, recipes, len(problem.origin), scales)
    pairs_by_origin = problem.origin.argsort().split(problem.origin.bincount(minlength=n).tolist())
    for step, pairs in enumerate(pairs_by_origin):
        _advance(covariance, problem.kept, problem.drift)
        _carry(coef, problem.kept)
        covariance = torch.where((first == step)[:, None, None, None], at_first, covariance)
        gain, precision = _observe(covariance, rows[:, step], problem.weight[:, step])
        error = problem.y[..., step].T[:, None] - (rows[:, step, None, None] @ coef)[:, :, 0]
        coef.addcmul_(gain[..., None], outliers.clipped(error, precision)[:, :, None])

        ahead = rows[:, None, problem.target[pairs]].repeat(1, recipes, 1, 1)
        ahead[..., :BASELINE] = problem.loadings[pairs].transpose(0, 1)
        forecasts[:, :, pairs] = ahead @ coef
    return forecasts.permute(3, 0, 2, 1), coef.permute(3, 0, 2, 1)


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

    def __init__(self, problem: FilterProblem) -> None:
        scales, count, _ = problem.y.shape
        self.problem, self.rows = problem, problem.y.new_zeros(count, 1, 1)
        self.mean = problem.y.new_zeros(count, len(problem.kept), scales)

    def clipped(self, error: Tensor, precision: Tensor) -> Tensor:
        """One step's errors `(S, R, scales)`, as far as they count."""
        size, seen = error.abs() * precision.sqrt(), precision[:, :1] > 0
        limit = self.problem.limit * self.mean
        is_outlier = (size > limit) & (limit > 0) & (self.rows >= self.problem.rows_before_outliers)
        self.rows += seen
        change = (size - self.mean) / self.rows.minimum(self.problem.memory)
        self.mean += change.where(seen, 0)
        return torch.where(is_outlier, error * limit / size, error)
