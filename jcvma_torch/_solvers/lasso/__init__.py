"""Fits with an L1 penalty, for both engines. Each starts from its neighbour, on a working set of columns.

`path` walks the candidates, `working_set` brings in columns, and `restricted` hands them to an engine.
"""

from .path import fit

__all__ = ["fit"]
