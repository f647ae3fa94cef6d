"""A column whose cells are vectors, such as embeddings, as the columns `name[0]`, `name[1]` and so on."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._core.names import quote

_DIMENSION = re.compile(r"(.*)\[\d+\]", re.DOTALL)


def with_vectors_spread(frame: pd.DataFrame) -> pd.DataFrame:
    """A missing vector becomes a gap in each of its dimensions."""
    suspects = [name for name, dtype in frame.dtypes.items() if dtype.kind == "O"]
    spread = {name: found for name in suspects if (found := _matrix(frame[name])) is not None}
    if not spread:
        return frame
    return pd.concat([spread.get(name, frame[name]) for name in frame.columns], axis="columns")


def whole_name(name: str) -> str:
    """The name of the column that this one is a dimension of, or its own."""
    return match[1] if (match := _DIMENSION.fullmatch(name)) else name


def places_by_column(names: Sequence[str]) -> dict[str, list[int]]:
    """Where each column stands among the names: a vector at several places, and any other at one."""
    places: dict[str, list[int]] = {}
    for place, name in enumerate(names):
        places.setdefault(whole_name(name), []).append(place)
    found: dict[str, list[int]] = {}
    for whole, own in places.items():
        is_vector = [names[place] for place in own] == [f"{whole}[{each}]" for each in range(len(own))]
        found |= {whole: own} if is_vector else {names[place]: [place] for place in own}
    return dict(sorted(found.items(), key=lambda item: item[1]))


def _matrix(column: pd.Series) -> pd.DataFrame | None:
    """The column's dimensions, if its first cell is a sequence of numbers."""
    known = column.notna().to_numpy()
    if not known.any() or not pd.api.types.is_list_like(first := column.iloc[known.argmax()]):
        return None
    if np.ndim(first) != 1 or not len(first) or np.asarray(first).dtype.kind not in "biuf":
        return None
    vectors = [np.asarray(cell) for cell in column[known]]
    if odd := [place for place, vector in enumerate(vectors) if vector.shape != (len(first),)]:
        raise ValueError(
            f"column {quote(column.name)}, row {column.index[known][odd[0]]}: "
            f"expected a vector of {len(first):,} numbers, as before, got shape {vectors[odd[0]].shape}"
        )
    stacked = np.stack(vectors)
    matrix = np.full((len(column), len(first)), np.nan, np.promote_types(stacked.dtype, np.float32))
    matrix[known] = stacked
    return pd.DataFrame(matrix, column.index, [f"{column.name}[{each}]" for each in range(len(first))])
