"""The regressions' columns: waves over the year, the week and the day, and a curve for each predictor."""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from .clock import DAY, WEEK, YEAR, Clock, Step
from .predictors import Predictors, Steps
from .stacking import BySeries

EVERY_DAY = -1
# The j-th wave of a cycle is expected to have j ** -1.5 of the first one's variance: seasons are smooth.
_SMOOTHNESS = 1.5
# Prior variances, beside a season's 1. Most predictors do little, and what they do is mostly straight.
_LINE_VARIANCE = 0.1
_CURVE_VARIANCE = 0.03
_EVENT_VARIANCE = 4.0
_FAINT_VARIANCE = 0.003  # of an effect that only many rows, or clean ones, should be able to show
_RAMPS = (-1.2, -0.4, 0.4, 1.2)  # the middles, in standard deviations, of rises that level off on both sides
_FLAG_UNIT = 0.25  # of a predictor that is 0 or 1: the same in all series, so that they can share its effect
LOOSE_PRIOR = 100.0  # times the prior, where terms may explain nearly all that they can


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


class Lags(BySeries):
    """The terms of earlier values of the predictors."""

    centre: Tensor  # (S, lags)
    unit: Tensor  # (S, lags)
    persistence: Tensor  # (S, lags): the share of a departure from the centre that is left a step later
    lingering: tuple[int, ...]  # the columns of the first lags, which are those of known predictors

    def forward(self, steps: Steps, lines: Tensor) -> Tensor:
        """Each lag, and then the size of each known predictor's latest change, as when a promotion ends."""
        lagged = (steps.lagged - self.centre[steps.series]) / self.unit[steps.series]
        lagged = lagged.nan_to_num() * self.persistence[steps.series] ** steps.staleness
        changes = lagged[..., : len(self.lingering)] - lines[..., list(self.lingering)]
        is_known = ~steps.lagged[..., : len(self.lingering)].isnan()
        return torch.cat([lagged, changes.abs() * is_known], -1)

    def variance(self) -> list[float]:
        """The prior of each term. Few known predictors linger, but the others were named for their lags."""
        of_known = [_FAINT_VARIANCE] * len(self.lingering)
        return of_known + [_CURVE_VARIANCE] * (self.centre.shape[1] - len(of_known)) + of_known


class Terms(BySeries):
    waves: tuple[tuple[int, int, int], ...]  # the cycle, the harmonics and the weekday of each `Waves`
    curved: tuple[int, ...]  # the predictors that take more than the values 0 and 1
    centre: Tensor  # (S, C)
    unit: Tensor  # (S, C)
    ramps: tuple[float, ...] = ()
    events: int = 0
    usual: Tensor | None = None  # (S, waves + 1, C): each standardised predictor's own seasons and mean
    scatter: Tensor | None = None  # (S, C): its standard deviation around them
    day_mix: int = 0  # how many of the clock's are used
    lags: Lags | None = None
    rare: float = 3.0  # standard deviations; or a flag that is set in under a quarter of the rows

    @classmethod
    def learn(cls, step: Step, predictors: Predictors, clock: Clock, X: Tensor, early: Tensor) -> Self:
        """Standardise predictors `(S, n, C)` by their `early` rows `(S, n)`. Steps without a row are NaN."""
        first = X.where(early[..., None], torch.nan)
        centre = first.nanmean(1).nan_to_num()
        # A predictor that changes only later takes its unit from all rows, or else from all series.
        unit = _deviation(X).where(_varies(X), X.new_tensor(predictors.unit))
        unit = _deviation(first).where(_varies(first), unit)
        unit[:, [column for column in range(predictors.known) if column not in predictors.curved]] = (
            _FLAG_UNIT
        )
        terms = cls(
            waves=tuple((each.cycle, each.harmonics, each.weekday) for each in _waves(step)),
            curved=predictors.curved,
            centre=centre[:, : predictors.known],
            unit=unit[:, : predictors.known],
            ramps=_RAMPS,
            events=clock.events.shape[-1],
            day_mix=clock.day_mix.shape[-1],
            lags=_lags(predictors, first, centre, unit),
        )
        return (
            terms._with_usual_values(step, clock, X[..., : predictors.known]) if predictors.known else terms
        )

    def forward(self, steps: Steps, offset: float = 0.0) -> Tensor:
        """`(..., K)`. A gap takes the usual value for its season, plus `offset` standard deviations.

        A bend is a parabola near the middle and straight far from it, so it stays tame on new values.
        """
        seasons = self.seasons(steps.clock)
        lines = (steps.X - self.centre[steps.series]) / self.unit[steps.series]
        if self.usual is not None and self.scatter is not None and lines.isnan().any():
            usual = torch.einsum("...k,...kc->...c", pad(seasons, (0, 1), value=1), self.usual[steps.series])
            lines = lines.where(~lines.isnan(), usual + offset * self.scatter[steps.series])
        lines = lines.nan_to_num()
        curved = lines[..., list(self.curved)]
        bends = (1 + curved.square()).sqrt() - 1
        ramps = [(2 * (curved - middle)).tanh() for middle in self.ramps]
        lags = [] if self.lags is None else [self.lags(steps, lines)]
        day_mix = steps.clock.day_mix[..., : self.day_mix]
        return torch.cat([seasons, lines, bends, *ramps, *lags, day_mix, steps.clock.events], -1)

    def effects(self, terms: Tensor) -> Tensor:
        """Those of these terms `(..., K)` that are not waves."""
        return terms[..., sum(2 * harmonics for _, harmonics, _ in self.waves) :]

    def lines(self, terms: Tensor) -> Tensor:
        """Those that are the standardised known predictors."""
        return self.effects(terms)[..., : self.centre.shape[1]]

    def are_rare(self, terms: Tensor) -> Tensor:
        """Whether steps with these terms `(..., K)` are near a holiday, or have an unusual predictor."""
        events = terms[..., terms.shape[-1] - self.events :]
        return (self.lines(terms).abs() > self.rare).any(-1) | (events > 0).any(-1)

    def prior(self, step: Step) -> Prior:
        variance = []
        drift = []
        for waves in _waves(step):
            shares = [order**-_SMOOTHNESS for order in range(1, waves.harmonics + 1)]
            shares = 2 * [share / sum(shares) for share in shares]
            variance += [waves.variance * share for share in shares]
            drift += [waves.drift / step.per_cycle[waves.cycle] * share for share in shares]
        variance += [_LINE_VARIANCE] * self.centre.shape[1]
        variance += [_CURVE_VARIANCE] * (1 + len(self.ramps)) * len(self.curved)
        if self.lags is not None:
            variance += self.lags.variance()
        variance += [_FAINT_VARIANCE] * self.day_mix
        variance += [_EVENT_VARIANCE] * self.events
        drift += [0.0] * (len(variance) - len(drift))
        return Prior(self.centre.new_tensor(variance), self.centre.new_tensor(drift))

    def seasons(self, clock: Clock) -> Tensor:
        columns = []
        for cycle, harmonics, weekday in self.waves:
            order = torch.arange(1, harmonics + 1, device=clock.shares.device)
            angle = 2 * math.pi * clock.shares[..., cycle, None] * order
            waves = torch.cat([angle.cos(), angle.sin()], -1)
            if weekday != EVERY_DAY:
                waves = waves.where(clock.weekday[..., None] == weekday, 0)
            columns.append(waves)
        return torch.cat(columns, -1)

    def _with_usual_values(self, step: Step, clock: Clock, X: Tensor) -> Self:
        waves = pad(self.seasons(clock), (0, 1), value=1)
        variance = LOOSE_PRIOR * pad(self.prior(step).variance[: seasonal_terms(step)], (0, 1), value=1e3)
        usual = []
        scatter = []
        for column in ((X - self.centre[:, None]) / self.unit[:, None]).unbind(-1):
            known = waves.mT * ~column.isnan()[:, None]
            gram = known @ waves + (1 / variance).diag()
            coef = torch.linalg.solve(gram, known @ column.nan_to_num()[..., None])
            usual.append(coef)
            scatter.append((column - (waves @ coef)[..., 0]).square().nanmean(1).sqrt().nan_to_num())
        return self.replace(usual=torch.cat(usual, -1), scatter=torch.stack(scatter, -1))


def seasonal_terms(step: Step) -> int:
    """How many terms are waves. They come first."""
    return sum(2 * waves.harmonics for waves in _waves(step))


def _waves(step: Step) -> list[Waves]:
    """The waves that the step allows. Their priors were chosen on 112 public series."""
    # With short steps a few years hold many rows, and a passing swing is easily taken for a season.
    yearly = max(step.pace**4.5, _FAINT_VARIANCE), step.pace**2
    if step.per_cycle[DAY] <= 1:
        wanted = [Waves(YEAR, 12, *yearly), Waves(WEEK, 3, 1.0, 0.05)]
    else:
        wanted = [Waves(YEAR, 3, *yearly), Waves(WEEK, 6, 0.1, 0.1), Waves(DAY, 12, 1.0, 0.15)]
        wanted += [Waves(DAY, 4, 0.03, 0.0, weekday) for weekday in range(7)]  # each day's own departure
    # A wave needs two steps.
    return [
        each._replace(harmonics=min(each.harmonics, int(step.per_cycle[each.cycle] / 2))) for each in wanted
    ]


def _lags(predictors: Predictors, early: Tensor, centre: Tensor, unit: Tensor) -> Lags | None:
    if not predictors.lags:
        return None
    columns = [column for column, _ in predictors.lags]
    departure = early - centre[:, None]
    persistence = (departure[:, 1:] * departure[:, :-1]).nanmean(1) / departure.square().nanmean(1)
    return Lags(
        centre=centre[:, columns],
        unit=unit[:, columns],
        persistence=persistence.nan_to_num().clamp(0, 1)[:, columns],
        lingering=tuple(column for column in columns if column < predictors.known),
    )


def _varies(X: Tensor) -> Tensor:
    return X.nan_to_num(-torch.inf).amax(1) > X.nan_to_num(torch.inf).amin(1)


def _deviation(X: Tensor) -> Tensor:
    return (X - X.nanmean(1, keepdim=True)).square().nanmean(1).sqrt()
