"""Writing tables in which each cell keeps its meaning, and a user's text stays text."""

import csv
import datetime
import io
import json
import math
import os
import re
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from .._core.files import atomic_path
from .._core.names import harmless, quote
from .cells import is_number
from .frames import as_objects, as_text
from .values import Table

_FORMULA = re.compile(r"\s*[=+\-@]")
_NEEDS_CARE = r"^[\s\pZ\pC]*([=+@]|-.*[^0-9.])|\r"  # Arrow's quick test for cells that `_as_text` may change
_SHEET_ROWS, _SHEET_CHARACTERS, _SHEET_DIGITS, _SHEET_FIRST_YEAR = 1_048_575, 32_767, 15, 1900
_BARE_NUMBER = re.compile(r"\s*-?(?!0\d)[\d.,' \xa0\u202f]*\d([eE][-+]\d+)?\s*")  # not 007
# A sheet reads _x0041_ as "A", but not if it is split between two runs of text. The format's own remedy, to
# escape the underscore, would show in openpyxl and so in pandas.
_SHEET_ESCAPE = re.compile(r"(?<=_)(?=x[0-9A-Fa-f]{4}_)")
_WHOLE_NUMBER = re.compile(r"-?[1-9]\d*|0")


def write_csv(path: str | os.PathLike[str] | None, frame: pd.DataFrame) -> None:
    """Write UTF-8 CSV without the index, atomically, or to standard output if `path` is None.

    Floats keep every digit. Text that a spreadsheet would run as a formula gets an apostrophe first.
    """
    write_pieces(path, [frame], ".csv")


def write_table(path: str | os.PathLike[str] | None, frame: pd.DataFrame) -> None:
    """Write xlsx or Parquet if the name ends so, and otherwise CSV."""
    write_pieces(path, [frame])


def write_pieces(
    path: str | os.PathLike[str] | None, frames: Iterable[pd.DataFrame], suffix: str = ""
) -> None:
    """As `write_table`, for one or more frames with the same columns."""
    if path is None:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8")
        sys.stdout.writelines(map(harmless, _csv(frames)))
        return
    write = {".xlsx": _write_workbook, ".parquet": _write_parquet}.get(
        suffix or Path(path).suffix.lower(), _write_csv
    )
    with atomic_path(path) as scratch:
        write(scratch, iter(frames))


def for_sheet(table: Table, categories: Collection[str]) -> pd.DataFrame:
    """The cells, with a number in place of each text that is one, read as the table's own columns were."""
    has_comma = {each.mark for each in table.found.values()} - {""} == {","}
    options = replace(table.options, decimal=table.options.decimal or ("," if has_comma else None))
    reader, cells = replace(table, options=options, found=dict(table.found)), table.cells.copy(deep=False)
    for name in (name for name in table.names if as_text(table.cells[name]) is not None):
        with warnings.catch_warnings(action="ignore"), suppress(ValueError):  # what cannot be read stays text
            numbers, texts = reader.values({name: "number"})[name].to_numpy(), as_objects(cells[name])
            form = _WHOLE_NUMBER if name in categories else _BARE_NUMBER
            found = {texts[place]: numbers[place] for place in np.flatnonzero(~np.isnan(numbers))}
            merges_codes = name not in table.found and len(set(found.values())) < len(found)  # 1.1 and 1.10
            if not merges_codes and all(_fits_cell(text, form) for text in found):
                cells[name] = np.where(np.isnan(numbers), np.array(texts, dtype=object), numbers)
    return cells


def _fits_cell(text: str, form: re.Pattern[str]) -> bool:
    """Whether a sheet's number would say all that the text says: a long run of digits is an identifier."""
    return bool(form.fullmatch(text)) and not (
        text.strip("- ").isdigit() and len(text.strip("- ")) > _SHEET_DIGITS
    )


def _as_text(cell: Any) -> Any:
    if not isinstance(cell, str):
        return None if isinstance(cell, float) and math.isnan(cell) else cell
    cell = cell.replace("\r\n", "\n").replace("\r", "\n")  # `csv` would leave a bare return unquoted
    return "'" + cell if _FORMULA.match(cell) and not is_number(cell) and cell.strip("- ") else cell


def _csv(frames: Iterable[pd.DataFrame]) -> Iterator[str]:
    def cells(column: pd.Series) -> Iterable[Any]:
        text = as_text(column)
        is_safe = text is not None and not pc.any(pc.match_substring_regex(text, _NEEDS_CARE)).as_py()
        return as_objects(column) if is_safe else map(_as_text, as_objects(column))

    for place, frame in enumerate(frames):
        writer = csv.writer(lines := io.StringIO(), lineterminator="\n")
        if not place:
            writer.writerow(map(_as_text, frame.columns))
        writer.writerows(zip(*(cells(column) for _, column in frame.items()), strict=True))
        yield lines.getvalue()


def _write_csv(path: Path, frames: Iterator[pd.DataFrame]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        file.writelines(_csv(frames))


def _is_native(value: Any) -> bool:
    """Whether a sheet can store the value as it is."""
    if isinstance(value, datetime.date | datetime.time):
        return (
            not getattr(value, "tzinfo", None)
            and getattr(value, "year", _SHEET_FIRST_YEAR) >= _SHEET_FIRST_YEAR
        )
    if isinstance(value, int | Decimal):
        return len(Decimal(value).as_tuple().digits) <= _SHEET_DIGITS
    return isinstance(value, datetime.timedelta)


def _write_workbook(path: Path, frames: Iterator[pd.DataFrame]) -> None:
    import openpyxl
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell
    from openpyxl.cell.rich_text import CellRichText

    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("Sheet1")

    def stored(value: Any) -> Any:
        if value is None or value == "" or value != value:
            return None
        if _is_native(value):
            return value
        text = ILLEGAL_CHARACTERS_RE.sub("", str(value))  # openpyxl's own format drops a float's last digit
        if len(text) > _SHEET_CHARACTERS:
            raise ValueError(f"{quote(text)} is too long for a sheet's cell: write CSV or Parquet")
        runs = _SHEET_ESCAPE.split(text)
        cell = WriteOnlyCell(sheet, CellRichText(runs) if runs[1:] else text)
        cell.data_type = "n" if isinstance(value, float) and math.isfinite(value) else "s"  # never a formula
        return cell

    rows = 0
    try:
        for place, frame in enumerate(frames):
            if (rows := rows + len(frame)) > _SHEET_ROWS:
                raise ValueError(f"a sheet holds at most {_SHEET_ROWS:,} rows: write CSV or Parquet")
            columns = (as_objects(column) for _, column in frame.items())
            for row in chain([] if place else [frame.columns], zip(*columns, strict=True)):
                sheet.append([stored(value) for value in row])
    finally:
        sheet.close()  # left open, it would fail noisily when it is collected
    book.save(contents := io.BytesIO())
    path.write_bytes(contents.getbuffer())


def _write_parquet(path: Path, frames: Iterator[pd.DataFrame]) -> None:
    import pyarrow.parquet

    first = next(frames)
    if any(dtype == np.dtype(object) for dtype in first.dtypes):  # their type shows only in all of the cells
        first = pd.concat([first, *frames])
        mixed = [
            name for name in first if pd.api.types.infer_dtype(first[name]) in ("mixed", "mixed-integer")
        ]
        first = first.astype(dict.fromkeys(mixed, "string"))
    schema = pa.Schema.from_pandas(first, preserve_index=False)
    # pandas is told of Arrow's dtypes only where it would otherwise read whole numbers back as floats.
    about = schema.pandas_metadata
    about["columns"] = [
        entry
        for entry, (_, column) in zip(about["columns"], first.items(), strict=True)
        if not isinstance(column.dtype, pd.ArrowDtype) or (column.dtype.kind in "iu" and column.hasnans)
    ]
    with pyarrow.parquet.ParquetWriter(path, schema.with_metadata({"pandas": json.dumps(about)})) as writer:
        for frame in chain([first], frames):
            writer.write_table(pa.Table.from_pandas(frame, schema, preserve_index=False))
