"""Split a known channel vector into plane waves, strongest first.

Each wave is the peak of an oversampled spectrum of what is left. After each addition every wave is
found again without the others, so that neighbours do not pull on one another.
"""

from dataclasses import dataclass

import numpy as np

from hw_drivers.array import Array, Complexes, Floats

_OVERSAMPLING = 4


@dataclass(frozen=True, slots=True)
class Waves:
    directions: Floats  # (L, 2): φ along a row, and between rows
    parts: Complexes  # (L, N): each wave's share of the channel
    rest: Complexes  # (N,): what no wave explains


def split_waves(array: Array, channel: Complexes, response: Complexes | None, count: int) -> Waves:
    """`count` waves of a channel (N,), seen through the element `response`."""
    seen = np.ones(array.elements, np.complex128) if response is None else response.conj()
    directions, parts = np.zeros((count, 2)), np.zeros((count, array.elements), np.complex128)
    rest = channel
    for newest in range(count):
        for index in (newest, *range(newest + 1)):
            rest = rest + parts[index]
            directions[index], parts[index] = strongest_wave(array, rest, seen)
            rest = rest - parts[index]
    order = np.argsort(-energy(parts))
    return Waves(directions[order], parts[order], rest)


def strongest_wave(array: Array, channel: Complexes, seen: Complexes) -> tuple[Floats, Complexes]:
    """The direction (2,) and the part (N,) of the best fit of one wave, times `seen` (N,)."""
    shape = (array.rows, array.columns)
    padded = [size * _OVERSAMPLING if size > 1 else 1 for size in shape]
    spectrum = np.abs(np.fft.fft2((channel * seen.conj()).reshape(shape), padded))
    row, column = divmod(int(spectrum.argmax()), padded[1])
    direction = np.array([_peak(spectrum[row], column), _peak(spectrum[:, column], row)])
    wave = seen * array.steering(*direction)
    return direction, wave * (np.vdot(wave, channel) / energy(wave))


def energy(vectors: Complexes) -> Floats:
    """‖v‖² along the last axis."""
    return np.asarray(np.vecdot(vectors, vectors).real)


def beamwidths(array: Array, difference: Floats) -> Floats:
    """How far apart two directions are (…,), from the difference (…, 2) of their φ."""
    wrapped = (difference + 1) % 2 - 1
    sizes = np.array([array.columns, array.rows])
    return np.asarray(np.linalg.norm(wrapped * sizes * (sizes > 1) / 2, axis=-1))


def _peak(spectrum: Floats, index: int) -> float:
    """φ at the top of the parabola through a peak and its neighbours."""
    left, top, right = spectrum[index - 1], spectrum[index], spectrum[(index + 1) % len(spectrum)]
    bend = 2 * top - left - right
    place = index + ((right - left) / (2 * bend) if bend > 0 else 0.0)
    return float((2 * place / len(spectrum) + 1) % 2 - 1)
