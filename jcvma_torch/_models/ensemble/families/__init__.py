"""The built-in families of members. A new one is a function in a file of its own, and a line here."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Literal, NamedTuple

from ..member import Fitted, joint_linear
from ..sample import Sample
from .additive import additive_members, ridge_members
from .block import block_members
from .boosted import boosted_members
from .forest import forest_members
from .joint_kernel import joint_kernel_members
from .kernel import kernel_members
from .nested import component_members, nested_members
from .network import network_members
from .own_kernel import own_kernel_members

# From the same rows with each target in turn, members that forecast all the targets.
Fit = Callable[[Sequence[Sample]], list[Fitted]]


class Family(NamedTuple):
    """A kind of member. In `fit`, whatever looks at `y` belongs in the folds, unless shown harmless."""

    fit: Fit
    sees: Literal["columns", "block"]
    in_words: str  # for a reader who knows no statistics
    on_trial: bool = False  # whether, on many rows, it must first earn some weight on a sample of them
    least_rows: int = 0  # on fewer, "auto" leaves it out, as it takes more time than it is worth
    is_named: bool = False  # whether the user asked for it, so that it is kept even without weight


def _each_target(fit_linear: Callable[[Sample], list[Fitted]]) -> Fit:
    """Linear members are cheap, so each target gets its own. One that has fewer repeats its last."""

    def fit(samples: Sequence[Sample]) -> list[Fitted]:
        found = [fit_linear(sample) for sample in samples]
        places = range(max(map(len, found)))
        return [joint_linear([own[min(place, len(own) - 1)] for own in found]) for place in places]

    return fit


def _kernel_members(samples: Sequence[Sample], rough: bool) -> list[Fitted]:
    if len(samples) == 1:
        return kernel_members(samples[0], rough)
    return joint_kernel_members(samples, rough) + ([] if rough else own_kernel_members(samples))


FAMILIES = {
    "nested": Family(_each_target(nested_members), "columns", "straight lines in the strongest columns"),
    "ridge": Family(_each_target(ridge_members), "columns", "straight lines in all columns"),
    "additive": Family(_each_target(additive_members), "columns", "a smooth curve for each column"),
    "kernel": Family(
        partial(_kernel_members, rough=False), "columns", "curves that also interact", on_trial=True
    ),
    "rough": Family(
        partial(_kernel_members, rough=True), "columns", "curves corrected by similar rows", on_trial=True
    ),
    "boosted": Family(boosted_members, "columns", "curves corrected by boosted trees", least_rows=1_000),
    "forest": Family(forest_members, "columns", "a forest of random trees", on_trial=True, least_rows=100),
    "components": Family(
        _each_target(component_members), "block", "straight lines in the features' main directions"
    ),
    "block": Family(block_members, "block", "rows with similar features", on_trial=True),
    "network": Family(network_members, "block", "small neural networks"),
}
