"""The one reader of tables, as people, loggers and spreadsheets save them.

`read_tables` makes rows of cells from text, a workbook or arrays. `find_columns` then finds columns
by name, or `find_matrix` a block of numbers with optional labels. What could be read in two ways is
a FileError.
"""

from hw_drivers.files.tables.cells import escape
from hw_drivers.files.tables.columns import (
    Records,
    bare_records,
    find_columns,
    occurrences,
    records_below,
)
from hw_drivers.files.tables.labels import phase_unit, serial_numbers, serial_order
from hw_drivers.files.tables.matrix import Matrix, find_matrix
from hw_drivers.files.tables.rows import Block, Row, Table
from hw_drivers.files.tables.sources import only_fit, read_tables

__all__ = [
    "Block",
    "Matrix",
    "Records",
    "Row",
    "Table",
    "bare_records",
    "escape",
    "find_columns",
    "find_matrix",
    "occurrences",
    "only_fit",
    "phase_unit",
    "read_tables",
    "records_below",
    "serial_numbers",
    "serial_order",
]
