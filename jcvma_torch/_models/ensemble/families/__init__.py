"""The built-in families of members. A new one is a function in a file of its own, and a line here."""

from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple

from ..member import Fitted
from ..sample import Sample
from .additive import additive_members, ridge_members
from .block import block_members
from .kernel import kernel_members
from .nested import component_members, nested_members
from .network import network_members


class Family(NamedTuple):
    """A kind of member. In `fit`, whatever looks at `y` belongs in the folds, unless shown harmless."""

    fit: Callable[[Sample], list[Fitted]]
    sees: Literal["columns", "block"]
    in_words: str  # for a reader who knows no statistics
    on_trial: bool = False  # whether, on many rows, it must first earn some weight on a sample of them


FAMILIES = {
    "nested": Family(nested_members, "columns", "straight lines in the strongest columns"),
    "ridge": Family(ridge_members, "columns", "straight lines in all columns"),
    "additive": Family(additive_members, "columns", "a smooth curve for each column"),
    "kernel": Family(partial(kernel_members, rough=False), "columns", "curves that also interact"),
    "rough": Family(partial(kernel_members, rough=True), "columns", "curves corrected by similar rows"),
    "components": Family(component_members, "block", "straight lines in the features' main directions"),
    "block": Family(block_members, "block", "rows with similar features"),
    "network": Family(network_members, "block", "small neural networks"),
}
