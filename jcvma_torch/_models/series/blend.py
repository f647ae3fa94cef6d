"""From the candidates' forecasts to one forecast at each level."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..averaging import moved
from .members.member import Forecasts
from .stacking import BySeries


class Blend(BySeries):
    spread: Tensor  # (S, M): each candidate's typical error, in units of its scale
    weights: Tensor  # (S, T, M)
    distance: Tensor  # (S, T): the typical errors by which each candidate is moved to the level
    correction: Tensor  # (S, T): the same for their average, which calibrates it
    bounds: Tensor  # (S, 2)
    slot_spread: Tensor | None = None  # (S, slots): factors on the errors, by weekday, hour and month
    rounded_below: Tensor | None = None  # (S,): 0 unless the forecasts are quantiles of whole numbers
    by_predictors: Tensor | None = (
        None  # (S, T, 2 C): what each of the `band_features` adds to the correction
    )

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
        return finished(forecasts, self.limits[:, None])

    @property
    def limits(self) -> Tensor:
        """`(S, 3)`: the two bounds, and the size below which a forecast is rounded."""
        if self.rounded_below is None:
            return pad(self.bounds, (0, 1))
        return torch.column_stack([self.bounds, self.rounded_below])

    def width(self, forecasts: Forecasts, weights: Tensor) -> Tensor:
        """`(S, P)`: the typical error of the average with these weights `(S, M)`."""
        return weighted(forecasts.scale, self.spread * weights)

    def at_level(self, forecasts: Forecasts, level: int) -> tuple[Tensor, Tensor]:
        """`(S, P)` each: the average at the level with this number, before its correction, and its width."""
        weights = self.weights[:, level]
        return weighted(self.candidates(forecasts, level), weights), self.width(forecasts, weights)

    def forward(self, forecasts: Forecasts, lines: Tensor) -> Tensor:
        """`(T, S, P)` from the candidates' forecasts `(S, P, M)` and standardised predictors `(S, P, C)`."""
        by_level = []
        for level in range(self.weights.shape[1]):
            average, width = self.at_level(forecasts, level)
            correction = self.correction[:, level, None]
            if self.by_predictors is not None:
                correction = correction + weighted(band_features(lines), self.by_predictors[:, level])
            by_level.append(moved(average, correction, width, self.bounds.T[..., None]))
        return torch.stack(by_level)


def finished(forecasts: Tensor, limits: Tensor) -> Tensor:
    """Forecasts within `Blend.limits` `(..., 3)`, which broadcast with them."""
    low, high, rounded_below = limits.unbind(-1)
    return forecasts.round().where(forecasts.abs() < rounded_below, forecasts).clamp(low, high)


def weighted(columns: Tensor, weights: Tensor) -> Tensor:
    return (columns @ weights[..., None])[..., 0]


def band_features(lines: Tensor) -> Tensor:
    """`(..., 2 C)`: errors may grow with a standardised predictor, or with its distance from the usual."""
    tamed = lines.asinh()
    return torch.cat([tamed, tamed.abs()], -1)
