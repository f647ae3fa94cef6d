"""Columns brought to one scale, so that one penalty means the same for each."""

from typing import NamedTuple

import torch
from torch import Tensor

from .whitening import RANK_ROUNDINGS


class Standardised(NamedTuple):
    X: Tensor  # (B, n, K): weighted mean square 1; zeros for a constant column, and in rows without weight
    centre: Tensor  # (B, K)
    spread: Tensor  # (B, K), and 1 for a constant column


def standardise(X: Tensor, weight: Tensor, centred: bool, precision: Tensor) -> Standardised:
    """`X` `(B, n, K)` under row weights `(B, n)`. A column that varies within its `precision` is constant."""
    share = (weight / weight.sum(1, keepdim=True))[:, None]
    present = (weight > 0)[..., None]
    X = X * present
    peak = torch.maximum(X.amax(1), -X.amin(1)).clamp(min=1e-300)
    unit = peak.log2().floor().exp2()  # a power of two causes no rounding, and keeps the squares finite
    X /= unit[:, None]
    centre = torch.zeros_like(unit)
    for _ in range(2 if centred else 0):  # the second pass takes off what rounding left of a large mean
        mean = share @ X
        X.addcmul_(mean, present.to(X.dtype), value=-1)
        centre += mean[:, 0]
    spread = (share @ X.square())[:, 0].sqrt()
    varies = spread > RANK_ROUNDINGS * precision * centre.abs()
    X *= torch.where(varies, 1 / spread, 0)[:, None]
    return Standardised(X, centre * unit, torch.where(varies, spread * unit, 1))
