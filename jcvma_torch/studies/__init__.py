"""The paper's studies, for its processes and data or for your own."""

from ._comparison import Comparison
from ._dgps import DGP, DGPS, Cell, normal_optimum
from ._empirical import backtest, compare
from ._estimate_tau import TauEstimate, estimate_tau
from ._simulate import simulate
from ._study import Study

__all__ = [
    "DGP",
    "DGPS",
    "Cell",
    "Comparison",
    "Study",
    "TauEstimate",
    "backtest",
    "compare",
    "estimate_tau",
    "normal_optimum",
    "simulate",
]
