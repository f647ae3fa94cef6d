"""The CPU engine: Numba kernels on a pool of threads."""

from .engine import fit, solve_weights

__all__ = ["fit", "solve_weights"]
