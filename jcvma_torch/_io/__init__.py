"""From a file to cells as they were written (`reading`), and on to numbers, dates and text (`values`)."""

from .reading import read_pieces, read_table
from .settings import ReadOptions
from .writing import write_csv, write_pieces, write_table

__all__ = ["ReadOptions", "read_pieces", "read_table", "write_csv", "write_pieces", "write_table"]
