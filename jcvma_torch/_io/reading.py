"""Opening a file of any supported format as a table of cells."""

import os
import re

import pandas as pd
import pyarrow as pa

from .layout import arrange, name_columns
from .settings import MAX_BYTES, ReadOptions, check_size
from .text import read_text
from .values import Table
from .workbook import read_workbook

_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an xls or password-protected workbook: save it as plain xlsx or CSV",
    b"\x1f\x8b": "compressed: unpack it first",
    b"%PDF-": "a PDF document, not a table",
}
_JSON_OR_MARKUP = re.compile(rb'\s*(\[\s*[{\[]|\{\s*"|<\?xml|<!doctype|<html)', re.IGNORECASE)
_UNPACKED_BYTES = 8 * MAX_BYTES  # Parquet's values are held as they are, not as Python text


def read_table(path: str | os.PathLike[str], options: ReadOptions | None = None) -> Table:
    """Read delimited text, xlsx or Parquet. The contents decide which, not the name."""
    options = options or ReadOptions()
    with open(path, "rb") as file:
        size = os.fstat(file.fileno()).st_size
        data = b"" if size > MAX_BYTES else file.read(size or MAX_BYTES + 1)  # a pipe has no size
    if max(size, len(data)) > MAX_BYTES:
        raise ValueError(f"{path} is larger than the limit of {MAX_BYTES // 10**6} MB")
    for signature, description in _UNSUPPORTED.items():
        if data.startswith(signature):
            raise ValueError(f"{path} is {description}")
    if _JSON_OR_MARKUP.match(data):
        raise ValueError(f"{path} is JSON, XML or HTML, not a table: save it as CSV, xlsx or Parquet")
    if data.startswith(b"PK\x03\x04"):
        return Table(arrange(read_workbook(data, options.sheet), options, None), options)
    if options.sheet is not None:
        raise ValueError(f"--sheet is for xlsx workbooks, and {path} is not one")
    if data.startswith(b"PAR1"):
        return Table(_read_parquet(data, options), options)
    rows, delimiter = read_text(data, options)
    return Table(arrange(rows, options, delimiter), options, delimiter)


def _read_parquet(data: bytes, options: ReadOptions) -> pd.DataFrame:
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(pa.BufferReader(data))
        about = file.metadata
        check_size(about.num_rows, about.num_columns)
        size = sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups))
        if size > _UNPACKED_BYTES:
            raise ValueError(f"the file unpacks to {size:,} bytes, and the limit is {_UNPACKED_BYTES:,}")
        table = file.read()
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"the file is not readable Parquet ({error})") from error
    # pandas stores an unnamed index under this name; lists and records are not cells.
    kept = [place for place, name in enumerate(table.column_names) if not name.startswith("__index_level_")]
    table = table.select(kept)
    columns = [
        column.to_pandas().map(str) if pa.types.is_nested(column.type) else column.to_pandas()
        for column in table.columns
    ]
    frame = pd.DataFrame(dict(zip(name_columns(table.column_names, options.names), columns, strict=True)))
    frame.index = pd.RangeIndex(1, len(frame) + 1, name="row")
    frame = frame.drop(index=list(options.skip_rows), errors="ignore")
    if frame.empty:
        raise ValueError("the table has no rows")
    return frame
