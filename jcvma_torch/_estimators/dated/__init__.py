"""Forecasts of dated rows: regressions on trend and seasons, averaged by validation that looks forward.

Shapes: `S` series, `n` steps, `K` terms, `M` members, `T` levels, `P` forecasts of earlier rows.
"""
