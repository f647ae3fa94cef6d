"""The regressions' columns: waves over the year, the week and the day, and a curve for each predictor."""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from .clock import DAY, WEEK, YEAR, Clock, Step
from .stacking import BySeries

EVERY_DAY = -1
# The j-th wave of a cycle is expected to have j ** -1.5 of the first one's variance: seasons are smooth.
_SMOOTHNESS = 1.5
_LEAST_YEARLY_VARIANCE = 0.003  # so that years of hourly rows can still show a yearly season
# Prior variances of a standardised predictor's terms, beside a season's 1: most predictors do little.
_LINE_VARIANCE, _BEND_VARIANCE, _RAMP_VARIANCE, _EVENT_VARIANCE = 0.1, 0.03, 0.03, 4.0
_RAMPS = (-1.2, -0.4, 0.4, 1.2)  # the middles, in standard deviations, of rises that level off on both sides
_FLAG_UNIT = 0.25  # of a predictor that is 0 or 1: the same in all series, so that they can share its effect
_RARE = 3.0  # standard deviations; or a flag that is set in under a quarter of the rows
_USUAL_VARIANCE = 100.0  # times the waves' prior, for a predictor's own seasons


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


class Predictors(NamedTuple):
    """What all series' predictors show."""

    curved: tuple[int, ...]  # those that take more than the values 0 and 1
    unit: Tensor  # (C,): for a series in which one has never changed

    @classmethod
    def learn(cls, X: Tensor) -> Self:
        curved = ((X != 0) & (X != 1) & ~X.isnan()).any(0)
        return cls(tuple(curved.nonzero()[:, 0].tolist()), _deviation(X[None])[0].nan_to_num())


class Terms(BySeries):
    waves: tuple[tuple[int, int, int], ...]  # the cycle, the harmonics and the weekday of each `Waves`
    curved: tuple[int, ...]  # the predictors that take more than the values 0 and 1
    centre: Tensor  # (S, C)
    unit: Tensor  # (S, C)
    ramps: tuple[float, ...] = ()
    events: int = 0
    usual: Tensor | None = None  # (S, waves + 1, C): each standardised predictor's own seasons and mean
    scatter: Tensor | None = None  # (S, C): its standard deviation around them

    @classmethod
    def learn(cls, step: Step, predictors: Predictors, clock: Clock, X: Tensor, early: Tensor) -> Self:
        """Standardise predictors `(S, n, C)` by their `early` rows `(S, n)`. Steps without a row are NaN.

        A predictor that changes only later takes its unit from all rows.
        """
        first = X.where(early[..., None], torch.nan)
        centre = first.nanmean(1).nan_to_num()
        unit = torch.where(_varies(X), _deviation(X), predictors.unit.where(predictors.unit > 0, 1))
        unit, curved = torch.where(_varies(first), _deviation(first), unit), list(predictors.curved)
        units = torch.full_like(unit, _FLAG_UNIT)
        units[:, curved] = unit[:, curved]
        waves = tuple((each.cycle, each.harmonics, each.weekday) for each in _waves(step))
        events = clock.events.shape[-1]
        terms = cls(waves=waves, curved=tuple(curved), centre=centre, unit=units, ramps=_RAMPS, events=events)
        return terms._with_usual_values(step, clock, X) if X.shape[-1] else terms

    def forward(self, series: Tensor, clock: Clock, X: Tensor, offset: float = 0.0) -> Tensor:
        """`(..., K)` at the steps of the `clock`, for predictors `(..., C)` of these series `(...)`.

        A gap takes the usual value for its season, plus `offset` standard deviations. A bend is a parabola
        near the middle and straight far from it, so it stays tame on new values.
        """
        seasons, standard = self.seasons(clock), (X - self.centre[series]) / self.unit[series]
        if self.usual is not None and self.scatter is not None and standard.isnan().any():
            usual = torch.einsum("...k,...kc->...c", pad(seasons, (0, 1), value=1), self.usual[series])
            standard = standard.where(~standard.isnan(), usual + offset * self.scatter[series])
        standard = standard.nan_to_num()
        curved = standard[..., list(self.curved)]
        ramps = [(2 * (curved - middle)).tanh() for middle in self.ramps]
        bends = (1 + curved.square()).sqrt() - 1
        return torch.cat([seasons, standard, bends, *ramps, clock.events], -1)

    def are_rare(self, terms: Tensor) -> Tensor:
        """Whether steps with these terms `(..., K)` are near a holiday, or have an unusual predictor."""
        seasonal = sum(2 * harmonics for _, harmonics, _ in self.waves)
        lines = terms[..., seasonal : seasonal + self.centre.shape[1]]
        events = terms[..., terms.shape[-1] - self.events :]
        return (lines.abs() > _RARE).any(-1) | (events > 0).any(-1)

    def _with_usual_values(self, step: Step, clock: Clock, X: Tensor) -> Self:
        waves = pad(self.seasons(clock), (0, 1), value=1)
        variance = _USUAL_VARIANCE * pad(self.prior(step).variance[: seasonal_terms(step)], (0, 1), value=1e3)
        usual, scatter = [], []
        for column in ((X - self.centre[:, None]) / self.unit[:, None]).unbind(-1):
            known = waves.mT * ~column.isnan()[:, None]
            coef = torch.linalg.solve(
                known @ waves + (1 / variance).diag(), known @ column.nan_to_num()[..., None]
            )
            usual.append(coef)
            scatter.append((column - (waves @ coef)[..., 0]).square().nanmean(1).sqrt().nan_to_num())
        return self.replace(usual=torch.cat(usual, -1), scatter=torch.stack(scatter, -1))

    def prior(self, step: Step) -> Prior:
        variance, drift = [], []
        for waves in _waves(step):
            shares = [order**-_SMOOTHNESS for order in range(1, waves.harmonics + 1)]
            shares = 2 * [share / sum(shares) for share in shares]
            variance += [waves.variance * share for share in shares]
            drift += [waves.drift / step.per_cycle[waves.cycle] * share for share in shares]
        effects = [_LINE_VARIANCE] * self.centre.shape[1] + [_BEND_VARIANCE] * len(self.curved)
        effects += [_RAMP_VARIANCE] * len(self.ramps) * len(self.curved) + [_EVENT_VARIANCE] * self.events
        return Prior(*map(self.centre.new_tensor, (variance + effects, drift + [0.0] * len(effects))))

    def seasons(self, clock: Clock) -> Tensor:
        columns = []
        for cycle, harmonics, weekday in self.waves:
            order = torch.arange(1, harmonics + 1, device=clock.shares.device)
            angle = 2 * math.pi * clock.shares[..., cycle, None] * order
            waves = torch.cat([angle.cos(), angle.sin()], -1)
            columns.append(
                waves if weekday == EVERY_DAY else waves.where(clock.weekday[..., None] == weekday, 0)
            )
        return torch.cat(columns, -1)


def seasonal_terms(step: Step) -> int:
    """How many terms are waves. They come first."""
    return sum(2 * waves.harmonics for waves in _waves(step))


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
