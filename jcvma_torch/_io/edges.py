"""Where a table starts and ends among rows of cells: its title, its header, and the notes below it."""

import re
from collections.abc import Sequence

from .._core.names import listing
from .cells import is_number, is_word, label
from .dates import is_date
from .rows import Row

TOP = 100  # rows in which the header is looked for
TOTAL = re.compile(r"((grand )?totals?|sum|summe|gesamt|average|mean):?", re.IGNORECASE)
_RULE = re.compile(r"[-=_+: ]*(---|===|___)[-=_+: ]*")


class Kinds:
    """Which columns of some rows hold mostly numbers, and which mostly dates."""

    def __init__(self, sample: Sequence[Row]) -> None:
        self.used = {place for row in sample for place in row.filled()}
        self.numbers, self.dates = set[int](), set[int]()
        for place in self.used:
            cells = [cell for row in sample for cell in row.cells[place : place + 1]]
            words = list(filter(is_word, cells))
            if sum(map(is_number, cells)) > len(words):
                self.numbers.add(place)
            elif 2 * sum(map(is_date, words)) > len(words):
                self.dates.add(place)

    def misfits(self, row: Row) -> int:
        """How many of the row's cells are words that stand in such a column."""
        cells = (
            (place in self.numbers, row.cells[place])
            for place in (self.numbers | self.dates) & {*row.filled()}
        )
        return sum(is_word(cell) and (numeric or not is_date(cell)) for numeric, cell in cells)


def is_rule(row: Row) -> bool:
    return all(_RULE.fullmatch(str(row.cells[place])) for place in row.filled())


def find_header(rows: list[Row], given: int | None, unit: str) -> tuple[Row | None, int]:
    """The header, if there is one, and the place of the first row of the body."""
    if given == 0:
        return None, 0
    if given is not None:
        for place, row in enumerate(rows):
            if row.number == given:
                return row, place + 1
        raise ValueError(f"--header-row {given}: that {unit} is empty or past the end")
    top = rows[:TOP]
    sample = top[len(top) // 2 :]
    kinds = Kinds(sample)

    def is_wide(row: Row) -> bool:
        return 2 * len(row.filled()) > len(kinds.used)

    # The header is the fullest of the rows that come before the first sound row of numbers.
    first = next(
        (place for place, row in enumerate(top) if is_wide(row) and not kinds.misfits(row)), len(top)
    )
    if not kinds.numbers and not kinds.dates:
        return (top[first], first + 1) if first < len(top) else (top[0], 1)
    longest = max(len(row.cells) for row in sample)
    scores = {
        place: (row.filled()[-1] < longest, kinds.misfits(row) + len(row.filled()))
        for place, row in enumerate(top[:first])
        if is_wide(row) or (len(row.filled()) > 1 and kinds.misfits(row))
    }
    if not scores:
        return None, next((place for place, row in enumerate(top[:first]) if len(row.filled()) > 1), first)
    start = place = max(reversed(scores), key=scores.__getitem__)
    while start - 1 in scores and top[start - 1].number == top[start].number - 1:
        start -= 1
    if any(
        scores[other] == scores[place] and top[other].cells != top[place].cells
        for other in range(start, place)
    ):
        raise ValueError(_several_headers(top[start : place + 1], unit))
    return top[place], place + 1


def _several_headers(rows: list[Row], unit: str) -> str:
    """The advice for names that stand above, or below, rows of units and other descriptions."""
    names = [[label(row.cells[place]) for place in row.filled()] for row in rows]
    upper = next((place for place, each in enumerate(names[:-1]) if len(set(each)) == len(each)), 0)
    first, last = rows[0].number, rows[-1].number
    which = f"{first} and {last} both" if len(rows) == 2 else f"{first} to {last} all"
    skipped = " ".join(str(row.number) for row in rows[upper + 1 :])
    return (
        f"{unit}s {which} look like the header: "
        f"give --header-row {last} for the names {listing(names[-1], 3)}, "
        f"or --header-row {rows[upper].number} --skip-rows {skipped} for {listing(names[upper], 3)}"
    )


def find_end(head: list[Row], tail: list[Row], cautious: bool) -> int:
    """Where the totals and the notes start among a table's last rows, `tail`. `head` are its first.

    If `cautious`, a row stays whenever its cells could be those of a row to predict.
    """
    if max(len(row.filled()) for row in head) == 1 and not cautious:
        return len(tail)
    kinds, column = Kinds(head), min(row.filled()[0] for row in head)
    has_totals, has_prose = any(map(_is_total, head)), any(map(_has_prose, head))

    def may_be_data(place: int) -> bool:
        row = tail[place]
        if kinds.misfits(row):
            return False
        if cautious and len(row.cells) >= len(head[0].cells) and (has_prose or not _has_prose(row)):
            return True
        first = row.filled()[0]
        seen = (
            other.cells[first : first + 1]
            for other in head + tail[max(place - TOP, 0) : place]
            if other.filled()[1:]
        )
        return first in kinds.dates or (not _is_total(row) and [row.cells[first]] in seen)

    def looks_like_note(place: int) -> bool:
        row = tail[place]
        if row.number > tail[place - 1].number + 1 and not any(map(is_number, row.cells)):
            return True
        if row.filled() != [column] or not is_word(row.cells[column]):
            return _is_total(row) and not has_totals  # else "Total" is a category like another
        # A lone word in a column of words may be a row whose other cells are gaps; a note stands apart.
        return column in kinds.numbers or len(row.cells) == 1 or _has_prose(row) or _stands_apart(tail, place)

    end = len(tail)
    while end > 1 and (is_rule(tail[end - 1]) or (looks_like_note(end - 1) and not may_be_data(end - 1))):
        end -= 1
    return end


def _is_total(row: Row) -> bool:
    return bool(TOTAL.fullmatch(label(row.cells[row.filled()[0]])))


def _has_prose(row: Row) -> bool:
    first = label(row.cells[row.filled()[0]])
    return first.count(" ") > 2 or ": " in first or first.endswith(":") or first.startswith(("#", "*"))


def _stands_apart(rows: list[Row], place: int) -> bool:
    """Whether a blank row comes between this row and the last one with several cells."""
    last = next((other for other in range(place, -1, -1) if len(rows[other].filled()) > 1), 0)
    return rows[place].number - rows[last].number > place - last
