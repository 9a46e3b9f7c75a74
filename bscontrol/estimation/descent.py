"""Conjugate gradients on the factors of several users' covariances at once.

A probe's signals are linear in a factor, so along any direction its power is a parabola, and the
line search costs no further products. The products themselves are shared by all of the users.
"""

import numpy as np
from numpy.typing import NDArray

from bscontrol.estimation.likelihood import Noise, compare, expected_amplitude, f32, measure_noise
from bscontrol.estimation.plane_waves import energy
from bscontrol.estimation.samples import CAPPED, FLOORED, READ, Samples
from bscontrol.numerics.jit import kernel
from bscontrol.numerics.phasors import Singles
from bscontrol.probing.codebook import Indices
from hw_drivers.array import Complexes, Floats

Signals = NDArray[np.complex64]

_MAX_STEPS = 60
_FEWEST_TESTS = 6
_TOLERANCE = 0.3  # of χ²/2, for a step


class Descent:
    """K users' samples, each in units of its `level`, on probes whose `signals` are (N, P)."""

    def __init__(self, signals: Signals, samples: Samples, level: Floats) -> None:
        self._forward, self._back = signals, np.ascontiguousarray(signals.conj().T)
        self._gains = np.abs(self._back) ** 2
        amplitudes, kinds = samples.amplitudes / np.sqrt(level)[:, None], samples.kinds
        read = kinds == READ
        self._low = np.where(read | (kinds == CAPPED), amplitudes, 0).astype(f32)
        self._high = np.where(read | (kinds == FLOORED), amplitudes, np.inf).astype(f32)
        self._powers, self._stiffness = np.zeros((2, *kinds.shape), f32)
        self.own = samples.noises / np.stack([level, level, np.ones(len(level))], axis=1)
        self.readings = np.minimum(np.count_nonzero(kinds, axis=1), 2 * read.sum(axis=1))

    def run(
        self, factors: Complexes, variances: Floats, noises: Floats, probes: int | None = None
    ) -> None:
        """Move `factors` (K, r, N) to their most probable values, given the first `probes`."""
        low, high = self._low.copy(), self._high.copy()
        if probes is not None:
            low[:, probes:], high[:, probes:] = 0, np.inf
        precision = (1 / variances[:, None]).astype(f32)
        signals = _times(factors, self._forward)
        direction = np.zeros_like(factors)
        change, pull = np.zeros_like(signals), np.zeros_like(signals)
        lengths, falls = np.zeros((2, len(factors)), f32)
        earlier, earlier_size, scaling = direction, np.ones(len(factors), f32), precision
        for step in range(_MAX_STEPS):
            held = precision * direction
            slopes, bends = _dot(factors, held), _dot(direction, held)
            state = self._powers, self._stiffness, pull, lengths, falls
            _advance(low, high, noises, signals, change, slopes, bends, *state)
            factors += lengths[:, None, None] * direction
            if step > 3 and falls.max() < _TOLERANCE:
                break
            if not step:
                scaling = 1 / (self.information()[:, None] / factors.shape[1] + precision)
            gradient = _times(pull, self._back) - precision * factors
            scaled = scaling * gradient
            size = _dot(scaled, gradient)
            kept = np.maximum(size - _dot(scaled, earlier), 0) / earlier_size  # Polak-Ribière
            direction = scaled + kept[:, None, None] * direction
            earlier, earlier_size = gradient, size + f32(1e-30)
            change = _times(direction, self._forward)

    def information(self) -> Singles:
        """What the readings say of each coordinate (K, N) of the last vector, as a precision."""
        return np.asarray(self._stiffness @ self._gains)

    def measure(self, noises: Floats, unknowns: Floats) -> Floats:
        """The noises (K, 3) that the last factors leave."""
        noises = noises.copy()
        _measure(self._low, self._high, self._powers, unknowns, self.own, noises)
        return noises

    def mispredicted(self, factors: Complexes, seen: Indices) -> Floats:
        """How far the readings after each user's `seen` are off, as a share of the mean power."""
        pedestal, noise, scatter = self.own.T[:, :, None]
        powers = (np.abs(_times(factors, self._forward)) ** 2).sum(axis=1)
        expected = expected_amplitude(powers, pedestal, noise)
        errors = np.clip(expected, self._low, self._high) - expected
        read = self._low == self._high
        tested = (read | (errors != 0)) & (np.arange(read.shape[1]) >= seen[:, None])
        # A receiver's scatter is known only roughly, and on an aimed probe it outweighs all else.
        allowed = (noise / 2 + 1.5 * scatter * expected**2) * read
        count = np.maximum(tested.sum(axis=1), 1e-9)
        # Less than noise could give by chance cannot be told.
        chance = np.sqrt(2 * (allowed**2 * tested).sum(axis=1))
        excess = np.maximum(((errors**2 - allowed) * tested).sum(axis=1), 0.25 * chance) / count
        mean_power = energy(factors).sum(axis=1) / factors.shape[2] + 1e-30
        return np.where(tested.sum(axis=1) >= _FEWEST_TESTS, 2 * excess / mean_power, np.inf)


def _times(rows: Complexes | Signals, matrix: Signals) -> Signals:
    """One product for all users, which NumPy would otherwise take one by one."""
    return np.asarray(rows.reshape(-1, len(matrix)) @ matrix, np.complex64).reshape(
        *rows.shape[:2], -1
    )


def _dot(left: Complexes, right: Complexes) -> Singles:
    return np.array(np.vecdot(left.reshape(len(left), -1), right.reshape(len(left), -1)).real, f32)


@kernel
def _advance(
    low: Singles,
    high: Singles,
    noises: Floats,
    signals: Signals,
    change: Signals,
    prior_slope: Singles,
    prior_bend: Singles,
    powers: Singles,
    stiffness: Singles,
    pull: Signals,
    lengths: Singles,
    falls: Singles,
) -> None:
    """Add to each user's `signals` (K, r, P) the best length of their `change`.

    Sets the probes' powers and stiffness (K, P), the `pull` of the readings on the signals, and
    each user's length and fall in cost.
    """
    users, rank, probes = signals.shape
    parabola = np.empty((3, probes), f32)
    level, slope, bend = parabola[0], parabola[1], parabola[2]
    for user in range(users):
        noise = Noise(noises[user, 0], noises[user, 1], noises[user, 2])
        lows, highs, power = low[user], high[user], powers[user]
        for p in range(probes):
            level[p] = slope[p] = bend[p] = 0
        for row in range(rank):
            for p in range(probes):
                z, d = signals[user, row, p], change[user, row, p]
                level[p] += z.real * z.real + z.imag * z.imag
                slope[p] += z.real * d.real + z.imag * d.imag
                bend[p] += d.real * d.real + d.imag * d.imag

        length, best, least = f32(0), f32(0), f32(np.inf)
        for trial in range(4):
            held = prior_slope[user] + length * prior_bend[user]
            cost = length * (prior_slope[user] + held)
            fall, curve = f32(-2) * held, f32(2) * prior_bend[user] + f32(1e-20)
            for p in range(probes):
                rise = slope[p] + length * bend[p]
                moved = max(level[p] + length * (slope[p] + rise), f32(0))
                residual, gain = compare(lows[p], highs[p], moved, noise)
                gain *= f32(2) * rise
                cost += f32(0.5) * residual * residual
                fall += residual * gain
                curve += gain * gain
            if trial == 0:
                falls[user] = cost
            if cost <= least:
                least, best, length = cost, length, length + fall / curve
            else:
                length = best + f32(0.3) * (length - best)
        lengths[user] = best
        falls[user] -= least

        for p in range(probes):
            power[p] = max(level[p] + best * (f32(2) * slope[p] + best * bend[p]), f32(0))
        for p in range(probes):
            residual, gain = compare(lows[p], highs[p], power[p], noise)
            level[p], slope[p] = residual * gain, gain * gain * power[p]
        for p in range(probes):
            stiffness[user, p] = slope[p]
        for row in range(rank):
            for p in range(probes):
                signals[user, row, p] += best * change[user, row, p]
                pull[user, row, p] = level[p] * signals[user, row, p]


@kernel
def _measure(
    low: Singles, high: Singles, powers: Singles, unknowns: Floats, own: Floats, noises: Floats
) -> None:
    for user in range(len(low)):
        stated = Noise(own[user, 0], own[user, 1], own[user, 2])
        noise = Noise(noises[user, 0], noises[user, 1], noises[user, 2])
        for _ in range(3):
            noise = measure_noise(
                low[user], high[user], powers[user], unknowns[user], stated, noise
            )
        noises[user, 0], noises[user, 1] = noise.pedestal, noise.noise
