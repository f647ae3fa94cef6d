"""What a pandas, polars or Arrow table says beside its numbers: the labels of its columns and rows."""

import re
from collections.abc import Sequence
from typing import Any

from .errors import warn

_SINGLE = re.compile(r"float(16|32)|^(half)?float(\[|$)", re.IGNORECASE)  # as the three libraries print it


def _labels(table: Any) -> list[Any]:
    return list(table.column_names if hasattr(type(table), "column_names") else getattr(table, "columns", ()))


def column_labels(table: Any) -> tuple[str, ...] | None:
    """A table's column labels as text, whatever their type, if they are distinct."""
    labels = tuple(map(str, _labels(table)))
    return labels if labels and len(set(labels)) == len(labels) else None


def column_names(table: Any) -> tuple[str, ...] | None:
    """A table's column labels, if they are distinct strings."""
    return column_labels(table) if all(isinstance(label, str) for label in _labels(table)) else None


def single_precision(table: Any) -> tuple[bool, ...]:
    """For each column of a table or a matrix, whether it holds floats of fewer than 64 bits."""
    if _labels(table):
        dtypes = table.schema.types if hasattr(type(table), "column_names") else table.dtypes
        return tuple(bool(_SINGLE.search(str(dtype))) for dtype in dtypes)
    is_single = _SINGLE.search(str(getattr(table, "dtype", ""))) and table.ndim > 1
    return (True,) * table.shape[-1] if is_single else ()


def in_fitted_order(table: Any, fitted: Sequence[str] | None) -> Any:
    """The table's columns with the `fitted` labels. Without labels to go by, columns go by position."""
    given = column_labels(table)
    if fitted is None or given is None:
        return table
    if not (missing := [label for label in fitted if label not in given]):
        if hasattr(type(table), "iloc"):
            return table.iloc[:, [given.index(label) for label in fitted]]
        return table.select(list(fitted))
    numbered = tuple(map(str, range(len(fitted))))  # as pandas labels the columns of an array
    if numbered in (given, tuple(fitted)) or (len(missing) == len(fitted) and not column_names(table)):
        return table
    raise ValueError(f"X_new must have the fitted columns, and lacks {', '.join(map(repr, missing))}")


def warn_of_shuffled_rows(**arguments: Any) -> None:
    """Rows are paired by position, which is suspect if one pandas index is a shuffle of another."""
    indexes = {name: value.index for name, value in arguments.items() if hasattr(type(value), "iloc")}
    first = next(iter(indexes), "")
    for name, index in indexes.items():
        own = indexes[first]
        if len(index) == len(own) and not index.equals(own) and _same_labels(index, own):
            warn(
                f"the index of {name} has the labels of {first}'s in another order, but rows are paired by "
                f"position: pass {name}.loc[{first}.index] to pair them by label",
                UserWarning,
            )


def _same_labels(index: Any, other: Any) -> bool:
    return index.nlevels == other.nlevels and bool(index.isin(other).all() and other.isin(index).all())
