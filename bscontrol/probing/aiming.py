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
_STEEP = 3.0  # the slopes' amplitude in sensing beams, where it is otherwise 1
_PHASORS = np.exp(2j * np.pi * np.arange(256) / 256)


def aimed_beams(
    array: Array, parts: Iterable[Complexes], users: int, count: int, seed: int
) -> Codes:
    """`count` beams (count, N), shared out among `users`, each of whom has `parts` (M, N)."""
    generator = np.random.PCG64(seed)
    teams = -(-users // _USERS_PER_BEAM)
    fields = _RANDOM_PART * _phasors(generator, count, array.elements)
    for index, own in enumerate(parts):
        shared = fields[index % teams :: teams]
        shared += _phasors(generator, len(shared), len(own)) @ own
    return array.quantize(np.angle(fields))


def sensing_beams(array: Array, channels: Complexes, count: int) -> Codes:
    """Beams for all users (K, r, N) at once, mostly on their slopes, which show a small move."""
    rows = channels.reshape(len(channels), -1)
    parts = rows / np.sqrt(np.vecdot(rows, rows).real[:, None] / array.elements + 1e-100)
    random, mixes = _sensing_draws(array, count, rows.size // array.elements)
    fields = _tapers(array, _STEEP) * (mixes @ parts.reshape(-1, array.elements))
    return array.quantize(np.angle(fields.sum(axis=0) + random))


@lru_cache(maxsize=64)
def _sensing_draws(array: Array, count: int, parts: int) -> tuple[Complexes, Complexes]:
    generator, tapers = np.random.PCG64(0), len(_tapers(array, _STEEP))
    random = _RANDOM_PART * _phasors(generator, count, array.elements)
    return random, _phasors(generator, tapers, count, parts)


def _phasors(generator: np.random.PCG64, *shape: int) -> Complexes:
    size = math.prod(shape)
    return _PHASORS.take(generator.random_raw(-(-size // 8)).view(np.uint8)[:size]).reshape(shape)


def unit_mixture(parts: Complexes) -> Complexes:
    """Parts (M, N), scaled so that their mixture has a power of 1 on each element."""
    return parts * math.sqrt(parts.shape[1] / (np.vdot(parts, parts).real + 1e-100))


def with_slopes(array: Array, waves: Complexes) -> Complexes:
    """Waves (L, N), and their slopes along each axis, which sharpen their angles."""
    return np.asarray(_tapers(array, 1.0) * waves).reshape(-1, array.elements)


@lru_cache(maxsize=64)
def _tapers(array: Array, steepness: float) -> Floats:
    """(2 or 3, 1, N): level, then rising from −1 to 1 along each axis."""
    row, column = np.divmod(np.arange(array.elements), array.columns)
    tapers = [np.ones(array.elements), (2 * column + 1) / array.columns - 1]
    if array.rows > 1:
        tapers.append((2 * row + 1) / array.rows - 1)
    return np.array([tapers[0], *(steepness * taper for taper in tapers[1:])])[:, None]
