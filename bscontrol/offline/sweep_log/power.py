"""Readings in dBm, from whatever unit they were logged in."""

import numpy as np

from bscontrol.offline.sweep_log.layout import Layout
from hw_drivers import limits
from hw_drivers.array import Floats
from hw_drivers.files.tables import Block

OVER_DBM = {"dbm": 0, "dbw": 30, "mw": 0, "w": 30, "linear": 0}
STRONG_DBM = -20.0  # receivers seldom read more, so values above it may be something else

_LINEAR = ("mw", "w", "linear")


def in_dbm(block: Block, layout: Layout) -> Floats:
    """NaN where there is no reading. Linear power of no stated scale is taken for mW."""
    values = block.numbers(missing=True)
    unit = layout.rssi_unit or (block.unit if block.unit in OVER_DBM else "dbm")
    if unit in _LINEAR:
        block.refuse(values < 0, "is negative, which no linear power is; set --rssi-unit")
        values = 10 * np.log10(np.where(values > 0, values, np.nan))
    values += OVER_DBM[unit]
    if unit != "linear":
        hint = "; for raw power, set --rssi-unit linear"
        block.refuse(values > limits.MAX_DBM, f"is too high for a power{hint}")
    below = values < limits.MIN_DBM
    if below.any() and unit not in _LINEAR:  # one such value is a marker, such as −999
        block.refuse(below & (values != values[below][0]), "is too low for dBm; convert it to dBm")
    return np.where(below & (unit in _LINEAR), np.nan, values)
