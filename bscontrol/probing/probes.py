"""The beams that are swept, and what a path from any direction would read on them.

The dictionary holds the probes' responses on a grid of directions. Its entries are the
coefficients of a cubic B-spline, so four neighbours give the response, and its slope, anywhere
between them. Dividing the weights by the spline's own spectrum first keeps the error 45 dB down
on a grid only twice as fine as the codebook.
"""

import math
from collections.abc import Callable
from contextlib import nullcontext
from functools import cached_property, lru_cache
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from bscontrol.probing.codebook import dft_codebook
from hw_drivers.array import Array, Codes, Complexes, Floats

T = TypeVar("T")
Singles = NDArray[np.float32]

OVERSAMPLING = 2
_SEED = 0x6D6D57617665
_CHUNK = 256  # probes transformed at a time, which bounds the scratch memory
_LARGE_ARRAY = 128


class _Lazy(cached_property[T]):
    """Python 3.11's has one lock for all instances, so a large cell would hold up the loop."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        super().__init__(compute)
        self.lock = nullcontext()


class Probes:
    """P beams as they are radiated: `weights` (P, N) are the programmed ones times `response`.

    `typical` (M, N) are channels like those of the array's users, where no geometry describes it.
    """

    def __init__(
        self,
        array: Array,
        weights: Complexes,
        response: Complexes | None = None,
        typical: Complexes | None = None,
    ) -> None:
        if weights.ndim != 2 or weights.shape[1] != array.elements:
            raise ValueError(f"every probe must have {array.elements} weights")
        self.array = array
        self.response = response
        self.typical = typical
        self.weights = (weights if response is None else weights * response).astype("c8", "C")

    def __len__(self) -> int:
        return len(self.weights)

    def signals(self, channel: Complexes) -> Complexes:
        """What a channel (N,) of the programmed weights receives on each probe."""
        if self.response is not None:
            channel = channel * self.response / (np.abs(self.response) ** 2 + 1e-12)
        return np.asarray(self.weights @ channel.conj())

    def join(self, later: "Probes") -> "Probes":
        joined = Probes(
            self.array, np.empty((0, self.array.elements), complex), self.response, self.typical
        )
        joined.weights = np.concatenate([self.weights, later.weights])
        joined.broad = self.broad + later.broad
        if "dictionary" in vars(self):
            joined.dictionary = np.concatenate([self.dictionary, later.dictionary], axis=-1)
        return joined

    @_Lazy
    def dictionary(self) -> Singles:
        """(up, across, 2, P): real and imaginary parts of fᴴa, with a's phase 0 at mid-array."""
        rows, columns = self.array.rows, self.array.columns
        (row_bins, row_gain), (column_bins, column_gain) = _axis(rows), _axis(columns)
        grid = _grid_size(rows), _grid_size(columns)
        gain = np.outer(row_gain, column_gain).astype(np.float32)[:, :, None]
        table = np.empty((*grid, 2, len(self)), np.float32)
        for start in range(0, len(self), _CHUNK):
            weights = self.weights[start : start + _CHUNK]
            padded = np.zeros((*grid, len(weights)), np.complex64)
            padded[row_bins[:, None], column_bins] = weights.T.reshape(rows, columns, -1) * gain
            pattern = np.fft.fft(padded, axis=1)
            if rows > 1:
                pattern = np.fft.fft(pattern, axis=0)
            table[:, :, 0, start : start + _CHUNK] = pattern.real
            table[:, :, 1, start : start + _CHUNK] = -pattern.imag
        return table

    @_Lazy
    def distinct(self) -> NDArray[np.intp]:
        """Where each beam is first sent."""
        marks = self.weights.view(np.uint32) @ np.arange(1, 4 * self.array.elements, 2) ** 3
        return np.sort(np.unique(marks, return_index=True)[1])

    @property
    def compares_phases(self) -> bool:
        """Whether amplitudes on these probes tell the relative phases of paths."""
        return self.broad >= 3

    @_Lazy
    def broad(self) -> int:
        """How many probes light several directions at once, as a steered beam does not."""
        rows, columns = self.array.rows, self.array.columns
        if self.array.elements == 2:
            return len(self)
        weights = self.weights.reshape(-1, rows, columns)
        # A steered beam has one phase step between all neighbours, but for quantization.
        steady = np.ones(len(self), np.bool_)
        for ahead, behind in (
            (weights[:, :, 1:], weights[:, :, :-1]),
            (weights[:, 1:], weights[:, :-1]),
        ):
            steps = ahead * behind.conj()
            steady &= np.abs(steps.sum(axis=(1, 2))) >= 0.68 * np.abs(steps).sum(axis=(1, 2))
        return len(self) - int(steady.sum())


def _grid_size(elements: int) -> int:
    return 1 if elements == 1 else OVERSAMPLING * elements


@lru_cache(maxsize=64)
def _axis(elements: int) -> tuple[NDArray[np.intp], Floats]:
    """Each element's place from the middle of an axis, and the gain that undoes the spline's."""
    places = np.arange(elements) - elements // 2
    return places, np.sinc(places / _grid_size(elements)) ** -4


@lru_cache(maxsize=16)
def random_beams(array: Array, count: int, start: int = 0) -> Codes:
    """Beams `start` to `start + count` of the array's one pseudo-random sequence. Read-only."""
    generator = np.random.PCG64(_SEED)
    generator.advance(start * array.elements)
    raw = generator.random_raw((count, array.elements))
    beams: Codes = (raw >> np.uint64(64 - array.bits)).astype(np.int16)
    beams.flags.writeable = False
    return beams


def sector_beams(array: Array, count: int, response: Complexes | None = None) -> Codes:
    """At most `count` wide beams that cover every direction, for when the codebook is too long.

    Each is a chirp: its direction sweeps along the array, over its own sector and into the next.
    """
    high = min(max(round(math.sqrt(count * array.rows / array.columns)), 1), array.rows, count)
    wide = min(count // high, array.columns)
    row, column = np.divmod(np.arange(array.elements), array.columns)
    phases = _chirps(high, array.rows)[:, None, row] + _chirps(wide, array.columns)[:, column]
    offsets = 0.0 if response is None else np.angle(response)
    return array.quantize(phases.reshape(-1, array.elements) - offsets)


def _chirps(sectors: int, elements: int) -> Floats:
    sector, place = np.arange(sectors)[:, None], np.arange(elements) - (elements - 1) / 2
    centre, span = (2 * sector + 1) / sectors - 1, (-1) ** sector * 3 / sectors
    return np.asarray(np.pi * (centre * place + span * place**2 / (2 * elements)))


def search_probes(
    array: Array, response: Complexes | None, codebook: bool, random: int, sectors: int = 0
) -> tuple[Codes, Probes]:
    """A round's first sweep: the DFT codebook or some sector beams, then `random` beams.

    The result is cached, and read-only.
    """
    key = b"" if response is None else np.asarray(response, np.complex128).tobytes()
    cached = _large_search if array.elements > _LARGE_ARRAY else _small_search
    return cached(array, key, codebook, random, sectors)


def _search(
    array: Array, key: bytes, codebook: bool, random: int, sectors: int
) -> tuple[Codes, Probes]:
    response = np.frombuffer(key, np.complex128) if key else None
    beams = random_beams(array, random)
    if codebook:
        beams = np.concatenate([dft_codebook(array, response), beams])
    elif sectors:
        beams = np.concatenate([sector_beams(array, sectors, response), beams])
    beams.flags.writeable = False
    return beams, Probes(array, array.weights(beams), response)


# A set of probes takes 0.15 MB at 64 elements, and 35 MB at 1,024.
_small_search = lru_cache(maxsize=128)(_search)
_large_search = lru_cache(maxsize=4)(_search)
