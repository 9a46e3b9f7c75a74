"""The units that headings state, and the signs of a wrong one."""

import math
import re
import unicodedata

import numpy as np

from hw_drivers.array import Floats

_SPELLINGS = {
    "degrees": ("°", "deg", "degs", "degree"),
    "radians": ("rad", "rads", "radian"),
    "codes": ("code",),
    "linear": ("lin",),
    "w": ("watt", "watts"),
    "us": ("μs",),
    "s": ("sec", "seconds"),
} | dict.fromkeys(("db", "dbm", "dbw", "mw", "ns", "ms"), ())
_UNITS = {word: unit for unit, others in _SPELLINGS.items() for word in (unit, *others)}
_TURN = 2 * math.pi + 0.02  # with room for rounding
_USUAL_SPACING = (0.1, 2.0)


def split_unit(heading: str) -> tuple[str, str]:
    """The name and the unit, such as "aodaz" and "radians" of "AoD az (rad)"."""
    words = re.findall(r"[^\W_]+|°", unicodedata.normalize("NFKC", heading).casefold())
    unit = _UNITS[words.pop()] if words and words[-1] in _UNITS else ""
    return "".join(words), unit


def setting(name: str) -> str:
    """As a flag, and as a key of the configuration."""
    return f"--{name.replace('_', '-')} (in a cell, {name})"


def within_a_turn(angles: Floats) -> bool:
    """Whether the values could be radians: all within ±2π, and not all whole."""
    return bool(np.abs(angles).max() <= _TURN and (angles % 1).any())


def spacing_notes(spacing: float) -> list[str]:
    """A note if the spacing of elements looks like a length, and not like wavelengths."""
    least, most = _USUAL_SPACING
    if least <= spacing <= most or not 0 < spacing < math.inf:
        return []
    unit = "metres" if spacing < least else "millimetres"
    return [
        f"spacing is in wavelengths, usually about 0.5, and {spacing:g} looks like {unit}; "
        "if so, the angles are wrong: divide it by the wavelength"
    ]
