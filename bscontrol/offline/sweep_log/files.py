"""One log from its files, which may lie side by side or hold a user each."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from bscontrol.offline.sweep_log.codebook import Codebook, read_codebook
from bscontrol.offline.sweep_log.headings import chosen_rows, find_records
from bscontrol.offline.sweep_log.layout import Layout
from bscontrol.offline.sweep_log.log import SweepLog
from bscontrol.offline.sweep_log.readings import Sweeps, read_block
from bscontrol.offline.sweep_log.records import read_records
from hw_drivers import limits
from hw_drivers.array import Floats
from hw_drivers.files.tables import Table, only_fit, read_tables
from hw_drivers.files.tables.rows import MAX_CELLS
from hw_drivers.files.text import FileError

MAX_ROWS = limits.MAX_GROUP_USERS * limits.MAX_PROBES


def read_log(beams: Sequence[Path], rssi: Sequence[Path], layout: Layout | None = None) -> SweepLog:
    """Files pair up in order. A single file of either kind goes with all of the other."""
    layout = layout or Layout()
    if len(beams) != len(rssi) and 1 not in (len(beams), len(rssi)):
        raise ValueError("give one --rssi for each --beams, or only one of either")
    codebooks = [_codebook(source, layout) for source in beams]
    if len(beams) == len(rssi):
        parts = [_sweeps(*pair, layout) for pair in zip(rssi, codebooks, strict=True)]
        codebook = _joined([codebook for codebook, _ in parts])
        users, rssi_dbm = _side_by_side([sweeps for _, sweeps in parts])
    else:
        ways = codebooks[0] if len(beams) == 1 else [_joined([ways[0] for ways in codebooks])]
        parts = [_sweeps(rssi[0], ways, layout)]
        codebook = parts[0][0]
        parts += [_sweeps(source, [codebook], layout) for source in rssi[1:]]
        users, rssi_dbm = _stacked([sweeps for _, sweeps in parts])

    notes = [*codebook.notes, *(note for _, sweeps in parts for note in sweeps.table.notes)]
    if (excess := np.nanmax(rssi_dbm) - limits.MAX_DBM) > 0:  # only linear power can be so high
        shift = 10 * np.ceil((excess + limits.MAX_DBM) / 10)
        rssi_dbm = rssi_dbm - shift
        notes.append(f"taking a power of 1 for {-shift:g} dBm, to bring the readings into range")
    names = tuple(user if isinstance(user, str) else f"ue-{user}" for user in users)
    return SweepLog(codebook.phases_deg, names, rssi_dbm, tuple(dict.fromkeys(notes)))


def _codebook(source: Path, layout: Layout) -> list[Codebook]:
    tables = read_tables(source, MAX_ROWS, layout.encoding)
    return only_fit(tables, lambda table: read_codebook(table, layout), "the beams")


def _sweeps(source: Path, ways: list[Codebook], layout: Layout) -> tuple[Codebook, Sweeps]:
    """The readings, and the way of reading the codebook that leaves the fewest beams unheard."""

    def fitted(table: Table) -> tuple[Codebook, Sweeps]:
        table = chosen_rows(table, layout)
        fits, errors = [], []
        for way in ways:
            try:
                fits.append((way, _read(replace(table, notes=[*table.notes]), way, layout)))
            except FileError as error:
                errors.append(error)
        if not fits:
            raise errors[0]
        return min(fits, key=lambda fit: np.isnan(fit[1].rssi_dbm).all(axis=0).sum())

    tables = read_tables(source, MAX_ROWS, layout.encoding)
    others = [table for table in tables if table.path != ways[0].table.path]
    return only_fit(others or tables, fitted, "the readings")


def _read(table: Table, codebook: Codebook, layout: Layout) -> Sweeps:
    if records := find_records(table, len(codebook.phases_deg), layout):
        sweeps = read_records(records, codebook, layout)
    else:
        sweeps = read_block(table, codebook, layout)
    if np.isnan(sweeps.rssi_dbm).all():
        raise table.error(None, "there are no readings")
    if (users := len(set(sweeps.users))) > limits.MAX_GROUP_USERS:
        advice = "choose rows with --pick, as 1,50,99 for a user each or door=1-99 for one"
        cause = f"{users:,} users, over the limit of {limits.MAX_GROUP_USERS}; {advice}"
        raise table.error(None, cause)
    return sweeps


def _joined(codebooks: list[Codebook]) -> Codebook:
    first, *others = codebooks
    for other in others:
        if (theirs := other.phases_deg.shape[1]) != (elements := first.phases_deg.shape[1]):
            cause = f"beams of {theirs} elements, where {first.table.path} has {elements}"
            raise other.table.error(None, cause)
    phases = np.vstack([codebook.phases_deg for codebook in codebooks])
    if len(phases) > limits.MAX_PROBES:
        raise ValueError(f"{len(phases):,} beams in all, over the limit of {limits.MAX_PROBES:,}")
    notes = tuple(note for codebook in codebooks for note in codebook.notes)
    angles = [angle for each in codebooks for angle in each.angles or each.labels or ()]
    return Codebook(first.table, phases, None if others else first.labels, notes, angles)


def _side_by_side(parts: list[Sweeps]) -> tuple[list[str | int], Floats]:
    """A user's first sweep in one file goes on in its first sweep in the next, and so on."""
    unnamed = [{user for user in part.users if isinstance(user, int)} for part in parts]
    for part, numbers in zip(parts, unnamed, strict=True):
        if numbers != unnamed[0]:
            cause = f"its rows do not line up with those of {parts[0].table.path}"
            raise part.table.error(None, f"{cause}; name the users in both, or use --pick")
    row_of: dict[tuple[str | int, int], int] = {}
    rows = []
    for part in parts:
        seen = Counter[str | int]()
        rows.append([row_of.setdefault(_counted(seen, user), len(row_of)) for user in part.users])
    if len(row_of) * sum(part.rssi_dbm.shape[1] for part in parts) > MAX_CELLS:
        raise ValueError(f"sweeps × beams is over the limit of {MAX_CELLS:,}; use --pick")
    blocks = [np.full((len(row_of), part.rssi_dbm.shape[1]), np.nan) for part in parts]
    for block, part, placed in zip(blocks, parts, rows, strict=True):
        block[placed] = part.rssi_dbm
    return [user for user, _ in row_of], np.hstack(blocks)


def _counted(seen: Counter[str | int], user: str | int) -> tuple[str | int, int]:
    seen[user] += 1
    return user, seen[user]


def _stacked(parts: list[Sweeps]) -> tuple[list[str | int], Floats]:
    """Users with no name take that of their file, or of their array or sheet."""
    stems = [
        part.table.file.stem + str(part.table.path).removeprefix(str(part.table.file))
        for part in parts
    ]
    if len(set(stems)) < len(stems):
        stems = [f"{stem}-{number}" for number, stem in enumerate(stems, 1)]
    users: list[str | int] = []
    for part, stem in zip(parts, stems, strict=True):
        is_one = len(set(part.users)) == 1
        for user in part.users:
            is_kept = isinstance(user, str) or len(parts) == 1
            users.append(user if is_kept else stem if is_one else f"{stem}-{user}")
    return users, np.vstack([part.rssi_dbm for part in parts])
