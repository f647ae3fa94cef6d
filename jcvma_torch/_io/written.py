"""How a column was written: what a model remembers, so as to read new rows as it read the training rows."""

import math
from dataclasses import dataclass

_SAME_UNIT = {"USD": "$", "US$": "$", "EUR": "€", "GBP": "£", "JPY": "¥", "CNY": "¥", "INR": "₹", "PLN": "zł"}
_HEADROOM = 2  # a bare number passes for a share that was written with % up to this multiple of the largest


@dataclass(frozen=True)
class Writing:
    """The first four fields describe numbers and the last three dates. Empty or zero means unknown."""

    mark: str = ""  # the decimal mark
    unit: str = ""  # "%", a currency, or a word such as "kg"
    size: float = 0.0  # the largest magnitude
    single: bool = False  # stored in single precision
    order: str = ""  # "dmy" or "mdy"
    form: str = ""  # of such dates: the separator, then "0" or "1" if they show the 3rd as 03 or as 3
    year: int = 0  # in the middle of the dates, which gives two-digit years their century

    def lends_order_to(self, form: str) -> bool:
        """Dates that are punctuated or padded otherwise come from elsewhere, and may be in another order."""
        return bool(self.order) and (form.startswith(self.form) or self.form.startswith(form))

    def suits(self, meant: float, other: float) -> bool:
        """Whether the magnitude `meant` is at least as like this column's as its rival reading is."""
        return not self.size or abs(math.log(meant / self.size)) <= abs(math.log(other / self.size))

    def conflict(self, training: "Writing", stored: bool) -> str | None:
        """Why numbers written so cannot stand for the training column's. `stored` ones were never text."""
        if not self.size or not training.size:
            return None
        units = {
            _SAME_UNIT.get(unit, unit).casefold().removesuffix("s") for unit in (self.unit, training.unit)
        }
        if self.unit and training.unit and len(units) > 1:
            return f"is in {self.unit}, but the training table's values were in {training.unit}"
        if self.unit == "%" != training.unit and not training.suits(self.size, 100 * self.size):
            return (
                f"has a % sign, but the training table had plain numbers up to {training.size:g}: remove it"
            )
        is_share = training.suits(self.size, self.size / 100) and (
            stored or self.size <= _HEADROOM * training.size
        )
        if training.unit == "%" != self.unit and not is_share:
            return "has no % sign, but the training table's values had one: write 10% as '10%'"
        return None
