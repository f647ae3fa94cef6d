"""A problem in the solvers' units. Columns are only centred and scaled, since a zero must stay a zero."""

from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._core.batching import distinct
from ..._core.folds import training_counts
from ..._core.standardising import standardise
from ..._core.whitening import whiten
from ..problem import FitProblem
from ..tensor.batched import median_where, typical_size


class Penalty(NamedTuple):
    """One candidate's, `(P, K + 1)`, against the summed loss of the scaled responses, divided by `p`."""

    l1: Tensor
    ridge: Tensor
    allowed: Tensor  # the candidate's columns, but for unpenalised ones that others span


class Standard(NamedTuple):
    """`B` items with `F` sets of training rows each, which make a flat list of `P` regressions."""

    problem: FitProblem
    columns: Tensor  # (B or 1, K + 1, n), the intercept's first
    centre: Tensor  # (B or 1, K + 1)
    spread: Tensor  # (B or 1, K + 1)
    item: Tensor  # (P,)
    y: Tensor  # (P, n)
    y_centre: Tensor  # (P, 1)
    y_scale: Tensor  # (P, 1)
    weight: Tensor  # (P, n), with a mean of 1
    mean_weight: Tensor  # (P, 1), in observations
    tau: Tensor  # (P, 1)
    intercept: bool

    @classmethod
    def of(cls, problem: FitProblem) -> Self:
        fits = 1 + problem.folds
        intercept = bool(problem.columns[0, 0, 0] == 0)
        scaled = standardise(distinct(problem.X), distinct(problem.weight), intercept, problem.precision)
        number = torch.arange(len(problem.y) * fits, device=problem.y.device)
        item = number // fits
        observed = problem.weight[item] * training_counts(problem.label, problem.train, item, number % fits)
        present = observed > 0
        mean_weight = observed.mean(1, keepdim=True)
        y = problem.y[item]
        y_centre = median_where(y, present) if intercept else torch.zeros_like(mean_weight)
        y_scale = typical_size(y - y_centre, 0.0, present).nan_to_num(max(problem.bandwidth, 0.0) or 1.0)
        return cls(
            problem=problem,
            columns=pad(scaled.X.mT, (0, 0, 1, 0), value=1.0).contiguous(),
            centre=pad(scaled.centre, (1, 0)),
            spread=pad(scaled.spread, (1, 0), value=1.0),
            item=item,
            y=torch.where(present, (y - y_centre) / y_scale, 0),
            y_centre=y_centre,
            y_scale=y_scale,
            weight=observed / mean_weight,
            mean_weight=mean_weight,
            tau=problem.tau[item, None],
            intercept=intercept,
        )

    def of_each_fit(self, values: Tensor) -> Tensor:
        """`(P, ...)`, or one for all, from values of each item."""
        return values if len(values) == 1 else values[self.item]

    def gather(self, fits: Tensor, listed: Tensor, factor: Tensor) -> Tensor:
        """`(fits, k, n)`: the `listed` columns of these fits, each times a `factor`."""
        items, width, n = self.columns.shape
        place = (self.item[fits, None] % items) * width + listed
        columns = self.columns.flatten(0, 1).index_select(0, place.flatten())
        return columns.view(*listed.shape, n).mul_(factor[..., None])

    def project(self, scores: Tensor) -> Tensor:
        """`(P, K + 1)`: every column's inner product with each fit's `scores`."""
        by_item = scores.view(len(self.columns), -1, scores.shape[1])
        return (by_item @ self.columns.mT).flatten(0, 1)

    def precision(self) -> Tensor:
        """`(P, K + 1)`: each column's relative rounding, which centring has enlarged."""
        growth = torch.hypot(self.centre, self.spread) / self.spread
        return self.of_each_fit(pad(self.problem.precision, (1, 0)) * growth).expand(len(self.y), -1)

    def penalty(self, candidate: int) -> Penalty:
        problem = self.problem
        assert problem.l1 is not None
        spread = self.of_each_fit(self.spread)
        unit = problem.p * self.mean_weight * self.y_scale ** (problem.p - 1)
        l1 = pad(problem.l1[:, candidate], (1, 0))[self.item] / spread / unit
        ridge = torch.zeros_like(l1)
        if problem.penalty is not None:
            ridge = (
                pad(problem.penalty[:, candidate], (1, 0))[self.item] / spread / spread * self.y_scale / unit
            )
        order = problem.columns[:, candidate][self.item]
        allowed = _as_mask(order, order >= 0, order.shape[1])
        is_free = (order >= 0) & (l1 + ridge == 0).gather(1, order.clamp(min=0))
        if (is_free & (order > 0)).any():
            allowed &= ~self._spanned(order, is_free)
        return Penalty(l1, ridge, allowed)

    def _spanned(self, order: Tensor, is_free: Tensor) -> Tensor:
        """`(P, K + 1)`: the unpenalised columns that such columns earlier in the `order` span."""
        places, used = first_places(is_free)
        listed = order.gather(1, places).clamp(min=0)
        columns = self.gather(torch.arange(len(order), device=order.device), listed, used)
        share = self.weight / self.weight.shape[1]
        kept = whiten(columns, share, self.intercept, self.precision().gather(1, listed)).kept
        return _as_mask(listed, used & ~kept, order.shape[1])

    def in_users_units(self, coef: Tensor) -> Tensor:
        raw = coef * self.y_scale / self.of_each_fit(self.spread)
        raw[:, :1] += self.y_centre - (raw * self.of_each_fit(self.centre)).sum(1, keepdim=True)
        return raw


def _as_mask(listed: Tensor, used: Tensor, width: int) -> Tensor:
    return used.new_zeros(len(used), width + 1).scatter_(1, listed.where(used, width), True)[:, :width]


def first_places(mask: Tensor) -> tuple[Tensor, Tensor]:
    """The places `(P, k)` of each row's true entries, in order and then others; and which are true."""
    count = mask.sum(1, keepdim=True)
    k = max(int(count.max()), 1)
    is_first = torch.arange(mask.shape[1], 0, -1, device=mask.device) * mask
    return is_first.topk(k).indices, torch.arange(k, device=mask.device) < count
