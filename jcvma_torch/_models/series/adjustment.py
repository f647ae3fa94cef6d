"""What is taken out of a series before its candidates see it, and put back into their average."""

import torch
from torch import Tensor

from .stacking import BySeries
from .unusual import Reading

_LEAST_LENDERS = 3  # fewer series cannot show that they agree
_LARGEST_EFFECT = 3.0  # on the logarithm, so that a predictor far outside all that was seen cannot overflow
_LEANING = 0.3  # a series borrows an effect of which it has seen less than this share of what others have


class Adjustment(BySeries):
    borrowed: Tensor  # (S, K): effects of the terms on the logarithm, as other series have shown them
    peaks: Tensor  # (S, PHASES)
    signed: Tensor  # (S,) bool: whether the peaks are added as they are, or as shares of the forecast

    def forward(self, forecasts: Tensor, terms: Tensor, phases: Tensor) -> Tensor:
        """Forecasts `(T, S, P)` at steps with these terms `(S, P, K)` and phases `(S, P, J)`."""
        forecasts = forecasts * borrowed_factor(self.borrowed, terms)
        peaks = self.peaks.gather(1, phases.flatten(1)).view(phases.shape)
        # Two ways of counting may each have found the same peak.
        peak = peaks.sum(-1) / (peaks != 0).sum(-1).clamp(min=1)
        return forecasts + peak * torch.where(self.signed[:, None], 1, forecasts)


def borrowed_factor(borrowed: Tensor, terms: Tensor) -> Tensor:
    """`(S, P)`"""
    return (terms @ borrowed[..., None])[..., 0].clamp(-_LARGEST_EFFECT, _LARGEST_EFFECT).exp()


def common_effects(reading: Reading) -> Tensor:
    """`(2, K)`: each term's mean effect where the series agree on it, and the information behind one of them.

    They agree if the mean forecasts each series' effect with less than half the squared error that 0 has.
    """
    information = reading.information.nan_to_num().clamp(min=0)
    share = (information / information.sum(0)).nan_to_num()
    mean, square = ((share * reading.effects**power).sum(0) for power in (1, 2))
    lenders = 1 / share.square().sum(0)
    agreed = (mean.square() > square * (0.5 + 0.5 / lenders)) & (lenders > _LEAST_LENDERS - 0.5)
    return torch.stack([mean.where(agreed, 0), (share * information).sum(0)])


def borrowed_effects(reading: Reading, common: Tensor) -> Tensor:
    """`(S, K)`, from the `common_effects` `(S, 2, K)` that each series may know of."""
    mean, information = common.unbind(1)
    return mean.where(reading.information < _LEANING * information, 0)
