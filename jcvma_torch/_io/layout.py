"""Finding the table among rows of cells: its title, header, body and footer."""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.errors import notify
from .._core.names import count, distinct, listing, quote
from .cells import is_blank, is_number, is_word, label
from .settings import ReadOptions, check_size

_TOP = 100  # rows in which the header is looked for
_TOTAL = re.compile(r"((grand )?totals?|sum|summe|gesamt|average|mean):?", re.IGNORECASE)
_SUBTOTAL = re.compile(r"\b(sub-?)?total\b", re.IGNORECASE)
_RULE = re.compile(r"[-=_+: ]*(---|===|___)[-=_+: ]*")


class Row(NamedTuple):
    number: int  # in the file, from 1
    cells: list[Any]

    def filled(self) -> list[int]:
        return [place for place, cell in enumerate(self.cells) if not is_blank(cell)]

    def text(self) -> str:
        return " ".join(label(cell) for cell in self.cells if not is_blank(cell))


def arrange(rows: list[Row], options: ReadOptions, delimiter: str | None) -> pd.DataFrame:
    """The body's cells under the header's names, indexed by their line in the file."""
    unit = "line" if delimiter else "row"
    skipped = set(options.skip_rows)
    rows = [row for row in rows if row.number not in skipped]
    rows[:_TOP] = [row for row in rows[:_TOP] if not _is_rule(row)]
    if not rows:
        raise ValueError("the file holds no table")
    header, start = _find_header(rows, options.header_row, unit)
    body = rows[start:]
    blank = _blank_rows(body, bool(delimiter)) - skipped
    if header:
        body = [row for row in body if row.cells != header.cells]  # as in files joined end to end
    end = _find_end(body)
    if not body[:end]:
        raise ValueError("the table has a header and no rows")
    if title := rows[: start - bool(header)]:
        notify(f"skipped {count(len(title), unit)} above the table, from {quote(title[0].text())}")
    if footer := body[end:]:
        notify(
            f"skipped {count(len(footer), unit)} of totals or notes below the table, "
            f"from {unit} {footer[0].number}: {quote(footer[0].text())}"
        )
    body = body[:end]
    blank = {number for number in blank if number < body[-1].number}
    if blank and len(body[0].cells) == 1:  # in a single column, a blank row is a gap
        body = sorted(body + [Row(number, [""]) for number in blank])
    elif blank:
        notify(f"skipped {count(len(blank), f'blank {unit}')} inside the table, first {unit} {min(blank)}")
    _notify_subtotals(body, unit)
    if not header and not options.names and options.header_row is None:
        notify(
            "found no header, so the columns are column1, column2 and so on: "
            "give --names, or --header-row if there is one"
        )
    return _frame(header, body, options.names, delimiter, unit)


def _blank_rows(body: list[Row], is_text: bool) -> set[int]:
    """The numbers of the rows that hold nothing, between the first and the last that do."""
    blank: set[int] = set()
    for row, following in pairwise(body):
        if following.number > row.number + 1:
            spanned = sum(cell.count("\n") for cell in row.cells) if is_text else 0
            blank.update(range(row.number + spanned + 1, following.number))
    return blank


def _notify_subtotals(body: list[Row], unit: str) -> None:
    if totals := [row for row in body if _SUBTOTAL.search(str(row.cells[0]))]:
        notify(
            f"kept {count(len(totals), unit)} that may be subtotals, first {unit} {totals[0].number}: "
            f"{quote(totals[0].text())} (--skip-rows)"
        )


def _is_rule(row: Row) -> bool:
    return all(_RULE.fullmatch(str(row.cells[place])) for place in row.filled())


def _find_header(rows: list[Row], given: int | None, unit: str) -> tuple[Row | None, int]:
    """The header, if there is one, and the place of the first row of the body."""
    if given == 0:
        return None, 0
    if given is not None:
        for place, row in enumerate(rows):
            if row.number == given:
                return row, place + 1
        raise ValueError(f"--header-row {given}: that {unit} is empty or past the end")
    top = rows[:_TOP]
    sample = top[len(top) // 2 :]
    used = {place for row in sample for place in row.filled()}
    numeric = {
        place
        for place in used
        if sum(is_number(cell) - is_word(cell) for row in sample for cell in row.cells[place : place + 1]) > 0
    }

    def words(row: Row) -> int:
        return sum(is_word(row.cells[place]) for place in numeric.intersection(row.filled()))

    def is_wide(row: Row) -> bool:
        return 2 * len(row.filled()) > len(used)

    # The header is the fullest of the rows that come before the first sound row of numbers.
    first = next((place for place, row in enumerate(top) if is_wide(row) and not words(row)), len(top))
    if not numeric:
        return (top[first], first + 1) if first < len(top) else (top[0], 1)
    longest = max(len(row.cells) for row in sample)
    scores = {
        place: (row.filled()[-1] < longest, words(row) + len(row.filled()))
        for place, row in enumerate(top[:first])
        if is_wide(row) or (len(row.filled()) > 1 and words(row))
    }
    if not scores:
        return None, next((place for place, row in enumerate(top[:first]) if len(row.filled()) > 1), first)
    *others, place = [place for place, score in scores.items() if score == max(scores.values())]
    if others and top[others[-1]].number == top[place].number - 1 and top[others[-1]][1] != top[place][1]:
        upper, lower = top[others[-1]].number, top[place].number
        raise ValueError(
            f"{unit}s {upper} and {lower} both look like the header: give --header-row {lower}, "
            f"or --skip-rows {lower} if the second holds units"
        )
    return top[place], place + 1


def _find_end(body: list[Row]) -> int:
    """Where the totals and the notes under a table start."""
    if not body:
        return 0
    head = body[: max(min(len(body) // 2, _TOP), 1)]
    column = min(row.filled()[0] for row in head)
    labelled = any(is_word(cell) for row in head for cell in row.cells[column : column + 1])
    has_totals = any(_is_total(row) for row in head)  # then "Total" is a category like another
    if max(len(row.filled()) for row in head) == 1:
        return len(body)
    end = len(body)
    while end > 1:
        row, filled = body[end - 1], body[end - 1].filled()
        # A lone word in a column of words may be a row whose other cells are gaps; a note stands apart.
        is_note = filled == [column] and is_word(row.cells[column])
        if is_note and labelled and len(row.cells) > 1:
            is_note = _stands_apart(body, end - 1) or row.text().count(" ") > 2 or ": " in row.text()
        is_note |= row.number > body[end - 2].number + 1 and not any(map(is_number, row.cells))
        if not (is_note or _is_rule(row) or (_is_total(row) and not has_totals)):
            break
        end -= 1
    return end


def _is_total(row: Row) -> bool:
    return bool(_TOTAL.fullmatch(label(row.cells[row.filled()[0]])))


def _stands_apart(body: list[Row], place: int) -> bool:
    """Whether a blank row comes between this row and the last one with several cells."""
    last = next(other for other in range(place, -1, -1) if len(body[other].filled()) > 1)
    return body[place].number - body[last].number > place - last


def _frame(
    header: Row | None, body: list[Row], given: Sequence[str], delimiter: str | None, unit: str
) -> pd.DataFrame:
    names = [label(cell) for cell in header.cells] if header else [""] * len(body[0].cells)
    if header and delimiter in ("\t", " ") and all(row.filled()[-1] == len(names) for row in body[:_TOP]):
        labels = [row.cells[0] for row in body]
        if len(set(labels)) == len(labels):
            names.insert(0, "")  # R and pandas leave the column of row names out of the header
    width = len(names)
    check_size(len(body), width)
    needed = max((place + 1 for place, name in enumerate(names) if name), default=width)
    ragged = [row for row in body if len(row.cells) != width]
    for row in ragged:
        if row.filled()[-1] >= width or delimiter == " ":
            raise ValueError(
                f"line {row.number} has {count(len(row.cells), 'cell')} where the table has {width}: "
                "put quotes round a cell that holds the delimiter, or give --delimiter, --header-row "
                "or --skip-rows"
            )
    if short := [row.number for row in ragged if len(row.cells) < needed]:
        notify(
            f"the last cells are absent from {count(len(short), 'line')}, "
            f"first from line {short[0]}, and were taken as gaps"
        )
    for row in ragged:
        row.cells[:] = (row.cells + [""] * width)[:width]
    grid = np.array([row.cells for row in body], dtype=object)
    kept = [place for place in range(width) if names[place] or not all(map(is_blank, grid[:, place]))]
    index = pd.Index([row.number for row in body], name=unit)
    columns = name_columns([names[place] for place in kept], given)
    return pd.DataFrame(grid[:, kept], index=index, columns=columns, dtype=object)


def name_columns(found: Sequence[str], given: Sequence[str]) -> list[str]:
    """A distinct name for each column: from --names, from the header, or from its place."""
    if len(given) == 1:
        given = given[0].split(",")
    if given and len(given) != len(found):
        raise ValueError(f"--names has {count(len(given), 'name')} for {count(len(found), 'column')}")
    names = [label(name) or f"column{place}" for place, name in enumerate(given or found, start=1)]
    unique = distinct(names)
    if renamed := [new for old, new in zip(names, unique, strict=True) if old != new]:
        notify(f"columns that repeat a name are called {listing(renamed)}")
    return unique
