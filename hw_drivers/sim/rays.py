"""A scene of traced paths, as an array sees it."""

import logging
import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hw_drivers.array import Array, Complexes, Floats
from hw_drivers.files.tables import occurrences
from hw_drivers.files.text import FileError
from hw_drivers.files.traces import RayFormat, read_trace
from hw_drivers.sim.channels import Paths

MAX_USER_PATHS = 512
WEAKEST_USER = 0.01  # of the median user's power: a weaker one is never picked at random
_MAX_GRID = 4_000_000

# The median is taken over a sample of about this many paths, so that a long file loads quickly.
_SCALE_PATHS = 65_536

_log = logging.getLogger(__name__)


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


def read_rays(path: Path | str, delays: bool = False, told: RayFormat | None = None) -> Rays:
    """Snapshots are put in the order of their numbers, and users in the order they appear.

    Only a wide band needs `delays`. Whatever is assumed about the file is logged as a warning.
    """
    trace = read_trace(path, told or RayFormat(), delays)
    for note in trace.notes:
        _log.warning("%s", note)
    index_of = {name: index for index, name in enumerate(dict.fromkeys(trace.users))}
    user = np.array([index_of[name] for name in trace.users])
    rank = occurrences(trace.snapshot * len(index_of) + user)
    if rank.max() >= MAX_USER_PATHS:
        name = trace.users[rank.argmax()]
        raise FileError(path, None, f"{name!r} has over {MAX_USER_PATHS} paths in one snapshot")
    shape = (int(trace.snapshot.max()) + 1, len(index_of), int(rank.max()) + 1)
    if math.prod(shape) > _MAX_GRID:
        raise FileError(path, None, f"snapshots × users × paths is over the limit of {_MAX_GRID:,}")

    def on_grid(values: Floats) -> Floats:
        grid = np.zeros(shape)
        grid[trace.snapshot, user, rank] = values
        return grid

    phase, azimuth, elevation = map(
        on_grid, np.radians([trace.phase_deg, trace.azimuth_deg, trace.elevation_deg])
    )
    gains = on_grid(10 ** (trace.gain_db / 20)) * np.exp(1j * phase)
    delays_ns = on_grid(trace.delay_ns) if delays and trace.delay_ns is not None else None
    return Rays(Path(path), tuple(index_of), gains, azimuth, elevation, delays_ns)
