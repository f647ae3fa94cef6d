"""Least-squares regressions on a level, a trend, seasonal waves and predictors, which forget old rows.

Each expects its coefficients to drift at rates of its own. The variances here are in units of the noise's,
for monthly steps, and were chosen on 112 public series to span what real series do.
"""

from itertools import compress
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ..clock import Step
from ..kalman import BASELINE, Dynamics, run_filter
from ..plan import Pairs, Plan
from ..scales import EFFECTS, Scales, as_candidates, on_each_scale, usual_scales
from ..terms import Prior, seasonal_terms
from .member import Batch, Forecasts, Member, Query, Traits

_UNKNOWN_LEVEL = 1e5  # a prior variance so large that the first row sets the level
_SWING_KEPT = 0.8  # the share of a passing swing that is left after one step, for steps of a day or more
_FURTHER = 0.4  # of a series' rows; more lets a launch that has levelled off run on
# Growth by a fixed rate seldom lasts, and a launch that levels off must not be carried on to several times
# its peak. A recipe whose one rate fits the whole series may go further.
_USUAL_GROWTH, _LASTING_GROWTH = 1.2, 1.8
_WITHOUT_SEASONS = 50.0  # the variance of predictors' effects there; elsewhere it is that of the seasons
_SETTLING_STEPS = 50  # rows after which the baseline is known about as well as it ever will be


class Recipe(NamedTuple):
    memory: str
    drift: float  # of the level
    swing: float  # the variance of the passing swing
    trend: str
    slope: tuple[float, float, float]  # its variance, its drift, and the share that is left after a month
    seasons: str
    waves: tuple[float, float]  # their variance and their drift

    @property
    def growth(self) -> float:
        """How many times the largest value so far a forecast may reach before it slows."""
        has_one_rate = self.memory == "long memory" or not self.slope[1]
        return _LASTING_GROWTH if self.trend == "steady trend" and has_one_rate else _USUAL_GROWTH


RECIPES = (
    *(
        Recipe(*path, *seasons)
        for path in [
            ("long memory", 0.003, 0.0, "no trend", (0.0, 0.0, 1.0)),
            ("medium memory", 0.05, 3.0, "no trend", (0.0, 0.0, 1.0)),
            ("short memory", 10.0, 0.0, "no trend", (0.0, 0.0, 1.0)),
            ("long memory", 0.01, 3.0, "steady trend", (0.1, 1e-5, 1.0)),
            ("medium memory", 0.3, 0.0, "steady trend", (0.1, 1e-5, 1.0)),
            ("short memory", 10.0, 0.0, "steady trend", (0.1, 1e-5, 1.0)),
            ("medium memory", 0.1, 0.0, "fading trend", (0.1, 0.01, 0.9)),
            ("short memory", 10.0, 0.0, "fading trend", (0.3, 0.1, 0.9)),
        ]
        for seasons in [("steady seasons", (5.0, 0.03)), ("changing seasons", (200.0, 0.4))]
    ),
    Recipe("long memory", 0.003, 0.0, "no trend", (0.0, 0.0, 1.0), "no seasons", (0.0, 0.0)),
    Recipe("short memory", 10.0, 0.0, "steady trend", (0.1, 1e-5, 1.0), "no seasons", (0.0, 0.0)),
    Recipe("short memory", 3.0, 0.0, "trend that levels off", (1.0, 0.2, 0.7), "no seasons", (0.0, 0.0)),
    # This one hardly shrinks its trend and seasons, for a series with little noise.
    Recipe("medium memory", 1.0, 0.0, "steady trend", (1e2, 0.0, 1.0), "steady seasons", (1e3, 0.0)),
)


class Regressions(Member):
    stand_in = 2  # medium memory, no trend, steady seasons, effects that add

    dynamics: Dynamics
    scales: Scales
    baseline: Tensor  # (S, M, 3)
    coef: Tensor  # (S, M, K)
    # Past the horizon nothing has tested a trend, so it goes on for at most a share of the series' length.
    horizon: int = 0
    further: Tensor | None = None  # (S,): that many steps

    @classmethod
    def traits(cls, plan: Plan) -> list[Traits]:
        return [(r.memory, r.trend, r.seasons, effects) for effects in EFFECTS for r in RECIPES]

    @classmethod
    def fit(cls, plan: Plan, batch: Batch, pairs: Pairs) -> tuple[Self, Forecasts]:
        dynamics, prior = priors(plan.step, batch.prior)
        y = on_each_scale(batch.y)
        points, last = run_filter(dynamics, prior, batch.terms, y, batch.weight, pairs, batch.terms_ahead)
        known = batch.history.at(slice(None), pairs.origin)
        coef = as_candidates(last, batch.history.power[:, -1:]).mT
        member = cls(
            horizon=plan.horizon,
            further=_FURTHER * (batch.weight > 0).sum(1).to(coef),
            dynamics=dynamics,
            scales=usual_scales([recipe.growth for recipe in RECIPES]),
            baseline=coef[..., :BASELINE],
            coef=coef[..., BASELINE:],
        )
        points, scale = member.scales(as_candidates(points, known.power), known)
        return member, Forecasts(points, scale * dynamics.widening(pairs.lead).repeat(1, 2))

    def forward(self, query: Query) -> Forecasts:
        lead = query.lead
        if self.further is not None:
            further, beyond = self.further[query.series], (lead - self.horizon).clamp(min=0)
            lead = lead - beyond - further * (-beyond / further).expm1()
        baseline = (self.baseline[query.series] * self.dynamics.loadings(lead).repeat(1, 2, 1)).sum(-1)
        effects = (self.coef[query.series] * query.terms[:, None]).sum(-1)
        points, scale = self.scales(baseline + effects, query.history)
        return Forecasts(points, scale * self.dynamics.widening(query.lead).repeat(1, 2))

    def moved_on(self, plan: Plan, batch: Batch, used: Tensor) -> Self:
        """The filter is most of an update's time, so it runs only the recipes that some series uses."""
        recipes = used.any(0).view(len(EFFECTS), -1).any(0)
        dynamics, prior = priors(plan.step, batch.prior, tuple(compress(RECIPES, recipes)))
        y = on_each_scale(batch.y)
        _, last = run_filter(dynamics, prior, batch.terms, y, batch.weight, batch.one_pair)
        coef = torch.cat([self.baseline, self.coef], -1)
        coef[:, recipes.repeat(len(EFFECTS))] = as_candidates(last, batch.history.power[:, -1:]).mT
        further = _FURTHER * (batch.weight > 0).sum(1).to(coef)
        return self.replace(baseline=coef[..., :BASELINE], coef=coef[..., BASELINE:], further=further).only(
            used
        )

    def only(self, used: Tensor) -> Self:
        used = used[..., None]
        return self.replace(baseline=self.baseline.where(used, 0), coef=self.coef.where(used, 0))


def priors(step: Step, terms: Prior, recipes: tuple[Recipe, ...] = RECIPES) -> tuple[Dynamics, Prior]:
    """The recipes at the pace of this step, and their prior `(R, 3 + K)` for the baseline and these terms."""
    table = terms.variance.new_tensor([(r.drift, r.swing, *r.slope, *r.waves) for r in recipes])
    level_drift, swing, slope, slope_drift, slope_kept, season, season_drift = table.T
    pace = step.pace
    swing_kept, level_drift = _SWING_KEPT ** min(1.0, 3 * pace), level_drift * pace**1.5
    swing_drift = swing * (1 - swing_kept**2)  # which keeps the swing's variance as it is
    noise = 1 + level_drift + swing_drift  # roughly the variance of a forecast one step ahead
    kept = torch.stack([slope_kept**pace, torch.full_like(slope_kept, swing_kept)], 1)
    variance = torch.stack([_UNKNOWN_LEVEL * noise, slope * pace**4 * noise, swing], 1)
    drift = torch.stack([level_drift, slope_drift * pace**6 * noise, swing_drift], 1)
    dynamics = Dynamics.settled(variance, kept, drift, season_drift * noise, step.season, _SETTLING_STEPS)
    is_effect = torch.arange(len(terms.variance), device=season.device) >= seasonal_terms(step)
    on_terms = season[:, None].where((season[:, None] > 0) | ~is_effect, _WITHOUT_SEASONS)
    return dynamics, Prior(
        torch.cat([variance, on_terms * noise[:, None] * terms.variance], 1),
        torch.cat([drift, (season_drift * noise)[:, None] * terms.drift], 1),
    )
