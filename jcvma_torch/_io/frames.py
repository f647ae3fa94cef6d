"""The many dtypes of pandas, Arrow and polars, as the few that the readers of values know."""

import json
from collections.abc import Container
from typing import Any

import pandas as pd
import pyarrow as pa

_LONG_TEXT = 100  # characters in the mean cell, which is then no number


def from_arrow(table: pa.Table) -> pd.DataFrame:
    """The cells as they are, uncopied: no whole number becomes a float for the sake of a gap."""
    arrays = dict(enumerate(map(_cells, table.schema, table.columns)))
    frame = pd.DataFrame(arrays, index=pd.RangeIndex(table.num_rows), copy=False)
    return frame.set_axis(pd.Index(table.column_names, dtype=object), axis="columns")


def _cells(field: pa.Field, column: pa.ChunkedArray) -> pd.api.extensions.ExtensionArray:
    """pandas stores a period as a count of periods, and its length beside the column."""
    about = field.metadata or {}
    if getattr(field.type, "extension_name", None) == "pandas.period":
        length, column = field.type.freq, column.cast(pa.int64())
    elif about.get(b"ARROW:extension:name") == b"pandas.period":  # before pandas has registered its types
        length = json.loads(about[b"ARROW:extension:metadata"])["freq"]
    else:
        return pd.arrays.ArrowExtensionArray(column)
    return pd.arrays.PeriodArray(column.fill_null(pd.NaT.value).to_numpy(), dtype=pd.PeriodDtype(length))


def release_cells() -> None:
    """Give back the memory of cells that are no longer held, which Arrow would keep for itself."""
    pa.default_memory_pool().release_unused()


def with_categories(frame: pd.DataFrame, places: Container[int] | None = None) -> pd.DataFrame:
    """The frame with pandas' category dtype for Arrow's and polars' own: in these columns, or in all."""
    frame = frame.copy(deep=False)
    for place, dtype in enumerate(frame.dtypes):
        is_coded = isinstance(dtype, pd.ArrowDtype) and pa.types.is_dictionary(dtype.pyarrow_dtype)
        if is_coded and (places is None or place in places):
            frame.isetitem(place, _categories(frame.iloc[:, place].array.__arrow_array__()))
    return frame


def plain(column: pd.Series) -> pd.Series:
    """The column as numbers, moments, durations, Arrow's text, categories, or Python objects."""
    dtype = column.dtype
    if isinstance(dtype, pd.SparseDtype):
        return column.sparse.to_dense()
    if not isinstance(dtype, pd.ArrowDtype) or dtype.kind in "biuf" or _is_text(dtype.pyarrow_dtype):
        return column
    array = column.array.__arrow_array__()
    if pa.types.is_nested(array.type):  # lists and records are not cells
        cells = [None if cell is None else str(cell) for cell in array.to_pylist()]
    elif pa.types.is_dictionary(array.type):
        cells = _categories(array)
    else:
        cells = plain(array.to_pandas(date_as_object=False)).array
    return pd.Series(cells, column.index, name=column.name)


def period_starts(column: pd.Series) -> pd.Series:
    """pandas' periods as the moments when they start; any other column as it is.

    Their names would mislead: a fiscal year's "2024Q1" may start in April 2023.
    """
    if not any(isinstance(cell, pd.Period) for cell in column.dropna().iloc[:1]):
        return column
    return pd.Series(pd.PeriodIndex(column).to_timestamp(), column.index, name=column.name)


def as_objects(column: pd.Series) -> list[Any]:
    """The cells as Python's own values, with None for a null."""
    if isinstance(column.dtype, pd.ArrowDtype):
        array = column.array.__arrow_array__()
        if pa.types.is_float32(array.type):  # by way of its shortest text, or 0.1 would gain digits
            array = array.cast(pa.string()).cast(pa.float64())
        return array.to_pylist()
    return column.astype(object).where(column.notna(), None).tolist()


def as_text(column: pd.Series) -> pa.ChunkedArray | None:
    """The cells for Arrow to work on, if all of them are text or null."""
    if isinstance(column.dtype, pd.ArrowDtype):
        return column.array.__arrow_array__() if _is_text(column.dtype.pyarrow_dtype) else None
    if pd.api.types.infer_dtype(column) != "string":
        return None
    if column.dtype == object and sum(map(len, column.dropna().to_numpy())) > _LONG_TEXT * len(column):
        return None  # Python holds a repeated text once, and Arrow would spell it out each time
    text = pa.array(column, type=pa.large_string(), from_pandas=True)
    return text if isinstance(text, pa.ChunkedArray) else pa.chunked_array([text])


def _categories(array: pa.ChunkedArray) -> pd.Categorical:
    return array.cast(pa.dictionary(pa.int32(), array.type.value_type)).to_pandas().array


def _is_text(kind: pa.DataType) -> bool:
    return pa.types.is_string(kind) or pa.types.is_large_string(kind)
