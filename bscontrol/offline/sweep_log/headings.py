"""Where a logger's header is, and which of its columns hold the user, the beam and the power."""

import math
import re
from dataclasses import replace

import numpy as np

from bscontrol.offline.sweep_log.codebook import ANGLE
from bscontrol.offline.sweep_log.layout import Layout
from bscontrol.offline.sweep_log.power import OVER_DBM, STRONG_DBM
from bscontrol.offline.sweep_log.readings import (
    ALIKE_DB,
    BEAM,
    NOISE,
    SWEEP,
    USER,
    refuse_statistics,
    without_noise,
)
from hw_drivers.files.tables import (
    Block,
    Records,
    Row,
    Table,
    bare_records,
    records_below,
    serial_numbers,
)
from hw_drivers.files.tables.cells import is_number, key, number, whole_number
from hw_drivers.files.tables.columns import filled
from hw_drivers.files.tables.rows import PREAMBLE_ROWS
from hw_drivers.files.units import split_unit
from hw_drivers.limits import MAX_PROBES

_POWER = re.compile(
    f"(?!tx|.*{NOISE.pattern}|.*tx$).*(rss|rsrp|power|pwr|prx|dbm$).*|signal(level|strength)?"
)
_ASIDE = re.compile(f"|index|unnamed0|date|evm|rsrq|{ANGLE.pattern}|{SWEEP.pattern}")
# Where a header has one of each of these, its other columns are never taken for them.
_USUAL = (
    re.compile("user|userid|username|ue|ueid"),
    re.compile("beam|beamid|beamindex|beamidx|probe|sector"),
    re.compile("rssidbm|rssi|dbm|powerdbm|power|rsrpdbm"),
)


def chosen_rows(table: Table, layout: Layout) -> Table:
    """The table with only the rows that `--where` allows."""
    for name, values in layout.conditions().items():
        records = _under(table, [name])
        kept = records.where(records.index_of(name), values).rows
        above = [row for row in table.rows[:PREAMBLE_ROWS] if row.line < records.rows[0].line]
        table = replace(table, rows=above + kept)
    return table


def find_records(table: Table, beams: int, layout: Layout) -> Records | None:
    """None if the table is a block of readings instead."""
    if not (layout.beam_column or layout.rssi_columns):
        return _found(table, beams)
    named = (layout.beam_column, *layout.rssi_columns, layout.user_column)
    return _under(table, [name for name in named if name])


def _under(table: Table, names: list[str]) -> Records:
    """The records whose header best fits the columns that flags name."""
    wanted, width = set(map(key, names)), filled(table.rows[-1])

    def fitness(index: int) -> tuple[int, bool]:
        cells = table.rows[index].cells
        words = [key(cell) for cell in cells if number(cell) is None]
        is_header = len(cells) >= width and not any(map(is_number, cells))
        return len(wanted.intersection(words)), is_header

    best = max(range(min(len(table.rows), PREAMBLE_ROWS)), key=fitness)
    if not any(fitness(best)) and (records := bare_records(table)):
        return records
    return records_below(table, best)


def _found(table: Table, beams: int) -> Records | None:
    if table.is_bare and beams in (len(table.rows), len(table.rows[0].cells)):
        return None
    top = table.rows[:PREAMBLE_ROWS]
    scores = [_header_score(row, filled(table.rows[-1]), beams) for row in top]
    if min(scores) < 0 and max(scores) < len(_USUAL):
        return None
    if max(scores) > 0:
        return records_below(table, scores.index(max(scores)))
    # With no header, records are told by a column of beam numbers before the readings.
    last = table.rows[-1].cells
    for names in (("user", "beam", "rssi"), ("beam", "rssi")):
        width = len(names)
        if beams > width <= len(last) and not any(last[width:]):
            is_pair = width == 2 and (len(table.rows) == beams or not all(last[:2]))
            if serial_numbers([last[width - 2]]) and not is_pair:
                return bare_records(table, names)
    return None


def _header_score(row: Row, width: int, beams: int) -> int:
    """How many of user, beam and power the row names. −1 if it has a heading for each beam."""
    cells = [cell for cell in row.cells if cell]
    numbers = [cell for cell in cells if is_number(cell)]
    if any(whole_number(cell) is None for cell in numbers[:PREAMBLE_ROWS]):
        return 0
    words = [key(cell) for cell in cells]
    numbered = [word for word in words if re.search(r"\d", word) and not re.match("u|rx", word)]
    users, beam, power = (sum(bool(r.fullmatch(w)) for w in words) for r in (USER, BEAM, _POWER))
    if len(numbered) >= beams and (beams > 3 or not (beam and power)):
        return -1 if len(numbers) < len(cells) - 1 or users or beam else 0
    is_header = (beam and len(cells) > 1) or (power == 1 and not numbers)
    if not is_header or filled(row) < width - (len(cells) > 2):
        return 0
    return bool(users) + bool(beam) + bool(power)


def roles(records: Records, layout: Layout) -> tuple[int | None, int | None, list[int]]:
    """The columns of the user, the beam and the readings. Several of readings are a user each."""
    words = [key(heading) for heading in records.headings]
    flags = (layout.user_column,), (layout.beam_column,), layout.rssi_columns
    given = [[records.index_of(name) for name in names if name] for names in flags]
    free = [index for index in range(len(words)) if not any(index in each for each in given)]
    likely, usual = (
        [[index for index in free if pattern.fullmatch(words[index])] for pattern in patterns]
        for patterns in ((USER, BEAM, _POWER), _USUAL)
    )
    is_usual = all(len(columns) == 1 for columns in usual)
    if is_usual and len(likely[2]) > 1 and not given[2]:
        note = f"reading column {records.headings[usual[2][0]]!r}; set --rssi-column"
        records.table.notes.append(f"{records.table.path}: {note}")
    users, beams, powers = (
        told or found for told, found in zip(given, usual if is_usual else likely, strict=True)
    )
    user = _only(records, users, "the user", "--user-column")
    beam = _only(records, beams, "the beam", "--beam-column")
    if given[2]:
        return user, beam, list(dict.fromkeys(powers))
    stems = [split_unit(heading)[0] for heading in records.headings]
    rest = [index for index in free if index not in users + beams]
    rest = without_noise(records.table, records.header, rest)
    others = [index for index in rest if not _ASIDE.fullmatch(stems[index])]
    if not powers:
        powers = [i for i in others if any(map(is_number, records.column(i).cells()))] or others
        powers = powers or [i for i in rest if records.units[i] and not stems[i]]
        are_users = user is None and all(_is_power(records.column(i), layout) for i in powers)
        if powers and are_users:
            refuse_statistics(records.table, records.header, powers)
            return user, beam, powers
    elif user is None:
        powers = sorted({*powers, *(i for i in others if _may_be_a_user(records, i))})
    if len(powers) != 1:
        choice = records.choices(powers)
        cause = f"{'more than one' if powers else 'no'} column could be the readings"
        raise records.error(f"{cause}; set --rssi-column to one of {choice}, or to one per user")
    if not _POWER.fullmatch(words[powers[0]]):
        note = f"taking column {powers[0] + 1} for the readings; set --rssi-column"
        records.table.notes.append(f"{records.table.path}: {note}")
    return user, beam, powers


def _only(records: Records, columns: list[int], what: str, flag: str) -> int | None:
    """Of several, those that never change do not count."""
    if len(columns) > 1:
        columns = [i for i in columns if len(set(records.column(i).cells())) > 1] or columns[:1]
    if len(columns) > 1:
        choice = records.choices(columns)
        raise records.error(f"more than one column could be {what}; set {flag} to one of {choice}")
    return columns[0] if columns else None


def _may_be_a_user(records: Records, index: int) -> bool:
    """Whether a column has a unit of power, or has none and varies as a sweep in dBm does."""
    name, unit = split_unit(records.headings[index])[0], records.units[index]
    if unit:
        return unit in OVER_DBM and not re.search("^tx|tx$", name)
    cells = {row.cell(index) for row in records.rows[:MAX_PROBES]}
    heard = np.array([number(cell) for cell in cells if is_number(cell)], float)
    return bool(len(heard) and np.median(heard) < STRONG_DBM and np.ptp(heard) > ALIKE_DB)


def _is_power(column: Block, layout: Layout) -> bool:
    values = [number(cell) for cell in set(column.cells())]
    heard = [value for value in values if value is not None and not math.isnan(value)]
    is_linear = (layout.rssi_unit or column.unit) in ("mw", "w", "linear")
    return None not in values and (not heard or is_linear or bool(np.percentile(heard, 90) < 0))
