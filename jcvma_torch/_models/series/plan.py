"""What is the same for every series of a fit, and which forecasts forward validation makes."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy.constants import golden
from torch import Tensor

from ..._core.options import Options
from ..averaging import Bounds
from .clock import Clock, Step
from .predictors import Predictors

# A forecast's row weight halves in this many spans: enough errors to weigh the candidates, yet recent ones.
_HALF_LIFE = 5
_HALF_LIVES = 3  # older forecasts would have under an eighth of the weight, and are not worth making
LEADS = 3  # each row is forecast from this many origins: more would only repeat its error
_PATHS = 30  # a third of a horizon apart: ten sums that do not overlap
_ANCHORS = (0.1, 0.5, 0.9)  # of many levels, only those nearest to these get weights of their own


class Pairs(NamedTuple):
    """Forecasts to be made, by their steps' places in a batch."""

    origin: Tensor  # (P,)
    target: Tensor  # (P,)

    @property
    def lead(self) -> Tensor:
        return self.target - self.origin

    def at(self, places: Tensor | slice) -> "Pairs":
        return Pairs(self.origin[places], self.target[places])


@dataclass(frozen=True)
class Plan:
    levels: tuple[float, ...]
    p: int
    bounds: Bounds | None  # None gives each series its own
    horizon: int
    folds: int  # how many of the last horizons are forecast again, to be scored
    bags: int
    seed: int
    step: Step
    clock: Callable[[Tensor], Clock]  # from the numbers of steps, which all series share
    last: int  # the number of the table's last step
    span: int  # the steps of the longest series
    predictors: Predictors

    def options(self, tau: float) -> Options:
        return Options(tau, self.p, bagging=self.bags, seed=self.seed)

    @property
    def anchors(self) -> list[int]:
        """The places of the levels at which weights are fitted, from the lowest level up."""
        chosen = set(self.levels)
        if len(chosen) > len(_ANCHORS):
            chosen = {min(sorted(chosen), key=lambda tau: abs(tau - anchor)) for anchor in _ANCHORS}
        return [self.levels.index(tau) for tau in sorted(chosen)]

    def at_all_levels(self, at_anchors: Tensor) -> Tensor:
        """`(S, T, ...)` by straight lines between the anchors `(S, anchors, ...)`."""
        anchors = [self.levels[level] for level in self.anchors]
        shares = np.stack([np.interp(self.levels, anchors, each) for each in np.eye(len(anchors))], 1)
        return torch.einsum("ta,sa...->st...", at_anchors.new_tensor(shares), at_anchors)

    @property
    def recent(self) -> int:
        """The steps that tell a series' size."""
        return max(self.step.season, self.horizon, 4)

    @property
    def stride(self) -> int:
        """The steps from one of the `paths` to the next. They pass through every phase of the season."""
        stride = math.ceil(self.horizon / LEADS)
        while math.gcd(stride, self.step.season) > 1:
            stride += 1
        return min(stride, self.horizon)

    @property
    def half_life(self) -> int:
        return half_life(self.step, self.horizon)

    @property
    def memory(self) -> int:
        """The age from which a forecast's error no longer counts."""
        return _HALF_LIVES * self.half_life

    def ends(self, n: int) -> list[int]:
        """The last of `n` steps that each fold knows. Fold `k` lacks `k` horizons, so fold 0 is for use."""
        return list(range(n - 1, -1, -self.horizon))[: self.folds + 1]

    def evidence(self, n: int, device: torch.device) -> Pairs:
        """The forecasts, among `n` steps, whose errors set the bands and the weights."""
        age = torch.arange(min(n, self.memory + self.folds * self.horizon), device=device)[:, None]
        leads = min(LEADS, self.horizon)
        # Multiples of the golden ratio spread the origins evenly over the horizon.
        share = (age.double() * golden % 1 + torch.arange(leads, device=device)) / leads
        target = n - 1 - age
        return _inside(target - 1 - (share * self.horizon).long(), target)

    def paths(self, n: int, device: torch.device) -> Pairs:
        """Forecasts at every lead from the latest origins, whose sums show the errors of totals."""
        origin = n - 2 - self.stride * torch.arange(_PATHS, device=device)[:, None]
        target = origin + torch.arange(1, self.horizon + 1, device=device)
        return _inside(origin.where(target < n, -1), target)

    def held_out(self, n: int, device: torch.device) -> Pairs:
        """The scored forecasts, the latest first: each row of the last horizons, from before them."""
        age = torch.arange(min(n, self.folds * self.horizon), device=device)
        return _inside(n - 1 - (age // self.horizon + 1) * self.horizon, n - 1 - age)


def half_life(step: Step, horizon: int) -> int:
    """A span is the horizon, a season, or six steps at a monthly pace, whichever is longest."""
    return _HALF_LIFE * max(horizon, step.season, round(6 / step.pace))


def _inside(origin: Tensor, target: Tensor) -> Pairs:
    inside = origin >= 0
    return Pairs(origin[inside], target.expand_as(origin)[inside])
