"""Days or weeks that stand out every time they come, found by forward selection among the clock's phases.

A *phase* is a set of steps such as "a month's last day", "every second Friday" or "nine days before Easter".
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..clock import Step
from ..stacking import BySeries
from .robust import RobustFit

_LEAST_T = 5.0  # a t statistic that chance hardly reaches at any of some thousand phases
_MOST_EFFECTS = 100  # that a series keeps: the clearest


class CalendarEffects(BySeries):
    """Each series has `F` entries, in the order of their phases. Those not in use have the phase -1."""

    phases: Tensor  # (S, F)
    factors: Tensor  # (S, F)
    strength: Tensor  # (S, F): the squared t statistic. A step in several phases takes the strongest
    offset: Tensor  # (S, 1): added before multiplying. It is 0 unless the series has been negative
    dominate: Tensor  # (S, 1) bool: whether the effects explain more of the series than they leave

    def factor(self, phases: Tensor) -> Tensor:
        """`(S, P)` at steps with these phases `(S, P, J)`; exactly 1 where there is no effect."""
        if not self.strength.any():
            return self.factors.new_ones(phases.shape[:2])
        place = torch.searchsorted(self.phases, phases.flatten(1).contiguous()).clamp(
            max=self.phases.shape[1] - 1
        )
        is_held = self.phases.gather(1, place) == phases.flatten(1)
        strength, way = (self.strength.gather(1, place) * is_held).view(phases.shape).max(-1, keepdim=True)
        strongest = place.view(phases.shape).gather(-1, way)[..., 0]
        return self.factors.gather(1, strongest).where(strength[..., 0] > 0, 1)

    def matter(self, phases: Tensor) -> Tensor:
        """`(S, P)`: where a forecaster that has not been given these effects would go wrong."""
        return self.dominate | (self.factor(phases) != 1)

    def removed(self, y: Tensor, factor: Tensor) -> Tensor:
        return y.where((factor == 1) | (factor == 0), (y + self.offset) / factor - self.offset)

    def forward(self, forecasts: Tensor, phases: Tensor) -> Tensor:
        """Forecasts `(..., S, P)` with the effects put back."""
        return forecasts + (forecasts + self.offset) * (self.factor(phases) - 1)


class _Tally(NamedTuple):
    """Sums by phase over the rows that no effect has explained yet."""

    phases: Tensor  # (S, n, J)
    is_open: Tensor  # (S, n)
    size: int  # the number of phases

    def sums(self, values: Tensor) -> Tensor:
        """`(S, size)`"""
        values = values.where(self.is_open, 0)[..., None].expand_as(self.phases)
        return values.new_zeros(len(values), self.size).scatter_add_(
            1, self.phases.flatten(1), values.flatten(1)
        )

    def by_row(self, by_phase: Tensor) -> Tensor:
        """`(S, n, J)`"""
        return by_phase.gather(1, self.phases.flatten(1)).view(self.phases.shape)


def find_calendar_effects(
    step: Step, fit: RobustFit, y: Tensor, present: Tensor, phases: Tensor
) -> CalendarEffects:
    """Of series `(S, n)`, against their fit without holidays."""
    count = max(int(phases.max()) + 1 if phases.numel() else 0, _MOST_EFFECTS)
    fit = fit._replace(fitted=fit.workday)
    score = fit.score(y)
    offset = fit.offset * fit.is_signed
    usual = fit.at_score(torch.zeros_like(y)) + offset
    tally = _Tally(phases, present, count)
    factors = y.new_ones(len(y), count)
    strength = y.new_zeros(len(y), count)
    while phases.numel():
        found = _strength(step, tally, score)
        if not found.any():
            break
        factor = tally.sums(y + offset) / tally.sums(usual)
        found = found.where(factor < 20, 0)  # no multiple of a forecast of nearly nothing
        accepted = _unrivalled(tally, found)
        if not accepted.any():
            break
        factors = factor.where(accepted, factors)
        strength = found.where(accepted, strength)
        tally = tally._replace(is_open=tally.is_open & ~tally.by_row(accepted).any(-1))

    strength, kept = strength.topk(_MOST_EFFECTS)
    dominate = strength.sum(1, keepdim=True) > score.square().where(tally.is_open, 0).sum(1, keepdim=True)
    in_order, place = kept.where(strength > 0, -1).sort(1)
    factors = factors.gather(1, kept).gather(1, place)
    return CalendarEffects(
        phases=in_order, factors=factors, strength=strength.gather(1, place), offset=offset, dominate=dominate
    )


def _strength(step: Step, tally: _Tally, score: Tensor) -> Tensor:
    """`(S, size)`: each phase's squared t statistic, or 0 if that is too small."""
    rows = tally.sums(torch.ones_like(score))
    mean = tally.sums(score) / rows.clamp(min=1)
    variance = (tally.sums(score.square()) - rows * mean.square()) / (rows - 1).clamp(min=1)
    # A large effect may differ from one time to the next, by a share of its size.
    variance = (variance - (mean / 4).square()).clamp(min=1)
    strength = rows / step.in_a_day * mean.square() / variance  # the hours of a day share their error
    strength[:, 0] = 0
    # It must have come twice before the latest weeks. Else a slump that came last year too would be taken
    # out of its first days, and not be put into the coming ones.
    age = torch.arange(score.shape[1], device=score.device).flip(0)
    times = tally.sums((age >= 6 * step.week).to(score).expand_as(score)) / step.in_a_day
    return strength.where((times > 1.5) & (strength > _LEAST_T**2), 0)


def _unrivalled(tally: _Tally, strength: Tensor) -> Tensor:
    """`(S, size)`: the phases that are the strongest of every row of theirs.

    Two ways of counting may both fit a day, so each phase also gains from what else its way explains.
    """
    rows = tally.sums(strength.new_ones(tally.is_open.shape))
    gain = (strength - _LEAST_T**2).clamp(min=0) / rows.clamp(min=1)
    of_way = (tally.by_row(gain) * tally.is_open[..., None]).sum(1, keepdim=True)
    share = (of_way / of_way.amax(-1, keepdim=True)).nan_to_num()
    way = (tally.by_row(strength) * share**3).argmax(-1, keepdim=True)
    choice = tally.phases.gather(-1, way)[..., 0]
    votes = torch.zeros_like(strength).scatter_add_(1, choice, tally.is_open.to(strength.dtype))
    return (strength > 0) & (votes == rows)
