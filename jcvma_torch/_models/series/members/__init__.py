"""The kinds of member. Each is one file, with a subclass of `Member` that makes several candidates."""

from .member import Member
from .regression import Regressions

KINDS: tuple[type[Member], ...] = (Regressions,)
