"""Rows of cells, and their values."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hw_drivers.array import Flags, Floats
from hw_drivers.files.tables.cells import SUMMARIES, key, number, shown, unescape
from hw_drivers.files.text import UNDECODED, UNKNOWN_ENCODING, FileError
from hw_drivers.limits import MAX_NAME_LENGTH

MAX_CELLS = 9_000_000
MAX_COLUMNS = 10_000
PREAMBLE_ROWS = 100  # titles and headers are looked for in this many rows

_COULD_BE_THOUSANDS = re.compile(r"[-+−]?[1-9][0-9]{0,2}[.,][0-9]{3}")


class Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, index: int) -> str:
        """Empty beyond the end of a short row."""
        return self.cells[index] if index < len(self.cells) else ""


@dataclass(frozen=True, slots=True)
class Table:
    path: Path | str
    separator: str
    rows: list[Row]  # at least one, and none is blank
    file: Path
    part: str = ""  # the sheet or the arrays, as they are listed for the user to choose from
    is_bare: bool = False  # an array: every cell is a value
    notes: list[str] = field(default_factory=list)  # what was passed over, for the user to check

    def error(self, row: Row | None, cause: str) -> FileError:
        return FileError(self.path, row.line if row else None, cause)

    def check_widths(self, rows: Iterable[Row], least: int, most: int) -> None:
        for row in rows:
            if len(row.cells) < least or any(row.cells[most:]):
                long = len(row.cells) > most and self.separator == ","
                hint = "; decimal commas need semicolons between the cells" if long else ""
                raise self.error(row, f"{len(row.cells)} cells where the table has {most}{hint}")


@dataclass(frozen=True, slots=True)
class Block:
    """Some columns of some rows."""

    table: Table
    rows: Sequence[Row]
    columns: Sequence[int]
    heading: str = ""
    unit: str = ""  # as `split_unit` spells it, if the file states one

    def cells(self) -> Iterator[str]:
        picked = map(itemgetter(*self.columns), (row.cells for row in self.rows))
        return chain.from_iterable(picked) if len(self.columns) > 1 else picked

    def folded(self) -> list[str]:
        return [cell.casefold() for cell in self.cells()]

    def error(self, index: int, cause: str) -> FileError:
        """About one cell, counted along the rows. The cause follows the cell's text."""
        row, column = self.rows[index // len(self.columns)], self.columns[index % len(self.columns)]
        cell = row.cells[column]
        subject = shown(cell) if cell else "the empty cell"
        return self.table.error(row, f"{subject} in column {column + 1} {cause}")

    def refuse(self, wrong: Flags, cause: str) -> None:
        if wrong.any():
            raise self.error(int(wrong.argmax()), cause)

    def refuse_summaries(self) -> None:
        """Of labels: a row such as "Total" is about the table, and not part of it."""
        for cell in dict.fromkeys(self.cells()):
            if key(cell) in SUMMARIES and not cell.startswith("'"):
                raise self._error_at(cell, "does not look like a row of data; remove or rename it")

    def numbers(self, *, missing: bool = False) -> Floats:
        """The values (rows, columns). With `missing`, a cell that holds none is NaN."""
        values: dict[str, float] = {}
        for cell in dict.fromkeys(self.cells()):
            value = number(cell)
            if value is None or (math.isnan(value) and not missing):
                raise self._error_at(cell, "is not a number")
            values[cell] = value
        self._check_decimal_marks([cell for cell in values if not math.isnan(values[cell])])
        flat = np.fromiter(map(values.__getitem__, self.cells()), np.float64)
        return flat.reshape(len(self.rows), len(self.columns))

    def names(self) -> list[str]:
        names = {cell: unescape(cell) for cell in dict.fromkeys(self.cells())}
        for cell, name in names.items():
            if UNDECODED in cell:
                raise self._error_at(cell, UNKNOWN_ENCODING)
            if not 1 <= len(name) <= MAX_NAME_LENGTH:
                raise self._error_at(cell, f"is not a name of 1 to {MAX_NAME_LENGTH} characters")
        first_spelt: dict[str, str] = {}
        for name in names.values():
            if (other := first_spelt.setdefault(key(name) or name, name)) != name:
                note = f"{shown(other)} and {shown(name)} are taken for two users"
                self.table.notes.append(f"{self.table.path}: {note}")
                break
        return [names[cell] for cell in self.cells()]

    def _check_decimal_marks(self, numbers: list[str]) -> None:
        points, commas = ([cell for cell in numbers if mark in cell] for mark in ".,")
        if points and commas:
            cause = f"has a comma where {shown(points[0])} has a point; use one decimal mark"
            raise self._error_at(commas[0], cause)
        # The mark that does not go with the separator may be grouping digits.
        unusual = points if self.table.separator == ";" else commas
        if 0 < len(unusual) < len(numbers) and all(map(_COULD_BE_THOUSANDS.fullmatch, unusual)):
            cause = "may have a decimal mark or a thousands separator; save with commas and points"
            raise self._error_at(unusual[0], cause)

    def _error_at(self, cell: str, cause: str) -> FileError:
        return self.error(next(i for i, each in enumerate(self.cells()) if each == cell), cause)


def bounded_table(empty: Table, rows: Iterable[Row], max_rows: int) -> Table:
    """The table with those rows. `max_rows` counts data, so there is room for titles too."""
    empty.rows.extend(islice(rows, max_rows + PREAMBLE_ROWS + 1))
    if len(empty.rows) > max_rows + PREAMBLE_ROWS:
        raise empty.error(None, f"more rows than the limit of {max_rows:,}")
    return empty
