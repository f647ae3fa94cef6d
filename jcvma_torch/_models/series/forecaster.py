"""The fitted model. It holds what each series had shown by its last step, and so forecasts any step."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._core.batching import chunk_size
from ..averaging import uncrossed
from ..part import Part
from .blend import finished
from .boosting.model import GlobalTrees
from .cleaning.effects import Effects, borrowed_factor
from .clock import Step
from .fitted import FittedSeries
from .folds import Shared
from .observations import Observations
from .predictors import Steps
from .scales import History
from .stack import Stack

# Asks a forecaster from outside the package for `(N, T)` at these levels. The steps all lie ahead, and it may
# see the rows up to the last of their origins.
Ask = Callable[[Steps, Sequence[float]], Tensor]


class SeriesForecaster(Part):
    """The first `S` series have candidates. Later ones, which were too short for that, have constants."""

    levels: tuple[float, ...]
    fitted: FittedSeries
    constants: Tensor  # (T, short series + 1): their forecasts, then that of any series never seen
    common_seasons: Tensor | None = None  # (waves,): on the logarithm. The constants are multiplied by them
    observations: Observations | None = None
    shared: Shared | None = None  # for series that come later
    predictors: tuple[Any, ...] = ()  # the fields of the `Predictors`
    trees: GlobalTrees | None = None
    stack: Stack | None = None  # of the members, the trees if there are any, and the outside forecasters

    @property
    def size(self) -> Tensor:
        """`(S,)`: how large each series with candidates has been of late."""
        return History(*self.fitted.history.T).size

    @property
    def mean_weights(self) -> Tensor:
        """`(T, M)`: of every candidate, as the mean over the series."""
        weights = self.fitted.blend.weights.mean(0)
        if self.stack is None:
            return weights
        return torch.cat([weights * self.stack.weights[:, :1], self.stack.weights[:, 1:]], 1)

    def forward(self, steps: Steps, step: Step, outside: Sequence[Ask] = ()) -> Tensor:
        """`(T, N)`"""
        forecasts = self.constants[:, (steps.series - len(self.size)).clamp(min=0)]
        if self.common_seasons is not None:
            forecasts *= borrowed_factor(self.common_seasons, self.fitted.terms.seasons(steps.clock))
        own = (steps.series < len(self.size)).nonzero()[:, 0]
        if len(own):
            forecasts[:, own] = self._average(steps.at(own), step, outside)
        return uncrossed(forecasts, self.levels)

    def total(self, steps: Steps, step: Step, count: int, outside: Sequence[Ask] = ()) -> Tensor:
        """`(T, N / count)`: the levels of the sums of each `count` steps, which are one series' next ones.

        A series without candidates has shown no errors, so its steps are taken to go together.
        """
        if self.fitted.totals is None:
            raise ValueError("this model is from a release without totals: fit it again")
        series = steps.series[::count]
        own = series < len(self.size)
        totals = steps.X.new_zeros(len(self.levels), len(series))
        if not own.all():
            constants = self(steps.at((~own).repeat_interleave(count)), step)
            totals[:, ~own] = constants.unflatten(1, (-1, count)).sum(-1)
        if own.any():
            moments = self._moments(
                steps.at(own.repeat_interleave(count)), step, self.fitted.totals.weights, outside
            )
            mean, width = moments.unflatten(1, (-1, count))
            blend = self.fitted.blend.take(series[own])
            totals[:, own] = self.fitted.totals.take(series[own])(blend, mean, width)
        return uncrossed(totals, self.levels)

    def _average(self, steps: Steps, step: Step, outside: Sequence[Ask]) -> Tensor:
        by_chunk = [self.fitted(each, step) for each in self._chunks(steps)]
        average = torch.cat([each for each, _ in by_chunk], 1)
        if self.stack is not None:
            width = torch.cat([each for _, each in by_chunk])
            others = self._others(steps, self.levels, outside)
            offered = self.stack.offered(torch.stack([average.T, *others], -1), steps.series)
            average = self.stack(offered, width).T
        return finished(average, self.fitted.blend.limits[steps.series])

    def _moments(self, steps: Steps, step: Step, weights: Tensor, outside: Sequence[Ask]) -> Tensor:
        """`(2, N)`: each step's mean and typical error. Another forecaster's mean is that of its deciles."""
        mean, width = torch.cat([self.fitted.moments(each, step, weights) for each in self._chunks(steps)], 1)
        if self.stack is None or self.stack.weights.shape[1] == 1:
            return torch.stack([mean, width])
        others = self._others(steps, [(decile + 0.5) / 10 for decile in range(10)], outside)
        means = torch.stack([mean, *(each.mean(1) for each in others)], 1)
        means = self.stack.offered(means, steps.series)
        narrowing = torch.where(means[:, 1:].isnan().all(1), 1, torch.full_like(mean, self.stack.narrowing))
        means = means.where(~means.isnan(), mean[:, None])
        return torch.stack([means @ self.stack.weights.mean(0), narrowing * width])

    def _others(self, steps: Steps, levels: Sequence[float], outside: Sequence[Ask]) -> list[Tensor]:
        """`(N, T)` from the trees and each outside forecaster, with NaN where one is not asked."""
        assert self.stack is not None and self.observations is not None
        found = []
        if self.trees is not None:
            by_trees = self.trees(self.observations, steps, levels)
            found.append(by_trees.masked_fill(self._have_calendar_effects(steps)[:, None], torch.nan))
        ahead = (steps.lead >= 1).nonzero()[:, 0]
        for ask, weights in zip(outside, self.stack.weights.T[1 + len(found) :], strict=True):
            found.append(steps.X.new_full((len(steps.X), len(levels)), torch.nan))
            if len(ahead) and weights.any():
                found[-1][ahead] = ask(steps.at(ahead), levels)
        low, high = self.fitted.blend.bounds[steps.series].T[..., None]
        return [each.clamp(low, high) for each in found]

    def _have_calendar_effects(self, steps: Steps) -> Tensor:
        """`(N,)`: trees learn a calendar effect only in part, and smear it over nearby days."""
        assert isinstance(self.fitted.adjustment, Effects)
        calendar = self.fitted.adjustment.calendar
        by_chunk = [
            calendar.take(each.series).matter(each.clock.phases[:, None])[:, 0]
            for each in self._chunks(steps)
        ]
        return torch.cat(by_chunk)

    def _chunks(self, steps: Steps) -> list[Steps]:
        floats_each = 2 * sum(buffer.numel() for buffer in self.fitted.buffers()) // len(self.size)
        rows = torch.arange(len(steps.series), device=steps.X.device)
        return [steps.at(each) for each in rows.split(chunk_size(floats_each, steps.X.device))]
