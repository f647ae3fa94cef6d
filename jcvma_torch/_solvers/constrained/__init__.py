"""The weights under linear constraints, in batched torch on any device."""

from .solve import solve_constrained

__all__ = ["solve_constrained"]
