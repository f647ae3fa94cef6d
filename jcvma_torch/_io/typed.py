"""Parquet, Feather and Stata files, whose columns have types of their own."""

import re
import struct
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from .frames import from_arrow, with_categories
from .layout import name_columns
from .settings import (
    MAX_DOCUMENT_BYTES,
    MAX_DOCUMENT_CELLS,
    PIECE_BYTES,
    PIECE_ROWS,
    ReadOptions,
    check_bytes,
    check_size,
)

# In Feather, the mark of an LZ4 or a Zstandard frame follows the size that the frame unpacks to.
_PACKED_BUFFER = re.compile(rb"\0\0\0(?:\x04\x22\x4d\x18|\x28\xb5\x2f\xfd)")
_SURVEY_ROWS = 1_000


def read_typed(source: BinaryIO, kind: str, options: ReadOptions, in_pieces: bool) -> Iterator[pd.DataFrame]:
    """The cells of a file of this `kind`, indexed by row from 1: in one frame, or in pieces."""
    done, names = 0, None
    for frame in _frames(source, kind, in_pieces):
        is_index = frame.columns.str.startswith("__index_level_")  # as pandas stores one without a name
        frame = (
            frame.iloc[:, np.argsort(~is_index, kind="stable")] if options.wide else frame.loc[:, ~is_index]
        )
        names = names or name_columns(list(frame.columns), options.names)
        frame = frame.set_axis(pd.Index(names, dtype=object), axis="columns")
        frame.index = pd.RangeIndex(done + 1, (done := done + len(frame)) + 1, name="row")
        if options.skip_rows:
            frame = frame.drop(index=list(options.skip_rows), errors="ignore")
        if not frame.empty:
            yield frame


def _frames(source: BinaryIO, kind: str, in_pieces: bool) -> Iterator[pd.DataFrame]:
    try:
        if kind == "Stata":
            yield _stata(source)
            return
        schema, tables = _parquet(source) if kind == "Parquet" else _feather(source)
        if in_pieces:
            yield from (from_arrow(part.cast(schema)) for table in tables for part in _parts(table))
        elif whole := list(tables):
            declared = [place for place, field in enumerate(schema) if pa.types.is_dictionary(field.type)]
            yield with_categories(from_arrow(pa.concat_tables(whole)), declared)
    except MemoryError:
        raise
    except (pa.ArrowException, OSError, struct.error, StopIteration) as error:
        raise ValueError(f"the file is not readable {kind} ({error})") from error


def _parquet(source: BinaryIO) -> tuple[pa.Schema, Iterator[pa.Table]]:
    """Repeated texts stay in their dictionaries, since spelt out they can dwarf the file."""
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(source, pre_buffer=False)
    about, schema = file.metadata, file.schema_arrow
    check_size(about.num_rows, about.num_columns)
    groups = [about.row_group(group) for group in range(about.num_row_groups)]
    chunks = [
        (about.schema.column(place), group.column(place))
        for group in groups
        for place in range(about.num_columns)
    ]
    check_size(sum(chunk.num_values for _, chunk in chunks) // max(about.num_columns, 1), about.num_columns)
    size = sum(max(chunk.total_uncompressed_size, chunk.num_values * leaf.length) for leaf, chunk in chunks)
    check_bytes(size)
    texts = {leaf.path for leaf, _ in chunks if leaf.physical_type == "BYTE_ARRAY"}
    simple = {field.name for field in schema if field.type in (pa.string(), pa.large_string(), pa.binary())}
    simple |= {field.name for field in schema if pa.types.is_dictionary(field.type)}
    coded = (texts & simple) - {leaf.path for leaf, chunk in chunks if "DELTA" in "".join(chunk.encodings)}
    for batch in file.iter_batches(_SURVEY_ROWS, columns=sorted(texts - coded)) if texts - coded else []:
        check_bytes(size := size + batch.nbytes)
    file = pyarrow.parquet.ParquetFile(
        source, metadata=about, read_dictionary=sorted(coded), pre_buffer=False
    )
    return schema, (pa.table(batch) for batch in file.iter_batches(PIECE_ROWS, use_threads=False))


def _feather(source: BinaryIO) -> tuple[pa.Schema, Iterator[pa.Table]]:
    size, block = 0, b""
    while len(block := block[-11:] + source.read(PIECE_BYTES)) > 11:
        starts = (match.start() - 5 for match in _PACKED_BUFFER.finditer(block, 5))
        check_bytes(size := size + sum(int.from_bytes(block[at : at + 8], "little") for at in starts))
    file = pa.ipc.open_file(source)
    schema = pa.schema(field.with_type(_without_views(field.type)) for field in file.schema)

    def tables() -> Iterator[pa.Table]:
        rows = 0
        for place in range(file.num_record_batches):
            batch = file.get_batch(place)
            check_size(rows := rows + len(batch), batch.num_columns)
            yield pa.table(batch).cast(schema)

    return schema, tables()


def _without_views(kind: pa.DataType) -> pa.DataType:
    """polars writes text as views, on which much of pyarrow does not work."""
    if pa.types.is_dictionary(kind):
        return pa.dictionary(pa.int32(), _without_views(kind.value_type), kind.ordered)
    return pa.large_string() if pa.types.is_string_view(kind) else kind


def _stata(source: BinaryIO) -> pd.DataFrame:
    check_bytes(source.seek(0, 2), MAX_DOCUMENT_BYTES)
    source.seek(0)
    with pd.read_stata(source, iterator=True) as reader:
        width = len(reader.variable_labels())
        check_size(0, width)
        frame = reader.read(MAX_DOCUMENT_CELLS // max(width, 1) + 1)
    check_size(len(frame), width, MAX_DOCUMENT_CELLS)
    return frame


def _parts(table: pa.Table) -> Iterator[pa.Table]:
    """The table in parts that stay small when their dictionaries are spelt out."""
    coded = [
        chunk for column in table.columns if pa.types.is_dictionary(column.type) for chunk in column.chunks
    ]
    texts = [
        each.dictionary
        for each in coded
        if each.type.value_type in (pa.string(), pa.large_string(), pa.binary())
    ]
    longest = sum(pc.max(pc.binary_length(each)).as_py() or 0 for each in texts)
    rows = PIECE_BYTES // max(longest, 1) + 1
    return (table.slice(start, rows) for start in range(0, len(table), rows))
