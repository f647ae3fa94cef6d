"""What a kind of member is given, and what it gives back."""

from typing import NamedTuple, Self

from torch import Tensor

from ..plan import Pairs, Plan
from ..scales import History
from ..stacking import BySeries
from ..terms import Prior

Traits = tuple[str, ...]  # the words that describe a candidate


class Batch(NamedTuple):
    """Series on a grid of steps, on which each ends at the last. `G` is 1 if all are alike, and else `S`."""

    y: Tensor  # (S, n), with 0 at a gap
    weight: Tensor  # (G, n): the row weights, with 0 at a gap
    terms: Tensor  # (G, n, K)
    prior: Prior
    history: History  # (S, n)


class Query(NamedTuple):
    """`N` rows to be forecast from the last steps of their series."""

    series: Tensor  # (N,)
    lead: Tensor  # (N,); not positive for a step that is past
    terms: Tensor  # (N, K)
    history: History  # (N,)


class Forecasts(NamedTuple):
    points: Tensor  # (..., M): the middle of each candidate's forecast
    scale: Tensor  # (..., M): what its error is expected to be proportional to


class Member(BySeries):
    """Candidates of one kind, holding what they have learned of each series by its last step."""

    @classmethod
    def traits(cls, plan: Plan) -> list[Traits]:
        """One entry for each candidate."""
        raise NotImplementedError

    @classmethod
    def fit(cls, plan: Plan, batch: Batch, pairs: Pairs) -> tuple[Self, Forecasts]:
        """The fitted member, and forecasts `(S, P, M)` that each used no row after its origin."""
        raise NotImplementedError

    def forward(self, query: Query) -> Forecasts:
        raise NotImplementedError

    def only(self, used: Tensor) -> Self:
        """The member with zeros, which take no room in a file, for the candidates `(S, M)` not in use."""
        return self
