"""Which columns a forecast depends on, and how, found by changing them in a few training rows."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np

from ..._encoding.encoding import Encoding
from ..model import numbers, require

# Each column is shuffled over at most the first number of rows, and all together over about the second.
ROWS, ALL_ROWS = 200, 8_000
MAIN_COLUMNS, CURVE_ROWS, CURVE_POINTS = 6, 40, 15
# A column is main only if it has this share of the leading column's importance.
MAIN_SHARE = 0.02
ROUNDING = 1e-13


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
        cls, predict: Callable[[np.ndarray], np.ndarray], rows: np.ndarray, encoding: Encoding
    ) -> Self:
        """`rows` `(n, 2, C)` are encoded values and their gaps, in random order, as `predict` takes them."""
        columns = rows.shape[-1]
        some = rows[: np.clip(ALL_ROWS // max(columns, 1), 16, ROWS)]
        shuffled = np.tile(some, (1 + columns, 1, 1, 1))
        for column in range(columns):
            shuffled[1 + column, ..., column] = np.roll(some[..., column], 1, axis=0)
        forecasts = predict(np.concatenate(shuffled)).reshape(-1, 1 + columns, len(some))
        importances = np.abs(forecasts[:, 1:] - forecasts[:, :1]).mean((0, 2))
        importances[importances < ROUNDING * np.abs(forecasts).max()] = 0

        curves, some = [], rows[:CURVE_ROWS]
        for column in np.argsort(-importances, kind="stable")[:MAIN_COLUMNS].tolist():
            if importances[column] > MAIN_SHARE * importances.max():
                values = np.arange(min(len(encoding.columns[column].categories), CURVE_POINTS), dtype=float)
                if not len(values):
                    shares = np.linspace(0.02, 0.98, CURVE_POINTS)
                    values = np.unique(np.quantile(rows[:, 0, column], shares, method="nearest"))
                changed = np.tile(some, (len(values), 1, 1, 1))
                changed[..., 0, column], changed[..., 1, column] = values[:, None], 0
                forecasts = predict(np.concatenate(changed)).reshape(-1, len(values), len(some)).mean(-1)
                curves.append(Curve(column, values.tolist(), forecasts.tolist()))
        return cls(importances.tolist(), curves)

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
