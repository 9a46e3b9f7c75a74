"""The DFT codebook: N beams that tile every direction, quantized as the array will send them.

A planar array's codebook is the product of one codebook per axis, counted row by row. `response`
is a calibration (N,): element n radiates response[n]·f[n], so its phase is taken out before
quantizing. Results are cached and shared between callers: do not write to them.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from hw_drivers.array import Array, Codes, Complexes, Floats

Indices = NDArray[np.intp]


@lru_cache(maxsize=64)
def dft_directions(array: Array) -> tuple[Floats, Floats]:
    """Each codeword's φ along a row (N,), and between rows (N,), which is 0 on a linear array."""
    row, column = np.divmod(np.arange(array.elements), array.columns)
    return (2 * column + 1) / array.columns - 1, (2 * row + 1) / array.rows - 1


def dft_codebook(array: Array, response: Complexes | None = None) -> Codes:
    """The N codewords (N, N)."""
    return _codebook(array, _key(response))[0]


def dft_efficiency(array: Array, response: Complexes | None = None) -> Complexes:
    """What each codeword (N,) delivers where it points, over what ideal elements would."""
    return _codebook(array, _key(response))[1]


@lru_cache(maxsize=64)
def dft_neighbours(array: Array) -> Indices:
    """Each codeword's own index, then its left and right neighbours' (N, 3), wrapping at the ends.

    A planar array adds the neighbours below and above (N, 5).
    """
    grid = np.arange(array.elements, dtype=np.intp).reshape(array.rows, array.columns)
    sides = [np.roll(grid, by, axis) for axis in (1, 0) if grid.shape[axis] > 1 for by in (1, -1)]
    return np.stack([grid, *sides], axis=-1).reshape(array.elements, -1)


def best_codewords(rssi: Floats) -> Indices:
    """The strongest codeword (K,) in each user's sweep (K, N), in any unit. NaN never wins."""
    best: Indices = np.fmax(rssi, -np.inf).argmax(axis=1)
    return best


def _key(response: Complexes | None) -> bytes:
    return b"" if response is None else np.asarray(response, dtype=np.complex128).tobytes()


@lru_cache(maxsize=64)
def _codebook(array: Array, key: bytes) -> tuple[Codes, Complexes]:
    response = np.frombuffer(key, dtype=np.complex128) if key else 1.0
    ideal = array.steering(*dft_directions(array))
    codes = array.quantize(np.angle(ideal) - np.angle(response))
    delivered = (ideal.conj() * response * array.weights(codes)).sum(axis=1)
    return codes, delivered / np.sqrt(array.elements)
