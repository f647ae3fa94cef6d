"""Cross-validated model averaging of quantile and expectile regressions (Gu, Liu and Zhang)."""

from ._errors import ConvergenceWarning, RankWarning

__version__ = "0.1.0"
__all__ = ["ConvergenceWarning", "RankWarning"]
