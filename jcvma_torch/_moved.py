"""The private modules that released pickles name, each as a stand-in that leads to the present home."""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

_HOMES = {
    "_estimator": {"JCVMARegressor": "_estimators.regressor"},
    "_estimators.ensemble.summary": {"EnsembleSummary": "_estimators.summary"},
    "_splits": {"Splits": "_core.folds"},
    "_tables": {},
    "_tables.encoding": {"Column": "_encoding.encoding", "Encoding": "_encoding.encoding"},
    "_tables.model": {"Model": "_estimators.model"},
    "_tables.summary": {"Summary": "_estimators.summary"},
}


class _StandIn(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if home := _HOMES[self.__name__.removeprefix(f"{__package__}.")].get(name):
            return getattr(import_module(f".{home}", __package__), name)
        raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")


sys.modules.update({f"{__package__}.{old}": _StandIn(f"{__package__}.{old}") for old in _HOMES})
