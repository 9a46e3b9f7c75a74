"""Readings in a block: a row a sweep and a column a beam, or the other way round."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bscontrol.offline.sweep_log.codebook import Codebook, heads_angles, steering_angles
from bscontrol.offline.sweep_log.layout import Layout
from bscontrol.offline.sweep_log.matching import place_of_each
from bscontrol.offline.sweep_log.power import STRONG_DBM, in_dbm
from hw_drivers.array import Floats
from hw_drivers.files.arrays import listed
from hw_drivers.files.tables import Block, Matrix, Row, Table, find_matrix
from hw_drivers.files.tables.cells import key
from hw_drivers.files.tables.rows import PREAMBLE_ROWS
from hw_drivers.files.units import split_unit

_NUMBERED = "(id|idx|index|no|nr|num|number|name|label)?"
USER = re.compile(
    f"(c?rnti|imsi|(src|sta)?mac(addr(ess)?)?|(user|ue|sta|station|client|device|receiver){_NUMBERED}"
    "|(rx|node)(id|name))"
)
BEAM = re.compile(f"(tx|rx|bs|ap|gnb)?(beam|probe|sector|sec|codeword|ssb|cri){_NUMBERED}(tx|rx)?")
SWEEP = re.compile(
    f"(sweep|scan|repeat|rep|repetition|run|trial|time|timestamp|t){_NUMBERED}(m?s)?"
)
NOISE = re.compile("(?<!de)noise")
# Words that make a column a statistic, or a quantity other than a user's power.
_MEASURE = re.compile(
    "(?:(?<![a-z])|(?<=rssi)|(?<=rsrp)|(?<=power))"
    "(min(?:imum)?|max(?:imum)?|mean|avg|average|median|peak|lowest|highest|std|stdd?ev|sd"
    "|var|variance|total|sum|floor|nf|interference|snr|sinr|evm|rsrq)"
    "(?:rssi|rsrp|power|dbm)?(?![a-z])"
)
ALIKE_DB = 3.0  # sweeps whose typical beam differs by more are hardly of one user
_EVEN_ROW = 6  # this many readings never rise in equal steps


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
    headings = matrix.header.cells() if matrix.header else ()
    has_asides = any(heads_angles(heading) or NOISE.search(key(heading)) for heading in headings)
    is_turned = len(matrix.values.columns) != beams or (
        has_asides and len(matrix.values.rows) == beams
    )
    if is_turned:
        del table.notes[noted:]
        turned = find_matrix(table, ("beam",))
        if len(turned.values.rows) != beams or _has_a_row_per_sweep(turned):
            raise table.error(matrix.values.rows[0], _misfit(matrix, *codebook.phases_deg.shape))
        matrix = turned
    elif len(matrix.values.rows) == beams > 1 and not (matrix.labels or matrix.header):
        table.notes.append(f"{table.path}: taking each row for a user, and each column for a beam")

    names, places = (matrix.header, matrix.labels) if is_turned else (matrix.labels, matrix.header)
    block = matrix.values
    header = names.rows[0] if is_turned and names else None
    angles = steering_angles(header, block.rows) if header else None
    if header and (others := [c for c in block.columns if not heads_angles(header.cells[c])]):
        block = replace(block, columns=others)
    if _starts_with_angles(block, is_turned):
        if is_turned:
            angles = [row.cells[block.columns[0]] for row in block.rows]
            block = replace(block, columns=block.columns[1:])
        else:
            angles = [block.rows[0].cells[column] for column in block.columns]
            block = replace(block, rows=block.rows[1:])
    if header:
        block = replace(block, columns=without_noise(table, header, block.columns))
        refuse_statistics(table, header, block.columns)
        values = _each_in_its_unit(block, header, layout)
    else:
        values = in_dbm(block, layout).T if is_turned else in_dbm(block, layout)

    users: list[str | int] = list(range(1, len(values) + 1))
    if not is_turned and _sweep_heading(matrix) and (layout.pick or _are_repeats(matrix, values)):
        users = users if layout.pick else [1] * len(values)
    elif names and is_turned:
        users = users_heading(replace(names, columns=block.columns))
    elif names:
        users = list(replace(names, rows=block.rows).names())
    picked = layout.picked(table, len(values))
    users = [name or users[row] for row, name in picked.items()]
    if strays := [row for row in _like_angles(values) if row in picked]:
        index = strays[0] if is_turned else strays[0] * beams
        raise block.error(
            index, "begins what looks like steering angles, not readings; remove them"
        )
    order = place_of_each(table, places, angles, codebook)
    return Sweeps(table, users, values[list(picked)][:, order])


def without_noise(table: Table, header: Row, columns: Sequence[int]) -> list[int]:
    """The columns that are not headed as noise, which is never a user."""
    kept = [column for column in columns if not NOISE.search(key(header.cells[column]))]
    if columns and not kept:
        raise table.error(header, "has only columns of noise; set --rssi-column to the readings")
    if noise := [header.cells[column] for column in sorted({*columns} - {*kept})]:
        table.notes.append(f"{table.path}: not reading {listed(noise)}; noise is --noise-dbm")
    return kept


def refuse_statistics(table: Table, header: Row, columns: Sequence[int]) -> None:
    """Columns of users all hold the same measure, which `mean` beside `max` do not."""
    headings = [header.cells[column] for column in columns]
    measures = [_MEASURE.findall(re.sub("(?<=[a-z])(?=[A-Z])", " ", h).lower()) for h in headings]
    if any(measure != measures[0] for measure in measures):
        odd = next(heading for heading, found in zip(headings, measures, strict=True) if found)
        advice = f"set --rssi-column to one of {listed(headings)}, or to one per user"
        raise table.error(header, f"column {odd!r} may not be a user; {advice}")


def _each_in_its_unit(block: Block, header: Row, layout: Layout) -> Floats:
    """(columns, rows), in dBm."""
    units = {column: split_unit(header.cells[column])[1] or block.unit for column in block.columns}
    parts = (replace(block, columns=[column], unit=unit) for column, unit in units.items())
    return np.hstack([in_dbm(part, layout) for part in parts]).T


def users_heading(header: Block) -> list[str | int]:
    """Whose readings are under each heading. Columns such as `sweep 1` are all one user's."""
    if not all(header.cells()):
        return list(range(1, len(header.columns) + 1))
    if all(SWEEP.fullmatch(key(cell).rstrip("0123456789")) for cell in header.cells()):
        return [1] * len(header.columns)
    return list(header.names())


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


def _sweep_heading(matrix: Matrix) -> str:
    """The heading, such as `sweep` or `time`, of the only column that tells the rows apart."""
    headings = matrix.header.rows[0].cells if matrix.header else []
    if matrix.labels and key(matrix.labels.heading):
        headings = [matrix.labels.heading]
    return next(filter(SWEEP.fullmatch, map(key, headings)), "")


def _are_repeats(matrix: Matrix, sweeps: Floats) -> bool:
    """Rows of different times may be of different users, unless their strong beams agree."""
    if _sweep_heading(matrix).startswith(("sweep", "scan", "rep")):
        return True
    strong = np.argsort(-sweeps[0])[: (sweeps.shape[1] + 1) // 2]
    apart = sweeps[1:, strong] - sweeps[0, strong]
    apart = apart[~np.isnan(apart)]
    if len(apart) and np.median(np.abs(apart - np.median(apart))) > ALIKE_DB:
        note = f"taking each row for a user; to average them, set --pick NAME=1-{len(sweeps)}"
        matrix.values.table.notes.append(f"{matrix.values.table.path}: {note}")
        return False
    return True


def _misfit(matrix: Matrix, beams: int, elements: int) -> str:
    cause = f"{len(matrix.values.columns)} readings in a row, but the beams file has {beams} beams"
    if len(matrix.values.columns) == elements:
        return f"{cause}; if its {elements} columns are the beams, set --beams-in columns"
    layouts = "give a row per user and a column per beam, or a row per beam"
    columns = listed(filter(None, matrix.header.rows[0].cells)) if matrix.header else "1, 2, …"
    return f"{cause}; {layouts}, or set --beam-column and --rssi-column to two of {columns}"


def _like_angles(sweeps: Floats) -> list[int]:
    """The sweeps that are largely positive, where the others are far below."""
    is_high = np.sum(sweeps > 0, axis=1) >= max(2, sweeps.shape[1] / 4)
    others = sweeps[~is_high][~np.isnan(sweeps[~is_high])]
    is_far = len(others) and np.percentile(others, 90) < STRONG_DBM
    return np.flatnonzero(is_high).tolist() if is_far else []


def _starts_with_angles(block: Block, is_turned: bool) -> bool:
    """Whether the first sweep is really the beams' steering angles, or their numbers."""
    top = block if is_turned else replace(block, rows=block.rows[:PREAMBLE_ROWS])
    values = top.numbers(missing=True)
    sweeps = values.T if is_turned else values
    first, steps = sweeps[0], np.diff(sweeps[0])
    if len(first) < 3 or not ((steps > 0).all() or (steps < 0).all()):
        return False
    is_even = len(first) >= _EVEN_ROW and np.ptp(steps) <= 0.02 * abs(steps[0])
    is_centred = abs(first[0] + first[-1]) < np.ptp(first) / 2
    if not (is_even or is_centred or 0 in _like_angles(sweeps)):
        return False
    if len(sweeps) == 1:
        raise block.error(0, "begins what looks like steering angles, and there are no readings")
    where = f"column {block.columns[0] + 1}" if is_turned else f"line {block.rows[0].line}"
    block.table.notes.append(f"{block.table.path}, {where}: taken as steering angles, and not read")
    return True
