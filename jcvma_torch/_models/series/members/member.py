"""What a kind of member is given, and what it gives back."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from ..plan import Pairs, Plan
from ..scales import History
from ..stacking import BySeries
from ..terms import Prior

Traits = tuple[str, ...]  # the words that describe a candidate


class Batch(NamedTuple):
    """Series on a grid of steps, on which each ends at the last. `G` is `S`, or 1 if they share terms."""

    y: Tensor  # (S, n), with 0 at a gap
    weight: Tensor  # (S, n): the row weights, with 0 at a gap
    terms: Tensor  # (G, n, K): of the seasons, the predictors and the holidays
    terms_ahead: Tensor | None  # (G, P, K): as each origin knows its target's, if that is not in full
    prior: Prior
    history: History  # (S, n)

    def last_history(self, count: int) -> Tensor:
        """`(count, 3)`: the fields of the first series' `History` after the last step."""
        return torch.stack(self.history.at(slice(count), -1), 1)

    @property
    def one_pair(self) -> Pairs:
        """For a fit that is wanted only for its last state."""
        last = torch.tensor([self.y.shape[1] - 1], device=self.y.device)
        return Pairs(last - 1, last)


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


def side_by_side(members: Sequence[Forecasts]) -> Forecasts:
    """Those that give their own levels must come last."""
    own_levels = [each.levels for each in members if each.levels is not None]
    return Forecasts(
        torch.cat([each.points for each in members], -1),
        torch.cat([each.scale for each in members], -1),
        torch.cat(own_levels, -2) if own_levels else None,
    )


class Member(BySeries):
    """Candidates of one kind, holding what they have learned of each series by its last step."""

    # Validation may have seen no holiday or promotion, and so cannot have punished candidates that are blind
    # to it. A kind that reads the terms names the candidate that stands in for those at such steps.
    stand_in: ClassVar[int | None] = None

    @classmethod
    def traits(cls, plan: Plan) -> list[Traits]:
        """One entry for each candidate; none if the kind does not suit the step."""
        raise NotImplementedError

    @classmethod
    def prior(cls, plan: Plan) -> list[float]:
        """How likely each candidate is to be the best, before any error is known. The usual one has 1."""
        return [1.0] * len(cls.traits(plan))

    @classmethod
    def fit(cls, plan: Plan, batch: Batch, pairs: Pairs) -> tuple[Self, Forecasts]:
        """The fitted member, and forecasts `(S, P, M)` that each used no row after its origin."""
        raise NotImplementedError

    def forward(self, query: Query) -> Forecasts:
        raise NotImplementedError

    def moved_on(self, plan: Plan, batch: Batch, used: Tensor) -> Self:
        """The member after a batch that has later rows. Only the `used` candidates `(S, M)` are needed."""
        return self.fit(plan, batch, batch.one_pair)[0].only(used)

    def only(self, used: Tensor) -> Self:
        """The member with zeros, which take no room in a file, for the candidates `(S, M)` not in use."""
        return self


Kinds = Sequence[type[Member]]


def stand_ins_of(plan: Plan, kinds: Kinds) -> tuple[int, ...]:
    """For each candidate, itself if it reads the terms, and else one that does."""
    readers = [kind for kind in kinds if kind.stand_in is not None]
    of_candidate = [kind for kind in kinds for _ in kind.traits(plan)]
    if not readers:
        return tuple(range(len(of_candidate)))
    stand_in = of_candidate.index(readers[0]) + (readers[0].stand_in or 0)
    return tuple(place if kind in readers else stand_in for place, kind in enumerate(of_candidate))
