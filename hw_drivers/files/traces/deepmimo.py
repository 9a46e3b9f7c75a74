"""DeepMIMO 4's arrays of receivers × paths: all in one file, or in a file each."""

import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hw_drivers.files.arrays import StoredArray, listed, read_array
from hw_drivers.files.text import FileError
from hw_drivers.files.traces.trace import MAX_RAYS, RayFormat, Trace, traced

_QUANTITIES = ("delay", "power", "phase", "aod_el", "aod_az")  # `aod_el` is the zenith angle
_FILE = re.compile(
    rf"(?:{'|'.join(_QUANTITIES)})(_(t[0-9]+_tx[0-9]+)_r[0-9]+)?(\.(?:mat|npz|npy))", re.IGNORECASE
)
_MAX_VALUES = 32_000_000


def read_arrays(path: Path, arrays: list[StoredArray], told: RayFormat) -> Trace | None:
    """None if the arrays are rather the columns of a table."""
    named = {array.name.rpartition(".")[2].lower(): array for array in arrays}
    if "user" in named:
        return None
    if named.keys() >= set(_QUANTITIES):
        told.chosen(path, ["0"])
        return _trace(path, lambda quantity: named[quantity].read(_MAX_VALUES))
    if match := _FILE.fullmatch(path.name):
        told.chosen(path, [match[2] or "0"])
        return _from_files(path.parent, match)
    if named.keys() >= {"theta_t", "phi_t"}:
        advice = "save a row a path, with user, amplitude, phase_rad, phi_t_rad and theta_t_rad"
        raise FileError(path, None, f"Sionna RT's arrays are not read; {advice}")
    if any(math.prod(sorted(array.shape)[:-1]) > 1 for array in arrays) and len(arrays) > 1:
        cause = f"DeepMIMO 4's arrays are {', '.join(_QUANTITIES)}, and this has {listed(arrays)}"
        raise FileError(path, None, f"{cause}; convert an older scenario with DeepMIMO itself")
    return None


def read_folder(folder: Path, told: RayFormat) -> Trace | None:
    files = filter(None, (_FILE.fullmatch(path.name) for path in sorted(folder.iterdir())))
    powers = [match for match in files if match[0].lower().startswith("power")]
    if not powers:
        return None
    chosen = told.chosen(folder, dict.fromkeys(match[2] or "0" for match in powers))
    sets = [match for match in powers if (match[2] or "0") == chosen]
    # The other sets of receivers are mostly the base stations themselves.
    largest = max(sets, key=lambda match: (folder / match[0]).stat().st_size)
    note = f"{folder}: reading the receivers of {largest[0]}; for others, give their own file"
    return _from_files(folder, largest, [note] * (len(sets) > 1))


def _from_files(folder: Path, one: re.Match[str], notes: list[str] | None = None) -> Trace:
    def read(quantity: str) -> NDArray[Any]:
        path = folder / f"{quantity}{one[1] or ''}{one[3]}"
        if not path.is_file():
            raise FileError(folder / one[0], None, f"DeepMIMO's {path.name} must be beside it")
        return read_array(path, _MAX_VALUES)

    return _trace(folder, read, notes)


def _trace(
    path: Path, read: Callable[[str], NDArray[Any]], notes: list[str] | None = None
) -> Trace:
    def checked(quantity: str, shape: tuple[int, ...] | None = None) -> NDArray[Any]:
        values = np.atleast_2d(read(quantity))
        if values.dtype.kind not in "iuf" or values.ndim != 2 or shape not in (None, values.shape):
            cause = f"DeepMIMO's {quantity} must be real, and receivers × paths like the others"
            raise FileError(path, None, cause)
        return values

    power = checked("power")
    if not power.size:
        raise FileError(path, None, "no path reaches any receiver")
    reached = np.flatnonzero((power > -np.inf).any(axis=1))
    if power.shape[1] > MAX_RAYS:
        raise FileError(path, None, f"more paths than the limit of {MAX_RAYS:,}")
    # A scenario is a dense grid of places, of which a part does as well.
    stride = max(1, math.ceil(len(reached) * power.shape[1] / MAX_RAYS))
    note = f"{path}: reading one in {stride} of its {len(reached):,} receivers"
    kept = reached[::stride]
    with np.errstate(invalid="ignore", over="ignore"):
        quantities = np.array([checked(q, power.shape)[kept].ravel() for q in _QUANTITIES], float)
    users = [name for row in kept for name in [f"rx{row}"] * power.shape[1]]
    return traced(path, users, [0] * len(users), quantities, (notes or []) + [note] * (stride > 1))
