"""Arrays of channels: users × elements, with tones between them, and snapshots before."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hw_drivers.array import Complexes, Floats
from hw_drivers.files.arrays import read_array
from hw_drivers.files.text import FileError
from hw_drivers.limits import MAX_CELL_USERS, MAX_ELEMENTS, MIN_ELEMENTS

MAX_VALUES = 8_000_000

_SHAPES = "users × elements, users × tones × elements, or snapshots × users × tones × elements"


def read_channels(path: Path | str, elements: int | None = None) -> Complexes:
    """(snapshots, users, N), or with several tones (snapshots, users, T, N).

    They are scaled so that the median user's power, summed over tones and elements, is N.
    """
    stored = read_array(path, MAX_VALUES)
    if problem := _layout_problem(stored, elements):
        raise FileError(path, None, problem)
    channels = np.array(stored, dtype=np.complex128, order="C")
    if not (finite := np.isfinite(channels)).all():
        place = tuple(map(int, np.unravel_index(finite.argmin(), finite.shape)))
        raise FileError(path, None, f"the value at {place} is not a finite number")
    if not channels.any():
        raise FileError(path, None, "every channel is zero")

    if channels.ndim < 4:
        channels = channels.reshape(1, len(channels), -1, channels.shape[-1])
    parts = channels.view(np.float64)
    parts /= np.abs(parts).max()  # so that squares neither overflow nor vanish
    gains = user_gains(channels.reshape(-1, *channels.shape[2:]))
    channels /= np.sqrt(np.median(gains[gains > 0]))
    return channels[:, :, 0] if channels.shape[2] == 1 else channels


def user_gains(channels: Complexes) -> Floats:
    """Each user's mean power gain on a random beam, (K,), from channels (K, N) or (K, T, N)."""
    powers = np.abs(channels.reshape(len(channels), -1)) ** 2
    return np.asarray(powers.sum(axis=1) / channels.shape[-1], dtype=np.float64)


def _layout_problem(stored: NDArray[Any], elements: int | None) -> str | None:
    shape = stored.shape
    if stored.dtype.kind != "c":
        return f"holds {stored.dtype.name} values, where channels are complex"
    if not (2 <= len(shape) <= 4 and stored.size and MIN_ELEMENTS <= shape[-1] <= MAX_ELEMENTS):
        return f"the shape {shape} is not {_SHAPES}, with {MIN_ELEMENTS} to {MAX_ELEMENTS} elements"
    if shape[len(shape) == 4] > MAX_CELL_USERS:
        return f"more users than the limit of {MAX_CELL_USERS:,}"
    if elements not in (None, shape[-1]):
        return f"the shape {shape} ends in {shape[-1]} elements, but the array has {elements}"
    return None
