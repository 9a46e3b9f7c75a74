"""From a file of any kind to its tables: text has one, and a workbook or arrays may have more."""

import io
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from hw_drivers.files import kinds
from hw_drivers.files.arrays import (
    StoredArray,
    damage_named,
    listed,
    open_zip,
    split_name,
    stored_arrays,
)
from hw_drivers.files.tables.cells import trim
from hw_drivers.files.tables.delimited import text_table
from hw_drivers.files.tables.rows import MAX_CELLS, MAX_COLUMNS, Row, Table, bounded_table
from hw_drivers.files.text import MAX_FILE_BYTES, FileError, decode_leniently, read_bytes

T = TypeVar("T")


def read_tables(source: Path | str, max_rows: int, encoding: str | None = None) -> list[Table]:
    """At least one table. `FILE:name` picks a sheet or an array."""
    path, name = split_name(source)
    data = read_bytes(path)
    if arrays := stored_arrays(path, data, name):
        return _array_tables(path, arrays, max_rows)
    if data.startswith(kinds.ZIP):
        return _sheets(path, data, name, max_rows)
    text = decode_leniently(path, data, encoding)
    if name is not None:
        raise FileError(path, None, f"a text file has no sheet or array {name!r}")
    return [text_table(path, text, max_rows)]


def only_fit(tables: Sequence[Table], read: Callable[[Table], T], what: str) -> T:
    """What `read` makes of the one table that it does not refuse."""
    if len(tables) == 1:
        return read(tables[0])
    fits, errors = [], []
    for table in tables:
        table.notes.append(f"taking {what} from {table.path}")
        try:
            fits.append(read(table))
        except FileError as error:
            errors.append(error)
    if len(fits) == 1:
        return fits[0]
    file = tables[0].file
    found = "more than one part could hold" if fits else "no part fits as"
    names = listed(table.part for table in tables)
    why = "" if fits else f". For instance, {errors[0]}"
    raise FileError(file, None, f"{found} {what}; name one, as {file}:NAME, of {names}{why}")


def _array_tables(path: Path, arrays: list[StoredArray], max_rows: int) -> list[Table]:
    """A matrix is a table of bare values, and vectors of one length are the columns of another."""
    groups = defaultdict[object, list[StoredArray]](list)
    for array in arrays:
        axes = [length for length in array.shape if length != 1]
        if array.size > 1 and len(axes) <= 2:
            groups[array.size if len(axes) == 1 else array.name].append(array)
    if not groups:
        cause = f"a table needs an array of one or two axes, and this has {listed(arrays)}"
        raise FileError(path, None, f"{cause}; save a slice of it")
    if len(groups) > 1 and sum(a.size for group in groups.values() for a in group) > MAX_CELLS:
        raise FileError(path, None, f"name an array, as {path}:NAME, of {listed(arrays)}")
    return [_array_table(path, group, max_rows) for group in groups.values()]


def _array_table(path: Path, arrays: list[StoredArray], max_rows: int) -> Table:
    read = [array.read(MAX_CELLS // len(arrays)).squeeze() for array in arrays]
    source = arrays[0].source if len(arrays) == 1 else path
    named = {array.name.rpartition(".")[2]: v for array, v in zip(arrays, read, strict=True)}
    if len(read) == 1:
        named = {field: read[0][field] for field in read[0].dtype.names or ()}
    if any(column.ndim != 1 for column in named.values()):
        raise FileError(source, None, "its records are not one row of values each")
    if len(read[0]) > max_rows or len(read[0]) * len(named) > MAX_CELLS:
        raise FileError(source, None, f"more rows or cells than the limit of {max_rows:,} rows")
    with damage_named(source, "array"):  # its text may not be Unicode
        columns = [_cells(source, values) for values in named.values() or read]
    rows = [Row(n, cells) for n, cells in enumerate(np.column_stack(columns).tolist(), 1)]
    header = [Row(0, list(named))] if named else []
    return Table(source, ",", header + rows, path, listed(arrays), is_bare=not named)


def _cells(source: Path | str, values: NDArray[Any]) -> NDArray[np.object_]:
    if values.dtype.kind not in "biufcUSM":
        raise FileError(source, None, f"holds {values.dtype.name}, not numbers")
    if values.ndim > 1 and values.shape[1] > MAX_COLUMNS * 100:
        raise FileError(source, None, f"more columns than the limit of {MAX_COLUMNS * 100:,}")
    distinct, index = np.unique(values, return_inverse=True)
    distinct = distinct.astype(int) if values.dtype.kind == "b" else distinct
    cells = [_cell(value) for value in distinct.tolist()]
    return np.array(cells, object)[index.reshape(values.shape)]


def _cell(value: object) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    return "" if value is None else trim(str(value))


def _sheets(path: Path, data: bytes, name: str | None, max_rows: int) -> list[Table]:
    members = open_zip(path, data, MAX_FILE_BYTES).namelist()
    if "xl/workbook.xml" not in members:
        if "content.xml" in members or "xl/workbook.bin" in members:
            raise FileError(path, None, "an .ods or .xlsb workbook; save it as .xlsx or CSV")
        if any(member.endswith(".pkl") for member in members):
            raise FileError(path, None, "a PyTorch pickle; save its arrays with numpy.savez")
        raise FileError(path, None, "a zip archive; unpack it first")

    from openpyxl import load_workbook  # slow to import, and seldom needed

    room = MAX_CELLS

    def rows(source: str, lines: Iterable[Sequence[object]]) -> Iterator[Row]:
        nonlocal room
        for line, values in enumerate(lines, 1):
            if (room := room - len(values) - 1) < 0:
                raise FileError(source, None, f"more cells than the limit of {MAX_CELLS:,}")
            if any(cells := list(map(_cell, values))):
                yield Row(line, cells)

    with damage_named(path, "workbook"):
        sheets = load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets
        if name is not None and name not in (titles := [sheet.title for sheet in sheets]):
            raise FileError(path, None, f"has no sheet {name!r}, only {listed(titles)}")
        tables = []
        for sheet in sheets:
            if sheet.title == name or (name is None and sheet.sheet_state == "visible"):
                sheet.reset_dimensions()  # some writers declare them wrongly
                source = f"{path}:{sheet.title}"
                empty = Table(source, "\t", [], path, sheet.title)
                lines = rows(source, sheet.iter_rows(values_only=True))
                tables.append(bounded_table(empty, lines, max_rows))
    if not (tables := [table for table in tables if table.rows]):
        raise FileError(path, None, "the workbook is empty")
    for table in tables:
        _square_off(table)
    return tables


def _square_off(table: Table) -> None:
    """A sheet does not store the empty cells at the end of a row."""
    width = max(len(row.cells) for row in table.rows)
    if width > MAX_COLUMNS or width * len(table.rows) > MAX_CELLS:
        raise table.error(None, f"over the limit of {MAX_COLUMNS:,} columns or {MAX_CELLS:,} cells")
    for row in table.rows:
        row.cells.extend([""] * (width - len(row.cells)))
