"""The result of an empirical protocol, and its layout as in the paper's tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from . import _statistics as statistics
from ._protocol import REFERENCE, Protocol, Variant

_TIE_DECIMALS = 10  # relative losses that agree this far share a rank


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison:
    """Printing it gives each method's FPE over the largest model's, with the best two marked.

    >>> X = np.random.default_rng(0).normal(size=(40, 2))
    >>> jt.studies.compare(X[:, :1], X.sum(1), repeats=3, methods="EWA", order=None).table["method"].tolist()
    ['EWA']

    Attributes:
        table: One row for each setting and method, with `fpe`, `relative_fpe`, their `_se`, and `rank`.
        forecasts: From `backtest`, one row for each setting and forecast, with a column for each method.
    """

    table: pd.DataFrame
    forecasts: pd.DataFrame | None = None

    def __repr__(self) -> str:
        table = self.table
        marks = table["rank"].map({1: " [1]", 2: " [2]"}).fillna("    ")
        cells = (table["relative_fpe"].map("{:.3f}".format) + marks).to_numpy()
        methods = [f"{method}    " for method in table["method"].unique()]
        settings = table.iloc[:: len(methods), : table.columns.get_loc("method")].reset_index(drop=True)
        wide = settings.join(pd.DataFrame(cells.reshape(-1, len(methods)), columns=methods))
        lines = [line.rstrip() for line in wide.to_string(index=False).splitlines()]
        return "\n".join(["FPE relative to the largest model; [1] and [2] mark the best two", "", *lines])


def tabulate(
    protocol: Protocol,
    variant: Variant,
    losses: np.ndarray,
    lags: int = 0,
    baselines: Sequence[str] = (),
    **setting: Any,
) -> list[pd.DataFrame]:
    """The table's rows for each level, from `losses` `(draws, T, methods)`, with any `baselines` last."""
    parts, places = [], [*range(len(protocol.methods)), *range(-len(baselines), 0)]
    for level, tau in enumerate(protocol.levels):
        shown = losses[:, level, places]
        fpe, fpe_se = statistics.mean(shown, lags)
        relative, relative_se = statistics.ratio(
            shown, losses[:, level, protocol.fitted.index(REFERENCE)], lags
        )
        scaled = pd.Series(fpe / (fpe.max() or 1)).round(_TIE_DECIMALS)
        columns = {
            "method": [*(method.name for method in protocol.methods), *baselines],
            "fpe": fpe,
            "fpe_se": fpe_se,
            "relative_fpe": relative,
            "relative_fpe_se": relative_se,
            "rank": scaled.rank(method="min").astype(int),
        }
        parts.append(pd.DataFrame(protocol.labels(variant, tau) | setting | columns))
    return parts


def in_order(parts: list[pd.DataFrame]) -> pd.DataFrame:
    """One table in which, as in the paper's, the training size varies within each loss."""
    table = pd.concat(parts, ignore_index=True)
    loss = table.groupby(["order", "p", "tau"], sort=False).ngroup()
    return table.iloc[loss.argsort(kind="stable")].reset_index(drop=True)
