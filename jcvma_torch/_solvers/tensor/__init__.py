"""The engine for any device: batched torch, with one host synchronisation for each iteration.

Inside this package a batch is a flat list of `P` regressions with `k` columns, which are the rows of `q`.
"""

from .fits import fit
from .penalised import solve_penalised
from .weights import solve_weights

__all__ = ["fit", "solve_penalised", "solve_weights"]
shortcuts = None
