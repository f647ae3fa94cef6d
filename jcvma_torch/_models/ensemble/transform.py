"""The scales on which a target is fitted: its own, and for a skewed one also its logarithm's."""

import torch
from torch import Tensor

from ..._solvers.tensor.batched import running_sum
from ..part import Part

# Forecasts stay within the training targets' range, widened on each side by this share of it: room for an
# extreme level, but none for a runaway extrapolation.
WIDENING = 0.5
# A positive target is logged if its largest value is this many times its least; below that, the logarithm
# is nearly straight.
LOG_RATIO = 1.5
# A target of both signs is if its standard deviation is this many times its median deviation. For a normal
# target the ratio is 1.48.
HEAVY_TAILS = 2.5


class Transform(Part):
    """`asinh((y - shift) / knee)`, a logarithm that is straight near 0; `y` itself if `knee` is 0.

    The result is then standardised. On the way back, forecasts are held between `low` and `high`.
    """

    low: float
    high: float
    shift: float = 0.0
    knee: float = 0.0
    mean: float = 0.0
    unit: float = 1.0

    def forward(self, y: Tensor) -> Tensor:
        plain = ((y - self.shift) / self.knee).asinh() if self.knee else y
        return (plain - self.mean) / self.unit

    def back(self, z: Tensor) -> Tensor:
        return self.unbounded_back(z).clamp(self.low, self.high)

    def unbounded_back(self, z: Tensor) -> Tensor:
        plain = z * self.unit + self.mean
        return plain.sinh() * self.knee + self.shift if self.knee else plain

    def describe(self, member: str) -> str:
        """The name of a member that was fitted on this scale."""
        return f"{member} of the logarithm" if self.knee else member


def quantiles(values: Tensor, weight: Tensor, levels: Tensor) -> Tensor:
    """Lower weighted quantiles."""
    ordered, order = values.sort()
    mass = running_sum(weight[order])
    return ordered[torch.searchsorted(mass, levels.to(mass) * mass[-1]).clamp(max=len(values) - 1)]


def transforms(y: Tensor, weight: Tensor) -> list[Transform]:
    """The target's own scale, and then a logarithmic one if that might suit it."""

    def quantile(values: Tensor, level: float, rows: Tensor | slice = slice(None)) -> float:
        return float(quantiles(values[rows], weight[rows], torch.tensor(level, dtype=torch.float32)))

    low, high, middle = float(y.min()), float(y.max()), quantile(y, 0.5)
    plain = Transform(low=low - WIDENING * (high - low), high=high + WIDENING * (high - low))
    found, deviation = [plain], quantile((y - middle).abs(), 0.5)
    if low >= 0 and high > LOG_RATIO * low:
        # The knee lies below nearly all values; with zeros, below half of the others.
        knee = quantile(y, 0.05) / 2 if low > 0 else quantile(y, 0.5, y > 0) / 2
        found.append(plain.replace(knee=knee))
    elif y.std(correction=0) > HEAVY_TAILS * deviation > 0:
        found.append(plain.replace(shift=middle, knee=deviation))
    return [_standardised(each, y) for each in found]


def _standardised(transform: Transform, y: Tensor) -> Transform:
    z = transform(y)
    return transform.replace(mean=float(z.mean()), unit=float((z - z.mean()).abs().mean()) or 1.0)
