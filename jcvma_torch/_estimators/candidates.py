"""Candidates over a table's columns, in which the terms of a category go together."""

from collections.abc import Collection, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from .._core.candidates import KINDS, SETS, Groups, column_order
from .._core.labels import single_precision
from .._core.names import find, listing, quote
from .._encoding.encoding import Encoding


def resolve(given: Any, names: Sequence[str], parameter: str) -> list[str]:
    """The names of columns given by name or by number; one column may stand for a list of one."""
    if given is None:
        return []
    resolved = []
    for item in [given] if isinstance(given, str | Integral) else given:
        if isinstance(item, str):
            resolved.append(find(item, names))
        elif isinstance(item, Integral) and not isinstance(item, bool) and 0 <= int(item) < len(names):
            resolved.append(names[int(item)])
        else:
            raise ValueError(
                f"{parameter} takes column names, or numbers from 0 to {len(names) - 1}; got {item!r}"
            )
    return list(dict.fromkeys(resolved))


def resolve_candidates(given: Any, names: Sequence[str]) -> str | list[list[str]]:
    """The word that names the candidates, or each candidate's column names, from lists or from a mask."""
    if isinstance(given, str) and given in KINDS + SETS:
        return given
    if isinstance(given, str) or not isinstance(given, Collection) or not len(given):
        raise ValueError(
            "candidates must be 'nested', 'subsets', or lists of columns, "
            f"or for many columns {listing(SETS)}; got {given!r}"
        )
    rows = given.tolist() if hasattr(given, "tolist") else given
    if not all(np.iterable(row) and not isinstance(row, str) for row in rows):
        raise ValueError(
            f"each candidate must be a list of columns, as in [['a'], ['a', 'b']]; got {given!r}"
        )
    if all(len(row) == len(names) and np.asarray(row).dtype == bool for row in rows):
        rows = [np.flatnonzero(row) for row in rows]
    return [resolve(row, names, "candidates") for row in rows]


def column_masks(
    encoding: Encoding, settings: dict[str, Any], X: pd.DataFrame, y: np.ndarray, weight: np.ndarray | None
) -> np.ndarray:
    """(M, C) bool: which of the table's columns each candidate holds."""
    always = _mask(encoding, settings["always"])
    if not isinstance(kind := settings["candidates"], str):
        return np.array([_mask(encoding, names) | always for names in kind])
    ranking = None
    if kind == "nested" and settings["order"] is not None:
        ranking = column_order(
            X, y, settings["order"], weight, intercept=settings["fit_intercept"], single=single_precision(X)
        )
    return column_groups(encoding, settings).masks(kind, ranking).numpy()


def column_groups(encoding: Encoding, settings: dict[str, Any]) -> Groups:
    always = np.flatnonzero(_mask(encoding, settings["always"])).tolist()
    return Groups(encoding.groups.tolist(), len(encoding.columns), always)


def _mask(encoding: Encoding, names: list[str]) -> np.ndarray:
    for name in names:
        if name not in encoding.names:
            raise ValueError(f"the column {quote(name)} was left out, so no candidate can hold it")
    wanted = set(names)
    return np.array([name in wanted for name in encoding.names], dtype=bool)
