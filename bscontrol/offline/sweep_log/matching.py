"""Which beam of the codebook a reading belongs to: by label, by number, or by position."""

from collections.abc import Iterable

import numpy as np

from bscontrol.offline.sweep_log.codebook import Codebook
from hw_drivers.files.tables import Block, Table, serial_numbers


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


def place_of_each(table: Table, header: Block | None, codebook: Codebook) -> list[int]:
    """Where in a sweep each beam's reading is. `header` labels the places."""
    beams, labels = len(codebook.phases_deg), codebook.labels
    headings = header.folded() if header else None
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


def _ranks(labels: list[str] | None) -> list[int] | None:
    """Each label's place, if they are numbered without a gap."""
    numbers = labels and serial_numbers(labels)
    if not numbers:
        return None
    least = min(numbers)
    ranks = [number - least for number in numbers]
    return ranks if sorted(ranks) == list(range(len(ranks))) else None
