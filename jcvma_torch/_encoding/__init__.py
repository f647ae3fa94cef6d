"""From a table's cells to a matrix, by rules learned from the training rows."""
