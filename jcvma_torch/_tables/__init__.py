"""The one route from a file or a frame to numbers.

file -> `reading` (cells as written) -> `values` (numbers, dates, text) -> `encoding` (a matrix)
"""

from .design import Design, load_design
from .encoding import Encoding
from .reading import read_table
from .settings import ReadOptions
from .writing import write_csv, write_table

__all__ = ["Design", "Encoding", "ReadOptions", "load_design", "read_table", "write_csv", "write_table"]
