"""Writing tables in which a user's text stays text."""

import csv
import io
import os
import re
import sys
from pathlib import Path
from typing import Any, TextIO

import pandas as pd

from .._core.files import atomic_path
from .cells import is_number

_FORMULA = re.compile(r"\s*[=+\-@]")
_BARE_NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,14})(\.[0-9]+)?")  # not 007, nor an id too long for a float
_SHEET_ROWS = 1_048_575


def write_csv(path: str | os.PathLike[str] | None, frame: pd.DataFrame) -> None:
    """Write UTF-8 CSV without the index, atomically, or to standard output if `path` is None.

    Floats keep every digit. Text that a spreadsheet would run as a formula gets an apostrophe first.
    """
    if path is None:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8")
        _write_rows(sys.stdout, frame)
        return
    with atomic_path(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        _write_rows(file, frame)


def write_table(path: str | os.PathLike[str] | None, frame: pd.DataFrame) -> None:
    """Write xlsx or Parquet if the name ends so, and otherwise CSV."""
    write = {".xlsx": _write_workbook, ".parquet": _write_parquet}.get(Path(path or "").suffix.lower())
    if path is None or write is None:
        write_csv(path, frame)
        return
    with atomic_path(path) as scratch:
        write(scratch, frame)


def _cells(frame: pd.DataFrame) -> list[list[Any]]:
    return [list(frame.columns), *frame.astype(object).where(frame.notna(), None).to_numpy().tolist()]


def _as_text(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    cell = cell.replace("\r\n", "\n").replace("\r", "\n")  # `csv` would leave a bare return unquoted
    return "'" + cell if _FORMULA.match(cell) and not is_number(cell) and cell.strip("- ") else cell


def _write_rows(file: TextIO, frame: pd.DataFrame) -> None:
    csv.writer(file, lineterminator="\n").writerows(map(_as_text, row) for row in _cells(frame))


def _write_workbook(path: Path, frame: pd.DataFrame) -> None:
    import openpyxl
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    if len(frame) > _SHEET_ROWS:
        raise ValueError(f"a sheet holds {_SHEET_ROWS:,} rows, not {len(frame):,}: write CSV or Parquet")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("Sheet1")

    def stored(value: Any) -> Any:
        if isinstance(value, str) and _BARE_NUMBER.fullmatch(value):
            return float(value)
        if value is None or value == "":
            return None
        if isinstance(value, float):
            cell = WriteOnlyCell(sheet, repr(value))  # openpyxl's own format drops the last digit
            cell.data_type = "n"
        elif isinstance(value, str | bytes) or getattr(value, "tzinfo", None):
            cell = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("", str(value)))
            cell.data_type = "s"  # or openpyxl stores "=1+1" as a formula
        else:
            return value
        return cell

    for row in _cells(frame):
        sheet.append([stored(value) for value in row])
    book.save(path)


def _write_parquet(path: Path, frame: pd.DataFrame) -> None:
    mixed = [name for name in frame if pd.api.types.infer_dtype(frame[name]) in ("mixed", "mixed-integer")]
    frame.astype(dict.fromkeys(mixed, "string")).to_parquet(path, index=False)
