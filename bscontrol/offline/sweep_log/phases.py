"""Phases in degrees, from radians, codes or complex weights."""

import math

import numpy as np

from bscontrol.offline.sweep_log.layout import Layout
from hw_drivers import limits
from hw_drivers.array import Complexes, Floats
from hw_drivers.files.tables import Block, Table
from hw_drivers.files.units import within_a_turn

# Radians, and codes of up to 7 bits, stay within this span. A sweep in degrees does not.
_LEAST_SPAN_DEG = 128
_MAX_PHASE = 1e9
_EVEN_DB = 1.0  # weights that differ by no more have one amplitude
_OFF_DB = 40.0


def in_degrees(block: Block, values: Floats | Complexes, stated: str, layout: Layout) -> Floats:
    table = block.table
    block.refuse(np.abs(values) > _MAX_PHASE, "is too large for a phase")
    if np.iscomplexobj(values) or layout.beam_unit == "complex":
        if layout.beam_unit not in (None, "complex"):
            raise table.error(None, f"holds complex weights, not {layout.beam_unit}")
        if not np.iscomplexobj(values) and np.ptp(np.abs(values)):
            raise table.error(None, "has no imaginary parts; head pairs of columns re0,im0,re1,…")
        return _phases_of(block, values)
    real = values.real
    unit = layout.beam_unit or (stated if stated in ("degrees", "radians", "codes") else None)
    bits = code_bits(real)
    if unit is None:
        if np.isin(real, (-1, 1)).all():
            return _phases_of(block, real)
        unit = "codes" if bits == layout.bits == 8 else _evident_unit(table, real, bits)
    if unit != "codes":
        return np.degrees(real) if unit == "radians" else real

    block.refuse(real % 1 != 0, "is not a code")
    # Codes that go round the circle show their own bits, and the new beam may have more.
    bits = (layout.beam_unit and layout.bits) or bits or layout.bits
    if not bits:
        raise table.error(None, "the codes do not show how many bits they have; set --bits")
    if np.ptp(real) >= 2**bits:
        raise table.error(None, f"codes from {real.min():g} to {real.max():g} exceed {bits} bits")
    if bits != layout.bits:
        note = f"reading codes of {bits} bits, {360 / 2**bits:g}° a step"
        table.notes.append(f"{table.path}: {note}; set --beam-unit and --bits")
    return np.asarray(real * 360 / 2**bits)


def _evident_unit(table: Table, values: Floats, bits: int | None) -> str:
    span = np.ptp(values)
    if span >= _LEAST_SPAN_DEG:
        if bits:
            doubt = f"reading degrees, though these could be codes of {bits} bits"
            table.notes.append(f"{table.path}: {doubt}; set --beam-unit")
        return "degrees"
    if bits:
        return "codes"
    if within_a_turn(values) and span > math.pi - 0.01:
        table.notes.append(f"{table.path}: reading radians; set --beam-unit")
        return "radians"
    raise table.error(
        None,
        f"all values are within {values.min():g} to {values.max():g}, like radians, codes or dBm; "
        "if they are phases, set --beam-unit",
    )


def code_bits(values: Floats) -> int | None:
    """The bits of codes, counted from 0 or 1, that leave no quarter of the circle unused."""
    levels = np.unique(values)
    if (levels % 1).any() or levels[0] < 0 or not 0 < np.ptp(levels) < 2**limits.MAX_BITS:
        return None
    steps = np.diff(levels).astype(int)
    bits = int(np.ptp(levels)).bit_length()
    widest = max(steps.max(), 2**bits - np.ptp(levels))
    is_binary = int(np.gcd.reduce(steps)).bit_count() == 1  # steps of 15 are degrees
    return bits if is_binary and levels[-1] <= 2**bits and widest <= max(1, 2**bits / 4) else None


def _phases_of(block: Block, weights: Floats | Complexes) -> Floats:
    size = np.abs(weights)
    # With a row a channel there is one column, and the whole file is compared.
    largest = size.max(axis=1, keepdims=True) if size.shape[1] > 1 else size.max()
    off = size <= largest * 10 ** (-_OFF_DB / 20)
    block.refuse(off, "turns an element off; only beams of all the elements can be used")
    if (spread_db := 20 * np.log10(np.max(largest / size))) > _EVEN_DB:
        note = f"the weights differ in amplitude by {spread_db:.1f} dB, and only phases are read"
        block.table.notes.append(f"{block.table.path}: {note}")
    return np.asarray(np.degrees(np.angle(weights)))
