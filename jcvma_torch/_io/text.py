"""From the bytes of a text file to rows of cells, a block of lines at a time.

pyarrow splits the blocks that provably hold nothing irregular, and the `csv` module all others.
"""

import csv
import io
import re
from collections import Counter, deque
from collections.abc import Iterator
from itertools import islice
from typing import BinaryIO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from .._core.errors import notify
from .._core.names import quote
from .cells import is_number, is_word
from .encodings import guess_code_page, marked_encoding
from .rows import Grid, Part, Row
from .settings import ReadOptions, check_bytes, check_size

_DELIMITERS = ";\t|, "  # a tie goes to the first: commas and spaces also occur inside cells
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*(?=[\r\n])', re.IGNORECASE)  # Excel's first line
_SAMPLE_ROWS = 200
BLOCK = 2**21  # characters, which grow with a wide table so that each column still gets many cells
_BLOCK_PER_COLUMN = 100  # columns to which one `BLOCK` is enough
_FIRST_BLOCK = 2**18  # which holds the header, and so always takes the slow route
_LONGEST_LINE = 10_000_000


def read_text(source: BinaryIO, options: ReadOptions) -> tuple[Iterator[Part], str]:
    """The file's lines as cells, and the delimiter; a space stands for any run of white space."""
    delimiter = options.delimiter and _DELIMITER_NAMES.get(options.delimiter, options.delimiter)
    if delimiter and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise ValueError(f"--delimiter must be one character, 'tab' or 'space', got {quote(delimiter)}")
    marked = marked_encoding(source.read(BLOCK))
    given = options.encoding or marked
    if marked and re.fullmatch(r"utf[-_]?(16|32)", given or "", re.IGNORECASE):
        given = marked  # which also has the order of the bytes
    encoding, may_guess = given or "utf-8", not given
    while True:
        try:
            delimiter, width = _survey(source, encoding, delimiter)
        except LookupError:
            raise ValueError(f"--encoding {quote(encoding)} is not a known text encoding") from None
        except UnicodeDecodeError as error:
            line, nearby = _around(source, source.tell() - len(error.object) + error.start)
            if not (guess := may_guess and guess_code_page(nearby)):
                raise ValueError(
                    f"line {line} is not {given or 'UTF-8'} text: correct it, or give the file's --encoding"
                ) from None
            encoding, may_guess = guess[0], False
            notify(
                f"the file is not UTF-8 and was read as {encoding}, which gives {quote(guess[1])}; "
                "if that is wrong, give --encoding"
            )
        else:
            blocks = _blocks(source, encoding, BLOCK * (1 + width // _BLOCK_PER_COLUMN))
            return _parts(blocks, delimiter, width), delimiter


def _blocks(source: BinaryIO, encoding: str, size: int) -> Iterator[str]:
    """The text from its start, in whole lines, each of which ends in a line feed."""
    source.seek(0)
    text = io.TextIOWrapper(source, encoding)
    try:
        while block := text.read(size if source.tell() else min(size, _FIRST_BLOCK)):
            end = text.readline(_LONGEST_LINE)
            is_overlong = len(end) == _LONGEST_LINE
            block = (block + end).rstrip("" if is_overlong else "\x1a\0")
            if "\0" in block:
                raise ValueError("the file is not text or a known format; if it is text, give --encoding")
            if is_overlong:
                raise ValueError(f"a line is longer than the limit of {_LONGEST_LINE:,} characters")
            block = block.replace("\n\ufeff", "\n").lstrip("\ufeff")  # joined files have a mark each
            yield block if block.endswith("\n") else block + "\n"
    finally:
        if not source.closed:
            text.detach()  # or it would close the source


def _survey(source: BinaryIO, encoding: str, delimiter: str | None) -> tuple[str, int]:
    """The delimiter and the width, from a first pass that checks the limits and keeps nothing."""
    lines, width = 0, 0
    for block in _blocks(source, encoding, _FIRST_BLOCK):
        if not width and not block.isspace():
            if declared := _DECLARED.match(block):
                delimiter, block = delimiter or declared[1], block[declared.end() :]
            delimiter = delimiter or max(_DELIMITERS, key=lambda each: _fitness(_sample(block, each), each))
            width, _ = _usual_width(_sample(block, delimiter))
        lines += block.count("\n")
        check_size(lines - 1, width)
        check_bytes(source.tell())
    return delimiter or ",", width or 1


def _around(source: BinaryIO, position: int) -> tuple[int, bytes]:
    """The number of the line that holds this byte, and the whole lines near it."""
    source.seek(0)
    start = max(position - BLOCK, 0)
    earlier = sum(source.read(min(BLOCK, start - done)).count(b"\n") for done in range(0, start, BLOCK))
    before, after = source.read(position - start), source.read(BLOCK) + source.readline(BLOCK)
    return 1 + earlier + before.count(b"\n"), (before.partition(b"\n")[2] if start else before) + after


def _parts(blocks: Iterator[str], delimiter: str, width: int) -> Iterator[Part]:
    line = 1
    for block in blocks:
        if line == 1 and (declared := _DECLARED.match(block)):
            block = block[declared.end() :]
        if line > 1 and (cells := split_regular(block, delimiter, width)):
            yield Grid(line, cells)
            line += len(cells)
        else:
            rows = list(_split(block, blocks, delimiter, width, line))
            line = rows[-1].number + 1 + sum(cell.count("\n") for cell in rows[-1].cells)
            yield rows


def split_regular(block: str, delimiter: str, width: int) -> pa.Table | None:
    """The cells that `_split` would give, if every line is one row of `width` cells and none is blank."""
    if delimiter == " " or not delimiter.isascii():
        return None
    if '"' in block or " " in block:  # the two parsers differ on stray quotes and on leading spaces
        mark = f"\\x{ord(delimiter):02x}"
        cell = rf'(?:"(?:[^"\n]|"")*"|[^" \n{mark}][^"\n{mark}]*|)'
        if not pc.match_substring_regex(pa.scalar(block), rf"\A(?:{cell}[{mark}\n])*\z").as_py():
            return None
    names, data = list(map(str, range(width))), block.encode()
    try:
        cells = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
            pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    blank = cells
    for name in names:
        if not len(blank := blank.filter(pc.invert(pc.match_substring_regex(blank[name], "[!-~]")))):
            return cells
    return None


def _split(block: str, further: Iterator[str], delimiter: str, width: int, start: int) -> Iterator[Row]:
    """The rows of a block, and of `further` ones for as long as a quoted cell runs over a block's end."""
    waiting = deque(io.StringIO(block))

    def lines() -> Iterator[str]:
        while waiting:
            line = waiting.popleft()
            yield line.replace("\t", " ").strip().removeprefix("# ") + "\n" if delimiter == " " else line
            if not waiting:
                waiting.extend(io.StringIO(next(further, "")))

    reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True)
    done = 0
    try:
        for cells in reader:
            # An open quote swallows the rows after it, which then show as one cell full of delimiters.
            if reader.line_num > done + 1 and width > 1 and _swallows_rows(cells, delimiter, width):
                raise csv.Error
            yield Row(start + done, cells)
            done = reader.line_num
            if not waiting:
                break
    except csv.Error:
        if width:
            raise ValueError(
                f"line {start + done} has a quote that is not closed, or an overlong cell"
            ) from None


def _swallows_rows(cells: list[str], delimiter: str, width: int) -> bool:
    spanning = [cell.strip().split("\n") for cell in cells if "\n" in cell]
    if delimiter == " ":
        return bool(spanning)
    return any(len(cells) != width or lines[-1].count(delimiter) == width - 1 > 1 for lines in spanning)


def _sample(text: str, delimiter: str) -> list[Row]:
    rows = _split(text, iter(()), delimiter, 0, 1)
    return list(islice((row for row in rows if any(map(str.strip, row.cells))), _SAMPLE_ROWS))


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
