"""Finding columns by name, and naming things in messages."""

import difflib
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from contextvars import ContextVar

IN_COMMAND = ContextVar("in_command", default=False)  # whether messages go to the user of a command

_CONTROLS = [code for code in (*range(0x20), *range(0x7F, 0xA0)) if not chr(code).isspace()]
_INVISIBLE = dict.fromkeys([*_CONTROLS, *map(ord, "\u200b\u200e\u200f\u2060\ufeff")])
_SPELT_OUT = {
    code: f"\\x{code:02x}" for code in (*range(0x20), *range(0x7F, 0xA0)) if chr(code) not in "\t\n"
}


def tidy(text: str) -> str:
    """The text without stray spaces or invisible marks, in one Unicode form."""
    if text.isascii() and text.isprintable():  # the usual case, quickly
        return " ".join(text.split())
    return " ".join(unicodedata.normalize("NFC", text).translate(_INVISIBLE).split())


def fold(text: str) -> str:
    """What two spellings of one name have in common."""
    return tidy(text).casefold()


def quote(text: object) -> str:
    """A user's text for a message: quoted, on one line, and short."""
    text = str(text)
    return repr(text if len(text) <= 80 else text[:77] + "...")


def listing(names: Iterable[object], most: int = 8, spell: Callable[[object], str] = quote) -> str:
    """Quoted names, with a count in place of those past `most`."""
    quoted = [spell(name) for name in names]
    return ", ".join(quoted[:most]) + (f" and {len(quoted) - most} more" if len(quoted) > most else "")


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}" + ("" if number == 1 else "s")


def advice(in_command: str, in_python: str) -> str:
    """The words that suit the reader of a message."""
    return in_command if IN_COMMAND.get() else in_python


def option(name: str) -> str:
    """A command's flag, or in Python the parameter."""
    return advice("--" + name.replace("_", "-"), f"{name}=")


def harmless(text: str) -> str:
    """The text with the control characters that a terminal would obey spelt out, as in `\\x1b`."""
    return text.translate(_SPELT_OUT)


def find(name: str, names: Sequence[str], what: str = "column") -> str:
    """The one of `names` that is meant: spelt exactly so, or but for letter case and spaces."""
    if name in names:
        return name
    matches = [other for other in names if fold(other) == fold(name)]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise ValueError(f"the {what} {quote(name)} could be any of {listing(matches)}")
    folded = {fold(other): other for other in names}
    near = difflib.get_close_matches(fold(name), folded, n=3)
    near += [other for other in folded if fold(name) in other and other not in near]
    if near:
        hint = f"the nearest names are {listing((folded[other] for other in near), 4)}"
    else:
        hint = f"the {what}s are {listing(names, 12)}"
    raise ValueError(f"there is no {what} {quote(name)}; {hint}")


def find_all(wanted: Iterable[str], names: Sequence[str]) -> list[str]:
    """As `find` for each item, without repeats. An item that is no name may list names with commas."""
    known = {fold(name) for name in names}
    parts = (part for item in wanted for part in ([item] if fold(item) in known else item.split(",")))
    return list(dict.fromkeys(find(part, names) for part in parts))


def distinct(names: Iterable[str]) -> list[str]:
    """The names, with " (2)", " (3)" and so on after those that came before."""
    result: dict[str, None] = {}
    for name in names:
        candidate, number = name, 1
        while candidate in result:
            number += 1
            candidate = f"{name} ({number})"
        result[candidate] = None
    return list(result)


def set_labels(families: Sequence[str], sizes: Sequence[float]) -> list[str]:
    """What to call the candidates of a set, given the kind and the degrees of freedom of each."""
    return distinct(
        f"{family}, size {round(size, 1):g}" for family, size in zip(families, sizes, strict=True)
    )
