"""Known channels taken apart, so that a few probes can show how they have moved.

The parts are a channel's strongest paths and the rest, which add as fields, or the rows of its
factor, which add as powers. `follow` fits them.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bscontrol.estimation.estimate import Estimate, Paths
from bscontrol.estimation.follow import FINDINGS, STARTS, follow_parts, phasor, power_of
from bscontrol.estimation.likelihood import Noise, f32
from bscontrol.estimation.samples import Samples
from bscontrol.numerics.jit import kernel
from bscontrol.numerics.phasors import Singles, split_phasors
from bscontrol.probing.codebook import Indices
from hw_drivers.array import Array, Codes, Complexes, Floats

MOVE_SPREAD = 0.25  # beamwidths, of a user who is not known to be faster

_MOST_PATHS = 6
_LEAST_REST = 0.02  # of a channel's power

Mixtures = NDArray[np.complex64]


class Move(NamedTuple):
    """What is expected of a user's strongest part since its estimate was made, in beamwidths."""

    spread: float = MOVE_SPREAD
    across: float = 0.0
    up: float = 0.0
    gain_spread: float = 0.7  # of each component of any part's gain, relative to the gain


class Followed(NamedTuple):
    estimate: Estimate
    ahead: Complexes  # its factor, once the strongest part has gone on by `lead` times its trend
    unexplained: float  # the share of the signal's power that it misses, beyond the noise
    unexplained_before: float  # the same, of the old estimate after the expected move
    stride: float  # the strongest part's move, in standard deviations
    move: float  # and in beamwidths
    across: float = 0.0  # its trend: halfway between that move and the expected one
    up: float = 0.0


class Trails:
    """K users' channels. The paths of their estimates are of `response`."""

    def __init__(
        self, array: Array, estimates: Sequence[Estimate], response: Complexes | None
    ) -> None:
        self._array, self._estimates = array, estimates
        self._places = _places(array)
        sizes = []  # rows, paths and parts
        for each in estimates:
            rows = len(each.factor)
            paths = min(len(each.paths.table), _MOST_PATHS) if each.paths and rows == 1 else 0
            sizes.append((rows, paths, paths + rows))
        shape = len(estimates), max([parts for _, _, parts in sizes])
        self._parts = np.zeros((*shape, array.elements), np.complex128)
        self._tables = np.zeros((*shape, 4))
        for user, (each, (_, paths, parts)) in enumerate(zip(estimates, sizes, strict=True)):
            self._parts[user, paths:parts] = each.factor
            if each.paths and paths:
                self._tables[user, :paths] = each.paths.table[:paths]
        self._sizes = np.array(sizes, np.intp)
        lobes = np.empty((3 * shape[0] * shape[1], array.elements), np.complex64)
        response = _ideal(array) if response is None else np.array(response, np.complex128)
        count = _take_apart(
            self._parts, self._tables, self._sizes, response, self._places, array.columns, lobes
        )
        self._lobes = lobes[:count]

    @property
    def unknowns(self) -> int:
        """Of the user with the most."""
        axes = 1 + (self._array.rows > 1)
        return int(
            max([parts * (axes + 1 + (rows == 1)) for rows, _, parts in self._sizes.tolist()])
        )

    def probes(self, count: int, draw: int = 0) -> Codes:
        """Beams that each mix all the parts, and their slopes, at pseudo-random phases."""
        fields, levels = _mixtures(count, len(self._lobes), draw) @ self._lobes, self._array.levels
        steps = np.arctan2(fields.imag, fields.real) * (levels / (2 * np.pi)) + (levels + 0.5)
        return np.asarray(steps.astype(np.int16) & (levels - 1))

    def follow(
        self, beams: Codes, samples: Samples, moves: Sequence[Move], lead: float = 0.0
    ) -> list[Followed]:
        """The channels that best explain the samples of `beams` (P, N)."""
        array, (users, room, _) = self._array, self._parts.shape
        if beams.shape[1] != array.elements or samples.kinds.shape != (users, len(beams)):
            raise ValueError(f"every probe needs {users} readings and {array.elements} codes")
        given = zip(self._estimates, samples.noises.tolist(), moves, strict=True)
        factors = np.empty((2, *self._parts.shape), np.complex128)
        tables, findings = self._tables.copy(), np.empty((users, FINDINGS))
        follow_parts(
            self._parts,
            self._sizes,
            self._places,
            array.columns,
            _weights(array).take(beams, axis=1),
            samples.amplitudes,
            samples.kinds,
            np.array([(*noise_of(old, own), *move, lead) for old, own, move in given]),
            _mixtures(STARTS, room, 0),
            factors,
            tables,
            findings,
        )
        followed = []
        rows = zip(self._estimates, self._sizes.tolist(), findings.tolist(), strict=True)
        for user, (old, (rank, paths, _), (power, error, *figures)) in enumerate(rows):
            estimate = Estimate(
                factors[0, user, :rank].copy(),
                Paths(tables[user, :paths].copy()) if paths else None,
                power,
                min(max(old.error, error), 1.0),
                old.noise,
                old.pedestal,
                old.probes,
            )
            followed.append(Followed(estimate, factors[1, user, :rank], *figures))
        return followed


def noise_of(estimate: Estimate, receiver: Sequence[float]) -> Noise:
    """What readings of a channel should show: as its fit found, or else as its receiver has."""
    if not estimate.probes:
        return Noise(*receiver[:3])
    return Noise(estimate.pedestal, min(estimate.noise, receiver[1]), receiver[2])


@lru_cache(maxsize=64)
def _places(array: Array) -> Singles:
    """The phase (2, N) that a move of one beamwidth adds, along a row and between rows."""
    row, column = np.divmod(np.arange(array.elements), array.columns)
    places = [(2 * column + 1) / array.columns - 1, (2 * row + 1) / array.rows - 1]
    return np.asarray(np.pi * np.array(places), f32)


@lru_cache(maxsize=64)
def _ideal(array: Array) -> Complexes:
    return np.ones(array.elements, np.complex128)


@lru_cache(maxsize=64)
def _weights(array: Array) -> Singles:
    """The two parts of each code's weight."""
    return np.asarray(split_phasors(array.bits) / np.sqrt(array.elements), f32)


@lru_cache(maxsize=256)
def _mixtures(count: int, size: int, draw: int) -> Mixtures:
    turns = np.random.default_rng([size, draw]).random((count, size))
    return np.asarray(np.exp(2j * np.pi * turns), np.complex64)


@kernel
def _take_apart(
    parts: Complexes,
    tables: Floats,
    sizes: Indices,
    response: Complexes,
    places: Singles,
    columns: int,
    lobes: Mixtures,
) -> int:
    """Fill in each path, and take it from the channel, which follows the paths.

    Each part gives a lobe, and one of the same power for its slope along each axis. Returns how
    many there are.
    """
    count = 0
    for user in range(len(parts)):
        paths, own = sizes[user, 1], parts[user]
        for path in range(paths):
            table = tables[user, path]
            onward = phasor(np.pi * table[2])
            for row in range(len(response) // columns):
                wave = complex(table[0], table[1]) * phasor(np.pi * table[3] * row)
                for n in range(row * columns, (row + 1) * columns):
                    own[path, n] = wave * response[n].conjugate()
                    own[paths, n] -= own[path, n]
                    wave *= onward
        first = power_of(own[0]) + 1e-60
        if paths and power_of(own[paths]) < _LEAST_REST * first:
            sizes[user, 2] = paths
        # Weak users and weak parts get more of a probe, since they are the hardest to read.
        for part in range(sizes[user, 2]):
            power = power_of(own[part]) + 1e-60
            share = (power / first) ** 0.125 / np.sqrt(power) / first**0.25
            for slope in range(2 + (columns < len(response))):
                for n in range(len(response)):
                    taper = places[slope - 1, n] * (np.sqrt(3) / np.pi) if slope else 1.0
                    lobes[count, n] = own[part, n] * (share * taper)
                count += 1
    return count
