"""From an xlsx workbook to rows of cells."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from .._core.errors import notify
from .._core.names import find, listing, quote
from .cells import is_blank, is_number
from .layout import Row
from .settings import MAX_BYTES, check_size

_SAMPLE_ROWS = 100


def read_workbook(data: bytes, sheet: str | None) -> list[Row]:
    """The rows that hold something, from the named sheet or the first visible one with a table."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            size = sum(member.file_size for member in archive.infolist())
        if size > MAX_BYTES:
            raise ValueError(f"the workbook unpacks to {size:,} bytes, and the limit is {MAX_BYTES:,}")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and footers, not values
            return _read(data, sheet)
    except (ValueError, Warning):
        raise
    except Exception as error:  # a damaged workbook fails in the zip, XML or openpyxl layer
        raise ValueError(f"the file is not a readable xlsx workbook ({error})") from error


def _open(data: bytes, *, results: bool) -> Any:
    import openpyxl

    return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=results, keep_links=False)


def _read(data: bytes, name: str | None) -> list[Row]:
    book = _open(data, results=True)
    titles = [sheet.title for sheet in book.worksheets]
    if name is None:
        visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        tables = [sheet.title for sheet in visible if _holds_table(sheet)] or titles[:1]
        name = tables[0]
        if len(tables) > 1:
            notify(f"read the sheet {quote(name)}; --sheet chooses another: {listing(tables[1:])}")
    name = find(name, titles, "sheet")
    rows, empty, width = [], set(), 0
    for number, cells in _rows(book[name]):
        # A cell that is stored without a value is only styled, or is a formula never calculated.
        empty |= {cell.coordinate for cell in cells if _is_stored_empty(cell)}
        values = [cell.value for cell in cells]
        while values and is_blank(values[-1]):
            values.pop()
        if values:
            rows.append(Row(number, values))
            width = max(width, len(values))
            check_size(len(rows), width)
    if empty:
        _check_calculated(_open(data, results=False)[name], empty)
    return [Row(number, values + [None] * (width - len(values))) for number, values in rows]


def _rows(sheet: Any) -> Iterator[tuple[int, tuple[Any, ...]]]:
    sheet.reset_dimensions()  # some programs record a wrong size, which would cut the table short
    return enumerate(sheet.iter_rows(), start=1)


def _holds_table(sheet: Any) -> bool:
    """Whether an early row has a number beside something else, unlike a cover or a page of notes."""
    for number, cells in _rows(sheet):
        values = [cell.value for cell in cells if not is_blank(cell.value)]
        if len(values) > 1 and any(map(is_number, values)):
            return True
        if number > _SAMPLE_ROWS:
            break
    return False


def _is_stored_empty(cell: Any) -> bool:
    return cell.value is None and hasattr(cell, "coordinate") and cell.data_type == "n"


def _check_calculated(formulas: Any, empty: set[str]) -> None:
    for _, cells in _rows(formulas):
        for cell in cells:
            if cell.data_type == "f" and cell.coordinate in empty:
                raise ValueError(
                    f"cell {cell.coordinate} is a formula with no stored result: "
                    "open the workbook in a spreadsheet program and save it again"
                )
