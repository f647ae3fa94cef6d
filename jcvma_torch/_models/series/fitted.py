"""The members of each series and their average, as they stand after its last step."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from .blend import Blend
from .cleaning.effects import Effects
from .clock import Step, slots_of
from .members.member import Forecasts, Member, Query, side_by_side
from .predictors import Steps
from .scales import History
from .stacking import BySeries
from .terms import Terms
from .totals import Totals, moments
from .version3 import Adjustment

Adjusting = Callable[[Tensor], Tensor]


class FittedSeries(BySeries):
    terms: Terms
    history: Tensor  # (S, 3): the fields of a `History`
    members: Sequence[Member]
    blend: Blend
    adjustment: Effects | Adjustment | None = None
    totals: Totals | None = None
    stand_ins: tuple[int, ...] = ()
    predictor_range: Tensor | None = None  # (S, C, 2): the least and the largest value of each

    def forward(self, steps: Steps, step: Step) -> tuple[Tensor, Tensor]:
        """The average `(T, N)`, not yet rounded or bounded, and its typical error `(N,)`."""
        blend, forecasts, adjusted = self._candidates(steps, step)
        found = adjusted(blend(forecasts, self.lines(steps)[:, None]))
        mean, width = middle_and_width(blend, forecasts, adjusted, blend.weights.mean(1))
        distance = blend.distance.T[..., None]
        if steps.X.isnan().any():  # what is unknown of the predictors adds to the band, as variances add
            half_band = (found - mean).abs()
            found += distance.sign() * (half_band.hypot(distance * self._of_gaps(steps, step)) - half_band)
        untested = self._untested(steps, step, mean)
        found += untested * (distance * untested.sign()).clamp(min=0)
        return found[..., 0], width[:, 0]

    def lines(self, steps: Steps) -> Tensor:
        """`(N, C)`: the standardised predictors."""
        return self.terms.lines(self.terms(steps)).clone() if steps.X.shape[1] else steps.X

    def moments(self, steps: Steps, step: Step, weights: Tensor) -> Tensor:
        """`(2, N)`: the mean of each step under its series' weights `(S, M)`, and its typical error."""
        mean, width = middle_and_width(*self._candidates(steps, step), weights[steps.series])
        width = width.hypot(self._untested(steps, step, mean))
        if steps.X.isnan().any():
            width = width.hypot(self._of_gaps(steps, step))
        return torch.stack([mean, width])[..., 0]

    def _of_gaps(self, steps: Steps, step: Step) -> Tensor:
        """`(N, 1)`: the typical error that comes of the gaps among the predictors."""
        return (self._mean(steps, step, 1.0) - self._mean(steps, step, -1.0)).abs() / 2

    def _untested(self, steps: Steps, step: Step, mean: Tensor) -> Tensor:
        """`(N, 1)`: how far the `mean` would move if effects went on past the range of the predictors.

        The curves level off out there, and no row has shown that they should.
        """
        untested = torch.zeros_like(mean)
        if self.predictor_range is None:
            return untested
        low, high = self.predictor_range[steps.series].unbind(-1)
        edge = steps.X.clamp(low, high).where(low < high, steps.X)
        rows = ((edge - steps.X).abs() > 0).any(1)
        if not rows.any():
            return untested
        far_edge = torch.where(edge < steps.X, low, torch.where(edge > steps.X, high, edge))
        by_ratio = (steps.X / edge).log() / (edge / far_edge).log()  # a constant elasticity, as of a price
        by_difference = (steps.X - edge) / (edge - far_edge)
        ranges_beyond = by_ratio.where((low > 0) & (steps.X > 0), by_difference).nan_to_num(0, 0, 0)
        ranges_beyond = ranges_beyond[rows].amax(1, keepdim=True)
        near = self._mean(steps._replace(X=edge).at(rows), step)
        far = self._mean(steps._replace(X=far_edge).at(rows), step)
        by_factor = near * ((near / far).log() * ranges_beyond).clamp(max=2).exp()
        continued = by_factor.where((near > 0) & (far > 0), near + (near - far) * ranges_beyond)
        untested[rows] = continued - mean[rows]
        return untested

    def _mean(self, steps: Steps, step: Step, offset: float = 0.0) -> Tensor:
        """`(N, 1)`: under the mean of the levels' weights."""
        blend, forecasts, adjusted = self._candidates(steps, step, offset)
        return middle_and_width(blend, forecasts, adjusted, blend.weights.mean(1))[0]

    def _candidates(
        self, steps: Steps, step: Step, offset: float = 0.0
    ) -> tuple[Blend, Forecasts, Adjusting]:
        """Each step as a series of its own: its blend, its forecasts `(N, 1, M)`, and its adjustment."""
        terms = self.terms(steps, offset)
        blend = self.blend.take(steps.series)
        query = Query(steps.series, steps.lead, terms, History(*self.history[steps.series].T))
        forecasts = side_by_side([member(query) for member in self.members])
        forecasts = forecasts.where_rare(self.terms.are_rare(terms), self.stand_ins).at(slice(None), None)
        forecasts = blend.at_slots(forecasts, slots_of(steps.clock, step)[:, None])
        if self.adjustment is None:
            return blend, forecasts, lambda found: found
        own = self.adjustment.take(steps.series)
        return blend, forecasts, partial(own, terms=terms[:, None], phases=steps.clock.phases[:, None])


def middle_and_width(
    blend: Blend, forecasts: Forecasts, adjusted: Adjusting, weights: Tensor
) -> tuple[Tensor, Tensor]:
    """`(S, P)` each: the mean under these weights `(S, M)`, and its typical error, both adjusted."""
    mean, above = adjusted(moments(blend, forecasts, weights).cumsum(0))
    return mean, above - mean
