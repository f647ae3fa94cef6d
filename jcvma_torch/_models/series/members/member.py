"""What a kind of member is given, and what it gives back."""

from typing import Any, NamedTuple, Self

from torch import Tensor

from ..plan import Pairs, Plan
from ..scales import History
from ..stacking import BySeries
from ..terms import Prior

Traits = tuple[str, ...]  # the words that describe a candidate
_READING = {"steady seasons", "changing seasons", "no seasons"}  # the regressions
_STAND_IN = {"medium memory", "no trend", "steady seasons", "effects that add"}


class Batch(NamedTuple):
    """Series on a grid of steps, on which each ends at the last. `G` is `S`, or 1 if they share terms."""

    y: Tensor  # (S, n), with 0 at a gap
    weight: Tensor  # (S, n): the row weights, with 0 at a gap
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
    levels: Tensor | None = None  # (..., D, T): of the last D candidates, which need no band

    def at(self, *index: Any) -> "Forecasts":
        levels = None if self.levels is None else self.levels[index]
        return Forecasts(self.points[index], self.scale[index], levels)

    def where_rare(self, rare: Tensor, stand_ins: tuple[int, ...]) -> "Forecasts":
        """At the `rare` steps `(...)`, each candidate takes its stand-in's middle, and keeps its band."""
        if not stand_ins or not rare.any():
            return self
        change = (self.points[..., list(stand_ins)] - self.points) * rare[..., None]
        levels = None if self.levels is None else self.levels + change[..., -self.levels.shape[-2] :, None]
        return Forecasts(self.points + change, self.scale, levels)


def stand_ins_of(traits: list[Traits]) -> tuple[int, ...]:
    """For each candidate, itself if it reads the predictors and holidays, and else one that does.

    Validation may have seen no holiday or promotion, and so cannot have punished those that are blind to it.
    """
    stand_in = next(place for place, own in enumerate(traits) if set(own) >= _STAND_IN)
    return tuple(place if _READING & set(own) else stand_in for place, own in enumerate(traits))


class Member(BySeries):
    """Candidates of one kind, holding what they have learned of each series by its last step."""

    @classmethod
    def traits(cls, plan: Plan) -> list[Traits]:
        """One entry for each candidate; none if the kind does not suit the step."""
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
