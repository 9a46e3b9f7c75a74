"""Probes made for particular users, once something is known of their channels.

A random beam gives a path 1/N of what a steered one does. A beam that lights only a user's own
paths, with random phases between them, measures their gains and relative phases with much of the
array's gain. A random part is kept, which beats against those paths and so reveals further ones.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from bscontrol.estimation.paths import Estimate, Paths
from hw_drivers.array import Array, Codes, Complexes, Floats

_USERS_PER_BEAM = 3
_RANDOM_PART = 0.7  # its amplitude, where each user's is 1
_PHASORS = np.exp(2j * np.pi * np.arange(256) / 256)


def aimed_beams(
    array: Array, estimates: Sequence[Estimate], response: Complexes | None, count: int, seed: int
) -> Codes:
    """`count` beams (count, N), shared out among the users whose estimates are given."""
    generator = np.random.PCG64(seed)

    def phasors(columns: int, rows: int) -> Complexes:
        raw = generator.random_raw(-(-rows * columns // 8)).view(np.uint8)
        return _PHASORS.take(raw[: rows * columns]).reshape(rows, columns)

    teams = -(-len(estimates) // _USERS_PER_BEAM)
    fields = _RANDOM_PART * phasors(array.elements, count)
    for index, estimate in enumerate(estimates):
        if estimate.paths is None:
            parts = estimate.channel[None] * math.sqrt(array.elements / (estimate.power or 1.0))
        else:
            parts = _parts(array, estimate.paths) * (1.0 if response is None else response.conj())
        shared = fields[index % teams :: teams]
        shared += phasors(len(parts), len(shared)) @ parts
    return array.quantize(np.angle(fields))


def _parts(array: Array, paths: Paths) -> Complexes:
    """What to mix for one user (M, N): each path, and its slopes, which sharpen its angle."""
    shares = np.abs(paths.gains) + 1e-100  # by amplitude, so weak paths get more than their power
    waves = array.steering(paths.across, paths.up) * np.sqrt(shares / shares.sum())[:, None]
    return np.asarray(_tapers(array) * waves).reshape(-1, array.elements)


@lru_cache(maxsize=64)
def _tapers(array: Array) -> Floats:
    """(2 or 3, 1, N): level, then rising from −1 to 1 along each axis."""
    row, column = np.divmod(np.arange(array.elements), array.columns)
    tapers = [np.ones(array.elements), (2 * column + 1) / array.columns - 1]
    if array.rows > 1:
        tapers.append((2 * row + 1) / array.rows - 1)
    return np.array(tapers)[:, None]
