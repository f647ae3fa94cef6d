"""The scales on which a target is fitted: its own, and for a skewed one also its logarithm's."""

from typing import NamedTuple

import torch
from torch import Tensor

# Forecasts stay within the training targets' range, widened on each side by this share of it.
REACH = 0.5
# A positive target is logged if its largest value is this many times its least,
LOG_RATIO = 1.5
# and one of both signs if its standard deviation is this many times its median deviation.
HEAVY_TAILS = 2.5


class Transform(NamedTuple):
    """`asinh((y - shift) / knee)`, a logarithm that is straight near 0; `y` itself if `knee` is 0.

    The result is then standardised.
    """

    low: float
    high: float
    shift: float = 0.0
    knee: float = 0.0
    mean: float = 0.0
    unit: float = 1.0

    def forward(self, y: Tensor) -> Tensor:
        return ((((y - self.shift) / self.knee).asinh() if self.knee else y) - self.mean) / self.unit

    def back(self, z: Tensor) -> Tensor:
        plain = z * self.unit + self.mean
        return (plain.sinh() * self.knee + self.shift if self.knee else plain).clamp(self.low, self.high)


def quantiles(values: Tensor, weight: Tensor, levels: Tensor) -> Tensor:
    """Lower weighted quantiles."""
    ordered, order = values.sort()
    mass = weight[order].cumsum(0)
    return ordered[torch.searchsorted(mass, levels.to(mass) * mass[-1]).clamp(max=len(values) - 1)]


def transforms(y: Tensor, weight: Tensor) -> list[Transform]:
    def quantile(values: Tensor, level: float, rows: Tensor | slice = slice(None)) -> float:
        return float(quantiles(values[rows], weight[rows], torch.tensor(level)))

    low, high, middle = float(y.min()), float(y.max()), quantile(y, 0.5)
    plain = Transform(low - REACH * (high - low), high + REACH * (high - low))
    found, deviation = [plain], quantile((y - middle).abs(), 0.5)
    if low >= 0 and high > LOG_RATIO * low:
        knee = quantile(y, 0.05) / 2 if low > 0 else quantile(y, 0.5, y > 0) / 2
        found.append(plain._replace(knee=knee))
    elif y.std(correction=0) > HEAVY_TAILS * deviation > 0:
        found.append(plain._replace(shift=middle, knee=deviation))
    scaled = [each.forward(y) for each in found]
    return [
        each._replace(mean=float(z.mean()), unit=float((z - z.mean()).abs().mean()) or 1.0)
        for each, z in zip(found, scaled, strict=True)
    ]
