"""A column whose cells are vectors, such as embeddings, as the columns `name[0]`, `name[1]` and so on."""

import re
from collections import Counter
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from .._core.names import fold, quote

_DIMENSION = re.compile(r"(.*)\[\d+\]", re.DOTALL)
# Lists of which a smaller share have one length, such as tags, are no vectors with some mistakes among them.
_ALIKE_SHARE = 0.9


def with_vectors_spread(frame: pd.DataFrame, known: Collection[str] | None = None) -> pd.DataFrame:
    """A missing vector becomes a gap in each of its dimensions. A model names its `known` vectors."""
    suspects = [name for name, dtype in frame.dtypes.items() if dtype.kind == "O"]
    if known is not None:
        suspects = [name for name in suspects if fold(name) in map(fold, known)]
    least_alike = _ALIKE_SHARE if known is None else 0
    spread = {name: found for name in suspects if (found := _matrix(frame[name], least_alike)) is not None}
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


def _matrix(column: pd.Series, least_alike: float) -> pd.DataFrame | None:
    """The column's dimensions, if its first cell is a sequence of numbers."""
    known = column.notna().to_numpy()
    if not known.any() or not pd.api.types.is_list_like(first := column.iloc[known.argmax()]):
        return None
    if np.ndim(first) != 1 or not len(first) or np.asarray(first).dtype.kind not in "biuf":
        return None
    vectors = [np.asarray(cell) for cell in column[known]]
    shape, alike = Counter(vector.shape for vector in vectors).most_common(1)[0]
    if alike < least_alike * len(vectors) or len(shape) != 1 or not shape[0]:
        return None
    if odd := [place for place, vector in enumerate(vectors) if vector.shape != shape]:
        raise ValueError(
            f"column {quote(column.name)}, row {column.index[known][odd[0]]}: expected a vector of "
            f"{shape[0]:,} numbers, as in the other rows, got shape {vectors[odd[0]].shape}"
        )
    stacked = np.stack(vectors)
    matrix = np.full((len(column), *shape), np.nan, np.promote_types(stacked.dtype, np.float32))
    matrix[known] = stacked
    return pd.DataFrame(matrix, column.index, [f"{column.name}[{each}]" for each in range(shape[0])])
