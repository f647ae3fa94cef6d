"""JCVMA on learned features, with Lightning for the loops and TensorBoard for the logs."""

from ._cross_fit import cross_fit
from ._data import FoldDataModule
from ._module import JCVMAModule
from ._result import CrossFit

__all__ = ["CrossFit", "FoldDataModule", "JCVMAModule", "cross_fit"]
