"""The public functions, modules and results."""
