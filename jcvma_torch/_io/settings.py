"""What a user can settle about a file, and the limits on its size."""

from dataclasses import dataclass

MAX_BYTES = 250_000_000  # of a file, and of a workbook once unpacked
MAX_CELLS = 25_000_000  # about 3 GB while the cells are held as text
MAX_COLUMNS = 1_000  # of a table, and of a model once categories are expanded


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


def check_size(rows: int, columns: int) -> None:
    """Refuse a table past the limits."""
    if columns > MAX_COLUMNS:
        raise ValueError(f"the table has {columns:,} columns, and the limit is {MAX_COLUMNS:,}")
    if rows * columns > MAX_CELLS:
        raise ValueError(
            f"the table has {rows:,} rows of {columns:,} columns, and the limit is {MAX_CELLS:,} cells"
        )
