"""Files of beams: a row a beam or a row a channel, in degrees, radians, codes or weights."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import dropwhile

import numpy as np
from numpy.typing import NDArray

from bscontrol.offline.sweep_log.layout import Layout
from bscontrol.offline.sweep_log.phases import code_bits, in_degrees
from hw_drivers import limits
from hw_drivers.array import Complexes, Floats
from hw_drivers.files.tables import (
    Block,
    Matrix,
    Row,
    Table,
    find_columns,
    find_matrix,
    occurrences,
    phase_unit,
    serial_numbers,
    serial_order,
)
from hw_drivers.files.tables.cells import complex_number, key, number, whole_number
from hw_drivers.files.tables.rows import MAX_CELLS, PREAMBLE_ROWS
from hw_drivers.files.units import split_unit

ANGLE = re.compile("(steer(ing)?|beam)?(angle|(azimuth|az|elevation|el|theta|phi)(angle)?)")
_BEAM_WORDS = ("beam", "probe", "sector", "codeword")
_CHANNEL_COLUMNS = {
    "beam": tuple(word + end for word in _BEAM_WORDS for end in ("", "_id", "_index", "_idx")),
    "element": tuple(
        word + end
        for word in ("element", "elem", "ch", "channel", "antenna", "ant")
        for end in ("", "_id", "_index", "_idx")
    ),
    "phase": ("ch_deg", "phase_shift", "phase_code", "weight", "deg", "degrees", "rad", "code"),
    "real": ("re", "i"),
    "imag": ("im", "q"),
    "mode": (),
    "gain": ("ch_db", "amplitude", "amp", "magnitude"),
    "switch": ("ch_sw", "enable", "enabled", "on"),
}


@dataclass(frozen=True, slots=True)
class Codebook:
    table: Table
    phases_deg: Floats  # (P, N)
    labels: list[str] | None = None  # in lower case
    notes: tuple[str, ...] = ()
    angles: list[str] | None = None  # where each beam points, from a column beside its label


def heads_angles(heading: str) -> bool:
    return bool(ANGLE.fullmatch(split_unit(heading)[0]))


def steering_angles(header: Row, rows: Sequence[Row]) -> list[str] | None:
    """The cells of the first column of angles that tells any of the rows apart."""
    for index, heading in enumerate(header.cells):
        if heads_angles(heading):
            cells = [row.cell(index) for row in rows]
            if len(set(cells)) > 1:
                return cells
    return None


def read_codebook(table: Table, layout: Layout) -> list[Codebook]:
    """The beams. An array does not say which axis they are, so it may give both readings."""
    table = _digits_apart(table)
    optional = _CHANNEL_COLUMNS.keys() - {"beam", "element"}
    columns = find_columns(table, _CHANNEL_COLUMNS, optional)
    if columns and ("phase" in columns or {"real", "imag"} <= columns.keys()):
        ways = [_by_channel(columns, layout)]
    elif columns and len(set(columns["beam"].cells())) < len(columns["beam"].rows):
        raise table.error(None, "has a row for each beam and channel, but no column headed phase")
    else:
        ways = _by_beam(table, layout)
    sound = [way for way in ways if not _misfit(*way.phases_deg.shape)]
    if not sound:
        raise table.error(table.rows[0], _misfit(*ways[0].phases_deg.shape))
    return [replace(way, notes=(*table.notes, *way.notes)) for way in sound]


def _misfit(beams: int, elements: int) -> str:
    if beams > limits.MAX_PROBES:
        return f"more beams than the limit of {limits.MAX_PROBES:,}"
    if not limits.MIN_ELEMENTS <= elements <= limits.MAX_ELEMENTS:
        allowed = f"{limits.MIN_ELEMENTS} to {limits.MAX_ELEMENTS:,}"
        hint = "; a list of steering angles does not say what the elements did" * (elements == 1)
        return f"a beam is a row of {allowed} phases, not {elements}{hint}"
    return ""


def _by_beam(table: Table, layout: Layout) -> list[Codebook]:
    matrix, read = _matrix(table)
    if parts := _parts(matrix):
        matrix, read = parts[0], read[:, parts[1]] + 1j * read[:, parts[2]]
    unit = phase_unit(matrix.values, matrix.header)
    if read.shape[1] == 1:
        raise table.error(matrix.values.rows[0], _misfit(1, 1))
    values = in_degrees(matrix.values, read, unit, layout)
    rows_are_elements = matrix.labels and key(matrix.labels.heading).startswith(("elem", "ant"))
    beams_in = layout.beams_in or ("columns" if rows_are_elements else "rows")
    beams, elements, angles = matrix.labels, matrix.header, None
    if beams_in == "columns":
        values, beams, elements = values.T, elements, beams
    elif elements:
        angles = steering_angles(elements.rows[0], matrix.values.rows)
    if elements:
        values = values[:, serial_order(elements)]
    codebook = Codebook(table, values, beams.folded() if beams else None, angles=angles)
    if not table.is_bare or layout.beams_in or 1 in values.shape:
        return [codebook]
    note = f"{table.path}: taking each {{}} for a beam; set --beams-in"
    return [
        replace(codebook, notes=(note.format("row"),)),
        Codebook(table, values.T, notes=(note.format("column"),)),
    ]


def _matrix(table: Table) -> tuple[Matrix, Floats | Complexes]:
    last = (cell for row in table.rows[1:][-PREAMBLE_ROWS:] for cell in row.cells)
    if any(map(_is_complex, last)):
        return _complex_matrix(table)
    matrix = find_matrix(table, _BEAM_WORDS)
    values = matrix.values.numbers()
    cells = [row.cells for row in table.rows]
    whole = Block(table, table.rows, range(len(cells[0])))
    has_edges = values.size < len(cells) * len(cells[0])
    if has_edges and (bits := code_bits(values)) and len(set(map(len, cells))) == 1:
        codes = [whole_number(cell) for cell in dict.fromkeys(whole.cells())]
        if all(code is not None and code < 2**bits for code in codes):
            # A column or row of codes can look like one that counts.
            if matrix.header or matrix.values.columns[0] > 0:
                cause = "its first row or column could be codes or labels; add a header: e0,e1,…"
                raise table.error(table.rows[0], cause)
            table.notes[:] = [note for note in table.notes if not note.endswith("is not read")]
            return Matrix(whole, None, None), whole.numbers()
    return matrix, values


def _parts(matrix: Matrix) -> tuple[Matrix, list[int], list[int]] | None:
    """Under headings such as re0, im0, re1, …: the real columns alone, and where each part is."""
    if matrix.header is None:
        return None
    headings = list(map(key, matrix.header.cells()))
    real, imag = (
        [index for index, heading in enumerate(headings) if re.fullmatch(part, heading)]
        for part in (r"(re|real|i)\d+|\D*\d+(re|real)", r"(im|imag|q)\d+|\D*\d+(im|imag)")
    )
    numbers = [serial_numbers([headings[index] for index in part]) for part in (real, imag)]
    if not numbers[0] or numbers[0] != numbers[1] or 2 * len(real) != len(headings):
        return None
    columns = [matrix.header.columns[index] for index in real]
    values, header = (replace(block, columns=columns) for block in (matrix.values, matrix.header))
    return Matrix(values, matrix.labels, header), real, imag


def _is_complex(cell: str) -> bool:
    return number(cell) is None and complex_number(cell) is not None


def _complex_matrix(table: Table) -> tuple[Matrix, Complexes]:
    """The layout is found with a real number standing in for each complex one."""
    distinct = {cell for row in table.rows for cell in row.cells}
    stand_in = {cell: "-0.5" if _is_complex(cell) else cell for cell in distinct}
    real = [Row(row.line, [stand_in[cell] for cell in row.cells]) for row in table.rows]
    matrix = find_matrix(replace(table, rows=real), _BEAM_WORDS)
    lines = {row.line for row in matrix.values.rows}
    block = replace(matrix.values, rows=[row for row in table.rows if row.line in lines])
    return replace(matrix, values=block), _complexes(block)


def _complexes(block: Block) -> Complexes:
    known = {cell: complex_number(cell) for cell in set(block.cells())}
    values = np.array([known[cell] for cell in block.cells()], complex)
    block.refuse(np.isnan(values), "is not a number")
    return values.reshape(len(block.rows), -1)


def _digits_apart(table: Table) -> Table:
    """A last column of equally long strings of digits, with a cell for each digit."""

    def last(row: Row) -> str:
        return next((cell for cell in reversed(row.cells) if cell), "").strip("'")

    def has_digits(row: Row) -> bool:
        return sum(map(bool, row.cells)) <= 2 and bool(re.fullmatch("[0-9]{4,}", last(row)))

    rows = list(dropwhile(lambda row: not has_digits(row), table.rows))
    if not rows or len(table.rows) - len(rows) > PREAMBLE_ROWS or not has_digits(rows[-1]):
        return table
    elements = max(len(last(row)) for row in rows)
    if elements > limits.MAX_ELEMENTS or elements * len(rows) > MAX_CELLS:
        raise table.error(None, f"more digits than {limits.MAX_ELEMENTS:,} in a beam, or too many")
    above = [row for row in table.rows[: -len(rows)] if re.fullmatch("[0-9]+", last(row))]
    for row in above + rows:
        if not has_digits(row) or len(last(row)) != elements:
            cause = f"is not a beam of {elements} digits; a spreadsheet may have dropped its zeros"
            raise table.error(row, f"{last(row)[:40]!r} {cause}")
    header = Row(0, ["beam", *(f"code {element}" for element in range(elements))])
    labels = [next(filter(None, row.cells)) * (sum(map(bool, row.cells)) > 1) for row in rows]
    apart = [Row(row.line, [label, *last(row)]) for row, label in zip(rows, labels, strict=True)]
    return replace(table, rows=[header, *apart], is_bare=False)


def _by_channel(columns: dict[str, Block], layout: Layout) -> Codebook:
    table = columns["beam"].table
    if "mode" in columns:
        sending = [row for row in columns["mode"].rows if _is_tx(row, columns["mode"])]
        if 0 < len(sending) < len(columns["mode"].rows):
            table.notes.append(f"{table.path}: only the rows of mode TX are read")
            columns = {name: replace(block, rows=sending) for name, block in columns.items()}
    beams, elements = columns["beam"], columns["element"]
    unnamed = np.array([not cell for cell in elements.cells()])
    elements.refuse(unnamed, "names no channel; a beam given by its angle alone has no phases")
    if "switch" in columns:
        states = np.array(list(columns["switch"].cells()))
        cause = "switches a channel unlike the first; only beams of all the elements can be used"
        columns["switch"].refuse(states != states[0], cause)
    if "gain" in columns and np.nanmax([0, *np.ptp(columns["gain"].numbers(missing=True), 0)]):
        table.notes.append(f"{table.path}: the channels' gains differ, and only phases are read")

    block = columns.get("phase") or columns["real"]
    values: Floats | Complexes
    if "phase" not in columns:
        values = block.numbers() + 1j * columns["imag"].numbers()
    else:
        values = _complexes(block) if any(map(_is_complex, set(block.cells()))) else block.numbers()
    degrees = in_degrees(block, values, block.unit, layout)[:, 0]

    labels, beam = _ordered(beams)
    names, element = _ordered(elements)
    twice = occurrences(beam * len(names) + element) > 0
    elements.refuse(twice, "has a phase in this beam already")
    short = np.bincount(beam)[beam] < len(names)
    beams.refuse(short, f"is a beam that lacks some of the {len(names)} channels")
    if (numbers := serial_numbers(names)) and numbers[-1] - numbers[0] >= len(names):
        raise table.error(None, f"some channels from {names[0]} to {names[-1]} have no rows")
    phases = np.empty((len(labels), len(names)))
    phases[beam, element] = degrees
    return Codebook(table, phases, labels)


def _is_tx(row: Row, mode: Block) -> bool:
    return key(row.cells[mode.columns[0]]) == "tx"


def _ordered(column: Block) -> tuple[list[str], NDArray[np.intp]]:
    """The distinct labels, in the order of their numbers if they have any, and each cell's."""
    cells = column.folded()
    labels = list(dict.fromkeys(cells))
    if numbers := serial_numbers(labels):
        labels = [label for _, label in sorted(zip(numbers, labels, strict=True))]
    index_of = {label: index for index, label in enumerate(labels)}
    return labels, np.array([index_of[cell] for cell in cells])
