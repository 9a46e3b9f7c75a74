"""Tables that have a record in each row, under named columns."""

from collections.abc import Mapping, Sequence

from hw_drivers.files.tables.cells import are_units, is_number, key, shown
from hw_drivers.files.tables.rows import PREAMBLE_ROWS, Block, Row, Table


def find_columns(
    table: Table, wanted: Mapping[str, Sequence[str]], bare_width: int | None = None
) -> list[Block] | None:
    """The wanted columns, each given by its name and its other names. None if there are none.

    A table with no header and `bare_width` columns is taken to begin with the wanted ones.
    """
    spellings = {key(other): name for name, others in wanted.items() for other in (name, *others)}
    for index, header in enumerate(table.rows[:PREAMBLE_ROWS]):
        found = [spellings.get(key(cell)) for cell in header.cells]
        if set(wanted) <= set(found):
            if twice := [name for name in wanted if found.count(name) > 1]:
                raise table.error(header, f"more than one column could be {shown(twice[0])}")
            rows = [row for row in table.rows[index + 1 :] if row.cells != header.cells]
            if rows and are_units(rows[0].cells):
                del rows[0]
            if not rows:
                raise table.error(header, "there are no rows below the header")
            return _blocks(table, rows, [found.index(name) for name in wanted], _filled(header))

    if bare_width is None:
        return None
    for index, row in enumerate(table.rows[:PREAMBLE_ROWS]):
        numbers = sum(map(is_number, row.cells))
        if _filled(row) >= len(wanted) and not numbers:
            return None  # a header, with other names
        if numbers > 1 or (numbers and len(row.cells) >= bare_width):
            if _filled(row) > bare_width or len(row.cells) < bare_width:
                return None
            return _blocks(table, table.rows[index:], range(len(wanted)), bare_width)
    return None


def _blocks(table: Table, rows: list[Row], columns: Sequence[int], width: int) -> list[Block]:
    table.check_widths(rows, max(columns) + 1, width)
    return [Block(table, rows, [column]) for column in columns]


def _filled(row: Row) -> int:
    return max(column for column, cell in enumerate(row.cells, 1) if cell)
