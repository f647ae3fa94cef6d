"""Rows of cells on their way from a file to a table."""

from typing import Any, NamedTuple

import pyarrow as pa

from .cells import is_blank, label


class Row(NamedTuple):
    number: int  # in the file, from 1
    cells: list[Any]

    def filled(self) -> list[int]:
        return [place for place, cell in enumerate(self.cells) if not is_blank(cell)]

    def text(self) -> str:
        return " ".join(label(cell) for cell in self.cells if not is_blank(cell))


class Grid(NamedTuple):
    """Consecutive lines of one width, none of them blank, as columns of text."""

    first: int
    cells: pa.Table

    def rows(self, start: int = 0) -> list[Row]:
        columns = (column.to_pylist() for column in self.cells.slice(start).columns)
        return [
            Row(number, list(cells))
            for number, cells in enumerate(zip(*columns, strict=True), self.first + start)
        ]


Part = list[Row] | Grid
