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

    A backtest first prints how each method did against the window's own level, and the tests of its breaches.

    >>> X = np.random.default_rng(0).normal(size=(40, 2))
    >>> jt.studies.compare(X[:, :1], X.sum(1), repeats=3, methods="EWA", order=None).table["method"].tolist()
    ['EWA']

    Attributes:
        table: One row for each setting and method, with `fpe`, `relative_fpe`, their `_se`, and `rank`.
            A backtest adds `fpe_over_sample`, `diebold_mariano_p`, `breaches`, `kupiec_p` and
            `christoffersen_p`.
        forecasts: From `backtest`, one row for each setting and forecast, with a column for each method.
    """

    table: pd.DataFrame
    forecasts: pd.DataFrame | None = None

    def __repr__(self) -> str:
        if "breaches" in self.table:
            return f"{self._against_sample()}\n\n{self._against_largest()}"
        return self._against_largest()

    def _against_sample(self) -> str:
        table = self.table
        ratio = table["fpe_over_sample"]

        def p_values(name: str) -> pd.Series:
            return table[name].map("{:.3f}".format).where(table[name].notna(), "-")

        shown = table.loc[:, :"method"].drop(
            columns=[name for name in ("order", "p") if table[name].nunique() == 1]
        )
        shown["FPE / sample's"] = ratio.map("{:.3f}".format)
        shown[""] = ratio.map(_in_words)
        shown["Diebold-Mariano p"] = p_values("diebold_mariano_p")
        shown["breaches"] = table["breaches"].map("{:.1%}".format)
        shown["Kupiec p"] = p_values("kupiec_p")
        shown["Christoffersen p"] = p_values("christoffersen_p")
        heading = "Against the simplest rule, sample: the window's own quantile or expectile"
        return "\n".join([heading, "", shown.to_string(index=False)])

    def _against_largest(self) -> str:
        table = self.table
        marks = table["rank"].map({1: " [1]", 2: " [2]"}).fillna("    ")
        cells = (table["relative_fpe"].map("{:.3f}".format) + marks).to_numpy()
        methods = [f"{method}    " for method in table["method"].unique()]
        settings = table.iloc[:: len(methods), : table.columns.get_loc("method")].reset_index(drop=True)
        wide = settings.join(pd.DataFrame(cells.reshape(-1, len(methods)), columns=methods))
        lines = [line.rstrip() for line in wide.to_string(index=False).splitlines()]
        return "\n".join(["FPE relative to the largest model; [1] and [2] mark the best two", "", *lines])


def _in_words(ratio: float) -> str:
    change = f"{abs(ratio - 1):.0%}"
    if np.isnan(ratio) or change == "0%":
        return ""
    return f"{change} worse" if ratio > 1 else f"{change} better"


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
