"""From an estimator's settings to the options of `jcvma`, and the notes that a linear fit may need."""

from typing import Any

import numpy as np
import pandas as pd
import torch

from .._core.candidates import SETS
from .._core.errors import notify
from .._core.names import advice, count, listing, option
from .._encoding.encoding import Encoding
from .candidates import column_groups, column_masks

# With fewer rows than this for each term, an order that has seen the held-out rows flatters the CV loss.
ROWS_TO_ORDER_ON_ALL = 20
# With fewer than this, lists of columns make poor candidates.
FEW_ROWS = 5
# Terms for each row: of the steady candidates, of the largest that may join them, and of its stand-in.
STEADY_TERMS, MOST_TERMS, STAND_IN_TERMS = 1 / 3, 0.75, 0.5


def names_a_set(settings: dict[str, Any]) -> bool:
    return isinstance(settings["candidates"], str) and settings["candidates"] in SETS


def fit_options(
    settings: dict[str, Any], encoding: Encoding, masks: np.ndarray, weight: np.ndarray
) -> dict[str, Any]:
    """All options but the folds. `masks` `(M, C)` are the candidates' columns, unless they are a set's."""
    options = {
        "tau": np.ravel(settings["tau"]).tolist(),
        "p": settings["p"],
        "smoothing": settings["smoothing"],
        "bagging": settings["bagging"],
        "intercept": settings["fit_intercept"],
        "seed": settings["random_state"],
    }
    groups = column_groups(encoding, settings)
    if names_a_set(settings):
        always = np.flatnonzero(np.isin(encoding.groups, groups.always))
        return options | {"candidates": settings["candidates"], "always": always}
    terms = masks[:, encoding.groups]
    if settings["candidates"] != "nested" or not settings["order"]:
        return options | {"candidates": torch.from_numpy(terms)}

    options |= {"candidates": "nested", "order": settings["order"], "column_groups": groups}
    counted = int(np.count_nonzero(weight))
    has_few_rows = counted < ROWS_TO_ORDER_ON_ALL * terms.shape[1]
    if settings["order_on"] == "train" or (settings["order_on"] == "auto" and has_few_rows):
        eligible = _steady_candidates(terms.sum(1), max(float(weight.sum()), counted))
        options |= {"order_on": "train", "eligible": eligible}
    return options


def planned_masks(
    settings: dict[str, Any],
    encoding: Encoding,
    terms: pd.DataFrame,
    y: np.ndarray,
    weight: np.ndarray | None,
) -> np.ndarray:
    """`(M, C)`: the candidates' columns; none for a set, whose fits choose their own."""
    if names_a_set(settings):
        return np.zeros((0, len(encoding.columns)), dtype=bool)
    return column_masks(encoding, settings, terms, y, weight)


def _steady_candidates(terms: np.ndarray, rows: float) -> list[int]:
    """The nested candidates that may have weight, given their rising numbers of terms.

    Fits with nearly as many terms as rows are wild, and the weights would use many of them to fit the
    held-out noise. One of them stays, in case most columns do matter.
    """
    steady, stand_in = (
        int(terms.searchsorted(share * rows, "right")) or 1 for share in (STEADY_TERMS, STAND_IN_TERMS)
    )
    return sorted({*range(steady), (len(terms) if terms[-1] <= MOST_TERMS * rows else stand_in) - 1})


def notify_of_few_rows(settings: dict[str, Any], rows: int, terms: int) -> None:
    if settings["candidates"] in ("nested", "subsets") and terms > 1 and rows < FEW_ROWS * terms:
        remedy = advice("--candidates auto", 'candidates="auto"')
        notify(
            f"{count(rows, 'row')} are few for {count(terms, 'term')}: {remedy} averages components, "
            "ridge and the lasso, which usually forecast such tables better"
        )


def notify_of_unseen_effects(
    settings: dict[str, Any], encoding: Encoding, matrix: np.ndarray, folds: list[Any]
) -> None:
    """Name the columns whose effect no fold can judge, since it tests only categories that it never saw."""
    is_nonzero = matrix != 0
    is_optional = ~np.isin(encoding.names, settings["always"])[encoding.groups]
    unseen_by_term = np.zeros(matrix.shape[1])
    unseen_rows = 0
    tested_rows = 0
    for train, test in folds:
        unseen = is_nonzero[test] & (is_optional & ~is_nonzero[train].any(0))
        unseen_by_term += unseen.sum(0)
        unseen_rows += int(unseen.any(1).sum())
        tested_rows += len(unseen)
    if 2 * unseen_rows <= tested_rows:
        return
    by_column = np.bincount(encoding.groups, unseen_by_term)
    names = [encoding.names[place] for place in np.argsort(-by_column, kind="stable") if by_column[place]]
    notify(
        f"the folds hold out whole groups ({advice('--group', 'groups=')}) or runs of rows, and with them "
        f"whole categories of {listing(names)}. No fold can estimate their effects, so they get no weight, "
        f"and other slopes absorb them. To control for them, name the column in {option('always')}; "
        "to forecast new groups, drop it"
    )
