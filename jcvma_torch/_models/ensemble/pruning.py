"""A fitted ensemble keeps only the members that pay for their room and their time."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.loss import elementwise_loss
from ..._core.options import Options
from ..averaging import Bounds, best_weights
from .member import Fitted, Member
from .sample import Sample
from .weighing import Candidates

# A member goes if the criterion rises by less than the first share without it, plus the second times its
# part of the model's size. Weights that were fitted to these very rows gain about that much by chance.
PRICE, PRICE_OF_ROOM = 0.0005, 0.002
# Members also tell how wide the band should be, which only a new fit of the levels shows. If the criterion
# has then risen by more than this share in all, they stay.
MOST_RISE = 0.005
# Of several targets, the one that suffers most may do so by this many times the limit for their mean.
WORST_TARGET = 4
# A row's loss is wild beyond this many times that at this level of all rows.
WILD_FACTOR, LARGE_LEVEL = 20, 0.9


class Criterion(NamedTuple):
    """The loss of each target's best average of some members' candidates."""

    candidates: Sequence[Candidates]
    options: Options
    members: set[int]
    weights: list[Tensor]  # (T, M) for each target
    loss: Tensor  # (D, T)
    usual_loss: Tensor  # (D, T): with all members, and with the loss of wild rows cut down

    @classmethod
    def of(cls, candidates: Sequence[Candidates], options: Options) -> "Criterion":
        options = replace(options, bagging=0)
        members = {each.member for each in candidates[0].described}
        weights, losses = zip(*(_best_average(each, members, options) for each in candidates), strict=True)
        usual_losses = [_usual_loss(*each, options) for each in zip(candidates, weights, strict=True)]
        return cls(
            candidates, options, members, list(weights), torch.stack(losses), torch.stack(usual_losses)
        )

    def among(self, members: set[int]) -> "Criterion":
        """With fewer members. A target that gave the others no weight needs no new solve."""
        weights = list(self.weights)
        loss = self.loss.clone()
        for target, own in enumerate(self.candidates):
            if weights[target][:, [each.member not in members for each in own.described]].any():
                weights[target], loss[target] = _best_average(own, members, self.options)
        return self._replace(members=members, weights=weights, loss=loss)

    def rise_over(self, other: "Criterion") -> float:
        """By what share of the usual loss its loss is higher."""
        rise = ((self.loss - other.loss) / other.usual_loss).nan_to_num(0, 1, -1).mean(1)
        return float(max(rise.mean(), rise.max() / WORST_TARGET))


def _best_average(candidates: Candidates, members: set[int], options: Options) -> tuple[Tensor, Tensor]:
    """The weights `(T, M)` and their loss `(T,)`."""
    places = [place for place, each in enumerate(candidates.described) if each.member in members]
    rows = candidates.rows
    forecasts = candidates.forecasts[..., places]
    found = best_weights(forecasts, rows.y, rows.weight, options, per_level=True)[0]
    weights = found.new_zeros(len(found), len(candidates.described))
    weights[:, places] = found
    return weights, candidates.loss(forecasts @ found[..., None], options)[:, 0]


def _usual_loss(candidates: Candidates, weights: Tensor, options: Options) -> Tensor:
    """`(T,)`. Beside the loss of one wild target, every member would seem to gain nothing."""
    rows = candidates.rows
    errors = rows.y - (candidates.forecasts @ weights[..., None])[..., 0]
    losses = elementwise_loss(errors, options.tau, options.p)
    large = losses.sort().values[:, int(LARGE_LEVEL * (len(rows.y) - 1)), None]
    return losses.minimum(WILD_FACTOR * large) @ rows.weight / rows.weight.sum()


def members_that_pay(
    samples: Sequence[Sample],
    fitted: Sequence[Fitted],
    tried: Sequence[Candidates],
    bounds: Sequence[Bounds],
    named: Collection[str],
) -> tuple[Sequence[Fitted], Sequence[Candidates]]:
    """The members to keep, among them those of the `named` families, and each target's candidates of them.

    Their levels are fitted again, and their forecasts among those `tried` are brought up to date.
    """
    optional = [place for place, each in enumerate(fitted) if each.member.family not in named]
    if not optional:
        return fitted, tried
    options = samples[0].options
    whole = Criterion.of(tried, options)
    paying = _paying_members(whole, [_size(each.member) for each in fitted], optional)
    telling_width = {place for place, each in enumerate(fitted) if each.member.has_spread}

    attempts = [paying] if telling_width <= paying else [paying, paying | telling_width]
    for members in attempts:
        if members == whole.members:
            break
        kept = [fitted[place] for place in sorted(members)]
        candidates = Candidates.of_each_target(samples, kept, bounds, len(tried[0].width))
        if Criterion.of(candidates, options).rise_over(whole) < MOST_RISE:
            for before, now in zip(tried, candidates, strict=True):
                before.update_from(now)
            return kept, candidates
    return fitted, tried


def _paying_members(criterion: Criterion, sizes: Sequence[int], optional: Sequence[int]) -> set[int]:
    """The members that are left once each `optional` one has been put to the test, the largest first."""
    for place in sorted(optional, key=sizes.__getitem__, reverse=True):
        rest = criterion.members - {place}
        if not rest:
            break
        part_of_size = sizes[place] / sum(sizes[each] for each in criterion.members)
        without = criterion.among(rest)
        if without.rise_over(criterion) < PRICE + PRICE_OF_ROOM * part_of_size:
            criterion = without
    return criterion.members


def _size(member: Member) -> int:
    return sum(each.numel() for each in member.state_dict().values())
