"""Tables that are a block of numbers, with or without a header and columns of labels."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice, pairwise, takewhile, zip_longest

from hw_drivers.files.tables.cells import are_units, is_number, key, number, whole_number
from hw_drivers.files.tables.labels import heads_labels, is_count
from hw_drivers.files.tables.rows import MAX_CELLS, PREAMBLE_ROWS, Block, Row, Table
from hw_drivers.files.units import split_unit

_ANGLE_HEADING = re.compile("(angle|azimuth|az|theta)(deg)?")


@dataclass(frozen=True, slots=True)
class Matrix:
    values: Block
    labels: Block | None  # the column that names the rows
    header: Block | None  # the row that names the columns of `values`


class _Column:
    def __init__(self, index: int, cells: Iterable[str]) -> None:
        self.index = index
        self.heading = ""
        self.cells = list(filter(None, cells))
        sample = self.cells[:PREAMBLE_ROWS]
        self.has_numbers = any(map(is_number, sample))
        self.is_text = sum(number(cell) is None for cell in sample) > sum(map(is_number, sample))

    def is_label(self) -> bool:
        return self.is_text or (len(self.cells) > 2 and is_count(self.cells))


def find_matrix(table: Table, row_kind: tuple[str, ...], width: int | None = None) -> Matrix:
    """The table's numbers. `row_kind` are words for a row, and `width` is the expected count."""
    if table.is_bare:
        return Matrix(Block(table, table.rows, range(len(table.rows[0].cells))), None, None)
    length = _usual_length(table)
    header, rows = _split_off_header(table, length)
    if length * len(rows) > MAX_CELLS:  # the file has fewer, so most rows are short
        table.check_widths(rows, length, length)
    across = zip_longest([""] * length, *(row.cells for row in rows), fillvalue="")
    columns = [_Column(index, cells) for index, cells in enumerate(islice(across, length))]
    header = header and _put_headings(header, columns)
    values = _headed_values(columns) if header else _bare_values(columns, width)
    if not values:
        raise table.error(rows[0], "there are no columns of numbers")

    others = [column for column in columns if column.cells and column.index not in values]
    label = _choose_label(others, row_kind)
    for column in others:
        if column is not label and column.has_numbers:
            table.notes.append(f"{table.path}: column {column.index + 1} is not read")
    table.check_widths([header] if header else [], values[-1] + 1, length)
    table.check_widths(rows, max(values[-1], label.index if label else 0) + 1, length)

    labels = None
    if label:
        labels = Block(table, rows, [label.index], label.heading)
        labels.refuse_summaries()
    block = Block(table, rows, values, unit=_stated_unit(table, rows[0], header, values))
    return Matrix(block, labels, header and Block(table, [header], values))


def _stated_unit(table: Table, first: Row, header: Row | None, columns: list[int]) -> str:
    """The unit that every column has, in its heading or in a row of units."""
    above = takewhile(lambda row: row is not first, table.rows)
    for row in [*(row for row in above if are_units(row.cells)), *filter(None, [header])]:
        units = {split_unit(cell)[1] for cell in row.cells[columns[0] : columns[-1] + 1]}
        if len(units) == 1 and (unit := units.pop()):
            return unit
    return ""


def _usual_length(table: Table) -> int:
    """The length of the rows that hold most of the numbers."""
    numbers = Counter[int]()
    for row in table.rows[: 2 * PREAMBLE_ROWS]:
        numbers[len(row.cells)] += sum(number(cell) is not None for cell in row.cells)
    return numbers.most_common(1)[0][0]


def _split_off_header(table: Table, length: int) -> tuple[Row | None, list[Row]]:
    top = table.rows[:PREAMBLE_ROWS]
    filled = max(sum(map(bool, row.cells[:length])) for row in top)
    header, start = None, 0
    for index, row in enumerate(top):
        cells = [cell for cell in row.cells if cell]
        numbers = sum(map(is_number, cells))
        is_wide = len(row.cells) >= length - 1 and 2 * len(set(cells)) > filled
        if is_wide and _is_numbered_header(row.cells, top[-1].cells):
            header, start = row, index + 1
            break
        if is_wide and all(number(cell) is None for cell in cells) and not are_units(cells):
            header, start = row, index + 1
            if 2 * sum(map(_has_digit, cells)) > filled:
                break
        elif 2 * numbers >= filled and len(row.cells) >= length:
            break
    if header is None:
        start = next((i for i, row in enumerate(top) if not _is_title(row, length)), len(top))

    for row in top[:start]:
        if row is not header and any(map(is_number, row.cells)):
            table.notes.append(f"{table.path}, line {row.line}: taken as a title, and not read")
    rows = [row for row in table.rows[start:] if not header or row.cells != header.cells]
    if header and rows and are_units(rows[0].cells):
        del rows[0]
    if not rows:
        raise table.error(header, "there are no rows of numbers")
    return header, rows


def _is_title(row: Row, length: int) -> bool:
    texts = sum(number(cell) is None for cell in row.cells)
    values = sum(map(bool, row.cells)) - texts
    return values == 0 or (values <= texts and len(row.cells) != length)


def _is_numbered_header(cells: list[str], below: list[str]) -> bool:
    """Such as "0, 1, 2, …", or "user" and then the angle of each beam."""
    texts = [key(cell) for cell in cells if number(cell) is None and key(cell)]
    numbers = [cell for cell in cells if is_number(cell)]
    steps = [(number(b) or 0) - (number(a) or 0) for a, b in pairwise(numbers)]
    if not steps or not (min(steps) > 0 or (max(steps) < 0 and len(steps) > 1)):
        return False
    if any(heads_labels(text) or _ANGLE_HEADING.fullmatch(text) for text in texts):
        return True
    return is_count(numbers) or (not cells[0] and number(below[0]) is None)


def _put_headings(header: Row, columns: list[_Column]) -> Row | None:
    """The header in line with the columns, or None if it proves to be a title."""
    if len(header.cells) == len(columns) - 1 and columns[-1].cells and columns[0].is_label():
        header = Row(header.line, ["", *header.cells])  # as R writes: no heading over the labels
    headings = header.cells + [""] * len(columns)
    uncovered = (column for column in columns if column.cells and not headings[column.index])
    if sum(map(_has_digit, headings)) < 2 and not all(column.is_label() for column in uncovered):
        return None
    for column in columns:
        column.heading = headings[column.index]
    return header


def _headed_values(columns: list[_Column]) -> list[int]:
    """Those with a number in their heading if most have one, else all that are not labels."""
    named = [column for column in columns if not heads_labels(column.heading)]
    plain = [column.index for column in named if not column.is_label()]
    numbered = [column.index for column in named if _has_digit(column.heading)]
    values = numbered if len(numbered) >= max(2, len(plain) / 2) else plain
    # A blank heading among the others must not shift the columns that follow it.
    inside = columns[min(values, default=0) : max(values, default=0)]
    return sorted({*values, *(each.index for each in inside if each.cells and not each.heading)})


def _bare_values(columns: list[_Column], width: int | None) -> list[int]:
    """All but the labels and blanks at either edge."""
    filled = [column for column in columns if column.cells]
    if not filled:
        return []
    first, last = 0, len(columns) - 1
    while len(filled) > 1 and filled[0].is_label():
        first = filled.pop(0).index + 1
    while len(filled) > 1 and filled[-1].is_label():
        last = filled.pop().index - 1
    has_spare = width is not None and len(filled) > 1 and last - filled[0].index >= width
    if has_spare and all(number(c) is None or whole_number(c) is not None for c in filled[0].cells):
        first = filled.pop(0).index + 1  # ids that are numbers
    # Blank columns at an edge are values, all missing, only if the width calls for them.
    least = width or 0
    last = max(filled[-1].index, min(last, first + least - 1))
    first = min(filled[0].index, max(first, last - least + 1))
    return list(range(first, last + 1))


def _choose_label(columns: list[_Column], row_kind: tuple[str, ...]) -> _Column | None:
    def fitness(column: _Column) -> tuple[bool, ...]:
        heading = column.heading
        return key(heading).startswith(row_kind), heads_labels(heading), column.is_text

    able = (c for c in columns if heads_labels(c.heading) or (c.index == 0 and c.is_label()))
    return max(able, key=fitness, default=None)


def _has_digit(heading: str) -> bool:
    return any(map(str.isdigit, heading))
