"""What the trees see of a step: the calendar, the predictors, and the earlier rows of its series."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from ...part import Part
from ..clock import YEAR
from ..observations import Observations
from ..plan import Plan
from ..predictors import Steps


class Scale(NamedTuple):
    """Puts all series on one scale: nearly the logarithm of a value over what is usual for its step."""

    unit: Tensor  # (N, 1): below about this size the scale is straight, so that 0 and less have a place on it
    usual: Tensor  # (N, 1)

    def to(self, y: Tensor) -> Tensor:
        return (y / self.unit).asinh() - self.usual

    def back(self, z: Tensor) -> Tensor:
        return (z + self.usual).sinh() * self.unit


class Features(Part):
    cycle: int  # the steps after which a weekday comes again, or 1
    season: int
    years: tuple[int, ...]  # the steps in a year: of whole weeks, and of the calendar
    recent: int  # the steps in the shortest window
    repeats: int = 6  # the earlier steps of the same phase, whose median is what is usual
    unit_share: float = 0.1  # of a series' recent size
    gap: float = -1e30  # below all numbers, so that one split sets it apart

    @classmethod
    def of(cls, plan: Plan) -> Self:
        years = (plan.step.year, round(plan.step.per_cycle[YEAR]), 2 * plan.step.year)
        return cls(
            cycle=plan.step.week,
            season=plan.step.season,
            years=years,
            recent=max(plan.step.in_a_day, plan.step.week if plan.step.in_a_day == 1 else 1, 4),
        )

    def forward(self, observations: Observations, steps: Steps) -> tuple[Tensor, Scale]:
        """`(N, F)`. The scale is NaN for a step whose series has had no rows of late, or only zeros."""
        series = steps.series[:, None]
        origin = steps.origin[:, None]
        target = steps.position[:, None]
        count = torch.arange(2 * self.repeats, device=series.device)

        def y_at(position: Tensor) -> Tensor:
            return observations.y_at(series, position).where(position <= origin, torch.nan)

        def same_phase(position: Tensor, cycle: int, known: Tensor = origin) -> Tensor:
            """`(N, repeats)`: the latest steps up to `known` that lie whole cycles before the position."""
            cycles = (-((known - position) // cycle)).clamp(min=1)
            return position - cycle * (cycles + count[: self.repeats])

        # Windows of three lengths, each read at a dozen steps. An odd stride meets every hour and weekday.
        windows = [origin - (count * length * self.recent) // len(count) for length in (1, 3, 11)]
        size = y_at(torch.cat(windows, 1)).abs().nanmean(1, keepdim=True)
        scale = Scale(self.unit_share * size.where(size > 0, torch.nan), torch.zeros_like(size))
        repeated = same_phase(target, self.cycle)
        scale = scale._replace(usual=_median(scale.to(y_at(repeated))))

        def z_at(position: Tensor) -> Tensor:
            return scale.to(y_at(position))

        def surprise(position: Tensor, known: Tensor = origin) -> Tensor:
            """By how much a step lay above what was usual for it."""
            return z_at(position) - _median(z_at(same_phase(position, self.cycle, known)))

        latest = [surprise(origin - back) for back in range(3)]
        shortest = torch.cat([surprise(each[:, None]) for each in windows[0][:, ::2].T], 1)
        of_season = z_at(same_phase(target, self.season))
        of_cycle = z_at(repeated)
        columns = [
            (target - origin).to(size),
            series.to(size),
            size.log(),
            scale.usual,
            steps.clock.facts,
            of_cycle[:, :3],
            of_cycle.nanmean(1, keepdim=True),
            of_cycle.abs().nanmean(1, keepdim=True),
            of_cycle.nan_to_num().amin(1, keepdim=True),
            of_cycle.nan_to_num().amax(1, keepdim=True),
            of_season[:, :2],
            _median(of_season),
            z_at(origin),
            *latest,
            shortest.nanmean(1, keepdim=True),
            _median(shortest),
            shortest.abs().nanmean(1, keepdim=True),
            *(z_at(window).nanmean(1, keepdim=True) for window in windows),
            *(_median(z_at(window)) for window in windows[1:]),
            z_at(windows[-1]).nan_to_num().amin(1, keepdim=True),
            *(surprise(target - year, origin - year) for year in self.years),
            *self._of_predictors(observations, steps, repeated, windows[-1]),
        ]
        return torch.cat(columns, 1).nan_to_num(self.gap, self.gap, self.gap).float(), scale

    def _of_predictors(
        self, observations: Observations, steps: Steps, repeated: Tensor, window: Tensor
    ) -> list[Tensor]:
        """Each one's value, and how that differs from its values at the steps that set what is usual."""
        known = steps.X.shape[1]
        then = observations.predictors_at(steps.series[:, None], repeated)[..., :known]
        of_late = observations.predictors_at(steps.series[:, None], window)[..., :known]
        return [
            steps.X,
            steps.X - then[:, 0],
            steps.X - of_late[:, 0],
            then.nanmean(1),
            _relative(steps.X, then.nanmean(1)),
            _relative(steps.X, of_late.nanmean(1)),
            _relative(steps.X, of_late.nan_to_num(-torch.inf).amax(1)),
            steps.lagged.where(steps.staleness == 0, torch.nan),
        ]


def _median(values: Tensor) -> Tensor:
    """`(N, 1)`, without the gaps. Of an even number of values it is the mean of the middle two."""
    lower = values.nanmedian(1, keepdim=True).values
    upper = -(-values).nanmedian(1, keepdim=True).values
    return (lower + upper) / 2


def _relative(value: Tensor, usual: Tensor) -> Tensor:
    """From -1 to 1, whatever the units."""
    return (value - usual) / (value.abs() + usual.abs()).clamp(min=1e-300)
