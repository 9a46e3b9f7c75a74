"""The max-min designer."""

import numpy as np

from hw_drivers.array import Array, Codes, Complexes


def design_maxmin(array: Array, channels: Complexes, start: Codes | None = None) -> Codes:
    """The beam (N,) that gives the weakest of the channels (K, N) the most power |hᴴf|²."""
    channels = channels[np.abs(channels).max(axis=1) > 0]
    if not len(channels):
        return np.zeros(array.elements, dtype=np.int16)
    channels = channels / np.abs(channels).max()
    weights = 1 / (np.abs(channels) ** 2).sum(axis=1)
    beam = weights @ channels if start is None else array.weights(start)
    best, best_score = beam, -1.0
    for _ in range(40):
        heard = channels.conj() @ np.exp(1j * np.angle(beam))
        size = np.abs(heard) + 1e-30
        if size.min() > best_score:
            best, best_score = beam, size.min()
        weights = weights * np.sqrt(size.min() / size)
        beam = (weights * heard / size) @ channels
    return array.quantize(np.angle(best))
