"""The candidate sets for many columns: "components", "ridge", "lasso", and "auto" for all three.

`training` lays out one fold's rows, `kinds` fits each kind of candidate to them, and `validation` moves the
fits to their levels and weighs them.
"""

from .kinds import families_of
from .validation import fit_set

__all__ = ["families_of", "fit_set"]
