"""The regressions' columns: waves over the year, the week and the day, and a curve for each predictor."""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor

from .clock import DAY, WEEK, YEAR, Clock, Step
from .stacking import BySeries

EVERY_DAY = -1
# The j-th wave of a cycle is expected to have j ** -1.5 of the first one's variance: seasons are smooth.
_SMOOTHNESS = 1.5
_LEAST_YEARLY_VARIANCE = 0.003  # so that years of hourly rows can still show a yearly season
# Prior variances of a standardised predictor's terms, beside a season's 1: most predictors do little.
_LINE_VARIANCE, _BEND_VARIANCE = 0.1, 0.03


class Waves(NamedTuple):
    """The first `harmonics` cosines and sines of a cycle."""

    cycle: int
    harmonics: int
    variance: float  # the prior variance of their sum
    drift: float  # the variance of its change in one cycle
    weekday: int = EVERY_DAY  # or the one day of the week on which they are not zero


class Prior(NamedTuple):
    """How large and how changeable each term's coefficient is expected to be."""

    variance: Tensor  # (K,)
    drift: Tensor  # (K,): the variance of the change in one step


class Terms(BySeries):
    waves: tuple[tuple[int, int, int], ...]  # the cycle, the harmonics and the weekday of each `Waves`
    curved: tuple[int, ...]  # the predictors that take more than the values 0 and 1
    centre: Tensor  # (S, C)
    unit: Tensor  # (S, C)

    @classmethod
    def learn(cls, step: Step, curved: tuple[int, ...], X: Tensor, early: Tensor) -> Self:
        """Standardise predictors `(S, n, C)` by their `early` rows `(S, n)`. Steps without a row are NaN.

        A predictor that changes only later takes its unit from all rows.
        """
        first = X.where(early[..., None], torch.nan)
        centre = first.nanmean(1)
        unit = torch.where(_varies(X), _deviation(X), centre.abs() + 1)
        unit = torch.where(_varies(first), _deviation(first), unit)
        waves = tuple((each.cycle, each.harmonics, each.weekday) for each in _waves(step))
        return cls(waves=waves, curved=curved, centre=centre, unit=unit)

    def forward(self, series: Tensor, clock: Clock, X: Tensor) -> Tensor:
        """`(..., K)` at the steps of the `clock`, for predictors `(..., C)` of these series `(...)`.

        A bend is a parabola near the middle and straight far from it, so it stays tame on new values.
        """
        standard = ((X - self.centre[series]) / self.unit[series]).nan_to_num()
        bends = (1 + standard[..., list(self.curved)].square()).sqrt() - 1
        return torch.cat([*self._seasons(clock), standard, bends], -1)

    def prior(self, step: Step) -> Prior:
        variance, drift = [], []
        for waves in _waves(step):
            shares = [order**-_SMOOTHNESS for order in range(1, waves.harmonics + 1)]
            shares = 2 * [share / sum(shares) for share in shares]
            variance += [waves.variance * share for share in shares]
            drift += [waves.drift / step.per_cycle[waves.cycle] * share for share in shares]
        effects = [_LINE_VARIANCE] * self.centre.shape[1] + [_BEND_VARIANCE] * len(self.curved)
        return Prior(*map(self.centre.new_tensor, (variance + effects, drift + [0.0] * len(effects))))

    def _seasons(self, clock: Clock) -> list[Tensor]:
        columns = []
        for cycle, harmonics, weekday in self.waves:
            order = torch.arange(1, harmonics + 1, device=clock.shares.device)
            angle = 2 * math.pi * clock.shares[..., cycle, None] * order
            waves = torch.cat([angle.cos(), angle.sin()], -1)
            columns.append(
                waves if weekday == EVERY_DAY else waves.where(clock.weekday[..., None] == weekday, 0)
            )
        return columns


def _waves(step: Step) -> list[Waves]:
    """The waves that the step allows. Their priors were chosen on 112 public series."""
    # With short steps a few years hold many rows, and a passing swing is easily taken for a season.
    yearly = max(step.pace**4.5, _LEAST_YEARLY_VARIANCE), step.pace**2
    if step.per_cycle[DAY] <= 1:
        wanted = [Waves(YEAR, 12, *yearly), Waves(WEEK, 3, 1.0, 0.05)]
    else:
        wanted = [Waves(YEAR, 3, *yearly), Waves(WEEK, 6, 0.1, 0.1), Waves(DAY, 12, 1.0, 0.15)]
        wanted += [Waves(DAY, 4, 0.03, 0.0, weekday) for weekday in range(7)]  # each day's own departure
    # A wave needs two steps.
    return [
        each._replace(harmonics=min(each.harmonics, int(step.per_cycle[each.cycle] / 2))) for each in wanted
    ]


def _varies(X: Tensor) -> Tensor:
    return X.nan_to_num(-torch.inf).amax(1) > X.nan_to_num(torch.inf).amin(1)


def _deviation(X: Tensor) -> Tensor:
    return (X - X.nanmean(1, keepdim=True)).square().nanmean(1).sqrt()
