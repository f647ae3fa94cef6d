"""JCVMA on learned features, with Lightning for the loops and TensorBoard for the logs."""

from ._cross_fit import cross_fit
from ._data import FoldDataModule
from ._fit_head import FitHead
from ._module import JCVMAModule
from ._result import CrossFit

__all__ = ["CrossFit", "FitHead", "FoldDataModule", "JCVMAModule", "cross_fit"]

# Pickles name these classes by their public path, so that private modules can move.
for _public in (CrossFit, FitHead, FoldDataModule, JCVMAModule):
    _public.__module__ = __name__
