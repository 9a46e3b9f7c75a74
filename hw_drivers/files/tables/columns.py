"""Tables that have a record in each row, under named columns."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np
from numpy.typing import NDArray

from hw_drivers.files.arrays import listed
from hw_drivers.files.tables.cells import are_units, is_number, key, number, shown
from hw_drivers.files.tables.rows import PREAMBLE_ROWS, Block, Row, Table
from hw_drivers.files.text import FileError
from hw_drivers.files.units import split_unit

_WIDEST_HEADER = 200


@dataclass(frozen=True, slots=True)
class Records:
    """The rows below a header."""

    table: Table
    header: Row
    units: list[str]  # of each column, from its heading or a row of units
    rows: list[Row]

    @property
    def headings(self) -> list[str]:
        return self.header.cells[: len(self.units)]

    def column(self, index: int) -> Block:
        self.table.check_widths(self.rows, index + 1, len(self.units))
        return Block(self.table, self.rows, [index], self.headings[index], self.units[index])

    def index_of(self, name: str) -> int:
        """The column that a user means by its heading, or by its number from 1."""
        same = [i for i, heading in enumerate(self.headings) if heading == name]
        found = same or [i for i, heading in enumerate(self.headings) if key(heading) == key(name)]
        if not found and name.isdecimal() and 1 <= int(name[:9]) <= len(self.units):
            found = [int(name) - 1]
        if len(found) != 1:
            how_many = "more than one column is" if found else "no column is"
            raise self.error(f"{how_many} headed {shown(name)}, among {self.choices()}")
        return found[0]

    def where(self, column: int, values: Collection[str]) -> "Records":
        """The rows that have one of the values there, as text in any case or as a number."""
        wanted = set(map(_comparable, values))
        cells = list(self.column(column).cells())
        kept = {cell for cell in set(cells) if _comparable(cell) in wanted}
        if not kept:
            found = f"in column {column + 1}, which has {listed(dict.fromkeys(cells))}"
            raise self.table.error(None, f"no row has {' or '.join(map(shown, values))} {found}")
        return replace(self, rows=[row for row in self.rows if row.cells[column] in kept])

    def choices(self, columns: Iterable[int] = ()) -> str:
        """Those columns, or else all, as a user may name them."""
        return listed(self.headings[i] or i + 1 for i in columns or range(len(self.units)))

    def error(self, cause: str) -> FileError:
        return self.table.error(self.header, cause)


def records_below(table: Table, index: int) -> Records:
    """With the table's row `index` as the header."""
    header = table.rows[index]
    rows = [row for row in table.rows[index + 1 :] if row.cells != header.cells]
    stated = rows.pop(0).cells if rows and are_units(rows[0].cells) else []
    if not rows:
        raise table.error(header, "there are no rows below the header")
    pairs = zip_longest(header.cells, stated, fillvalue="")
    units = [split_unit(below)[1] or split_unit(heading)[1] for heading, below in pairs]
    return Records(table, header, units[: filled(header)], rows)


def bare_records(table: Table, names: Sequence[str] | None = None) -> Records | None:
    """A table with no header, if it has as many columns as there are names."""
    names = [""] * filled(table.rows[-1]) if names is None else names
    for index, row in enumerate(table.rows[:PREAMBLE_ROWS]):
        numbers = sum(map(is_number, row.cells))
        if filled(row) >= len(names) - (len(names) > 3) and not numbers:
            return None  # a header, with other names
        if numbers > 1 or (numbers and len(row.cells) >= len(names)):
            if filled(row) > len(names) or len(row.cells) < len(names):
                return None
            return Records(table, Row(0, list(names)), [""] * len(names), table.rows[index:])
    return None


def find_columns(
    table: Table,
    wanted: Mapping[str, Sequence[str]],
    optional: Collection[str] = (),
    bare: Sequence[str] | None = None,
) -> dict[str, Block] | None:
    """The wanted columns, each given by its name and its other names. None if there are none.

    A heading may end in any unit, which its block then has.
    A table with no header is taken to have the columns `bare`.
    """
    spellings = {split_unit(name)[0]: name for name in wanted}
    spellings |= {key(other): name for name, others in wanted.items() for other in (name, *others)}

    def columns_of(headings: list[str]) -> dict[str, list[int]]:
        found: dict[str, list[int]] = {}
        for index, heading in enumerate(headings):
            if name := spellings.get(key(heading)) or spellings.get(split_unit(heading)[0]):
                found.setdefault(name, []).append(index)
        return found

    needed = set(wanted) - set(optional)
    tops = enumerate(row.cells[:_WIDEST_HEADER] for row in table.rows[:PREAMBLE_ROWS])
    top = next((n for n, cells in tops if needed <= columns_of(cells).keys()), None)
    records = records_below(table, top) if top is not None else bare and bare_records(table, bare)
    if not records:
        return None
    blocks = {}
    for name, indices in columns_of(records.headings).items():
        # Of `gain_db` and `gain_linear`, or of `gain_db` and `power`, the first is meant.
        exact = [index for index in indices if key(records.headings[index]) == key(name)]
        if len(exact or indices) > 1:
            raise records.error(f"more than one column could be {shown(name)}")
        blocks[name] = records.column((exact or indices)[0])
    return blocks


def filled(row: Row) -> int:
    """The row's length without its empty cells at the end."""
    return max((column for column, cell in enumerate(row.cells, 1) if cell), default=0)


def occurrences(values: NDArray[np.intp]) -> NDArray[np.intp]:
    """How often each value has occurred before."""
    order = np.argsort(values, kind="stable")
    before = np.empty_like(values)
    before[order] = np.arange(len(values)) - np.searchsorted(values[order], values[order])
    return before


def _comparable(cell: str) -> object:
    return number(cell) if is_number(cell) else cell.casefold()
