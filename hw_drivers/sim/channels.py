"""Channels as sums of plane waves, and the paper's random model of them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hw_drivers.array import Array, Complexes, Floats

# The paper's α, α⁽¹⁾ and α⁽²⁾: a direct path and two reflections.
_PATH_VARIANCES = np.array([1.0, 0.01, 0.01])


@dataclass(frozen=True, slots=True)
class Paths:
    """The paths of some users, (..., L), with each user's main path first."""

    gains: Complexes
    across: Floats  # sin(azimuth)·cos(elevation)
    up: Floats  # sin(elevation)

    def __getitem__(self, index: Any) -> "Paths":
        return Paths(self.gains[index], self.across[index], self.up[index])

    def copy(self) -> "Paths":
        return Paths(self.gains.copy(), self.across.copy(), self.up.copy())

    def channels(self, array: Array) -> Complexes:
        """h, (..., N). A lone path of unit gain has ‖h‖² = N."""
        total = np.zeros((*self.gains.shape[:-1], array.elements), dtype=np.complex128)
        scale = 2 * array.spacing
        for index in range(self.gains.shape[-1]):
            path = self[..., index]
            total += path.gains[..., None] * array.steering(scale * path.across, scale * path.up)
        return total


@dataclass(frozen=True, slots=True)
class Draw:
    channels: Complexes  # (K, N): the paper's h, so the SNR is P/σ²·|hᴴf|²
    gains: Floats  # (K,): |α| of the direct path
    directions: Floats  # (K,): its φ, along a row


def complex_normal(rng: np.random.Generator, shape: tuple[int, ...]) -> Complexes:
    """Samples of CN(0, 1)."""
    return rng.normal(0, 0.5**0.5, (*shape, 2)).view(np.complex128)[..., 0]


def paper_paths(array: Array, users: int, rng: np.random.Generator) -> Paths:
    """Rayleigh paths, uniform in the sine of their angle. A planar array sees elevation too."""
    shape = (users, len(_PATH_VARIANCES))
    gains = complex_normal(rng, shape) * np.sqrt(_PATH_VARIANCES)
    across = rng.uniform(-1, 1, shape)
    up = rng.uniform(-1, 1, shape) * np.sqrt(1 - across**2) if array.rows > 1 else np.zeros(shape)
    return Paths(gains, across, up)


def paper_channels(array: Array, users: int, rng: np.random.Generator) -> Draw:
    paths = paper_paths(array, users, rng)
    direct = paths[:, 0]
    return Draw(paths.channels(array), np.abs(direct.gains), 2 * array.spacing * direct.across)
