"""The kinds of member. Each is one file, with a subclass of `Member` that makes several candidates."""

from .logistic import Logistic
from .member import Member
from .regression import Regressions
from .repeats import Repeats, WeeklyRepeats
from .windows import Windows

# Those that give their own levels come last.
KINDS: tuple[type[Member], ...] = (Regressions, Repeats, WeeklyRepeats, Logistic, Windows)
