"""Growth toward a ceiling, as after a launch: the logistic curve `1 / (a + b exp(-t / pace))`.

For a given pace, relative errors are linear in `a` and `b`, so running sums give the fit at every origin.
"""

from typing import Self

import torch
from torch import Tensor

from ..clock import DAY
from ..plan import Pairs, Plan
from ..scales import SIZE_SHARE, History, error_scale
from .member import Batch, Forecasts, Member, Query, Traits

_HIGHEST_CEILING = 4.0  # times the largest value so far: early growth does not show where it will end


class Logistic(Member):
    curve: Tensor  # (S, 3): `a`, `b` and the pace, with `t` counted from the last step
    horizon: int
    size_share: float

    @classmethod
    def traits(cls, plan: Plan) -> list[Traits]:
        if plan.step.per_cycle[DAY] > 1:
            return []
        return [("long memory", "trend that levels off", "no seasons or predictors", "a logistic curve")]

    @classmethod
    def prior(cls, plan: Plan) -> list[float]:
        return [5.0]  # it stands alone for its kind

    @classmethod
    def fit(cls, plan: Plan, batch: Batch, pairs: Pairs) -> tuple[Self, Forecasts]:
        last = pairs.origin.new_tensor([batch.y.shape[1] - 1])
        origins, place = torch.cat([pairs.origin, last]).unique(return_inverse=True)
        curves = _curves(batch, origins)
        member = cls(curve=curves[:, -1], horizon=plan.horizon, size_share=SIZE_SHARE)
        history = batch.history.at(slice(None), pairs.origin)
        return member, member._forecasts(curves[:, place[:-1]], pairs.lead, history)

    def forward(self, query: Query) -> Forecasts:
        return self._forecasts(self.curve[query.series], query.lead, query.history)

    def _forecasts(self, curve: Tensor, lead: Tensor, history: History) -> Forecasts:
        a, b, pace = curve.unbind(-1)
        points = (1 / (a + b * (-lead / pace).exp())).nan_to_num(0, 0, 0)[..., None]
        widening = (1 + lead.abs().to(points) / self.horizon).sqrt()[:, None]
        return Forecasts(points, error_scale(points, history, self.size_share) * widening)


def _curves(batch: Batch, origins: Tensor) -> Tensor:
    """`(S, origins, 3)`: the best of some paces, from one step to about fifty."""
    pace = 1.5 ** torch.arange(11).to(batch.y)[:, None]
    y = batch.y.clamp(min=0)[:, None]
    weight = batch.weight[:, None]
    age = ((batch.weight > 0).cumsum(1) > 0).cumsum(1)[:, None]
    fading = (-age / pace).exp()

    def total(values: Tensor) -> Tensor:
        """`(S, paces, origins)`"""
        return (weight * values).cumsum(-1)[..., origins]

    # The least squares of 1 - a y - b u, within the limits.
    u = y * fading
    y1, u1, yy, yu, uu = map(total, (y, u, y * y, y * u, u * u))
    a = ((y1 * uu - u1 * yu) / (yy * uu - yu * yu)).nan_to_num(0, 0, 0)
    a = a.minimum(y1 / yy).maximum(1 / (_HIGHEST_CEILING * batch.history.peak[:, None, origins]))
    b = ((u1 - a * yu) / uu).nan_to_num(0, 0, 0).clamp(min=0)
    loss = a * a * yy + 2 * a * b * yu + b * b * uu - 2 * a * y1 - 2 * b * u1
    best = loss.nan_to_num().argmin(1, keepdim=True)
    by_pace = (a.nan_to_num(0, 0, 0), b * fading[..., origins], pace.expand_as(a))
    return torch.stack([each.gather(1, best)[:, 0] for each in by_pace], -1)
