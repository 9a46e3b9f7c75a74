"""Readings in a block: a row a sweep and a column a beam, or the other way round."""

import re
from dataclasses import dataclass, replace

import numpy as np

from bscontrol.offline.sweep_log.codebook import Codebook
from bscontrol.offline.sweep_log.layout import Layout
from bscontrol.offline.sweep_log.matching import place_of_each
from bscontrol.offline.sweep_log.power import in_dbm
from hw_drivers.array import Floats
from hw_drivers.files.arrays import listed
from hw_drivers.files.tables import Block, Matrix, Row, Table, find_matrix
from hw_drivers.files.tables.cells import key
from hw_drivers.files.tables.rows import PREAMBLE_ROWS

_NUMBERED = "(id|idx|index|no|nr|num|number|name|label)?"
USER = re.compile(
    f"(c?rnti|imsi|(src|sta)?mac(addr(ess)?)?|(user|ue|sta|station|client|device|receiver){_NUMBERED}"
    "|(rx|node)(id|name))"
)
BEAM = re.compile(f"(tx|rx|bs|ap|gnb)?(beam|probe|sector|sec|codeword|ssb|cri){_NUMBERED}(tx|rx)?")
SWEEP = re.compile(
    f"(sweep|scan|repeat|rep|repetition|run|trial|time|timestamp|t){_NUMBERED}(m?s)?"
)
_EVEN_ROW = 6  # this many readings never rise in equal steps
_STRONG_DBM = -20.0


@dataclass(frozen=True, slots=True)
class Sweeps:
    """What one file of readings holds."""

    table: Table
    users: list[str | int]  # of each sweep. One that the file does not name has a number, from 1
    rssi_dbm: Floats  # (sweeps, P)


def read_block(table: Table, codebook: Codebook, layout: Layout) -> Sweeps:
    beams = len(codebook.phases_deg)
    if layout.user_column:
        table = _headed_user(table, layout.user_column)
    noted = len(table.notes)
    matrix = find_matrix(table, ("user", "ue"), width=beams)
    is_turned = len(matrix.values.columns) != beams
    if is_turned:
        del table.notes[noted:]
        turned = find_matrix(table, ("beam",))
        if len(turned.values.rows) != beams or _has_a_row_per_sweep(turned):
            raise table.error(matrix.values.rows[0], _misfit(matrix, beams))
        matrix = turned
    elif len(matrix.values.rows) == beams > 1 and not (matrix.labels or matrix.header):
        table.notes.append(f"{table.path}: taking each row for a user, and each column for a beam")

    names, places = (matrix.header, matrix.labels) if is_turned else (matrix.labels, matrix.header)
    block = matrix.values
    skipped = _starts_with_angles(block, is_turned)
    if skipped and is_turned:
        block = replace(block, columns=block.columns[1:])
    elif skipped:
        block = replace(block, rows=block.rows[1:])
    values = in_dbm(block, layout).T if is_turned else in_dbm(block, layout)

    users: list[str | int] = list(range(1, len(values) + 1))
    if not is_turned and _are_repeats(matrix):
        users = users if layout.pick else [1] * len(values)
    elif names:
        names = names if is_turned else replace(names, rows=block.rows)
        users = list(names.names()[skipped and is_turned :])
    picked = layout.picked(table, len(values))
    users = [name or users[row] for row, name in picked.items()]
    return Sweeps(table, users, values[list(picked)][:, place_of_each(table, places, codebook)])


def _headed_user(table: Table, heading: str) -> Table:
    for index, row in enumerate(table.rows[:PREAMBLE_ROWS]):
        if key(heading) in map(key, row.cells):
            cells = [
                "user" if key(c) == key(heading) else "other" if USER.fullmatch(key(c)) else c
                for c in row.cells
            ]
            rows = [Row(r.line, cells) if r.cells == row.cells else r for r in table.rows[index:]]
            return replace(table, rows=rows)
    raise table.error(None, f"no column is headed {heading!r}")


def _has_a_row_per_sweep(matrix: Matrix) -> bool:
    """Whether the labels say so, in which case the number of rows is a coincidence."""
    heading = key(matrix.labels.heading) if matrix.labels else ""
    first = key(next(matrix.header.cells())) if matrix.header else ""
    is_beam = len(matrix.values.columns) > 1 and re.fullmatch(r"(b|beam|sector)\d+", first)
    return bool(is_beam or USER.fullmatch(heading) or SWEEP.fullmatch(heading))


def _are_repeats(matrix: Matrix) -> bool:
    """Whether the rows are told apart only by a column such as `sweep` or `time`."""
    if matrix.labels and key(matrix.labels.heading):
        return bool(SWEEP.fullmatch(key(matrix.labels.heading)))
    headings = matrix.header.rows[0].cells if matrix.header else []
    return any(SWEEP.fullmatch(key(heading)) for heading in headings)


def _misfit(matrix: Matrix, beams: int) -> str:
    cause = f"{len(matrix.values.columns)} readings in a row, but the beams file has {beams} beams"
    layouts = "give a row per user and a column per beam, or a row per beam"
    columns = listed(filter(None, matrix.header.rows[0].cells)) if matrix.header else "1, 2, …"
    return f"{cause}; {layouts}, or set --beam-column and --rssi-column to two of {columns}"


def _starts_with_angles(block: Block, is_turned: bool) -> bool:
    """Whether the first sweep is really the beams' steering angles, or their numbers."""
    values = block.numbers(missing=True)
    first, *rest = values.T if is_turned else values
    steps = np.diff(first)
    in_order = len(first) > 2 and ((steps > 0).all() or (steps < 0).all())
    is_even = in_order and len(first) >= _EVEN_ROW and np.ptp(steps) <= 0.02 * abs(steps[0])
    others = np.concatenate([[], *rest])
    others = others[~np.isnan(others)]
    is_high = np.sum(first >= 0) >= max(2, len(first) / 4)
    is_alien = is_high and len(others) > 0 and np.percentile(others, 90) < _STRONG_DBM
    if not (is_even or is_alien or (in_order and is_high and first.min() < 0)):
        return False
    where = f"column {block.columns[0] + 1}" if is_turned else "this row"
    if not (in_order and rest):
        cause = f"{where} looks like steering angles, not readings; remove it"
        raise block.table.error(block.rows[0], cause)
    where = where if is_turned else f"line {block.rows[0].line}"
    block.table.notes.append(f"{block.table.path}, {where}: taken as steering angles, and not read")
    return True
