"""Derivatives of solutions, from their optimality conditions, whichever engine found them."""
