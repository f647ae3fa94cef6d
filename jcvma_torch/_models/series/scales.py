"""The scales on which candidates are fitted: the values, where effects add, and one where they multiply.

That one is the logarithm, or the square root once a series has had a zero, or the values themselves once it
has had a negative one. A candidate runs on all three, and each origin takes the one that its rows allow.
"""

from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ..part import Part

EFFECTS = ("effects that add", "effects that multiply")
LOGARITHM, ROOT, PLAIN = 0.0, 0.5, 1.0
_LONG_RUN_SHARE = 0.05  # of the whole series in its recent size, which therefore survives a run of zeros
_CEILING = 20.0  # it only stops an overflow
_SLOWING = 0.2  # chosen on the yearly series of M3
SIZE_SHARE = 0.3  # keeps a band around a forecast of nearly zero


class History(NamedTuple):
    """What is known of a series after a step. Each field has one shape, such as `(S, n)`."""

    size: Tensor  # of its values of late: the mean of their roots, squared, which an outlier moves little
    peak: Tensor
    power: Tensor  # of the scale on which effects multiply

    @classmethod
    def of(cls, y: Tensor, present: Tensor, span: int) -> Self:
        """After each step of series `(S, n)`, which are 0 where not `present`. `span` steps are recent."""
        totals = torch.stack([y.abs().sqrt(), present.to(y.dtype)]).cumsum(-1)
        recent = totals - torch.nn.functional.pad(totals, (span, 0))[..., :-span]
        roots, rows = recent + _LONG_RUN_SHARE * span * totals / totals[1].clamp(min=1)
        size = (roots / rows).square().nan_to_num()
        least = y.where(present, torch.inf).cummin(1).values
        power = torch.where(least > 0, LOGARITHM, torch.where(least == 0, ROOT, PLAIN)).to(y.dtype)
        return cls(size, y.cummax(1).values, power)

    def at(self, *index: Any) -> "History":
        return History(*(field[index] for field in self))


class Scales(Part):
    """The way back to the units of `y`, for candidates `(..., M)` of which the second half multiply."""

    ceiling: float  # a forecast from logarithms or roots is at most this many times the largest value so far
    size_share: float  # of the series' size in the scale of such a forecast's error; the rest is the forecast

    # Past its `growth` times the largest value so far, each such forecast grows ever more slowly: by half as
    # much once it is further by the share `slowing`.
    growth: tuple[float, ...] = ()
    slowing: float = 0.0

    def forward(self, points: Tensor, history: History) -> tuple[Tensor, Tensor]:
        """The forecasts, and what their errors are expected to be proportional to."""
        adding, other = points.chunk(2, -1)
        peak, power = history.peak[..., None], history.power[..., None]
        positive = torch.where(power == LOGARITHM, other.exp(), other.clamp(min=0).square())
        if self.growth:
            free = peak * peak.new_tensor(self.growth)
            room = self.slowing * free
            excess = (positive - free).clamp(min=0)
            positive = positive.minimum(free) + room * (excess / room).log1p().nan_to_num()
        multiplying = torch.where(power == PLAIN, other, positive.minimum(self.ceiling * peak))
        scale = error_scale(multiplying, history, self.size_share)
        return torch.cat([adding, multiplying], -1), torch.cat([torch.ones_like(scale), scale], -1)


def error_scale(points: Tensor, history: History, size_share: float) -> Tensor:
    """Errors grow with the forecasts `(..., M)`, and with the series' recent size."""
    return size_share * history.size[..., None] + (1 - size_share) * points.abs()


def usual_scales(growth: list[float]) -> Scales:
    return Scales(ceiling=_CEILING, size_share=SIZE_SHARE, growth=tuple(growth), slowing=_SLOWING)


def on_each_scale(y: Tensor) -> Tensor:
    """`(3, ...)`: the values, their roots and their logarithms, with 0 where those do not exist."""
    return torch.stack([y, y.clamp(min=0).sqrt(), torch.where(y > 0, y, 1).log()])


def as_candidates(by_scale: Tensor, power: Tensor) -> Tensor:
    """`(..., 2 R)` from results `(3, ..., R)` on each scale: those that add, then those that multiply."""
    plain, root, logarithm = by_scale
    power = power[..., None]
    return torch.cat(
        [plain, torch.where(power == LOGARITHM, logarithm, torch.where(power == PLAIN, plain, root))], -1
    )
