"""From a file to rows of cells, and from cells to values."""

import csv
import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import chain, islice
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hw_drivers.array import Flags, Floats
from hw_drivers.files.tables.cells import is_number, number, shown, unescape
from hw_drivers.files.text import UNDECODED, UNKNOWN_ENCODING, FileError, read_leniently
from hw_drivers.limits import MAX_NAME_LENGTH

MAX_CELLS = 9_000_000
MAX_COLUMNS = 10_000
PREAMBLE_ROWS = 100  # titles and headers are looked for in this many rows

_SEPARATORS = "\t;, "  # of two that fit equally well, the earlier is taken
_DISTINCT_CELLS = 2**16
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
        picked = map(itemgetter(*self.columns), (row.cells for row in self.rows))
        return chain.from_iterable(picked) if len(self.columns) > 1 else picked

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


def read_table(
    path: Path | str, max_rows: int | Callable[[Table], int], encoding: str | None = None
) -> Table:
    """The rows of a file. `max_rows` counts data, and may depend on the table's first rows."""
    text = read_leniently(path, encoding)
    if declared := re.match(r'"?sep=([^\w\n"])"?[,;\t]*(?=\n)', text, re.IGNORECASE):
        separator, text = declared[1], text[declared.end() :]
    else:
        separator = _find_separator(text)
    lines = text.count("\n")
    if text.count(separator) + lines > MAX_CELLS:
        raise FileError(path, None, f"more cells than the limit of {MAX_CELLS:,}")

    rows = _split(path, text, separator)
    table = Table(path, separator, list(islice(rows, 2 * PREAMBLE_ROWS)))
    if not table.rows:
        raise table.error(None, "the file is empty")
    limit = max_rows if isinstance(max_rows, int) else max_rows(table)
    table.rows.extend(islice(rows, limit))
    if len(table.rows) > limit + PREAMBLE_ROWS:
        raise table.error(None, f"more rows than the limit of {limit:,}")
    return table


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
    # Logs repeat a few values, which need be trimmed and held only once.
    trimmed = lru_cache(_DISTINCT_CELLS)(lambda cell: cell.strip(_PADDING))
    line = 1
    try:
        for cells in reader:
            if len(cells) > MAX_COLUMNS:
                raise FileError(path, line, f"more columns than the limit of {MAX_COLUMNS:,}")
            if reader.line_num > line and any(c.count(separator) > 1 for c in cells if "\n" in c):
                raise FileError(path, line, "a quotation mark is not closed")
            cells = list(map(trimmed, cells))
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
