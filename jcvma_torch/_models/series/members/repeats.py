"""The same phase of earlier seasons again. Unlike waves, these keep a sharp peak or an opening hour."""

from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..plan import Pairs, Plan
from ..scales import SIZE_SHARE, History, error_scale
from .member import Batch, Forecasts, Member, Query, Traits

# The share of the latest season in the mean of each phase.
_MEMORIES = {"short memory": 1.0, "medium memory": 0.4, "long memory": 0.1}


class Recipe(NamedTuple):
    """A profile of the seasons, and how it is corrected by the latest rows' departures from it."""

    memory: str
    trend: str = "no trend"
    recent: str = ""  # the departure of the last "step", or the mean one of the last "season"
    kept: float = 0.0  # the share of it that is left after a season, or 2 if it comes again every season

    @property
    def correction(self) -> str:
        if not self.recent:
            return "a plain repeat"
        return f"a {'fading shift' if self.kept < 1 else 'shift'} by the last {self.recent}"


_RECIPES = [Recipe(memory) for memory in _MEMORIES] + [
    Recipe("short memory", "steady trend", "season", 2.0),
    Recipe("short memory", "steady trend", "step", 2.0),
    Recipe("medium memory", "no trend", "season", 1.0),
    Recipe("medium memory", "no trend", "step", 1.0),
    Recipe("medium memory", "no trend", "step", 0.05),
    Recipe("long memory", "no trend", "step", 0.3),
]


class Repeats(Member):
    """`L` is the number of steps in the season that is repeated."""

    profiles: Tensor  # (S, memories, L): for the next L steps
    departure: Tensor  # (S, M)
    profile_of: tuple[int, ...]  # each candidate's
    kept: tuple[float, ...]
    season: int  # the shortest one, by which `kept` counts
    size_share: float

    @classmethod
    def lag(cls, plan: Plan) -> int:
        return plan.step.season

    @classmethod
    def traits(cls, plan: Plan) -> list[Traits]:
        seasons = "repeated seasons" if cls.lag(plan) == plan.step.season else "repeated weeks"
        return [(r.memory, r.trend, seasons, r.correction) for r in _RECIPES] if cls.lag(plan) > 1 else []

    @classmethod
    def fit(cls, plan: Plan, batch: Batch, pairs: Pairs) -> tuple[Self, Forecasts]:
        lag, season, present = cls.lag(plan), plan.step.season, batch.weight > 0
        latest = _latest(batch.y, present)
        profiles = _profiles(latest, present, lag)
        departures = (batch.y[:, None] - profiles[..., :-lag]).where(present[:, None], 0).nan_to_num()
        totals = departures.cumsum(-1)
        recent = {"step": departures, "season": (totals - pad(totals, (season, 0))[..., :-season]) / season}
        places = [list(_MEMORIES).index(recipe.memory) for recipe in _RECIPES]
        nothing = torch.zeros_like(departures)
        departure = torch.stack(
            [recent.get(r.recent, nothing)[:, place] for r, place in zip(_RECIPES, places, strict=True)], -1
        )
        member = cls(
            profiles=_or(profiles[..., -lag:], latest[:, -1, None, None]),
            departure=departure[:, -1],
            profile_of=tuple(places),
            kept=tuple(recipe.kept for recipe in _RECIPES),
            season=season,
            size_share=SIZE_SHARE,
        )
        # The next step of the target's phase, whose entry rests on no row after the origin.
        repeated = profiles[..., pairs.origin + 1 + (pairs.lead - 1) % lag].mT
        repeated = _or(repeated, latest[:, pairs.origin, None])
        history = batch.history.at(slice(None), pairs.origin)
        return member, member._forecasts(repeated, departure[:, pairs.origin], pairs.lead, history)

    def forward(self, query: Query) -> Forecasts:
        repeated = self.profiles[query.series, :, (query.lead - 1) % self.profiles.shape[-1]]
        return self._forecasts(repeated, self.departure[query.series], query.lead, query.history)

    def _forecasts(self, repeated: Tensor, departure: Tensor, lead: Tensor, history: History) -> Forecasts:
        kept, lead = repeated.new_tensor(self.kept), lead.clamp(min=1)[:, None].to(repeated.dtype)
        seasons = (lead / self.profiles.shape[-1]).ceil()
        share = torch.where(kept > 1, seasons, kept.clamp(max=1) ** (lead / self.season))
        points = repeated[..., list(self.profile_of)] + share * departure
        widening = torch.where(kept > 1, seasons, (1 + lead / self.profiles.shape[-1]).sqrt())
        return Forecasts(points, error_scale(points, history, self.size_share) * widening)


class WeeklyRepeats(Repeats):
    """For steps shorter than a day, whose shortest season is the day."""

    @classmethod
    def lag(cls, plan: Plan) -> int:
        return plan.step.week if plan.step.season < plan.step.week < plan.span else 1


def _profiles(latest: Tensor, present: Tensor, lag: int) -> Tensor:
    """`(S, memories, n + lag)`: at each step, the weighted mean of the earlier rows of its phase.

    A phase that has had only gaps takes the value before its last gap. In the first season it is NaN.
    """
    n, gain = latest.shape[1], latest.new_tensor(list(_MEMORIES.values()))[:, None]
    seasons = [pad(each, (-n % lag, 0)).view(len(latest), 1, -1, lag) for each in (latest, present)]
    mean = latest.new_zeros(len(latest), len(gain), lag)
    rows, means = torch.zeros_like(mean[:, :1]), [mean]
    for values, seen in zip(*(each.unbind(2) for each in seasons), strict=True):
        share = torch.where(seen | (rows == 0), (1 / (rows + 1)).maximum(gain), 0)
        mean, rows = mean.lerp(values, share), rows + seen
        means.append(mean)
    profiles = torch.cat(means, -1)[..., -n - lag :]
    return profiles.where(pad(present.cumsum(1) > 0, (lag, 0))[:, None], torch.nan)


def _or(values: Tensor, otherwise: Tensor) -> Tensor:
    return torch.where(values.isnan(), otherwise, values)


def _latest(y: Tensor, present: Tensor) -> Tensor:
    steps = torch.arange(y.shape[1], device=y.device)
    return y.gather(1, torch.where(present, steps, 0).cummax(1).values)
