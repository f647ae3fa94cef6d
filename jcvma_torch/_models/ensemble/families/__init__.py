"""The built-in families of members. A new one is a function in a file of its own, and a line here."""

from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple

from ..member import Fitted
from ..sample import Sample
from .additive import additive_members, ridge_members
from .block import block_members
from .boosted import boosted_members
from .forest import forest_members
from .kernel import kernel_members
from .nested import component_members, nested_members
from .network import network_members


class Family(NamedTuple):
    """A kind of member. In `fit`, whatever looks at `y` belongs in the folds, unless shown harmless."""

    fit: Callable[[Sample], list[Fitted]]
    sees: Literal["columns", "block"]
    in_words: str  # for a reader who knows no statistics
    on_trial: bool = False  # whether, on many rows, it must first earn some weight on a sample of them
    least_rows: int = 0  # on fewer, "auto" leaves it out, as it takes more time than it is worth


FAMILIES = {
    "nested": Family(nested_members, "columns", "straight lines in the strongest columns"),
    "ridge": Family(ridge_members, "columns", "straight lines in all columns"),
    "additive": Family(additive_members, "columns", "a smooth curve for each column"),
    "kernel": Family(
        partial(kernel_members, rough=False), "columns", "curves that also interact", on_trial=True
    ),
    "rough": Family(
        partial(kernel_members, rough=True), "columns", "curves corrected by similar rows", on_trial=True
    ),
    "boosted": Family(boosted_members, "columns", "curves corrected by boosted trees", least_rows=1_000),
    "forest": Family(forest_members, "columns", "a forest of random trees", on_trial=True, least_rows=100),
    "components": Family(component_members, "block", "straight lines in the features' main directions"),
    "block": Family(block_members, "block", "rows with similar features", on_trial=True),
    "network": Family(network_members, "block", "small neural networks"),
}
