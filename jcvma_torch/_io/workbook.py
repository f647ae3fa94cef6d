"""From an xlsx, xls or ods workbook to rows of cells. Calamine reads it, once its size is checked."""

import datetime
import io
import posixpath
import re
import zipfile
from typing import Any, NamedTuple
from xml.etree import ElementTree

from .._core.errors import notify
from .._core.names import find, listing, quote
from .cells import is_blank, is_number
from .dates import DAY_ZERO
from .rows import Row
from .settings import MAX_DOCUMENT_BYTES, MAX_DOCUMENT_CELLS, check_bytes, check_size

_SAMPLE_ROWS = 100
_EXACT = 2**53  # up to which a float holds every whole number
_CELL = rb'<(?:\w+:)?c (?=[^>]*?\br="([A-Z]+)(\d+)")'
_FILLED = re.compile(_CELL + rb"[^>]*(?<!/)>(?!</)")
_ERROR = re.compile(_CELL + rb'[^>]*\bt="e"[^>]*>[^#]*(#[^<]*)</(?:\w+:)?v>')
_UNCALCULATED = re.compile(
    _CELL
    + rb'(?![^>]*\bt="str")[^>]*><(?:\w+:)?f\b[^>]*(?:/>|>[^<]*</[^>]*>)(?:<(?:\w+:)?v ?(?:/>|></[^>]*>))?</'
)
# How xlsx, ods and xls say that days count from 1904. In xls, the first such record decides.
_FROM_1904 = re.compile(rb'date1904="(?:1|true)"|null-date [^>]*"1904-|\x22\0\x02\0(?:\x01|(\0))\0')

Span = tuple[tuple[int, int], tuple[int, int]]  # the first and the last cell of a merged range, from 0


class Sheet(NamedTuple):
    rows: list[Row]
    day_zero: str


def read_workbook(data: bytes, name: str | None) -> Sheet:
    """The named sheet, or the first visible one with a table."""
    import python_calamine

    try:
        return _Book(data).read(name)
    except python_calamine.PasswordError:
        raise ValueError("the workbook is protected by a password: save it without one") from None
    except (python_calamine.CalamineError, zipfile.BadZipFile, KeyError, IndexError, SyntaxError) as error:
        raise ValueError(f"the file is not a readable xlsx, xls or ods workbook ({error})") from error


class _Book:
    """Calamine's workbook, and from the file's own XML what Calamine does not tell."""

    def __init__(self, data: bytes) -> None:
        import python_calamine

        self.paths: dict[str, str] = {}  # of an xlsx file's sheets
        self.merged: dict[str, list[Span]] = {}  # of an ods file's sheets
        settings = data
        if data.startswith(b"PK"):
            self.archive = zipfile.ZipFile(io.BytesIO(data))
            check_bytes(sum(member.file_size for member in self.archive.infolist()), MAX_DOCUMENT_BYTES)
            if "content.xml" in self.archive.namelist():
                self.merged = _survey_ods(settings := self.archive.read("content.xml"))
            else:
                settings = self.archive.read("xl/workbook.xml")
                self.paths = _sheet_paths(settings, self.archive.read("xl/_rels/workbook.xml.rels"))
        mode = _FROM_1904.search(settings)
        self.day_zero = "1904-01-01" if mode and not mode[1] else DAY_ZERO
        self.book = python_calamine.load_workbook(io.BytesIO(data))
        sheets = [
            each for each in self.book.sheets_metadata if each.typ == python_calamine.SheetTypeEnum.WorkSheet
        ]
        self.titles = [each.name for each in sheets]
        self.visible = [
            each.name for each in sheets if each.visible == python_calamine.SheetVisibleEnum.Visible
        ]

    def read(self, name: str | None) -> Sheet:
        if name is None:
            name, *others = (
                (self.visible[1:] and list(filter(self._holds_table, self.visible)))
                or self.visible[:1]
                or self.titles[:1]
            )
            if others:
                notify(f"read the sheet {quote(name)}; --sheet chooses another: {listing(others)}")
        name = find(name, self.titles, "sheet")
        xml = self._checked_xml(name)
        if formula := _UNCALCULATED.search(xml):
            raise ValueError(
                f"cell {(formula[1] + formula[2]).decode()} is a formula with no stored result: "
                "open the workbook in a spreadsheet program and save it again"
            )
        sheet = self.book.get_sheet_by_name(name)
        grid = [list(map(_as_stored, row)) for row in sheet.to_python(skip_empty_area=False)]
        for error in _ERROR.finditer(xml) if b't="e"' in xml else []:  # which Calamine gives as empty
            grid[int(error[2]) - 1][_column_number(error[1]) - 1] = error[3].decode()
        # A merged cell belongs to each of its rows. Across columns it is a title or a label, said once.
        for (top, left), (bottom, _) in sheet.merged_cell_ranges or self.merged.get(name, []):
            for row in grid[top + 1 : bottom + 1] if grid and left < len(grid[0]) else []:
                row[left] = grid[top][left]
        return Sheet([Row(number, cells) for number, cells in enumerate(grid, start=1)], self.day_zero)

    def _checked_xml(self, name: str) -> bytes:
        """Calamine holds the whole rectangle, so one far-off cell could take any amount of memory."""
        xml = self.archive.read(self.paths[name]) if self.paths else b""
        last_rows = {cell[1]: cell[2] for cell in _FILLED.finditer(xml)}
        height, width = (
            max(map(int, last_rows.values()), default=0),
            max(map(_column_number, last_rows), default=0),
        )
        check_size(height, width, MAX_DOCUMENT_CELLS)
        return xml

    def _holds_table(self, name: str) -> bool:
        """Whether an early row has a number beside something else, unlike a cover or a page of notes."""
        try:
            self._checked_xml(name)
        except ValueError:
            return True  # one past the limits, which matters only if it is chosen
        rows = self.book.get_sheet_by_name(name).to_python(nrows=_SAMPLE_ROWS)
        return any(sum(not is_blank(cell) for cell in row) > 1 and any(map(is_number, row)) for row in rows)


def _as_stored(cell: Any) -> Any:
    if type(cell) is float:
        return int(cell) if cell.is_integer() and abs(cell) <= _EXACT else cell
    if type(cell) is datetime.date:
        return datetime.datetime(cell.year, cell.month, cell.day)
    return None if cell == "" else cell


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**power for power, letter in enumerate(reversed(letters)))


def _attributes(element: ElementTree.Element) -> dict[str, str]:
    return {name.rpartition("}")[2]: value for name, value in element.attrib.items()}


def _sheet_paths(workbook: bytes, links: bytes) -> dict[str, str]:
    targets = {link.get("Id"): link.get("Target", "") for link in ElementTree.fromstring(links)}
    sheets = map(_attributes, ElementTree.fromstring(workbook).iterfind(".//{*}sheet"))
    return {each["name"]: posixpath.join("xl", targets.get(each["id"], "")).lstrip("/") for each in sheets}


def _survey_ods(content: bytes) -> dict[str, list[Span]]:
    """Each sheet's merged ranges. Its size is checked too, since ods can repeat a cell without end."""
    merged: dict[str, list[Span]] = {}
    row = next_row = column = width = 0
    for event, element in ElementTree.iterparse(io.BytesIO(content), ("start", "end")):
        tag, given = element.tag.rpartition("}")[2], _attributes(element)
        if event == "end":
            element.clear()
        elif tag == "table":
            spans, next_row, width = merged.setdefault(given.get("name", ""), []), 0, 0
        elif tag == "table-row":
            row, next_row, column = next_row, next_row + int(given.get("number-rows-repeated", 1)), 0
        elif tag.endswith("table-cell"):
            if (rows := int(given.get("number-rows-spanned", 1))) > 1:
                spans.append(((row, column), (row + rows - 1, column)))
            column += int(given.get("number-columns-repeated", 1))
            if "value-type" in given:
                check_size(next_row, width := max(width, column), MAX_DOCUMENT_CELLS)
    return merged
