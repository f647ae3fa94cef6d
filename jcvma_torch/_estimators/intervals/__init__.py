"""Confidence intervals for the linear average's coefficients, by drawing its rows again.

`resampling` draws rows and folds, `refits` makes the whole fit on each draw, and `table` takes percentiles.
"""
