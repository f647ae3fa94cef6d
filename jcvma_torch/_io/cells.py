"""What one cell says: nothing, a number, or a word."""

import datetime
import math
import numbers
import re
from decimal import Decimal
from typing import NamedTuple

from .._core.names import fold, tidy

GAPS = frozenset(
    {"", "na", "n/a", "n.a.", "n.a", "nan", "-nan", "nat", "<na>", "null", "(null)", "\\n", "nil", "none"}
    | {"missing", "(blank)", "?", ".", "..", "...", "-", "--", "---", "\u2013", "\u2014"}
    | {"#n/a", "#na", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
)

_CURRENCY = (
    r"(?:[A-Z]{1,2}\$|[$¢£¥\u20a0-\u20bf]|USD|EUR|GBP|CHF|JPY|CNY|CAD|AUD|INR|SEK|NOK|DKK|PLN|kr\.?|zł|Kč)"
)
_DRESSED = re.compile(
    rf"(?P<sign>[-+]?) ?(?P<before>{_CURRENCY}?) ?(?P<inner>[-+(]?) ?"
    r"(?P<digits>[0-9.,](?:[0-9.,' ]*[0-9.,])?)(?P<exponent>[eE][-+]?[0-9]{1,4})?"
    rf" ?(?P<after>%|{_CURRENCY}?) ?(?P<end>[-)]?)"
)
_ACCOUNTING_ZERO = re.compile(rf"{_CURRENCY} ?-|- ?{_CURRENCY}")
_BARE = re.compile(r"-?[0-9]+(\.[0-9]+)?")
_SIGNS = {"": 1, "+": 1, "-": -1, "()": -1}
_LOOKALIKES = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'"})
_LOOKALIKES |= {code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)}  # full-width forms
_WORDS = {"true": 1.0, "false": 0.0} | {
    sign + word: float(sign + word) for sign in ("", "+", "-") for word in ("inf", "infinity")
}


def _digits(decimal: str, groups: str) -> re.Pattern[str]:
    # Groups of three, or the Indian groups of two before a last group of three.
    grouped = rf"[1-9]\d{{0,2}}(?P<mark>[{groups}])(?:(?:\d{{3}}(?P=mark))*|(?:\d\d(?P=mark))*)\d{{3}}"
    return re.compile(rf"(?=.*\d)(?P<whole>\d*|{grouped})(?:[{decimal}](?P<part>\d*))?")


_POINT, _COMMA = _digits(".", ",' "), _digits(",", ".' ")


class Number(NamedTuple):
    """A cell's value if the decimal mark is a point, and if it is a comma; NaN where it cannot be."""

    point: float = math.nan
    comma: float = math.nan
    unit: str = ""


def read_number(cell: object) -> Number:
    """Read digits with any thousands marks, percent or currency sign, and accountant's minus."""
    if isinstance(cell, datetime.timedelta):
        cell = cell / datetime.timedelta(days=1)
    if isinstance(cell, numbers.Real | Decimal):
        return Number(float(cell), float(cell))
    if not isinstance(cell, str):
        return Number()
    text = tidy(cell).translate(_LOOKALIKES).removeprefix("'")
    if (value := _WORDS.get(text.lower())) is not None:
        return Number(value, value)
    if _ACCOUNTING_ZERO.fullmatch(text):
        return Number(0.0, 0.0)
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    match = _DRESSED.fullmatch(text)
    sign = match and _SIGNS.get(match["sign"] + match["inner"] + match["end"])
    if not match or not sign:
        return Number()
    # Moving the exponent, unlike dividing by 100, gives the float that "0.123" would.
    exponent = int((match["exponent"] or "e0")[1:]) - 2 * (match["after"] == "%")

    def value_under(pattern: re.Pattern[str]) -> float:
        parts = pattern.fullmatch(match["digits"])
        if not parts:
            return math.nan
        whole = parts["whole"].replace(parts["mark"] or " ", "")
        return sign * float(f"{whole}.{parts['part'] or 0}e{exponent}")

    return Number(value_under(_POINT), value_under(_COMMA), match["before"] + match["after"])


def is_blank(cell: object) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def is_number(cell: object) -> bool:
    if isinstance(cell, str) and _BARE.fullmatch(cell):  # the usual case, quickly
        return True
    point, comma, _ = read_number(cell)
    return not (math.isnan(point) and math.isnan(comma))


def is_word(cell: object) -> bool:
    """Whether the cell holds something, and that is not a number."""
    return cell is not None and not is_number(cell) and fold(str(cell)) not in GAPS


def label(cell: object) -> str:
    """The cell as a name or a category: 20.0 is "20", as a text file would have it."""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return "" if cell is None else tidy(str(cell)).removesuffix(" 00:00:00")
