"""The scales on which a target is fitted: its own, and for a skewed one also its logarithm's."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._solvers.tensor.batched import running_sum
from ..part import Part
from ..portable import asinh, sinh
from .targets import numbers_by_target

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

    def derived(self) -> dict[str, Tensor]:
        """Torch is quicker with tensors than with numbers, and ONNX would round numbers to float32."""
        names = ("shift", "knee", "mean", "unit")
        return {f"_{name}": torch.as_tensor(getattr(self, name), dtype=torch.float64) for name in names}

    @property
    def is_logarithm(self) -> bool:
        return bool(self.knee)

    def forward(self, y: Tensor) -> Tensor:
        plain = asinh((y - self._shift) / self._knee) if self.knee else y
        return (plain - self._mean) / self._unit

    def back(self, z: Tensor) -> Tensor:
        return self.unbounded_back(z).clamp(self.low, self.high)

    def unbounded_back(self, z: Tensor) -> Tensor:
        plain = self._mean.addcmul(z, self._unit)
        return self._shift.addcmul(sinh(plain), self._knee) if self.knee else plain

    def describe(self, member: str) -> str:
        """The name of a member that was fitted on this scale."""
        return f"{member} of the logarithm" if self.is_logarithm else member


class JointTransform(Transform):
    """The scales of several targets, of which any may be logarithms. Each field is `(D, 1)`."""

    has_logarithm: bool

    def derived(self) -> dict[str, Tensor]:
        knee = torch.as_tensor(self.knee)
        return {"_is_logged": knee > 0, "_divisor": knee.where(knee > 0, 1)}

    @property
    def is_logarithm(self) -> bool:
        return self.has_logarithm

    def forward(self, y: Tensor) -> Tensor:
        if self.has_logarithm:
            y = asinh((y - self.shift) / self._divisor).where(self._is_logged, y)
        return (y - self.mean) / self.unit

    def unbounded_back(self, z: Tensor) -> Tensor:
        plain = z * self.unit + self.mean
        if not self.has_logarithm:
            return plain
        logarithm = plain.where(self._is_logged, 0)  # the others would overflow, and spoil the gradient
        return (sinh(logarithm) * self.knee + self.shift).where(self._is_logged, plain)


def joint_transform(each_target: Sequence[Transform]) -> Transform:
    if len(each_target) == 1:
        return each_target[0]
    fields: dict[str, Any] = {
        name: numbers_by_target([getattr(each, name) for each in each_target]) for name in Transform._fields
    }
    return JointTransform(**fields, has_logarithm=any(each.is_logarithm for each in each_target))


def widened(low: float, high: float) -> tuple[float, float]:
    """The range of the forecasts, for targets in this range."""
    margin = WIDENING * (high - low)
    return low - margin, high + margin


def quantiles(values: Tensor, weight: Tensor, levels: Tensor) -> Tensor:
    """Lower weighted quantiles."""
    ordered, order = values.sort()
    mass = running_sum(weight[order])
    return ordered[torch.searchsorted(mass, levels.to(mass) * mass[-1]).clamp(max=len(values) - 1)]


def transforms(y: Tensor, weight: Tensor) -> list[Transform]:
    """The target's own scale, and then a logarithmic one if that might suit it."""

    def quantile(values: Tensor, level: float, rows: Tensor | slice = slice(None)) -> float:
        return float(quantiles(values[rows], weight[rows], torch.tensor(level, dtype=torch.float32)))

    low, high = float(y.min()), float(y.max())
    middle = quantile(y, 0.5)
    deviation = quantile((y - middle).abs(), 0.5)
    lowest, highest = widened(low, high)
    plain = Transform(low=lowest, high=highest)
    found = [plain]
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
