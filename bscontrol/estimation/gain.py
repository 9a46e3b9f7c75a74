"""The paper's Algorithm 1: a path's gain from the best codeword and its two neighbours.

One codeword's gain falls by 4 dB between its centre and its edge. Added with the right phases η,
three neighbours make a composite beam whose gain is a flat Z, wherever the user is.

A planar array has one composite beam per axis. Its pattern is a product of the two axes', so the
second composite beam, over the centre beam, corrects the first.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bscontrol.numerics.jit import kernel
from bscontrol.probing.codebook import Indices, dft_efficiency, dft_neighbours
from hw_drivers.array import Array, Complexes, Floats

_FIT_SAMPLES = 256
_SIDES = np.array([0, -1, 1])  # centre, left, right


class CompositeBeam(NamedTuple):
    left_phase: float  # η₁, radians
    right_phase: float  # η₂
    mean_gain: float  # Z, close to √N


def gains_from_iq(
    array: Array,
    best: Indices,
    iq: Complexes,
    samples: int = 4000,
    response: Complexes | None = None,
) -> Floats:
    """Each user's path gain |α|·√P/σ (K,), from one coherent sweep.

    `iq` (K, 3 or 5) is y/σ on the codewords `dft_neighbours(array)[best]`. A NaN counts as no
    signal. `samples` is the paper's Q, and `response` the calibration that the codebook had.
    """
    return _estimate(array, best, iq, True, samples, response)


def gains_from_rssi(
    array: Array,
    best: Indices,
    power: Floats,
    samples: int = 4000,
    response: Complexes | None = None,
) -> Floats:
    """As `gains_from_iq`, from linear received power over noise power, noise included."""
    return _estimate(array, best, power, False, samples, response)


@lru_cache(maxsize=64)
def composite_beam(elements: int, samples: int = 4000) -> CompositeBeam:
    """The η that minimise the variance of |g| between the neighbours' centres, and the mean Z.

    Several pairs give the same |g|. The one with η₁ = −η₂ suffers least from restored phases.
    """
    patterns = _patterns(elements, (np.arange(_FIT_SAMPLES) + 0.5) / _FIT_SAMPLES)
    phase, reach = np.pi / 2, np.pi / 2
    for _ in range(5):  # each grid spans two cells of the one before
        grid = phase + reach * np.linspace(-1, 1, 33)
        ripple = np.abs(np.exp(1j * np.outer(grid, _SIDES)) @ patterns).var(axis=1)
        phase, reach = float(grid[ripple.argmin()]), reach / 16

    patterns = _patterns(elements, np.arange(1, samples + 1) / samples)
    return CompositeBeam(
        -phase, phase, float(np.abs(np.exp(1j * phase * _SIDES) @ patterns).mean())
    )


def _neighbour_turn(elements: int) -> float:
    """The phase by which one path reads later on each codeword than on the one to its left."""
    return np.pi * (elements - 1) / elements


def _patterns(elements: int, positions: Floats) -> Complexes:
    """The centre, left and right beams' gains (3, Q), from left centre (0) to right centre (1)."""
    offsets = (2 + 2 * _SIDES[:, None] - 4 * positions) / elements
    offsets = (offsets + 1) % 2 - 1
    dirichlet = np.sqrt(elements) * np.sinc(elements * offsets / 2) / np.sinc(offsets / 2)
    return np.asarray(dirichlet * np.exp(0.5j * np.pi * (elements - 1) * offsets), np.complex128)


@lru_cache(maxsize=64)
def _weights(array: Array, samples: int, coherent: bool) -> Complexes:
    """What multiplies the centre, left and right tests of each axis (1 or 2, 3)."""
    rows = []
    for size in (size for size in (array.columns, array.rows) if size > 1):
        left, right, mean_gain = composite_beam(size, samples)
        turn = 0.0 if coherent else _neighbour_turn(size)
        weights = np.exp(1j * np.array([0.0, left - turn, right + turn]))
        rows.append(weights / mean_gain)
    return np.array(rows)


def _estimate(
    array: Array,
    best: Indices,
    tests: Floats | Complexes,
    coherent: bool,
    samples: int,
    response: Complexes | None,
) -> Floats:
    codewords = dft_neighbours(array).take(best, axis=0)
    if tests.shape != codewords.shape:
        raise ValueError(f"the tests must have shape {codewords.shape}, not {tests.shape}")
    gains = np.empty(len(codewords))
    _combine(
        np.array(tests, dtype=np.complex128, order="C"),
        dft_efficiency(array, response).take(codewords),
        _weights(array, samples, coherent),
        coherent,
        gains,
    )
    return gains


@kernel
def _combine(
    tests: Complexes, efficiency: Complexes, weights: Complexes, coherent: bool, gains: Floats
) -> None:
    for user in range(len(gains)):
        heard = tests[user]
        for test in range(len(heard)):
            share = efficiency[user, test]
            size = max(abs(share), 1e-9)
            if not abs(heard[test]) < np.inf:
                heard[test] = 0.0
            elif coherent:
                heard[test] *= (share.conjugate() / size) / size
            else:
                heard[test] = np.sqrt(max(heard[test].real - 1.0, 0.0)) / size

        gain = 0.0
        for axis in range(len(weights)):
            left, right = heard[2 * axis + 1], heard[2 * axis + 2]
            if not coherent:  # the weaker neighbour hears the path on its first side lobe
                left, right = (left, -right) if left.real >= right.real else (-left, right)
            turns = weights[axis]
            composite = abs(turns[0] * heard[0] + turns[1] * left + turns[2] * right)
            # The best codeword holds over half of the composite beam, unless its test was lost.
            centre = max(abs(heard[0]), 0.5 * composite / turns[0].real, 1e-300)
            gain = composite if axis == 0 else gain * (composite / centre)
        gains[user] = gain
