"""Files of the phase that each element adds."""

import logging
from pathlib import Path
from typing import Literal

import numpy as np

from hw_drivers.array import Floats
from hw_drivers.files.tables import (
    Block,
    Table,
    find_columns,
    find_matrix,
    only_fit,
    phase_unit,
    read_tables,
    serial_order,
)
from hw_drivers.files.units import setting, within_a_turn
from hw_drivers.limits import MAX_ELEMENTS

AngleUnit = Literal["degrees", "radians"]

_COLUMNS = {"element": ("index",), "offset_deg": ("phase", "phase_offset")}
_log = logging.getLogger(__name__)


def read_offsets(source: Path | str, unit: AngleUnit | None = None) -> Floats:
    """In degrees, from one column or one row. `unit` is over what a heading says."""
    tables = read_tables(source, MAX_ELEMENTS)
    return only_fit(tables, lambda table: _offsets(table, unit), "the offsets")


def _offsets(table: Table, told: AngleUnit | None) -> Floats:
    elements: Block | None
    if columns := find_columns(table, _COLUMNS):
        elements, offsets = columns["element"], columns["offset_deg"]
        stated = offsets.unit
    else:
        matrix = find_matrix(table, ("element",), width=1 if len(table.rows) > 1 else None)
        offsets = matrix.values
        if min(len(offsets.rows), len(offsets.columns)) > 1:
            raise table.error(offsets.rows[0], f"no header names {' and '.join(_COLUMNS)}")
        stated = phase_unit(offsets, matrix.header)
        elements = matrix.labels if len(offsets.rows) > 1 else matrix.header
    if (unit := told or stated) not in ("", "degrees", "radians"):
        raise table.error(table.rows[0], f"offsets are in degrees or radians, not in {unit}")
    values = offsets.numbers().ravel()
    offsets.refuse(np.abs(values) > 1e9, "is too large for a phase")
    if not told and unit != "radians" and within_a_turn(values):
        doubt = "the offsets are all within ±2π, like radians"
        advice = f"head them offset_rad or offset_deg, or set {setting('offsets_unit')}"
        if not unit:
            raise table.error(None, f"{doubt}; {advice}")
        _log.warning("%s: %s, but are read as the degrees of their heading", table.path, doubt)
    degrees = np.degrees(values) if unit == "radians" else values
    return degrees if elements is None else degrees[serial_order(elements)]
