"""Fits as people look at them: figures, the HTML page and TensorBoard."""
