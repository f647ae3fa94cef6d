"""The ensemble of undated rows: families of members, moved to each level, weighed and calibrated.

Shapes: `n` rows, `V` variables, `D` terms, `Z` inputs of a kernel, `T` levels, `M` candidates.
"""
