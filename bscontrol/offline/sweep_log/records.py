"""Readings as loggers write them: a row a reading or a row a beam, under named columns."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from bscontrol.offline.sweep_log.codebook import Codebook, steering_angles
from bscontrol.offline.sweep_log.headings import roles
from bscontrol.offline.sweep_log.layout import Layout
from bscontrol.offline.sweep_log.matching import beam_of_each, places_by_angle
from bscontrol.offline.sweep_log.power import in_dbm
from bscontrol.offline.sweep_log.readings import ALIKE_DB, BEAM, SWEEP, Sweeps, users_heading
from hw_drivers.array import Floats
from hw_drivers.files.tables import Block, Records, Table, occurrences
from hw_drivers.files.tables.cells import is_number, key, number
from hw_drivers.files.tables.rows import MAX_CELLS
from hw_drivers.limits import MAX_GROUP_USERS

_NO_BEAM = -1


def read_records(records: Records, codebook: Codebook, layout: Layout) -> Sweeps:
    table, beams = records.table, len(codebook.phases_deg)
    user, beam, powers = roles(records, layout)
    picked = layout.picked(table, len(records.rows))
    kept = list(picked)

    names: list[str | int] = [name or 1 for name in picked.values()]
    if user is not None:
        records.column(user).refuse_summaries()
        own = records.column(user).names()
        names = [name or own[row] for row, name in picked.items()]
    if len(powers) > 1:
        if user is not None or any(picked.values()):
            raise records.error("users are named by rows, so give one --rssi-column")
        headings = users_heading(Block(table, [records.header], powers))
        names = [heading for heading in headings for _ in kept]
    index_of = {name: index for index, name in enumerate(dict.fromkeys(names))}
    user_of = np.array([index_of[name] for name in names])

    if beam is not None:
        beam_of = np.tile(_beams(records.column(beam), codebook, layout)[kept], len(powers))
    elif pointed := _beams_by_angle(records, codebook):
        beam_of = np.tile(np.array(pointed)[kept], len(powers))
    elif (np.bincount(user_of) == beams).all():
        beam_of = occurrences(user_of)
        table.notes.append(f"{table.path}: taking the rows in the beams' order; set --beam-column")
    else:
        advice = f"set --beam-column to one of {records.choices()}"
        raise records.error(f"no column names the beam; {advice}")

    values = np.concatenate([in_dbm(records.column(each), layout)[kept, 0] for each in powers])
    sweeps = _as_sweeps(table, list(index_of), user_of, beam_of, values, beams)
    if len(sweeps.users) > len(index_of):
        is_one_user = user is None and len(powers) == 1 and not layout.pick
        others = [
            index for index in range(len(records.units)) if index not in (user, beam, *powers)
        ]
        for index in others:
            _check_repeats(records, index, kept, (beam_of, values) if is_one_user else None)
        if is_one_user:
            table.notes.append(f"{table.path}: taking all rows for one user's; set --user-column")
    return sweeps


def _beams(column: Block, codebook: Codebook, layout: Layout) -> NDArray[np.intp]:
    blank = {c for c in set(column.cells()) if number(c) is not None and not is_number(c)}
    named = np.array([cell not in blank for cell in column.cells()])
    if not named.any():
        raise column.error(0, "names no beam, nor does any below it; set --beam-column")
    if blank:
        note = f"{np.sum(~named)} of its rows name no beam, and are not read"
        column.table.notes.append(f"{column.table.path}: {note}")
    rows = [row for row, is_named in zip(column.rows, named, strict=True) if is_named]
    beams = np.full(len(named), _NO_BEAM)
    beams[named] = beam_of_each(replace(column, rows=rows), codebook, layout.first_beam)
    return beams


def _beams_by_angle(records: Records, codebook: Codebook) -> list[int] | None:
    cells = steering_angles(records.header, records.rows) or []
    angles = list(dict.fromkeys(cells))
    places = places_by_angle(records.table, angles, codebook)
    beam_at = {angles[place]: beam for beam, place in enumerate(places or ())}
    return places and [beam_at[cell] for cell in cells]


def _as_sweeps(
    table: Table,
    users: list[str | int],
    user_of: NDArray[np.intp],
    beam_of: NDArray[np.intp],
    values: Floats,
    beams: int,
) -> Sweeps:
    """A user's second reading of a beam goes in its second sweep, and so on."""
    if len(users) > MAX_GROUP_USERS:
        cause = f"{len(users):,} users, over the limit of {MAX_GROUP_USERS}"
        raise table.error(None, f"{cause}; choose some with --where")
    heard = ~np.isnan(values) & (beam_of != _NO_BEAM)
    user_of, beam_of = user_of[heard], beam_of[heard]
    sweep = occurrences(user_of * beams + beam_of)
    counts = np.ones(len(users), int)
    np.maximum.at(counts, user_of, sweep + 1)
    if counts.sum() * beams > MAX_CELLS:
        raise table.error(None, f"sweeps × beams is over the limit of {MAX_CELLS:,}; use --pick")
    rssi_dbm = np.full((counts.sum(), beams), np.nan)
    rssi_dbm[(np.cumsum(counts) - counts)[user_of] + sweep, beam_of] = values[heard]
    owners = [user for user, count in zip(users, counts, strict=True) for _ in range(count)]
    return Sweeps(table, owners, rssi_dbm)


def _check_repeats(
    records: Records, index: int, kept: list[int], one_user: tuple[NDArray[np.intp], Floats] | None
) -> None:
    """Readings that another column tells apart may not be repeats at all."""
    table, heading = records.table, records.headings[index]
    is_beam = BEAM.fullmatch(key(heading))
    is_text = number(records.rows[0].cell(index)) is None
    if not (is_beam or is_text) or SWEEP.fullmatch(key(heading)):
        return
    cells = [records.rows[row].cell(index) for row in kept]
    distinct = list(filter(None, dict.fromkeys(cells)))
    if len(distinct) < 2:
        return
    if is_beam:
        note = f"readings are averaged over {heading!r}; keep one value of it with --where"
        table.notes.append(f"{table.path}: {note}")
    elif one_user and len(distinct) <= MAX_GROUP_USERS:
        beam_of, values = one_user
        group_of = {cell: group for group, cell in enumerate(distinct)}
        last = np.full((len(distinct) + 1, beam_of.max() + 2), np.nan)
        last[[group_of.get(cell, -1) for cell in cells], beam_of] = values
        apart = np.abs(last[1:-1] - last[0])
        shared = apart[~np.isnan(apart)]
        if 2 * len(shared) >= len(set(beam_of)) and np.median(shared) > ALIKE_DB:
            advice = f"set --user-column, or take all rows for one with --pick 1-{len(cells)}"
            raise records.error(f"column {heading!r} may name users; {advice}")
