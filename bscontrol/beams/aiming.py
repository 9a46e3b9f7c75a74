"""Probes made for particular users, once something is known of their channels.

A random beam gives a path 1/N of what a steered one does. A beam that lights only a user's own
paths, with random phases between them, measures their gains and relative phases with much of the
array's gain. A random part is kept, which beats against those paths and so reveals further ones.
"""

import math
from collections.abc import Sequence

import numpy as np

from bscontrol.beams.multipath import TUNE, Estimate
from hw_drivers.array import Array, Codes, Complexes

_USERS_PER_BEAM = 3


def aimed_beams(
    array: Array, estimates: Sequence[Estimate], response: Complexes | None, count: int, seed: int
) -> Codes:
    """`count` beams (count, N), shared out among the users whose estimates are given."""
    rng = np.random.default_rng(seed)
    teams = -(-len(estimates) // _USERS_PER_BEAM)
    fields = TUNE[5] * np.exp(2j * np.pi * rng.random((count, array.elements)))
    for index, estimate in enumerate(estimates):
        shared = fields[index % teams :: teams]
        parts = _parts(array, estimate, response, rng)
        shared += np.exp(2j * np.pi * rng.random((len(shared), len(parts)))) @ parts
    return array.quantize(np.angle(fields))


def _parts(
    array: Array, estimate: Estimate, response: Complexes | None, rng: np.random.Generator
) -> Complexes:
    """What to mix for one user (M, N), with a total power of 1 per element."""
    if estimate.paths is None or not len(estimate.paths.table):
        return estimate.channel[None] * math.sqrt(array.elements / (estimate.power + 1e-200))
    paths = estimate.paths
    # Weak paths get more than their share. Each path's slopes are lit too, to sharpen its angle.
    shares = np.abs(paths.gains) ** TUNE[6] + 1e-100
    waves = array.steering(paths.across, paths.up) * (shares / np.linalg.norm(shares))[:, None]
    row, column = np.divmod(np.arange(array.elements), array.columns)
    tapers = [np.ones(array.elements), (2 * column + 1) / array.columns - 1]
    if array.rows > 1:
        tapers.append((2 * row + 1) / array.rows - 1)
    parts = np.concatenate([waves * taper for taper in tapers])
    return parts if response is None else parts * response.conj()
