"""Probes made for particular users, once something is known of their channels.

A random beam gives a path 1/N of what a steered one does. A beam that lights only the parts of a
user's channel, with random phases between them, measures their gains and relative phases with much
of the array's gain. A random part is kept, which beats against those and so reveals the rest.
"""

import math
from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from hw_drivers.array import Array, Codes, Complexes, Floats

_USERS_PER_BEAM = 4
_RANDOM_PART = 0.7  # its amplitude, where each user's is about 1
_PHASORS = np.exp(2j * np.pi * np.arange(256) / 256)


def aimed_beams(
    array: Array, parts: Iterable[Complexes], users: int, count: int, seed: int
) -> Codes:
    """`count` beams (count, N), shared out among `users`, each of whom has `parts` (M, N)."""
    generator = np.random.PCG64(seed)

    def phasors(rows: int, columns: int) -> Complexes:
        raw = generator.random_raw(-(-rows * columns // 8)).view(np.uint8)
        return _PHASORS.take(raw[: rows * columns]).reshape(rows, columns)

    teams = -(-users // _USERS_PER_BEAM)
    fields = _RANDOM_PART * phasors(count, array.elements)
    for index, own in enumerate(parts):
        shared = fields[index % teams :: teams]
        shared += phasors(len(shared), len(own)) @ own
    return array.quantize(np.angle(fields))


def unit_mixture(parts: Complexes) -> Complexes:
    """Parts (M, N), scaled so that their mixture has a power of 1 on each element."""
    return parts * math.sqrt(parts.shape[1] / (np.vdot(parts, parts).real + 1e-100))


def with_slopes(array: Array, waves: Complexes, steepness: float = 1.0) -> Complexes:
    """Waves (L, N), and their slopes along each axis, which sharpen their angles."""
    return np.asarray(_tapers(array, steepness) * waves).reshape(-1, array.elements)


@lru_cache(maxsize=64)
def _tapers(array: Array, steepness: float) -> Floats:
    """(2 or 3, 1, N): level, then rising from −1 to 1 along each axis."""
    row, column = np.divmod(np.arange(array.elements), array.columns)
    tapers = [np.ones(array.elements), (2 * column + 1) / array.columns - 1]
    if array.rows > 1:
        tapers.append((2 * row + 1) / array.rows - 1)
    return np.array([tapers[0], *(steepness * taper for taper in tapers[1:])])[:, None]
