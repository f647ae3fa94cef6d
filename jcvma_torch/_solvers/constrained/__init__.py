"""The weights under linear constraints, in batched torch on any device."""

from .polytope import Polytope, make_polytope
from .solve import solve_constrained

__all__ = ["Polytope", "make_polytope", "solve_constrained"]
