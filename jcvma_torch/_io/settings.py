"""What a user can settle about a file, and the limits on its size."""

from dataclasses import dataclass

MAX_BYTES = 3_000_000_000  # of text, Parquet or Feather, once unpacked
MAX_CELLS = 125_000_000  # which are 1 GB as numbers
MAX_ROWS = 25_000_000
# Workbooks, Stata files and model files are held whole, as Python's objects.
MAX_DOCUMENT_BYTES = 250_000_000
MAX_DOCUMENT_CELLS = 25_000_000
MAX_TABLE_COLUMNS = 16_384  # as in a spreadsheet, which may have one for each series

MAX_COLUMNS = 1_000  # of a model, once categories are expanded
PIECE_ROWS, PIECE_BYTES = 100_000, 32_000_000  # about the most that a piece of a file holds


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """One field for each reading flag of the command line; None means "work it out"."""

    sheet: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    header_row: int | None = None  # counted from 1; 0 says that there is no header
    names: tuple[str, ...] = ()
    skip_rows: tuple[int, ...] = ()
    missing: tuple[str, ...] = ()
    keep_totals: bool = False
    wide: bool = False  # the names may be numbers, such as years, and pandas' index may hold the dates


def check_size(rows: int, columns: int, most_cells: int = MAX_CELLS) -> None:
    """Refuse a table past the limits. `rows` may be those counted so far."""
    if columns > MAX_TABLE_COLUMNS:
        raise ValueError(f"the table has {columns:,} columns, and the limit is {MAX_TABLE_COLUMNS:,}")
    if rows * columns > most_cells:
        raise ValueError(
            f"the table has {rows:,} rows or more of {columns:,} columns, "
            f"and the limit is {most_cells:,} cells"
        )
    if rows > MAX_ROWS:
        raise ValueError(f"the table has {rows:,} rows or more, and the limit is {MAX_ROWS:,}")


def check_bytes(size: int, most: int = MAX_BYTES) -> None:
    """Refuse a file that holds, or unpacks to, too much."""
    if size > most:
        raise ValueError(f"the file's contents are larger than the limit of {most // 10**6:,} MB")
