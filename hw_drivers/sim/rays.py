"""Ray files, which have a row per propagation path, and files of element offsets."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hw_drivers.array import Array, Complexes, Floats
from hw_drivers.files.tables import (
    Block,
    check_degrees,
    find_columns,
    find_matrix,
    read_table,
    serial_order,
)
from hw_drivers.files.text import FileError
from hw_drivers.limits import MAX_ELEMENTS
from hw_drivers.sim.channels import Paths

MAX_RAYS = 1_000_000
MAX_USER_PATHS = 512
WEAKEST_USER = 0.01  # of the median user's power: a weaker one is never picked at random
_MAX_GRID = 4_000_000
_MAX_GAIN_DB = 1000
_MAX_DELAY_NS = 1e6

# The median is taken over a sample of about this many paths, so that a long file loads quickly.
_SCALE_PATHS = 65_536

_RAY_COLUMNS = {
    "snapshot": (),
    "user": ("user_id", "ue"),
    "gain_db": ("gain",),
    "phase_deg": ("phase",),
    "aod_az_deg": ("aod_az", "azimuth_deg", "azimuth"),
    "aod_el_deg": ("aod_el", "elevation_deg", "elevation"),
}
_DELAY_COLUMN = {"delay_ns": ("delay",)}
_OFFSET_COLUMNS = {"element": ("index",), "offset_deg": ("offset", "phase_deg")}


@dataclass(frozen=True, slots=True)
class Rays:
    """The arrays are (snapshots, users, paths), padded with paths of no gain."""

    path: Path
    users: tuple[str, ...]
    gains: Complexes
    azimuth: Floats  # radians, global and counter-clockwise
    elevation: Floats  # radians above the horizon
    delays_ns: Floats | None = None

    def paths(self, array: Array, broadside_deg: float | None = None) -> Paths:
        """What the array sees, strongest first, scaled so that the median user has ‖h‖² = N.

        Without `broadside_deg`, the array faces the mean direction of its users.
        """
        broadside = self._mean_azimuth() if broadside_deg is None else np.radians(broadside_deg)
        azimuth = self.azimuth - broadside
        gains = np.where(np.cos(azimuth) > 0, self.gains, 0)
        up = np.sin(self.elevation) * (array.rows > 1)
        snapshot, user, _ = np.ix_(*map(np.arange, gains.shape))
        strongest_first = np.argsort(-np.abs(gains), kind="stable")
        paths = Paths(gains, np.sin(azimuth) * np.cos(self.elevation), up, self.delays_ns)
        paths = paths[snapshot, user, strongest_first]

        seen = np.argwhere(paths.gains[..., 0])
        if not len(seen):
            raise FileError(self.path, None, "every path is behind the array; check broadside_deg")
        stride = math.ceil(len(seen) * gains.shape[-1] / _SCALE_PATHS)
        sample = paths[tuple(seen[::stride].T)]
        power = np.median(np.mean(np.abs(sample.channels(array)) ** 2, axis=-1))
        return replace(paths, gains=paths.gains / np.sqrt(power))

    def channels(self, array: Array, broadside_deg: float | None = None) -> Complexes:
        """h, (snapshots, users, N), of those paths."""
        return self.paths(array, broadside_deg).channels(array)

    def _mean_azimuth(self) -> float:
        power = np.abs(self.gains) ** 2
        total = power.sum(axis=-1, keepdims=True)
        share = power / np.where(total > 0, total, 1)
        return float(np.angle(np.sum(share * np.exp(1j * self.azimuth))))


def read_rays(path: Path | str, delays: bool = False) -> Rays:
    """Snapshots are put in the order of their numbers, and users in the order they appear.

    Only with `delays`, which a wide band needs, is their column looked at.
    """
    table = read_table(path, MAX_RAYS)
    wanted = _RAY_COLUMNS | _DELAY_COLUMN if delays else _RAY_COLUMNS
    columns = find_columns(table, wanted, bare_width=len(_RAY_COLUMNS) + 1)
    if columns is None:
        raise table.error(table.rows[0], f"no header names all of {', '.join(wanted)}")
    snapshots, users, gains, phases, azimuths, elevations = columns[: len(_RAY_COLUMNS)]
    names = users.names()
    snapshot, gain_db, phase, azimuth, elevation = (
        column.numbers()[:, 0] for column in (snapshots, gains, phases, azimuths, elevations)
    )
    gains.refuse(np.abs(gain_db) > _MAX_GAIN_DB, f"is not a gain within ±{_MAX_GAIN_DB} dB")
    azimuths.refuse(np.abs(azimuth) > 360, "is not an azimuth within ±360°")
    elevations.refuse(np.abs(elevation) > 90, "is not an elevation: at most 90° from the horizon")

    index_of = {name: index for index, name in enumerate(dict.fromkeys(names))}
    user = np.array([index_of[name] for name in names])
    step = np.unique(snapshot, return_inverse=True)[1]
    rank = _repeats(step * len(index_of) + user)
    users.refuse(rank >= MAX_USER_PATHS, f"has over {MAX_USER_PATHS} paths in one snapshot")
    shape = (int(step.max()) + 1, len(index_of), int(rank.max()) + 1)
    if math.prod(shape) > _MAX_GRID:
        raise table.error(None, f"snapshots × users × paths is over the limit of {_MAX_GRID:,}")
    grid = np.zeros((4, *shape))
    grid[:, step, user, rank] = 10 ** (gain_db / 20), *np.radians([phase, azimuth, elevation])
    rays = Rays(Path(path), tuple(index_of), grid[0] * np.exp(1j * grid[1]), grid[2], grid[3])
    if not delays:
        return rays
    delays_ns = np.zeros(shape)
    delays_ns[step, user, rank] = _delays_ns(columns[-1])
    return replace(rays, delays_ns=delays_ns)


def _delays_ns(column: Block) -> Floats:
    delays = column.numbers()[:, 0]
    column.refuse((delays < 0) | (delays > _MAX_DELAY_NS), "is not a delay of 0 to 1 ms, in ns")
    if delays.max() < _MAX_DELAY_NS * 1e-9:
        column.refuse(delays > 0, "seems to be in seconds; give delays in ns")
    return delays


def _repeats(values: NDArray[np.intp]) -> NDArray[np.intp]:
    """How often each value has occurred before."""
    order = np.argsort(values, kind="stable")
    repeats = np.empty_like(values)
    repeats[order] = np.arange(len(values)) - np.searchsorted(values[order], values[order])
    return repeats


def read_offsets(path: Path | str) -> Floats:
    """The phase that each element adds, in degrees, from one column or one row."""
    table = read_table(path, MAX_ELEMENTS)
    elements: Block | None
    if columns := find_columns(table, _OFFSET_COLUMNS):
        elements, offsets = columns
    else:
        matrix = find_matrix(table, ("element",), width=1 if len(table.rows) > 1 else None)
        offsets = matrix.values
        if min(len(offsets.rows), len(offsets.columns)) > 1:
            raise table.error(offsets.rows[0], f"no header names {' and '.join(_OFFSET_COLUMNS)}")
        check_degrees(matrix.header)
        elements = matrix.labels if len(offsets.rows) > 1 else matrix.header
    degrees = offsets.numbers().ravel()
    return degrees if elements is None else degrees[serial_order(elements)]
