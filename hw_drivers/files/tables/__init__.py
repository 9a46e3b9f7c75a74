"""The one reader of tables, as people and spreadsheets save them.

`read_table` splits a file into rows. `find_columns` then finds columns by name, or `find_matrix` a
block of numbers with optional labels. What could be read in two ways is a FileError.
"""

from hw_drivers.files.tables.cells import escape
from hw_drivers.files.tables.columns import find_columns
from hw_drivers.files.tables.labels import check_degrees, serial_numbers, serial_order
from hw_drivers.files.tables.matrix import Matrix, find_matrix
from hw_drivers.files.tables.rows import Block, Table, read_table

__all__ = [
    "Block",
    "Matrix",
    "Table",
    "check_degrees",
    "escape",
    "find_columns",
    "find_matrix",
    "read_table",
    "serial_numbers",
    "serial_order",
]
