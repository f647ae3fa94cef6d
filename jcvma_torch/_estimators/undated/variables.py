"""A table's columns as the *variables* that the ensemble takes: one tensor of numbers and codes.

They are each column's number or code, a flag for each column that had gaps, the calendar terms of each column
of dates, and the word features of each column of text, in that order.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..._encoding.encoding import Encoding
from ..._encoding.vectors import places_by_column
from ..._io.dates import calendar_moments
from ..._models.ensemble.rows import Columns
from ..._models.ensemble.views import LEAST_BLOCK

CALENDAR_TERMS = 5


@dataclass(frozen=True)
class Variables:
    encoding: Encoding
    gapped: tuple[int, ...]  # the columns that have a flag

    @classmethod
    def learn(cls, encoding: Encoding, values: pd.DataFrame) -> Self:
        """A vector is missing as a whole, so its first dimension's flag serves all."""
        firsts = (places[0] for places in places_by_column(encoding.terms).values())
        has_gaps = values[encoding.terms].isna().any().to_numpy(dtype=bool) & encoding.numeric
        return cls(encoding, tuple(place for place in firsts if has_gaps[place]))

    def table(self, values: pd.DataFrame) -> Tensor:
        """`(n, V)`"""
        columns = self.encoding.columns
        gapped = list(self.gapped)
        matrix = self.encoding.matrix(values)
        flags = values[[columns[place].name for place in gapped]].isna().to_numpy(dtype=bool)
        parts = [matrix, flags & self.encoding.numeric[gapped]] if gapped else [matrix]
        parts += [
            calendar_terms(matrix[:, place]) for place, each in enumerate(columns) if each.kind == "date"
        ]
        parts += [each.words.features(values[each.name]) for each in columns if each.words]
        return torch.from_numpy(np.column_stack(parts) if len(parts) > 1 else matrix)

    @cached_property
    def source(self) -> np.ndarray:
        """`(V,)`: the column that each variable comes from."""
        columns = list(enumerate(self.encoding.columns))
        dates = [place for place, each in columns if each.kind == "date" for _ in range(CALENDAR_TERMS)]
        words = [place for place, each in columns if each.words for _ in each.words.vocabulary]
        return np.array([*self.encoding.groups, *self.gapped, *dates, *words], dtype=int)

    @property
    def names(self) -> list[str]:
        return np.array(self.encoding.names, dtype=object)[self.source].tolist()

    @property
    def columns(self) -> Columns:
        """A short vector, such as a pair of coordinates, is taken as so many single columns."""
        encoding = self.encoding
        own = len(self.encoding.groups)
        is_number = encoding.numeric.tolist() + [False] * len(self.gapped)
        is_number += [True] * (len(self.source) - len(is_number))
        vectors = [
            places
            for places in places_by_column(encoding.terms).values()
            if len(places) >= LEAST_BLOCK and all(is_number[place] for place in places)
        ]
        texts = [
            np.flatnonzero(self.source == place).tolist()
            for place, each in enumerate(encoding.columns)
            if each.words
        ]
        return Columns(
            is_number, vectors + texts, {place: own + flag for flag, place in enumerate(self.gapped)}
        )


def calendar_terms(days: np.ndarray) -> np.ndarray:
    """`(n, CALENDAR_TERMS)` for days since 1970: the time of year on a circle, weekday, weekend and hour."""
    clock = calendar_moments(days).dt.tz_localize(None).to_numpy("datetime64[us]")
    year = clock.astype("datetime64[Y]")
    start, end = (each.astype(clock.dtype) for each in (year, year + 1))
    angle = 2 * np.pi * ((clock - start) / (end - start))
    days = (clock - np.datetime64(0, "us")) / np.timedelta64(1, "D")
    since_monday = (days + 3) % 7  # 1970 began on a Thursday
    return np.column_stack(
        [np.cos(angle), np.sin(angle), since_monday // 1, since_monday // 5, 24 * (days % 1)]
    )
