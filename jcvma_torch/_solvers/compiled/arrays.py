"""Tensors as the arrays that kernels read."""

from typing import Any

import numpy as np
from torch import Tensor

from ..problem import FitProblem
from .linalg import Floats


def as_array(tensor: Tensor) -> Any:
    return tensor.contiguous().numpy(force=True)


def train_counts(problem: FitProblem) -> Floats:
    return np.zeros((0, problem.y.shape[1])) if problem.train is None else as_array(problem.train)
