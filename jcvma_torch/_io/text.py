"""From the bytes of a text file to rows of cells: its encoding and its delimiter."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

import charset_normalizer

from .._core.errors import notify
from .._core.names import quote
from .cells import is_number, is_word
from .layout import Row
from .settings import ReadOptions, check_size

# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DELIMITERS = ";\t|, "  # a tie goes to the first: commas and spaces also occur inside cells
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*(?=[\r\n])', re.IGNORECASE)  # Excel's first line
_SAMPLE_ROWS, _SAMPLE_CHARACTERS = 200, 1_000_000


def read_text(data: bytes, options: ReadOptions) -> tuple[list[Row], str]:
    """The rows that hold something, and the delimiter; a space stands for any run of white space."""
    text = _decode(data, options.encoding).lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise ValueError("the file is not text, an xlsx workbook or Parquet; if it is text, give --encoding")
    delimiter = options.delimiter and _DELIMITER_NAMES.get(options.delimiter, options.delimiter)
    if delimiter and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise ValueError(f"--delimiter must be one character, 'tab' or 'space', got {quote(delimiter)}")
    if declared := _DECLARED.match(text):
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    delimiter = delimiter or max(_DELIMITERS, key=lambda each: _fitness(_sample(text, each), each))
    width, _ = _usual_width(_sample(text, delimiter))
    check_size(max(text.count("\n"), text.count("\r")), width)
    return list(_split(text, delimiter, width)), delimiter


def _decode(data: bytes, encoding: str | None) -> str:
    encoding = encoding or _marked_encoding(data)
    try:
        return data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"--encoding {quote(encoding)} is not a known text encoding") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        guess = None if encoding else _guess_code_page(data)
        if guess is None:
            raise ValueError(
                f"line {line} is not {encoding or 'UTF-8'} text: correct it, or give the file's --encoding"
            ) from None
        text = data.decode(guess)
        word = re.search(r"\w{0,20}[^\x00-\x7f]\w{0,20}", text[max(error.start - 2000, 0) :])
        example = f", which gives {quote(word[0])}" if word else ""
        notify(f"the file is not UTF-8 and was read as {guess}{example}; if that is wrong, give --encoding")
        return text


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Digits and delimiters in UTF-16 have a zero in every other byte.
    even, odd = data[0:4000:2].count(0), data[1:4000:2].count(0)
    if 4 * abs(even - odd) > len(data[:4000]):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _guess_code_page(data: bytes) -> str | None:
    """Windows' Western code page if the text reads as Western, else the detector's choice."""
    as_utf8 = data.decode("utf-8", errors="replace")
    if len(re.findall(r"[^\x00-\x7f]", as_utf8)) > 5 * as_utf8.count("\ufffd"):
        return None  # UTF-8 with a few damaged bytes, which a code page would turn into nonsense
    try:
        # Western words have an accent here and there; other scripts turn into runs of them.
        if not re.search(r"[^\x00-\x7f]{4}", data.decode("cp1252")):
            return "cp1252"
    except UnicodeDecodeError:
        pass
    best = charset_normalizer.from_bytes(data).best()
    return best.encoding if best else None


def _split(text: str, delimiter: str, width: int = 0) -> Iterator[Row]:
    lines: Iterator[str] = io.StringIO(text, newline=None)
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip().removeprefix("# ") + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    start = 1
    try:
        for cells in reader:
            # An open quote swallows the rows after it, which then show as one cell full of delimiters.
            if reader.line_num > start and width > 1 and _swallows_rows(cells, delimiter, width):
                raise csv.Error
            if any(map(str.strip, cells)):
                yield Row(start, cells)
            start = reader.line_num + 1
    except csv.Error:
        if width:
            raise ValueError(f"line {start} has a quote that is not closed, or an overlong cell") from None


def _swallows_rows(cells: list[str], delimiter: str, width: int) -> bool:
    spanning = [cell.strip().split("\n") for cell in cells if "\n" in cell]
    if delimiter == " ":
        return bool(spanning)
    return any(len(cells) != width or lines[-1].count(delimiter) == width - 1 > 1 for lines in spanning)


def _sample(text: str, delimiter: str) -> list[Row]:
    return list(islice(_split(text[:_SAMPLE_CHARACTERS], delimiter), _SAMPLE_ROWS))


def _usual_width(rows: list[Row]) -> tuple[int, int]:
    """The commonest number of cells in a row, and how many rows have it."""
    widths = Counter(len(row.cells) for row in rows)
    return max(widths.items(), key=lambda item: item[::-1], default=(1, 0))


def _fitness(rows: list[Row], delimiter: str) -> tuple[bool, bool, float]:
    """The right delimiter gives several columns, some of them numbers, in rows of one length."""
    width, agreeing = _usual_width(rows)
    if width == 1:  # right only for one name over numbers, which may hold commas
        name, *cells = [row.cells[0] for row in rows] or [""]
        lone = is_word(name) and not re.search(r"[,;\t|]", name) and bool(cells)
        lone = lone and all(is_number(cell) and len(cell.split()) == 1 for cell in cells)
        return lone, lone, 1.0
    usual = [row.cells for row in rows if len(row.cells) == width][-20:]
    has_numbers = any(is_number(cell) for cells in usual for cell in cells)
    if delimiter != " " and agreeing == len(rows) and not re.search(r"\d", rows[0].text()):
        has_numbers = True  # it splits names and rows alike, so "12 kg" or "3 Jan" is one cell
    return has_numbers or delimiter != " ", has_numbers, agreeing / len(rows)
