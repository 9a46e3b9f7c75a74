"""From a file to rows of cells, and from cells to values."""

import csv
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hw_drivers.array import Flags, Floats
from hw_drivers.limits import MAX_NAME_LENGTH
from hw_drivers.tables.cells import is_number, number, shown, unescape
from hw_drivers.text import UNDECODED, UNKNOWN_ENCODING, FileError, read_leniently

MAX_CELLS = 9_000_000
MAX_COLUMNS = 10_000
PREAMBLE_ROWS = 100  # titles and headers are looked for in this many rows

_SEPARATORS = "\t;, "  # of two that fit equally well, the earlier is taken
_SAMPLE_CHARS = 100_000
_PADDING = " \t\n\0\xa0\u200b\u3000"
_COULD_BE_THOUSANDS = re.compile(r"[-+−]?[1-9][0-9]{0,2}[.,][0-9]{3}")


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True, slots=True)
class Table:
    path: Path | str
    separator: str
    rows: list[Row]  # at least one, and none is blank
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

    def cells(self) -> Iterator[str]:
        return (row.cells[column] for row in self.rows for column in self.columns)

    def error(self, index: int, cause: str) -> FileError:
        """About one cell, counted along the rows. The cause follows the cell's text."""
        row, column = self.rows[index // len(self.columns)], self.columns[index % len(self.columns)]
        cell = row.cells[column]
        subject = shown(cell) if cell else "the empty cell"
        return self.table.error(row, f"{subject} in column {column + 1} {cause}")

    def refuse(self, wrong: Flags, cause: str) -> None:
        if wrong.any():
            raise self.error(int(wrong.argmax()), cause)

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


def read_table(path: Path | str, max_rows: int, encoding: str | None = None) -> Table:
    """The rows of a file. `max_rows` is of data: some more are allowed for titles."""
    text = read_leniently(path, encoding)
    if declared := re.match(r'"?sep=([^\w\n"])"?[,;\t]*(?=\n)', text, re.IGNORECASE):
        separator, text = declared[1], text[declared.end() :]
    else:
        separator = _find_separator(text)

    lines = text.count("\n")
    too_long = FileError(path, None, f"more rows than the limit of {max_rows:,}")
    if lines > 2 * max_rows + 10 * PREAMBLE_ROWS:  # every other line may be blank
        raise too_long
    if text.count(separator) + lines > MAX_CELLS:
        raise FileError(path, None, f"more cells than the limit of {MAX_CELLS:,}")

    rows = list(_split(path, text, separator))
    if not rows:
        raise FileError(path, None, "the file is empty")
    if len(rows) > max_rows + PREAMBLE_ROWS:
        raise too_long
    return Table(path, separator, rows)


def _find_separator(text: str) -> str:
    """The one that brings out the most numbers at the end of the file, where no title is."""
    sample = text.rstrip(_SEPARATORS + "\n")[-_SAMPLE_CHARS:].split("\n")[-PREAMBLE_ROWS:]

    def numbers(separator: str) -> int:
        lines = [line for line in sample if separator in line]
        if separator == " ":  # names and padding hold spaces too
            lines = [line for line in lines if not re.search("[\t;,]", line)]
        cells = (cell for line in lines for cell in re.findall(f'"[^"]*"|[^"{separator}]+', line))
        return sum(is_number(cell.strip(_PADDING + '"')) for cell in cells)

    return max(_SEPARATORS, key=lambda each: (numbers(each), each != " " and each in sample[-1]))


def _split(path: Path | str, text: str, separator: str) -> Iterator[Row]:
    reader = csv.reader(_lines(text, separator), delimiter=separator, skipinitialspace=True)
    distinct: dict[str, str] = {}  # logs repeat a few values, which need be held only once
    line = 1
    try:
        for cells in reader:
            if len(cells) > MAX_COLUMNS:
                raise FileError(path, line, f"more columns than the limit of {MAX_COLUMNS:,}")
            if reader.line_num > line and any(c.count(separator) > 1 for c in cells if "\n" in c):
                raise FileError(path, line, "a quotation mark is not closed")
            cells = [distinct.setdefault(cell, cell).strip(_PADDING) for cell in cells]
            if any(cells):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error:
        raise FileError(path, line, "a cell is too long, or its quotation mark is open") from None


def _lines(text: str, separator: str) -> Iterator[str]:
    """Comments and code fences come out blank, except that a header may be in a comment."""
    in_preamble = True
    for line in text.split("\n"):
        if line.startswith(("# ", "```")):
            is_header = in_preamble and line[0] == "#" and not _has_number(line[2:], separator)
            line = line[2:] if is_header else ""
        elif in_preamble:
            in_preamble = not _has_number(line, separator)
        yield (line.strip() if separator == " " else line) + "\n"


def _has_number(line: str, separator: str) -> bool:
    return any(is_number(cell.strip()) for cell in line[:_SAMPLE_CHARS].split(separator))
