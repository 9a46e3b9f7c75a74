"""From text to rows of cells."""

import csv
import re
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path

from hw_drivers.files.kinds import why_no_table
from hw_drivers.files.tables.cells import complex_number, is_number, plain_spaces, trim
from hw_drivers.files.tables.rows import (
    MAX_CELLS,
    MAX_COLUMNS,
    PREAMBLE_ROWS,
    Row,
    Table,
    bounded_table,
)
from hw_drivers.files.text import FileError

_SEPARATORS = "\t;, "  # of two that fit equally well, the earlier is taken
_DISTINCT_CELLS = 2**16
_SAMPLE_CHARS = 100_000


def text_table(path: Path, text: str, max_rows: int, separator: str = "") -> Table:
    if cause := why_no_table(text):
        raise FileError(path, None, cause)
    text = plain_spaces(text)
    if declared := re.match(r'"?sep=([^\w\n"])"?[,;\t]*(?=\n)', text, re.IGNORECASE):
        separator, text = declared[1], text[declared.end() :]
    else:
        separator = separator or _find_separator(text)
    lines = text.count("\n")
    if text.count(separator) + lines > MAX_CELLS:
        raise FileError(path, None, f"more cells than the limit of {MAX_CELLS:,}")

    table = bounded_table(Table(path, separator, [], path), _split(path, text, separator), max_rows)
    if not table.rows:
        raise table.error(None, "the file is empty")
    return table


def _find_separator(text: str) -> str:
    """The one that brings out the most numbers at the end of the file, where no title is."""
    sample = text.rstrip(_SEPARATORS + "\n")[-_SAMPLE_CHARS:].split("\n")[-PREAMBLE_ROWS:]

    def numbers(separator: str) -> int:
        lines = [line for line in sample if separator in line]
        if separator == " ":  # names and padding hold spaces too
            lines = [line for line in lines if not re.search("[\t;,]", line)]
        cells = (cell for line in lines for cell in re.findall(f'"[^"]*"|[^"{separator}]+', line))
        return sum(_is_value(trim(cell.strip('"'))) for cell in cells)

    return max(_SEPARATORS, key=lambda each: (numbers(each), each != " " and each in sample[-1]))


def _is_value(cell: str) -> bool:
    return is_number(cell) or (cell.endswith(("i", "j", "j)")) and complex_number(cell) is not None)


def _split(path: Path | str, text: str, separator: str) -> Iterator[Row]:
    reader = csv.reader(_lines(text, separator), delimiter=separator, skipinitialspace=True)
    # Logs repeat a few values, which need be trimmed and held only once.
    trimmed = lru_cache(_DISTINCT_CELLS)(trim)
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
