"""Cross-validated model averaging of quantile and expectile regressions (Gu, Liu and Zhang)."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

from ._errors import ConvergenceWarning, RankWarning

if TYPE_CHECKING:
    from ._candidates import all_subsets, nested
    from ._estimator import JCVMARegressor
    from ._functions import jcvma, regress, simplex_weights
    from ._loss import flexible_loss
    from ._modules import JCVMA, CandidateFits, FlexibleLoss, JCVCriterion, SimplexWeights
    from ._results import CandidatesResult, JCVMAResult, RegressionResult
    from ._tables.notices import TableWarning

__version__ = "0.1.0"
__all__ = [
    "JCVMA",
    "CandidateFits",
    "CandidatesResult",
    "ConvergenceWarning",
    "FlexibleLoss",
    "JCVCriterion",
    "JCVMARegressor",
    "JCVMAResult",
    "RankWarning",
    "RegressionResult",
    "SimplexWeights",
    "TableWarning",
    "all_subsets",
    "flexible_loss",
    "jcvma",
    "nested",
    "regress",
    "simplex_weights",
]

# Everything loads on first use, so that `jcvma --help` does not wait for torch.
_HOMES = {
    "_candidates": ("all_subsets", "nested"),
    "_estimator": ("JCVMARegressor",),
    "_functions": ("jcvma", "regress", "simplex_weights"),
    "_loss": ("flexible_loss",),
    "_modules": ("JCVMA", "CandidateFits", "FlexibleLoss", "JCVCriterion", "SimplexWeights"),
    "_results": ("CandidatesResult", "JCVMAResult", "RegressionResult"),
    "_tables.notices": ("TableWarning",),
}
_SUBMODULES = ("baselines", "lightning", "plots", "studies")


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return _import_module(f".{name}", __name__)
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(_import_module(f".{home}", __name__), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_SUBMODULES, "__version__"])
