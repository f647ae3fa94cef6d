"""The built-in families of members: each a function behind `member.Family`."""

from functools import partial

from ..member import Family
from .additive import additive_members, ridge_members
from .kernel import kernel_members
from .nested import nested_members

FAMILIES: dict[str, Family] = {
    "nested": nested_members,
    "ridge": ridge_members,
    "additive": additive_members,
    "kernel": partial(kernel_members, rough=False),
    "rough": partial(kernel_members, rough=True),
}
# What each is, for a reader who knows no statistics.
IN_WORDS = {
    "nested": "straight lines in the strongest columns",
    "ridge": "straight lines in all columns",
    "additive": "a smooth curve for each column",
    "kernel": "curves that also interact",
    "rough": "curves corrected by similar rows",
}
