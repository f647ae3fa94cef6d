"""The CPU engine: Numba kernels on a pool of threads."""

from .engine import fit, predict_tests, solve_weights, take_adjoints

__all__ = ["fit", "predict_tests", "solve_weights", "take_adjoints"]
