"""A part that only version 3 models hold. Its arithmetic is that release's, and must never change."""

import torch
from torch import Tensor

from .cleaning.effects import borrowed_factor
from .stacking import BySeries


class Adjustment(BySeries):
    borrowed: Tensor  # (S, K): effects of the terms on the logarithm
    peaks: Tensor  # (S, phases)
    signed: Tensor  # (S,) bool: whether the peaks are added as they are, or as shares of the forecast

    def forward(self, forecasts: Tensor, terms: Tensor, phases: Tensor) -> Tensor:
        forecasts = forecasts * borrowed_factor(self.borrowed, terms)
        peaks = self.peaks.gather(1, phases.flatten(1)).view(phases.shape)
        peak = peaks.sum(-1) / (peaks != 0).sum(-1).clamp(min=1)
        return forecasts + peak * torch.where(self.signed[:, None], 1, forecasts)
