"""Sweep logs: one file of beams, and one of what each user received on them."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hw_drivers import limits
from hw_drivers.array import Floats
from hw_drivers.files.tables import (
    Block,
    Table,
    check_degrees,
    find_columns,
    find_matrix,
    read_table,
    serial_numbers,
    serial_order,
)
from hw_drivers.sim.settings import numbered_users

# Radians, and codes of up to 7 bits, stay within this span. A sweep in degrees does not.
_LEAST_SPAN_DEG = 128
_MAX_PHASE_DEG = 1e9

LONG_FORM = {
    "user": ("user_id", "user_name", "ue", "ue_id"),
    "beam": ("beam_id", "beam_index", "beam_idx", "probe", "sector"),
    "rssi_dbm": ("rssi", "dbm", "power_dbm", "power", "rsrp_dbm"),
}


@dataclass(frozen=True, slots=True)
class SweepLog:
    phases_deg: Floats  # (P, N)
    users: tuple[str, ...]
    rssi_dbm: Floats  # (K, P), NaN where missing. It may hold a marker such as −999
    notes: tuple[str, ...] = ()  # what the reader passed over


def read_log(beams: Path, rssi: Path, encoding: str | None = None) -> SweepLog:
    beam_table = read_table(beams, limits.MAX_PROBES, encoding)
    phases, labels = _read_beams(beam_table)

    def max_rows(top: Table) -> int:
        return limits.MAX_GROUP_USERS * (len(phases) if _long_columns(top, len(phases)) else 1)

    table = read_table(rssi, max_rows, encoding)
    if columns := _long_columns(table, len(phases)):
        users, readings = _read_long(columns, len(phases), labels)
    else:
        users, readings = _read_wide(table, len(phases), labels)
    if np.isnan(readings).all():
        raise table.error(None, "there are no readings")
    return SweepLog(phases, users, readings, (*beam_table.notes, *table.notes))


def _read_beams(table: Table) -> tuple[Floats, list[str] | None]:
    matrix = find_matrix(table, ("beam", "probe", "sector", "codeword"))
    rows, elements = matrix.values.rows, len(matrix.values.columns)
    if len(rows) > limits.MAX_PROBES:
        raise table.error(None, f"more beams than the limit of {limits.MAX_PROBES:,}")
    if not limits.MIN_ELEMENTS <= elements <= limits.MAX_ELEMENTS:
        allowed = f"{limits.MIN_ELEMENTS} to {limits.MAX_ELEMENTS:,}"
        raise table.error(rows[0], f"a beam is a row of {allowed} phases, not {elements}")
    check_degrees(matrix.header)
    phases = matrix.values.numbers()
    matrix.values.refuse(np.abs(phases) > _MAX_PHASE_DEG, "is too large for a phase")
    if np.ptp(phases) < _LEAST_SPAN_DEG:
        raise table.error(
            None,
            f"all values are within {phases.min():g} to {phases.max():g}, like radians, codes "
            "or dBm; the beams file holds phases in degrees",
        )
    if matrix.header:
        phases = phases[:, serial_order(matrix.header)]
    return phases, _folded(matrix.labels)


def _long_columns(table: Table, beams: int) -> list[Block] | None:
    """With no header, the long form is told by its three columns, the second of beam numbers."""
    last = table.rows[-1].cells
    width = len(LONG_FORM)
    is_long = beams > width and not any(last[width:]) and serial_numbers(last[1:2])
    return find_columns(table, LONG_FORM, bare_width=width if is_long else None)


def _read_long(
    columns: list[Block], beams: int, labels: list[str] | None
) -> tuple[tuple[str, ...], Floats]:
    users, beam_column, rssi = columns
    names = users.names()
    row_of = {name: row for row, name in enumerate(dict.fromkeys(names))}
    _check_user_count(users.table, len(row_of))
    values = _readings(rssi)[:, 0]
    given = np.flatnonzero(~np.isnan(values))
    cell = (np.array([row_of[name] for name in names]) * beams) + _rows(beam_column, beams, labels)

    readings = np.full(len(row_of) * beams, np.nan)
    distinct, first = np.unique(cell[given], return_index=True)
    readings[distinct] = values[given[first]]
    differs = ~np.isnan(values) & (readings[cell] != values)
    rssi.refuse(differs, "differs from an earlier reading of this user and beam; keep one sweep")
    return tuple(row_of), readings.reshape(-1, beams)


def _rows(column: Block, beams: int, labels: list[str] | None) -> list[int]:
    """The row of the beams file that each cell names: by label, or else by counting."""
    cells = [cell.casefold() for cell in column.cells()]
    named = list(dict.fromkeys(cells))
    if labels and len(set(labels)) < beams:
        labels = None
    row_of = {label: row for row, label in enumerate(labels or ())}
    if not row_of.keys() >= set(named):
        numbers = {name: (serial_numbers([name]) or [-1])[0] for name in named}
        serials = (labels and serial_numbers(labels)) or _counting(column, beams, numbers.values())
        by_number = {serial: row for row, serial in enumerate(serials)}
        row_of = {name: by_number.get(number, -1) for name, number in numbers.items()} | row_of
    rows = [row_of[cell] for cell in cells]
    column.refuse(np.less(rows, 0), f"is none of the {beams} beams of the beams file")
    return rows


def _counting(column: Block, beams: int, numbers: Iterable[int]) -> range:
    found = set(numbers)
    if min(found) > 0 and max(found) < beams:
        raise column.table.error(
            None,
            f"beams {min(found)} to {max(found)} of {beams} could be counted from 0 or from 1; "
            "give the beams file a first column with their numbers",
        )
    return range(beams) if 0 in found else range(1, beams + 1)


def _read_wide(
    table: Table, beams: int, labels: list[str] | None
) -> tuple[tuple[str, ...], Floats]:
    matrix = find_matrix(table, ("user", "ue"), width=beams)
    rows, width = matrix.values.rows, len(matrix.values.columns)
    if width != beams:
        needed = "give a row per user and a column per beam, or the columns user, beam, rssi_dbm"
        cause = f"{width} readings in a row, but the beams file has {beams} beams; {needed}"
        raise table.error(rows[0], cause)
    _check_user_count(table, len(rows))
    users = numbered_users(len(rows))
    if matrix.labels:
        users = tuple(matrix.labels.names())
        repeated = np.array([name in users[:row] for row, name in enumerate(users)])
        matrix.labels.refuse(repeated, "has a row already")
    headings = _folded(matrix.header)
    return users, _readings(matrix.values)[:, _columns(table, beams, headings, labels)]


def _columns(
    table: Table, beams: int, headings: list[str] | None, labels: list[str] | None
) -> list[int]:
    """The column of readings for each row of the beams file."""
    column_of = {heading: column for column, heading in enumerate(headings or ())}
    if labels and len(column_of) == beams and column_of.keys() == set(labels):
        return [column_of[label] for label in labels]
    row_ranks, column_ranks = _ranks(labels), _ranks(headings)
    in_order = list(range(beams))
    if column_ranks:
        columns = sorted(in_order, key=column_ranks.__getitem__)
        return [columns[rank] for rank in row_ranks or in_order]
    misplaced = any(column_of.get(label, row) != row for row, label in enumerate(labels or ()))
    if (misplaced and len(column_of) == beams) or row_ranks not in (None, in_order):
        cause = "the beams file is in another order; head each column with its beam's label"
        raise table.error(table.rows[0], cause)
    return in_order


def _folded(labels: Block | None) -> list[str] | None:
    return None if labels is None else [cell.casefold() for cell in labels.cells()]


def _ranks(labels: list[str] | None) -> list[int] | None:
    """Each label's place, if they are numbered without a gap."""
    numbers = labels and serial_numbers(labels)
    if not numbers:
        return None
    least = min(numbers)
    ranks = [number - least for number in numbers]
    return ranks if sorted(ranks) == list(range(len(ranks))) else None


def _readings(block: Block) -> Floats:
    values = block.numbers(missing=True)
    block.refuse(values > limits.MAX_DBM, "is too high for dBm; convert raw units to dBm")
    below = values < limits.MIN_DBM
    if below.any():  # one such value is a marker, such as −999
        block.refuse(below & (values != values[below][0]), "is too low for dBm; convert it to dBm")
    return values


def _check_user_count(table: Table, users: int) -> None:
    if users > limits.MAX_GROUP_USERS:
        raise table.error(None, f"{users:,} users, over the limit of {limits.MAX_GROUP_USERS}")
