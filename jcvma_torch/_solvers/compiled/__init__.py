"""The CPU engine: Numba kernels on a pool of threads."""

from .engine import fit, predict_tests, solve_weights, take_adjoints, tests_adjoint
from .threads import map_on_threads

__all__ = ["fit", "map_on_threads", "predict_tests", "solve_weights", "take_adjoints", "tests_adjoint"]
