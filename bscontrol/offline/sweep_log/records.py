"""Readings as loggers write them: a row a reading or a row a beam, under named columns."""

import math
import re
from dataclasses import replace

import numpy as np

from bscontrol.offline.sweep_log.codebook import Codebook
from bscontrol.offline.sweep_log.layout import Layout
from bscontrol.offline.sweep_log.matching import beam_of_each
from bscontrol.offline.sweep_log.power import in_dbm
from bscontrol.offline.sweep_log.readings import BEAM, SWEEP, USER, Sweeps
from hw_drivers import limits
from hw_drivers.files.arrays import listed
from hw_drivers.files.tables import (
    Block,
    Records,
    Row,
    Table,
    bare_records,
    occurrences,
    records_below,
    serial_numbers,
)
from hw_drivers.files.tables.cells import is_number, key, number, whole_number
from hw_drivers.files.tables.columns import filled
from hw_drivers.files.tables.rows import MAX_CELLS, PREAMBLE_ROWS
from hw_drivers.files.units import split_unit

_POWER = re.compile("(?!tx|noise|.*tx$).*(rss|rsrp|power|pwr|prx|dbm$).*|signal(level|strength)?")
_ASIDE = re.compile(
    "|index|unnamed0|date|(steering|beam)?(angle|azimuth|az|elevation|el|theta|phi)"
)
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


def read_records(table: Table, codebook: Codebook, layout: Layout) -> Sweeps | None:
    """None if the table is a block of readings instead."""
    beams = len(codebook.phases_deg)
    if layout.beam_column or layout.rssi_columns:
        named = (layout.beam_column, *layout.rssi_columns, layout.user_column)
        records: Records | None = _under(table, [name for name in named if name])
    else:
        records = _found(table, beams)
    if records is None:
        return None
    user, beam, powers = _roles(records, layout)

    rows = len(records.rows)
    if beam is not None:
        records = _with_a_beam(records, beam)
        beam_of = np.array(beam_of_each(records.column(beam), codebook, layout.first_beam))
    names: list[str | int] = [1] * len(records.rows)
    if user is not None:
        names = list(records.column(user).names())
    picked = layout.picked(table, rows)
    if len(records.rows) < rows and layout.pick:
        raise table.error(None, "some rows name no beam; remove them before using --pick")
    kept = [row for row in picked if row < len(names)]
    names = [picked[row] or names[row] for row in kept]
    if len(powers) > 1:
        if any(isinstance(name, str) for name in names):
            raise records.error("users are named by rows, so give one --rssi-column")
        header = Block(table, [records.header], powers)
        headings = header.names() if all(header.cells()) else range(1, len(powers) + 1)
        names = [heading for heading in headings for _ in kept]
    values = np.concatenate([in_dbm(records.column(each), layout)[kept, 0] for each in powers])

    index_of = {name: index for index, name in enumerate(dict.fromkeys(names))}
    user_of = np.array([index_of[name] for name in names])
    if beam is not None:
        beam_of = np.tile(beam_of[kept], len(powers))
    elif (np.bincount(user_of) == beams).all():
        beam_of = occurrences(user_of)
    else:
        raise records.error(
            f"no column names the beam; set --beam-column to one of {_all(records)}"
        )

    heard = ~np.isnan(values)
    user_of, beam_of, values = user_of[heard], beam_of[heard], values[heard]
    sweep = occurrences(user_of * beams + beam_of)
    counts = np.ones(len(index_of), int)
    np.maximum.at(counts, user_of, sweep + 1)
    if counts.max() > 1 and not layout.pick:
        _check_repeats(records, {user, beam, *powers}, user is None and len(powers) == 1, beams)
    if len(counts) > limits.MAX_GROUP_USERS:
        cause = f"{len(counts):,} users, over the limit of {limits.MAX_GROUP_USERS}"
        raise table.error(None, f"{cause}; choose some with --where")
    if counts.sum() * beams > MAX_CELLS:
        raise table.error(None, f"sweeps × beams is over the limit of {MAX_CELLS:,}; use --pick")
    rssi_dbm = np.full((counts.sum(), beams), np.nan)
    rssi_dbm[(np.cumsum(counts) - counts)[user_of] + sweep, beam_of] = values
    users = [name for name, count in zip(index_of, counts, strict=True) for _ in range(count)]
    return Sweeps(table, users, rssi_dbm)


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


def _roles(records: Records, layout: Layout) -> tuple[int | None, int | None, list[int]]:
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
    if not powers:
        stems = [split_unit(heading)[0] for heading in records.headings]
        aside = [_ASIDE.fullmatch(stem) or SWEEP.fullmatch(stem) for stem in stems]
        powers = [i for i in free if i not in users + beams and not aside[i]]
        powers = powers or [i for i in free if records.units[i] and not stems[i]]
        are_users = user is None and all(_is_power(records.column(i), layout) for i in powers)
        if powers and are_users:
            return user, beam, powers
    if len(powers) != 1:
        choice = listed(records.headings[i] for i in powers) if powers else _all(records)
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
        choice = listed(records.headings[index] for index in columns)
        raise records.error(f"more than one column could be {what}; set {flag} to one of {choice}")
    return columns[0] if columns else None


def _is_power(column: Block, layout: Layout) -> bool:
    values = [number(cell) for cell in set(column.cells())]
    heard = [value for value in values if value is not None and not math.isnan(value)]
    is_linear = (layout.rssi_unit or column.unit) in ("mw", "w", "linear")
    return None not in values and (not heard or is_linear or bool(np.percentile(heard, 90) < 0))


def _with_a_beam(records: Records, beam: int) -> Records:
    blank = {cell for cell in set(records.column(beam).cells()) if _is_blank(cell)}
    rows = [row for row in records.rows if row.cells[beam] not in blank]
    if not rows:
        raise records.error(f"column {beam + 1} names no beam; set --beam-column")
    if blank:
        note = f"{len(records.rows) - len(rows)} of its rows name no beam, and are not read"
        records.table.notes.append(f"{records.table.path}: {note}")
    return replace(records, rows=rows)


def _is_blank(cell: str) -> bool:
    return number(cell) is not None and not is_number(cell)


def _check_repeats(records: Records, used: set[int | None], is_one_user: bool, beams: int) -> None:
    """Readings that another column tells apart may not be repeats at all."""
    table = records.table
    for index, heading in enumerate(records.headings):
        if index in used or SWEEP.fullmatch(key(heading)):
            continue
        values = {row.cells[index] for row in records.rows if index < len(row.cells)} - {""}
        if len(values) < 2:
            continue
        is_text = all(number(value) is None and value[0].isalpha() for value in values)
        if BEAM.fullmatch(key(heading)):
            note = f"readings are averaged over {heading!r}; keep one value of it with --where"
            table.notes.append(f"{table.path}: {note}")
        elif is_one_user and is_text and len(values) <= 2 * len(records.rows) / beams:
            advice = "set --user-column, or take all rows for one user with --pick"
            raise records.error(
                f"column {heading!r} may name users; {advice} 1-{len(records.rows)}"
            )
    if is_one_user:
        table.notes.append(f"{table.path}: taking all rows for one user's; set --user-column")


def _all(records: Records) -> str:
    return listed(heading or number for number, heading in enumerate(records.headings, 1))
