"""What is put back into the forecasts: calendar effects, and effects that other series have shown."""

import torch
from torch import Tensor

from ..stacking import BySeries
from .calendar_effects import CalendarEffects
from .reading import Reading

_LEANING = 0.3  # a series borrows an effect of which it has seen less than this share of what others have


class Effects(BySeries):
    borrowed: Tensor  # (S, K): effects of the terms on the logarithm, as other series have shown them
    calendar: CalendarEffects

    def forward(self, forecasts: Tensor, terms: Tensor, phases: Tensor) -> Tensor:
        """Forecasts `(..., S, P)` at steps with these terms `(S, P, K)` and phases `(S, P, J)`."""
        return self.calendar(forecasts * borrowed_factor(self.borrowed, terms), phases)


def borrowed_factor(borrowed: Tensor, terms: Tensor) -> Tensor:
    """`(S, P)`. It is limited, so that a predictor far outside all that was seen cannot overflow."""
    return (terms @ borrowed[..., None])[..., 0].clamp(-3.0, 3.0).exp()


def common_effects(reading: Reading) -> Tensor:
    """`(2, K)`: each term's mean effect where the series agree on it, and the information behind one of them.

    They agree if they are three or more, and the mean forecasts each one's effect with less than half the
    squared error that 0 has.
    """
    information = reading.information.nan_to_num().clamp(min=0)
    share = (information / information.sum(0)).nan_to_num()
    mean = (share * reading.effects).sum(0)
    square = (share * reading.effects.square()).sum(0)
    lenders = 1 / share.square().sum(0)
    agreed = (mean.square() > square * (0.5 + 0.5 / lenders)) & (lenders.round() > 2)
    return torch.stack([mean.where(agreed, 0), (share * information).sum(0)])


def borrowed_effects(reading: Reading, common: Tensor) -> Tensor:
    """`(S, K)`, from the `common_effects` `(S, 2, K)` that each series may know of."""
    mean, information = common.unbind(1)
    return mean.where(reading.information < _LEANING * information, 0)
