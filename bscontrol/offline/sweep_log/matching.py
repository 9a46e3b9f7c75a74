"""Which beam of the codebook a reading belongs to: by label, angle, number or position."""

import re
from collections.abc import Iterable

import numpy as np

from bscontrol.offline.sweep_log.codebook import Codebook
from hw_drivers.array import Floats
from hw_drivers.files.tables import Block, Table, serial_numbers
from hw_drivers.files.tables.cells import is_number, number

_SIGNED = re.compile("[-−–]?[0-9]+(?:[.,][0-9]+)?")


def beam_of_each(column: Block, codebook: Codebook, first: int | None) -> list[int]:
    """The row of the beams file that each cell names: by label, or else by counting."""
    beams, labels = len(codebook.phases_deg), codebook.labels
    cells = column.folded()
    named = list(dict.fromkeys(cells))
    if first is not None or (labels and len(set(labels)) < beams):
        labels = None
    row_of = {label: row for row, label in enumerate(labels or ())}
    if not row_of.keys() >= set(named):
        numbers = {name: (serial_numbers([name]) or [-1])[0] for name in named}
        labelled = serial_numbers(labels) if labels else None
        serials = labelled or _counting(column, beams, numbers.values(), first)
        by_number = {serial: row for row, serial in enumerate(serials)}
        row_of = {name: by_number.get(number, -1) for name, number in numbers.items()} | row_of
    rows = [row_of[cell] for cell in cells]
    column.refuse(np.less(rows, 0), f"is none of the {beams} beams of the beams file")
    return rows


def _counting(column: Block, beams: int, numbers: Iterable[int], first: int | None) -> range:
    if first is not None:
        return range(first, first + beams)
    found = set(numbers)
    if min(found) > 0 and max(found) < beams:
        raise column.table.error(
            None,
            f"beams {min(found)} to {max(found)} of {beams} could be counted from 0 or from 1; "
            "set --first-beam",
        )
    return range(beams) if 0 in found else range(1, beams + 1)


def place_of_each(
    table: Table, header: Block | None, angles: list[str] | None, codebook: Codebook
) -> list[int]:
    """Where in a sweep each beam's reading is. `header` and `angles` label the places."""
    beams, labels = len(codebook.phases_deg), codebook.labels
    headings = header.folded() if header else None
    column_of = {heading: column for column, heading in enumerate(headings or ())}
    if labels and len(column_of) == beams and column_of.keys() == set(labels):
        return [column_of[label] for label in labels]
    if places := places_by_angle(table, angles or headings, codebook):
        return places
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


def places_by_angle(table: Table, labels: list[str] | None, codebook: Codebook) -> list[int] | None:
    """Each beam's place among labels that state its angle, however it is spelt or rounded."""
    ours, theirs = _angles(codebook.angles or codebook.labels), _angles(labels)
    if ours is None or not labels or len(ours) != len(codebook.phases_deg):
        return None
    if theirs is not None and len(theirs) == len(ours):
        places = np.argsort(theirs)[np.argsort(np.argsort(ours))]
        if np.abs(theirs[places] - ours).max() < np.diff(np.sort(ours)).min() / 4:
            return [int(place) for place in places]
    if not (_ranks(labels) or _ranks(codebook.angles or codebook.labels)):
        note = "its angles are not those of the beams file, so readings are matched by position"
        table.notes.append(f"{table.path}: {note}")
    return None


def _angles(labels: list[str] | None) -> Floats | None:
    """The one number in each label, such as "az -7.5°", if they all differ."""
    found = [[label] if is_number(label) else _SIGNED.findall(label) for label in labels or ()]
    values = [number(each[0]) for each in found if len(each) == 1]
    return np.array(values, float) if 1 < len(found) == len(set(values) - {None}) else None


def _ranks(labels: list[str] | None) -> list[int] | None:
    """Each label's place, if they are numbered without a gap."""
    numbers = labels and serial_numbers(labels)
    if not numbers:
        return None
    least = min(numbers)
    ranks = [number - least for number in numbers]
    return ranks if sorted(ranks) == list(range(len(ranks))) else None
