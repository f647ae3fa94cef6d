"""From rows of cells, as they arrive, to the table's body under its header's names."""

from collections.abc import Iterator, Sequence
from itertools import chain, pairwise
from typing import Any, TypeGuard

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from .._core.errors import notify
from .._core.names import count, distinct, listing, quote
from .cells import is_blank, label
from .edges import TOP, find_end, find_header, is_rule
from .frames import from_arrow
from .rows import Grid, Part, Row
from .settings import PIECE_BYTES, PIECE_ROWS, ReadOptions, check_size


def arrange(
    parts: Iterator[Part], options: ReadOptions, delimiter: str | None, predicting: bool
) -> Iterator[pd.DataFrame]:
    """The body's cells, indexed by their line in the file: in one frame, or if `predicting` in pieces."""
    body, top = _Body(options, delimiter), list[Row]()
    for early in parts:
        top += body.sifted(early)
        if len(top) > 2 * TOP and top[-1].number > (options.header_row or 0):
            break
    waiting = body.begin(top)  # the last rows wait, since they may prove to be notes
    head = waiting[: max(min(len(waiting) // 2, TOP), 1)]
    for part, following in pairwise(chain(parts, [None])):
        if body.takes_whole(part):
            body.add(waiting)
            end = len(part.cells) - TOP * (not body.takes_whole(following))
            body.add_grid(Grid(part.first, part.cells[:end]))
            waiting = part.rows(end)
        elif part is not None:
            body.add(waiting[:-TOP])
            waiting = waiting[-TOP:] + body.sifted(part)
        if predicting and body.is_full:
            yield body.take()
    end = len(waiting) if len(head[0].cells) == 1 else find_end(head, waiting, predicting)
    body.add(waiting[:end])
    body.finish(waiting[end:])
    yield body.take()


class _Body:
    """The rows gathered so far, and what has been skipped or mended on the way."""

    def __init__(self, options: ReadOptions, delimiter: str | None) -> None:
        self.options, self.delimiter, self.unit = options, delimiter, "line" if delimiter else "row"
        self.header: Row | None = None
        self.names: list[str] = []
        self.kept: list[int] | None = None  # the columns that have a name or a cell, in the first piece
        self.columns: list[str] = []
        self.chunks: list[Any] = []  # Arrow tables of text, or arrays of a workbook's objects
        self.numbers: list[np.ndarray] = []
        self.blank: list[int] = []
        self.short: list[int] = []
        self.first = self.last = 0

    def sifted(self, part: Part) -> list[Row]:
        """The rows that are not skipped, blank, or the header again, as in files joined end to end."""
        rows, skipped, header = [], set(self.options.skip_rows), self.header and self.header.cells
        for row in part.rows() if isinstance(part, Grid) else part:
            if row.number in skipped:
                continue
            if all(map(is_blank, row.cells)):
                self.blank.append(row.number)
            elif row.cells != header:
                rows.append(row)
        return rows

    def takes_whole(self, grid: Part | None) -> TypeGuard[Grid]:
        """Whether these are many rows, of which `sifted` and `add` would change none."""
        if not isinstance(grid, Grid) or len(grid.cells) <= TOP:
            return False
        lines = range(grid.first, grid.first + len(grid.cells))
        if grid.cells.num_columns != len(self.names) or any(line in lines for line in self.options.skip_rows):
            return False
        again = grid.cells
        for place, name in enumerate(self.header.cells if self.header else []):
            if not len(again := again.filter(pc.equal(again[place], name))):
                return True
        return self.header is None

    def begin(self, rows: list[Row]) -> list[Row]:
        """Find the header among the first rows, and return those below it."""
        rows[:TOP] = [row for row in rows[:TOP] if not is_rule(row)]
        if not rows:
            raise ValueError("the file holds no table")
        header, start = find_header(rows, self.options.header_row, self.unit)
        if self.options.wide and not header and self.options.header_row is None:
            header, start = rows[start], start + 1  # years or item numbers, which passed for data
        body = [row for row in rows[start:] if not header or row.cells != header.cells]
        if not body:
            raise ValueError("the table has a header and no rows")
        if title := rows[: start - bool(header)]:
            notify(f"skipped {count(len(title), self.unit)} above the table, from {quote(title[0].text())}")
        if not header and not self.options.names and self.options.header_row is None:
            notify(
                "found no header, so the columns are column1, column2 and so on: "
                "give --names, or --header-row if there is one"
            )
        self.header, self.first = header, body[0].number
        self.names = [label(cell) for cell in header.cells] if header else [""] * len(body[0].cells)
        top = body[: max(min(len(body) // 2, TOP), 2)]
        if (
            header
            and self.delimiter in ("\t", " ")
            and all(row.filled()[-1] == len(self.names) for row in top)
        ):
            labels = [row.cells[0] for row in body]
            if len(set(labels)) == len(labels):
                self.names.insert(0, "")  # R and pandas leave the column of row names out of the header
        check_size(0, len(self.names))
        return body

    def add(self, rows: list[Row]) -> None:
        if not rows:
            return
        width = len(self.names)
        if width == 1:  # in a single column, a blank row is a gap
            gaps = [Row(number, [""]) for number in self.blank if self.first < number < rows[-1].number]
            self.blank = [number for number in self.blank if number > rows[-1].number]
            rows = sorted(rows + gaps)
        needed = max((place + 1 for place, name in enumerate(self.names) if name), default=width)
        for row in (row for row in rows if len(row.cells) != width):
            if row.filled()[-1] >= width or self.delimiter == " ":
                raise ValueError(
                    f"line {row.number} has {count(len(row.cells), 'cell')} where the table has {width}: "
                    "put quotes round a cell that holds the delimiter, or give --delimiter, --header-row "
                    "or --skip-rows"
                )
            if len(row.cells) < needed:
                self.short.append(row.number)
            row.cells[:] = (row.cells + [""] * width)[:width]
        if self.delimiter:
            columns = [
                pa.array(cells, pa.string()) for cells in zip(*(row.cells for row in rows), strict=True)
            ]
            self._keep(
                pa.table(columns, list(map(str, range(width)))), np.array([row.number for row in rows])
            )
        else:
            self._keep(
                np.array([row.cells for row in rows], dtype=object), np.array([row.number for row in rows])
            )

    def add_grid(self, grid: Grid) -> None:
        self._keep(grid.cells, grid.first + np.arange(len(grid.cells)))

    def _keep(self, cells: Any, numbers: np.ndarray) -> None:
        self.chunks.append(cells)
        self.numbers.append(numbers)
        self.last = int(numbers[-1])
        check_size(sum(map(len, self.numbers)), len(self.names))

    @property
    def is_full(self) -> bool:
        rows, size = sum(map(len, self.chunks)), sum(chunk.nbytes for chunk in self.chunks)
        return rows >= PIECE_ROWS or size >= PIECE_BYTES

    def finish(self, footer: list[Row]) -> None:
        unit = self.unit
        if footer:
            notify(
                f"skipped {count(len(footer), unit)} of totals or notes below the table, "
                f"from {unit} {footer[0].number}: {quote(footer[0].text())}"
            )
        if blank := [number for number in self.blank if self.first < number < self.last]:
            notify(f"skipped {count(len(blank), f'blank {unit}')} inside the table, first {unit} {blank[0]}")
        if self.short:
            notify(
                f"the last cells are absent from {count(len(self.short), 'line')}, "
                f"first from line {self.short[0]}, and were taken as gaps"
            )

    def take(self) -> pd.DataFrame:
        """The rows gathered, which are then forgotten."""
        if self.delimiter:
            cells = from_arrow(pa.concat_tables(self.chunks))
        else:
            cells = pd.DataFrame(np.concatenate(self.chunks), dtype=object)
        cells.index = pd.Index(np.concatenate(self.numbers), name=self.unit)
        self.chunks, self.numbers = [], []
        kept = [
            place
            for place, name in enumerate(self.names)
            if name or not all(map(is_blank, cells.iloc[:, place]))
        ]
        if self.kept is None:
            self.kept = kept
            self.columns = name_columns([self.names[place] for place in kept], self.options.names)
        if late := set(kept) - set(self.kept):
            raise ValueError(
                f"column {min(late) + 1} has no name, and no cell above line {cells.index[0]}: name it"
            )
        return cells.iloc[:, self.kept].set_axis(pd.Index(self.columns, dtype=object), axis="columns")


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
