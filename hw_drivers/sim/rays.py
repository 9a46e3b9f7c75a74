"""Ray files, which have a row per propagation path, and files of element offsets."""

import csv
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hw_drivers.array import Array, Complexes, Floats
from hw_drivers.sim.channels import Paths
from hw_drivers.text import FileError, read_text

# The median is taken over at most this many channels, so that a long file loads quickly.
_SCALE_SAMPLES = 4096


@dataclass(frozen=True, slots=True)
class Rays:
    """The arrays are (snapshots, users, paths), padded with paths of no gain."""

    path: Path
    users: tuple[str, ...]
    gains: Complexes
    azimuth: Floats  # radians, global and counter-clockwise
    elevation: Floats  # radians above the horizon

    def paths(self, array: Array, broadside_deg: float | None = None) -> Paths:
        """What the array sees, strongest first, scaled so that the median user has ‖h‖² = N.

        Without `broadside_deg`, the array faces the mean direction of its users.
        """
        broadside = self._mean_azimuth() if broadside_deg is None else np.radians(broadside_deg)
        azimuth = self.azimuth - broadside
        gains = np.where(np.cos(azimuth) > 0, self.gains, 0)
        up = np.sin(self.elevation) * (array.rows > 1)
        snapshot, user, _ = np.indices(gains.shape, sparse=True)
        strongest_first = np.argsort(-np.abs(gains), kind="stable")
        paths = Paths(gains, np.sin(azimuth) * np.cos(self.elevation), up)
        paths = paths[snapshot, user, strongest_first]

        seen = np.argwhere(paths.gains[..., 0])
        if not len(seen):
            raise FileError(self.path, None, "every path is behind the array; check broadside_deg")
        sample = paths[tuple(seen[:: -(-len(seen) // _SCALE_SAMPLES)].T)]
        power = np.median(np.mean(np.abs(sample.channels(array)) ** 2, axis=-1))
        return Paths(paths.gains / np.sqrt(power), paths.across, paths.up)

    def channels(self, array: Array, broadside_deg: float | None = None) -> Complexes:
        """h, (snapshots, users, N), of those paths."""
        return self.paths(array, broadside_deg).channels(array)

    def _mean_azimuth(self) -> float:
        power = np.abs(self.gains) ** 2
        total = power.sum(axis=-1, keepdims=True)
        share = power / np.where(total > 0, total, 1)
        return float(np.angle(np.sum(share * np.exp(1j * self.azimuth))))


def read_rays(path: Path | str) -> Rays:
    rows = list(csv.DictReader(read_text(path).splitlines()))
    users = {name: i for i, name in enumerate(dict.fromkeys(row["user"] for row in rows))}
    user = np.array([users[row["user"]] for row in rows])
    snapshot, gain, phase, azimuth, elevation = (
        np.array([float(row[name]) for row in rows])
        for name in ("snapshot", "gain_db", "phase_deg", "aod_az_deg", "aod_el_deg")
    )
    snapshot = np.unique(snapshot, return_inverse=True)[1]
    link = snapshot * len(users) + user
    order = np.argsort(link, kind="stable")
    rank = np.empty_like(link)
    rank[order] = np.arange(len(link)) - np.searchsorted(link[order], link[order])
    grid = np.zeros((4, snapshot.max() + 1, len(users), rank.max() + 1))
    grid[:, snapshot, user, rank] = 10 ** (gain / 20), *np.radians([phase, azimuth, elevation])
    return Rays(Path(path), tuple(users), grid[0] * np.exp(1j * grid[1]), grid[2], grid[3])


def read_offsets(path: Path | str) -> Floats:
    """The phase that each element adds, in degrees."""
    return np.array([float(row[-1]) for row in csv.reader(read_text(path).splitlines()[1:])])
