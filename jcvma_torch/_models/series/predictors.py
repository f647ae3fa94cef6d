"""The kinds of predictor, and the values of each that a forecast may know."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from .clock import Clock
from .observations import Observations

# A predictor whose future is unknown may act up to a horizon and a season later. Each lag costs a term.
_MOST_LAGS = 24


class Predictors(NamedTuple):
    """Of the `C` columns, those whose future is known come first."""

    known: int  # how many those are
    curved: tuple[int, ...]  # those of them that take more than the values 0 and 1
    lags: tuple[tuple[int, int], ...]  # pairs of a column and a number of steps back
    unit: tuple[float, ...]  # each column's standard deviation over all series

    @classmethod
    def learn(cls, X: Tensor, known: int, lingering: list[int], reach: int) -> Self:
        """The `lingering` columns may still act a step later, and those not `known` up to `reach` steps."""
        is_curved = ((X != 0) & (X != 1) & ~X.isnan()).any(0)[:known]
        lags = [(column, 1) for column in lingering]
        for column in range(known, X.shape[1]):
            lags += [(column, lag) for lag in range(min(reach, _MOST_LAGS) + 1)]
        deviation = (X - X.nanmean(0)).square().nanmean(0).sqrt()
        unit = deviation.where(deviation > 0, 1)
        return cls(known, tuple(is_curved.nonzero()[:, 0].tolist()), tuple(lags), tuple(unit.tolist()))

    @property
    def has_past_only(self) -> bool:
        return self.known < len(self.unit)


class Steps(NamedTuple):
    """Steps to be forecast, with all that is known of them at their origins. They may have any shape."""

    series: Tensor  # (...)
    origin: Tensor  # (...): the position of the last step that the forecast knows
    position: Tensor  # (...)
    clock: Clock
    X: Tensor  # (..., known), with NaN for a gap
    lagged: Tensor  # (..., lags): a value after the origin that is not known gives way to the origin's
    staleness: Tensor  # (..., lags): by how many steps it did

    @property
    def lead(self) -> Tensor:
        return self.position - self.origin

    def at(self, rows: Tensor) -> "Steps":
        tensors = {name: field[rows] for name, field in self._asdict().items() if name != "clock"}
        return Steps(clock=self.clock.at(rows), **tensors)


def recorded_steps(
    observations: Observations,
    predictors: Predictors,
    series: Tensor,
    origin: Tensor,
    position: Tensor,
    clock: Clock,
) -> Steps:
    """Steps whose predictors are those of the observations. The three tensors have one shape."""
    X = observations.predictors_at(series, position)[..., : predictors.known]
    lagged = X.new_empty(*series.shape, len(predictors.lags))
    staleness = torch.zeros_like(lagged)
    for place, (column, lag) in enumerate(predictors.lags):
        source = position - lag
        if column >= predictors.known:
            staleness[..., place] = (source - origin).clamp(min=0)
            source = source.minimum(origin)
        lagged[..., place] = observations.predictors_at(series, source)[..., column]
    return Steps(series, origin, position, clock, X, lagged, staleness)


def coming_steps(
    observations: Observations,
    predictors: Predictors,
    series: Tensor,
    position: Tensor,
    clock: Clock,
    X: Tensor,
) -> Steps:
    """`N` steps after the last rows, with their known predictors `(N, known)`.

    A row takes its lagged predictors from the given row of the step before, if there is one.
    """
    is_new = series >= len(observations.last)
    own = series.where(~is_new, 0)
    steps = recorded_steps(observations, predictors, own, observations.last[own], position, clock)
    before = _rows_before(series, position)
    for place, (column, _) in enumerate(predictors.lags):
        if column < predictors.known:
            steps.lagged[:, place] = X[before, column].where(before >= 0, steps.lagged[:, place])
    return steps._replace(series=series, X=X)


def scenarios(series: Tensor, position: Tensor) -> Tensor:
    """`(N,)`: how many earlier rows are for the same step. A step may be asked for at several prices, say."""
    key = _key(series, position)
    ordered, order = key.sort(stable=True)
    rank = torch.arange(len(key), device=key.device) - torch.searchsorted(ordered, ordered)
    return torch.empty_like(rank).scatter_(0, order, rank)


def _rows_before(series: Tensor, position: Tensor) -> Tensor:
    """`(N,)`: the row of the step before in the same scenario, or else in the last one that has it, or -1."""
    key = _key(series, position)
    ordered, order = key.sort(stable=True)
    start = torch.searchsorted(ordered, key - 1)
    stop = torch.searchsorted(ordered, key - 1, right=True)
    place = (start + scenarios(series, position)).minimum(stop - 1)
    return order[place].where(stop > start, -1)


def _key(series: Tensor, position: Tensor) -> Tensor:
    """One number for each step of each series. Neighbouring steps, and no others, differ by 1."""
    step = position - position.min()
    return series * (step.max() + 2) + step
