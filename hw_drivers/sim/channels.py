"""Channels as sums of plane waves, and the paper's random model of them.

On a narrow band a user's channel is h (N,), and its SNR is |hᴴf|². On a wide one it has a row for
each tone, (T, N), scaled so that the SNR is the sum of |hᴴf|² over the rows.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hw_drivers.array import Array, Complexes, Floats
from hw_drivers.sim.irregular import IrregularArray

# The paper's α, α⁽¹⁾ and α⁽²⁾: a direct path and two reflections.
_PATH_VARIANCES = np.array([1.0, 0.01, 0.01])
# The paper has no delays. Its reflections get detours of 1.5 to 22 m, as in a hall or a street.
_REFLECTION_DELAYS_NS = 5.0, 75.0
_TONES = 32


@dataclass(frozen=True, slots=True)
class Band:
    bandwidth_mhz: float
    carrier_ghz: float = 28.0  # at which the spacing is given, and the phase shifters are true

    def __post_init__(self) -> None:
        if not 0 < self.bandwidth_mhz <= 1000 * self.carrier_ghz < np.inf:
            raise ValueError("a bandwidth is more than 0, and at most the carrier's frequency")

    @property
    def tones_ghz(self) -> Floats:
        """From the carrier, (T,)."""
        return ((np.arange(_TONES) + 0.5) / _TONES - 0.5) * (self.bandwidth_mhz / 1000)


@dataclass(frozen=True, slots=True)
class Paths:
    """The paths of some users, (..., L), with each user's main path first."""

    gains: Complexes
    across: Floats  # sin(azimuth)·cos(elevation)
    up: Floats  # sin(elevation)
    delays_ns: Floats | None = None  # a wide band needs them

    def __getitem__(self, index: Any) -> "Paths":
        delays_ns = None if self.delays_ns is None else self.delays_ns[index]
        return Paths(self.gains[index], self.across[index], self.up[index], delays_ns)

    def copy(self) -> "Paths":
        return replace(self, gains=self.gains.copy(), across=self.across.copy(), up=self.up.copy())

    def channels(
        self, array: Array, band: Band | None = None, irregular: IrregularArray | None = None
    ) -> Complexes:
        """h, (..., N), or over a band (..., T, N). A lone path of unit gain has ‖h‖² = N."""
        if band is not None:
            return self._on_tones(band).channels(array, None, irregular)
        total = np.zeros((*self.gains.shape[:-1], array.elements), dtype=np.complex128)
        scale = 2 * array.spacing
        for index in range(self.gains.shape[-1]):
            across, up = self.across[..., index], self.up[..., index]
            if irregular is None:
                response = array.steering(scale * across, scale * up)
            else:
                response = irregular.response(across, up)
            total += self.gains[..., index, None] * response
        return total

    def _on_tones(self, band: Band) -> "Paths":
        """(..., T, L). A delay turns a path's phase, and a shorter wave sees a wider array."""
        assert self.delays_ns is not None
        tones = band.tones_ghz[:, None]
        turns = np.exp(-2j * np.pi * tones * self.delays_ns[..., None, :]) / np.sqrt(len(tones))
        squint = 1 + tones / band.carrier_ghz
        paths = self[..., None, :]
        return Paths(paths.gains * turns, paths.across * squint, paths.up * squint)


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


def with_delays(paths: Paths, rng: np.random.Generator) -> Paths:
    """The paper's paths, with each reflection a random time behind the direct one."""
    delays_ns = rng.uniform(*_REFLECTION_DELAYS_NS, paths.gains.shape)
    delays_ns[..., 0] = 0
    return replace(paths, delays_ns=delays_ns)


def received(channels: Complexes, weights: Complexes) -> Complexes:
    """What K users receive of beams (P, N): hᴴf, (K, P), whose squared magnitude is the SNR.

    Over a band it has that magnitude, and no phase.
    """
    if channels.ndim == 2:
        return channels.conj() @ weights.T
    amplitudes = [np.linalg.norm(tones @ weights.conj().T, axis=0) for tones in channels]
    return np.array(amplitudes, dtype=np.complex128)


def user_snrs(channels: Complexes, weights: Complexes) -> Floats:
    """Each user's linear SNR (K,) on one beam (N,), whatever the band."""
    return np.abs(received(channels, weights[None])[:, 0]) ** 2


def paper_channels(array: Array, users: int, rng: np.random.Generator) -> Draw:
    paths = paper_paths(array, users, rng)
    direct = paths[:, 0]
    return Draw(paths.channels(array), np.abs(direct.gains), 2 * array.spacing * direct.across)
