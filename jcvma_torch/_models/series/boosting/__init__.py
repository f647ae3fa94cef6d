"""Boosted trees that learn from all series at once."""
