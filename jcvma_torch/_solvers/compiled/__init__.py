"""The CPU engine: Numba kernels on a pool of threads."""

from . import engine as shortcuts
from .engine import fit, solve_penalised, solve_weights

__all__ = ["fit", "shortcuts", "solve_penalised", "solve_weights"]
