"""The members: least-squares regressions on a level, a trend, seasons and predictors, which forget.

A member expects each coefficient to drift at its own rate, so an old row says less about it than a new one.
Its fit is updated a row at a time (recursive least squares, in Kalman's form), so one pass gives the fit
at every origin, each from earlier rows alone. The coefficients are the level, the slope, a passing swing
that fades, and one for each term. Variances are in units of the noise's, so nothing depends on `y`'s units.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .seasons import Terms

OWN = 3  # the coefficients before the terms'
_UNKNOWN_LEVEL = 1e5  # the variance of a level about which nothing is known
_SWING_KEPT = 0.8  # the share of a passing swing that is left after one step, for steps of a day or more
# A row counts as if it missed by at most this many mean errors, of this many latest rows: for the values,
# their roots and their logarithms. The first is lenient, since rare large sales are no outliers.
_OUTLIER, _ERROR_MEMORY = (20.0, 4.0, 4.0), (1000.0, 10.0, 10.0)
_ROWS_BEFORE_OUTLIERS = 8
_CEILING = 20.0  # a forecast from logarithms or roots is at most this many times the largest value so far
_SETTLING_STEPS = 50


class Trend(NamedTuple):
    name: str
    variance: float
    drift: float
    kept: float  # the share of the slope that is left after a month


class Season(NamedTuple):
    name: str
    variance: float
    drift: float


class Recipe(NamedTuple):
    memory: str
    drift: float  # of the level
    swing: float
    trend: Trend
    season: Season


_FLAT, _STEADY = Trend("no trend", 0.0, 0.0, 1.0), Trend("steady trend", 0.1, 1e-5, 1.0)
_BENDING, _TURNING = Trend("fading trend", 0.1, 0.01, 0.9), Trend("fading trend", 0.3, 0.1, 0.9)
_PLAIN = Season("no seasons or predictors", 0.0, 0.0)
_SEASONS = Season("steady seasons", 5.0, 0.03), Season("changing seasons", 200.0, 0.4)
_PATHS = [
    ("long memory", 0.003, 0.0, _FLAT),
    ("medium memory", 0.05, 3.0, _FLAT),
    ("short memory", 10.0, 0.0, _FLAT),
    ("long memory", 0.01, 3.0, _STEADY),
    ("medium memory", 0.3, 0.0, _STEADY),
    ("short memory", 10.0, 0.0, _STEADY),
    ("medium memory", 0.1, 0.0, _BENDING),
    ("short memory", 10.0, 0.0, _TURNING),
]
RECIPES = [Recipe(*path, season) for path in _PATHS for season in _SEASONS]
RECIPES += [Recipe(*_PATHS[0], _PLAIN), Recipe(*_PATHS[5], _PLAIN)]
# One hardly shrinks its trend and seasons, for a series with little noise.
RECIPES += [
    Recipe("medium memory", 1.0, 0.0, Trend(_STEADY.name, 1e2, 0.0, 1.0), Season("steady seasons", 1e3, 0.0))
]
# Every recipe is fitted twice: to the values, and to their logarithms, in which effects multiply.
TRAITS = [
    (recipe.memory, recipe.trend.name, recipe.season.name, effects)
    for effects in ("effects that add", "effects that multiply")
    for recipe in RECIPES
]
MULTIPLIES = torch.arange(len(TRAITS), device="cpu") >= len(RECIPES)


class History(NamedTuple):
    """What is known of a series after a step. Each field has one shape, such as `(S, n)`."""

    size: Tensor  # of its values of late: the mean of their roots, squared, which an outlier moves little
    peak: Tensor
    # Where effects multiply, a series with a zero so far is fitted in square roots, and one with a
    # negative value as it is: 0, 0.5 or 1.
    power: Tensor

    def at(self, *index: Any) -> "History":
        return History(*(field[index] for field in self))


class Members:
    """The recipes as tensors, for steps of a given `pace`."""

    def __init__(self, pace: float, season: int) -> None:
        rows = [(r.drift, r.swing, *r.trend[1:], *r.season[1:]) for r in RECIPES]
        level, swing, slope, bend, kept, terms, change = torch.from_numpy(np.array(rows)).T
        fade, level = _SWING_KEPT ** min(1.0, 3 * pace), level * pace**1.5
        renewal = swing * (1 - fade**2)
        noise = 1 + level + renewal  # roughly the variance of a forecast one step ahead
        self.kept = torch.stack([kept**pace, torch.full_like(kept, fade)], 1)  # of the slope and the swing
        self.variance = torch.stack([_UNKNOWN_LEVEL * noise, slope * pace**4 * noise, swing], 1)
        self.drift = torch.stack([level, bend * pace**6 * noise, renewal], 1)
        self.term_variance, self.term_drift, self.season = terms * noise, change * noise, season

    def loadings(self, lead: Tensor) -> Tensor:
        """`(..., recipes, 3)`: what the level, the slope and the swing add, `lead` steps on or back."""
        steps, kept = lead[..., None].abs().double(), self.kept[:, 0]
        slope = torch.where(kept < 1, (1 - kept**steps) / (1 - kept), steps) * lead[..., None].sign()
        return torch.stack([torch.ones_like(slope), slope, self.kept[:, 1] ** steps], -1)

    def widening(self, lead: Tensor) -> Tensor:
        """`(..., M)`: the error that each member expects `lead` steps on, up to a factor of its own."""
        covariance = torch.diag_embed(self.variance)
        row = covariance.new_tensor([1.0, 0.0, 1.0])
        for _ in range(_SETTLING_STEPS):
            self._advance(covariance, self.drift)
            _observe(covariance[None], row[None], row[:1])
        steps = torch.arange(int(lead.abs().max().clamp(min=1)) + 1, device=lead.device)
        loadings = self.loadings(steps)
        unknown = torch.einsum("hgi,gij,hgj->hg", loadings, covariance, loadings)[1:]
        drifted = (loadings.square() * self.drift).sum(-1).cumsum(0)[:-1]
        seasonal = self.term_drift * (1 + steps[1:, None] / self.season) / 2 * (self.season > 1)
        return (1 + unknown + drifted + seasonal).sqrt().repeat(1, 2)[lead.abs().clamp(min=1) - 1]

    def fit(
        self, terms: Terms, y: Tensor, weight: Tensor, power: Tensor, origin: Tensor, target: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Forecasts `(S, P, M)` of the steps `target` from the steps `origin`, and the last coefficients.

        Both are on the members' own scales. `y`, `weight` and `power` are `(S, n)`, with weight 0 at a gap.
        Series that share their terms and weights may give them once, and then share most of the work.
        """
        values, variance, drift = map(torch.from_numpy, terms)
        (groups, n), count, width = weight.shape, len(y), OWN + values.shape[-1]
        prior = torch.diag_embed(torch.cat([self.variance, self.term_variance[:, None] * variance], 1))
        drift = torch.cat([self.drift, self.term_drift[:, None] * drift], 1)
        rows = torch.cat([y.new_tensor([1.0, 0.0, 1.0]).expand(groups, n, OWN), values], -1)
        # Roots and logarithms count only while the series allows them.
        scales = torch.stack([y, y.clamp(min=0).sqrt(), torch.where(y > 0, y, 1).log()])
        first = (weight > 0).int().argmax(1)
        centre = scales[:, torch.arange(count, device=y.device), first.expand(count)]
        responses = (
            (scales - centre[..., None]).view(len(scales), groups, -1, n).permute(3, 1, 0, 2).flatten(2)
        )

        covariance = prior.repeat(groups, 1, 1, 1)
        coef = y.new_zeros(groups, len(RECIPES), width, responses.shape[-1])
        outliers, starts = _Outliers(coef[:, :, 0]), set(first.tolist())
        order = origin.argsort(stable=True)
        due = order.split(origin.bincount(minlength=n).tolist())
        loadings, forecasts = self.loadings(target - origin).transpose(0, 1), []
        for step in range(n):
            self._advance(covariance, drift)
            self._carry(coef)
            if step in starts:
                covariance[first == step] = prior
            gain, precision = _observe(covariance, rows[:, step], weight[:, step])
            error = responses[step, :, None] - (rows[:, step, None, None] @ coef)[:, :, 0]
            outliers.clip(error, precision)
            coef.addcmul_(gain[..., None], error[:, :, None])
            if len(pairs := due[step]):
                ahead = rows[:, None, target[pairs]].repeat(1, len(RECIPES), 1, 1)
                ahead[..., :OWN] = loadings[:, pairs]
                forecasts.append(ahead @ coef)

        def by_series(array: Tensor) -> Tensor:
            """From `(groups, recipes, x, responses)` to `(scales, S, x, recipes)`."""
            return array.unflatten(-1, (len(scales), -1)).permute(3, 0, 4, 2, 1).flatten(1, 2)

        points = by_series(torch.cat(forecasts, 2)[:, :, order.argsort()]) + centre[..., None, None]
        last = by_series(coef)
        last[:, :, 0] += centre[..., None]
        return _as_members(points, power[:, origin]), _as_members(last, power[:, -1:]).mT

    def _carry(self, coef: Tensor) -> None:
        """Move coefficients `(..., recipes, K, x)` one step on, in place."""
        coef[..., 0, :] += coef[..., 1, :]
        coef[..., 1:OWN, :] *= self.kept[..., None]

    def _advance(self, covariance: Tensor, drift: Tensor) -> None:
        self._carry(covariance)
        self._carry(covariance.mT)
        covariance.diagonal(dim1=-2, dim2=-1).add_(drift)


def restore(points: Tensor, history: History) -> Tensor:
    """Forecasts `(..., M)` in the units of `y`, from the members' own scales."""
    plain, other = points.chunk(2, -1)
    power, ceiling = history.power[..., None], _CEILING * history.peak[..., None]
    positive = torch.where(power == 0, other.exp(), other.clamp(min=0).square()).minimum(ceiling)
    return torch.cat([plain, torch.where(power == 1, other, positive)], -1)


def _as_members(scales: Tensor, power: Tensor) -> Tensor:
    plain, root, logarithm = scales
    other = torch.where(power[..., None] == 0, logarithm, torch.where(power[..., None] == 1, plain, root))
    return torch.cat([plain, other], -1)


def _observe(covariance: Tensor, row: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """Take one row into the coefficients' covariance. Returns their gain, and 1 / the error's variance."""
    spread = (covariance.flatten(1, 2) @ row[..., None]).view(covariance.shape[:-1])
    precision = weight[:, None, None] / (1 + weight[:, None, None] * (spread @ row[..., None]))
    gain = spread * precision
    covariance.addcmul_(gain[..., None], spread[..., None, :], value=-1)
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
        self.mean += seen * (size - self.mean) / self.rows.clamp(min=1).minimum(self.memory)
