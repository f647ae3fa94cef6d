"""Forecasts of series: simple candidates, averaged by a criterion that looks forward.

Shapes: `S` series, `n` steps, `C` predictors, `K` terms, `M` candidates, `T` levels, and `P` pairs of an
*origin*, the last step that a forecast knows, and a *target*, the step that it is for. The *lead* is the
number of steps from the one to the other.
"""
