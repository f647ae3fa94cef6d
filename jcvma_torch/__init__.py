"""Cross-validated model averaging of quantile and expectile regressions (Gu, Liu and Zhang)."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

from . import _moved  # noqa: F401
from ._core import __version__ as __version__
from ._core import process as _process  # noqa: F401  (it notes which process this is)
from ._core.errors import ConvergenceWarning, RankWarning, TableWarning

if TYPE_CHECKING:
    from ._api.features import KernelFeatures, SplineFeatures
    from ._api.functions import jcvma, regress, simplex_weights
    from ._api.head import EnsembleHead
    from ._api.modules import JCVMA, CandidateFits, FlexibleLoss, JCVCriterion, SimplexWeights
    from ._api.results import CandidatesResult, JCVMAResult, RegressionResult
    from ._core.blocked import BlockedFolds
    from ._core.candidates import all_subsets, nested
    from ._core.loss import flexible_loss
    from ._estimators.ensemble import JCVMAEnsemble
    from ._estimators.forecaster import JCVMAForecaster
    from ._estimators.regressor import JCVMARegressor

__all__ = [
    "JCVMA",
    "BlockedFolds",
    "CandidateFits",
    "CandidatesResult",
    "ConvergenceWarning",
    "EnsembleHead",
    "FlexibleLoss",
    "JCVCriterion",
    "JCVMAEnsemble",
    "JCVMAForecaster",
    "JCVMARegressor",
    "JCVMAResult",
    "KernelFeatures",
    "RankWarning",
    "RegressionResult",
    "SimplexWeights",
    "SplineFeatures",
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
    "_core.blocked": ("BlockedFolds",),
    "_core.candidates": ("all_subsets", "nested"),
    "_estimators.ensemble": ("JCVMAEnsemble",),
    "_estimators.forecaster": ("JCVMAForecaster",),
    "_estimators.regressor": ("JCVMARegressor",),
    "_api.features": ("KernelFeatures", "SplineFeatures"),
    "_api.functions": ("jcvma", "regress", "simplex_weights"),
    "_api.head": ("EnsembleHead",),
    "_core.loss": ("flexible_loss",),
    "_api.modules": ("JCVMA", "CandidateFits", "FlexibleLoss", "JCVCriterion", "SimplexWeights"),
    "_api.results": ("CandidatesResult", "JCVMAResult", "RegressionResult"),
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
