"""Opening a file of any supported format as a table of cells, whole or in pieces."""

import os
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice
from typing import BinaryIO

import pandas as pd

from .dates import DAY_ZERO
from .layout import arrange
from .settings import MAX_DOCUMENT_BYTES, PIECE_ROWS, ReadOptions, check_bytes
from .sources import opened
from .text import read_text
from .totals import without_totals
from .typed import read_typed
from .values import Table
from .workbook import read_workbook


def read_table(
    path: str | os.PathLike[str], options: ReadOptions | None = None, *, predicting: bool = False
) -> Table:
    """Read a table, whose contents decide its format. `predicting` keeps every row that may be data."""
    first, *rest = _tables(path, options or ReadOptions(), predicting)
    return replace(first, cells=pd.concat([each.cells for each in (first, *rest)])) if rest else first


def read_pieces(path: str | os.PathLike[str], options: ReadOptions) -> Iterator[Table]:
    """The rows to predict, in tables of bounded size. Totals are known by their sums only in a single one."""
    for table in _tables(path, options, predicting=True):
        for start in range(0, len(table.cells), PIECE_ROWS):
            yield replace(table, cells=table.cells.iloc[start : start + PIECE_ROWS])


def _tables(path: str | os.PathLike[str], options: ReadOptions, predicting: bool) -> Iterator[Table]:
    with opened(path) as (source, kind):
        if options.sheet is not None and kind != "workbook":
            raise ValueError(f"--sheet is for workbooks, and {path} is not one")
        frames, delimiter, day_zero = _frames(source, kind, options, predicting)
        first = list(islice(frames, 2))
        if not first:
            raise ValueError("the table has no rows")
        if len(first) == 1 and not options.keep_totals:
            first = [without_totals(first[0])]
        table = Table(first[0][:0], options, delimiter, day_zero)
        yield from (replace(table, cells=cells) for cells in chain(first, frames))


def _frames(
    source: BinaryIO, kind: str, options: ReadOptions, predicting: bool
) -> tuple[Iterator[pd.DataFrame], str | None, str]:
    """The cells, the delimiter of a text file, and the day from which a workbook counts."""
    if kind == "text":
        parts, delimiter = read_text(source, options)
        return arrange(parts, options, delimiter, predicting), delimiter, DAY_ZERO
    if kind == "workbook":
        check_bytes(source.seek(0, os.SEEK_END), MAX_DOCUMENT_BYTES)
        source.seek(0)
        rows, day_zero = read_workbook(source.read(), options.sheet)
        return arrange(iter([rows]), options, None, predicting), None, day_zero
    return read_typed(source, kind, options, predicting), None, DAY_ZERO
