"""Which columns a forecast depends on, and how, found by changing them in a few training rows."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np

from ..model import numbers, require
from .variables import Variables

# Each column is shuffled over at most the first number of rows, and all together over about the second.
ROWS, ALL_ROWS, FEWEST_ROWS = 200, 8_000, 16
MAIN_COLUMNS, CURVE_ROWS, CURVE_POINTS = 6, 40, 15
# A column is main only if it has this share of the leading column's importance.
MAIN_SHARE = 0.02
ROUNDING = 1e-13

Predict = Callable[[np.ndarray], np.ndarray]  # from variables (n, V) to forecasts (T, n)


@dataclass(frozen=True)
class Curve:
    """The mean forecast when one column is set to each of some values (a partial dependence)."""

    column: int
    values: list[float]  # for a category, its codes
    forecasts: list[list[float]]  # for each level


@dataclass(frozen=True)
class Effects:
    importances: list[float]  # for each column: how far the forecast moves when it is taken from another row
    curves: list[Curve]

    @classmethod
    def measure(
        cls, predict: Predict, rows: np.ndarray, variables: Variables, blocks: list[list[int]]
    ) -> Self:
        """From the variables of some `rows`, in random order.

        The variables of a block mean nothing alone, so they are shuffled together and share one importance.
        """
        groups = [np.unique(variables.source[block]).tolist() for block in blocks]
        alone = sorted(set(range(len(variables.encoding.columns))).difference(*groups))
        groups += [[column] for column in alone]
        some = rows[: np.clip(ALL_ROWS // max(len(groups), 1), FEWEST_ROWS, ROWS)]
        shuffled = [
            np.where(np.isin(variables.source, each), np.roll(some, 1, axis=0), some) for each in groups
        ]
        forecasts = predict(np.concatenate([some, *shuffled])).reshape(-1, 1 + len(groups), len(some))
        moves = np.abs(forecasts[:, 1:] - forecasts[:, :1]).mean((0, 2))
        moves[moves < ROUNDING * np.abs(forecasts).max()] = 0

        importances = np.zeros(len(variables.encoding.columns))
        for group, move in zip(groups, moves, strict=True):
            importances[group] = move / len(group)
        drawn = [column for column in alone if not variables.encoding.columns[column].words]
        main = sorted(drawn, key=lambda column: -importances[column])[:MAIN_COLUMNS]
        main = [column for column in main if importances[column] > MAIN_SHARE * moves.max()]
        return cls(importances.tolist(), [_curve(predict, rows, variables, column) for column in main])

    def entry(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_entry(cls, entry: dict[str, Any], levels: int, columns: int) -> Self:
        curves = []
        for each in entry["curves"]:
            require(each["column"] in range(columns), "curves")
            values = numbers(each, "values", None).tolist()
            curves.append(
                Curve(int(each["column"]), values, numbers(each, "forecasts", levels, len(values)).tolist())
            )
        return cls(numbers(entry, "importances", columns).tolist(), curves)


def _curve(predict: Predict, rows: np.ndarray, variables: Variables, column: int) -> Curve:
    own = np.flatnonzero(variables.source == column)  # the value first, then its flag and calendar terms
    if categories := variables.encoding.columns[column].categories:
        settings = np.arange(min(len(categories), CURVE_POINTS), dtype=float)[:, None]
    else:
        values = np.quantile(rows[:, column], np.linspace(0.02, 0.98, CURVE_POINTS), method="nearest")
        settings = np.stack([rows[rows[:, column] == value][0, own] for value in np.unique(values)])
        if column in variables.gapped:
            settings[:, 1] = 0
    changed = np.tile(rows[:CURVE_ROWS], (len(settings), 1, 1))
    changed[..., own] = settings[:, None]
    forecasts = predict(np.concatenate(changed)).reshape(-1, *changed.shape[:2]).mean(-1)
    return Curve(column, settings[:, 0].tolist(), forecasts.tolist())
