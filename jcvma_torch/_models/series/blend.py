"""From the candidates' forecasts to one forecast at each level."""

import torch
from torch import Tensor

from ..averaging import moved
from .members.member import Forecasts
from .stacking import BySeries


class Blend(BySeries):
    spread: Tensor  # (S, M): each candidate's typical error, in units of its scale
    weights: Tensor  # (S, T, M)
    distance: Tensor  # (S, T): the typical errors by which each candidate is moved to the level
    correction: Tensor  # (S, T): the same for their average, which calibrates it
    bounds: Tensor  # (S, 2)
    slot_spread: Tensor | None = None  # (S, SLOTS): factors on the errors, by weekday, hour and month
    rounded_below: Tensor | None = None  # (S,): 0 unless the forecasts are quantiles of whole numbers

    def at_slots(self, forecasts: Forecasts, slots: Tensor) -> Forecasts:
        """The forecasts `(S, P, M)` with the scales of their steps' slots `(S, P, 3)`."""
        if self.slot_spread is None:
            return forecasts
        factors = self.slot_spread.gather(1, slots.flatten(1)).view(slots.shape)
        return forecasts._replace(scale=forecasts.scale * factors.prod(-1, keepdim=True))

    def candidates(self, forecasts: Forecasts, level: int) -> Tensor:
        """`(S, P, M)`: each candidate's forecasts at the level with this number."""
        distance, bounds = self.spread * self.distance[:, level, None], self.bounds.T[..., None, None]
        candidates = forecasts.points.addcmul(forecasts.scale, distance[:, None])
        if forecasts.levels is not None:
            candidates[..., -forecasts.levels.shape[-2] :] = forecasts.levels[..., level]
        return candidates.clamp_(*bounds)

    def finished(self, forecasts: Tensor) -> Tensor:
        """Forecasts `(..., S, P)` that the series can take: whole, for a small count, and in bounds."""
        if self.rounded_below is not None:
            forecasts = forecasts.round().where(forecasts.abs() < self.rounded_below[:, None], forecasts)
        return forecasts.clamp(*self.bounds.T[..., None])

    def width(self, forecasts: Forecasts, weights: Tensor) -> Tensor:
        """`(S, P)`: the typical error of the average with these weights `(S, M)`."""
        return weighted(forecasts.scale, self.spread * weights)

    def forward(self, forecasts: Forecasts) -> Tensor:
        """`(T, S, P)` from the candidates' forecasts `(S, P, M)`."""
        by_level = []
        for level, weights in enumerate(self.weights.unbind(1)):
            average = weighted(self.candidates(forecasts, level), weights)
            width = self.width(forecasts, weights)
            by_level.append(moved(average, self.correction[:, level, None], width, self.bounds.T[..., None]))
        return torch.stack(by_level)


def weighted(columns: Tensor, weights: Tensor) -> Tensor:
    return (columns @ weights[..., None])[..., 0]
