"""Tables of dated rows for the series model: their calendars, their series' names, notes, and the model file.

Shapes: `S` series, `M` candidates, `T` levels, `P` forecasts of earlier rows.
"""
