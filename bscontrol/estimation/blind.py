"""Whole channel vectors from amplitudes, with no assumption about the array's geometry.

This is phase retrieval: a spectral start, then alternating projections in their Bayesian form
(expectation propagation). One step asks what each probe's signal is, given its amplitude. The
other asks which channel gives those signals. Each passes on only what it did not learn from the
other, which needs fewer probes than plain projections, and yields the estimate's own uncertainty.
All users are solved together, as matrix products.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bscontrol.estimation.paths import Estimate
from bscontrol.estimation.samples import MISSING, READ, ROUNDING, Samples
from bscontrol.probing.probes import Probes

_Matrix = NDArray[Any]

_SPECTRAL_STEPS = 20
_MAX_STEPS = 80
_LARGEST_SIGNAL = 100.0  # keeps a search that has failed finite
_DAMPING = 0.7
_MODEL_ERROR = 1e-4  # of the mean power: the least noise that is assumed
_USERS_AT_ONCE = 64  # bounds the memory


def estimate_blind(probes: Probes, samples: Samples) -> list[Estimate]:
    """Each user's channel. It takes about 3·N probes that differ freely, and more in noise."""
    if samples.amplitudes.shape[1] != len(probes) or not len(probes):
        raise ValueError(f"{len(probes)} probes need a reading each, and there must be some")
    sensing, estimates = _Sensing(probes), []
    users = list(range(len(samples.amplitudes)))
    for first in users[::_USERS_AT_ONCE]:
        retrieval = _Retrieval(sensing, samples.of(users[first : first + _USERS_AT_ONCE]))
        found, errors, noises = retrieval.solve()
        channels = np.zeros((len(found), probes.array.elements), np.complex128)
        channels[:, sensing.live] = found * retrieval.scale
        if probes.response is not None:
            channels *= probes.response.conj()
        for channel, error, noise in zip(channels, errors, noises, strict=True):
            power = float(np.vdot(channel, channel).real)
            estimates.append(Estimate(channel, None, power, float(error), float(noise)))
    return estimates


class _Sensing:
    """The probes as a linear map from channels (K, N) to signals (K, P), less dead elements."""

    def __init__(self, probes: Probes) -> None:
        energy = np.abs(probes.weights[0]) ** 2
        self.live = energy > 0.01 * energy.mean()
        self._weights = probes.weights[:, self.live]
        self._forward = self._weights.conj().T
        gram = self._forward @ self._weights
        self.probes, elements = self._weights.shape
        ridge = 1e-3 * float(gram.trace().real) / elements
        self._inverse = np.linalg.inv(gram + ridge * np.eye(elements)).astype(np.complex64)
        trace = float(self._inverse.trace().real)
        self.rank = elements - ridge * trace
        self.unseen = max(1 - self.rank / elements - 0.005, 0.0)  # of a channel, by any probe
        self.noise_gain = trace - ridge * float((np.abs(self._inverse) ** 2).sum())
        self.power = elements / float(energy.sum())  # of a channel that reads 1 on random probes

    def signals(self, channels: _Matrix) -> _Matrix:
        return np.asarray(channels @ self._forward)

    def least_squares(self, signals: _Matrix) -> _Matrix:
        return np.asarray(signals @ self._weights @ self._inverse)


class _Retrieval:
    """Some users' samples, scaled to a mean power of 1. Every per-user value is a column (K, 1)."""

    def __init__(self, sensing: _Sensing, samples: Samples) -> None:
        self.sensing = sensing
        self.read = samples.kinds == READ
        self.limited = ~self.read & (samples.kinds != MISSING)
        power = samples.amplitudes**2 * np.where(self.read, 1.0, 0.25)
        present = np.maximum(_total(samples.kinds != MISSING), 1)
        self.scale = np.sqrt(_total(power) / present + 1e-200)
        self.amplitudes = (samples.amplitudes / self.scale).astype(np.float32)
        self.stated = np.clip(self.scale**-2, _MODEL_ERROR, 10).astype(np.float32)
        self.rounding = 2 * samples.habits[:, [ROUNDING]].astype(np.float32) * self.amplitudes**2
        self.runs = samples.runs
        self.phases = None if samples.phases is None else samples.phases.conj().astype(np.complex64)

    def solve(self) -> tuple[_Matrix, _Matrix, _Matrix]:
        """The channels, their relative errors, and the noise powers over the stated ones."""
        sensing, noise = self.sensing, self.stated
        guess, doubt = self._spectral_start(), np.full_like(noise, 0.7)
        seen, variance = self._signals(guess, doubt, noise)
        channels, signals = np.zeros((len(noise), sensing.live.sum()), np.complex64), guess.copy()
        moving = np.ones(len(noise), np.bool_)
        for step in range(_MAX_STEPS):
            error = variance * sensing.noise_gain
            trust = sensing.power / (sensing.power + error)
            before = channels.copy()
            channels[moving] = trust[moving] * sensing.least_squares(seen[moving])
            signals[moving] = sensing.signals(channels[moving])
            share = np.clip(trust * (sensing.rank / sensing.probes), 1e-6, 0.98)
            guess, doubt = (signals - share * seen) / (1 - share), variance * share / (1 - share)

            guess /= np.maximum(np.abs(guess) / _LARGEST_SIGNAL, 1)
            measured = np.maximum(self._measure_noise(guess, doubt), self.stated)
            late = step >= _MAX_STEPS // 2  # earlier, a slow start would pass for noise, or an end
            if late:
                noise = noise + 0.3 * moving[:, None] * (measured - noise)
            settled = _total(np.abs(channels - before) ** 2) < 1e-3 * trust * error
            moving &= ~(settled & (measured < 2 * noise) & (late | (trust > 0.8)))[:, 0]
            if not moving.any():
                break
            new_seen, new_variance = self._signals(guess, doubt, noise)
            pace = np.float32(_DAMPING) * moving[:, None]
            seen, variance = (
                seen + pace * (new_seen - seen),
                variance + pace * (new_variance - variance),
            )
        error = trust * error + sensing.unseen * sensing.power
        power = _total(np.abs(channels) ** 2)
        return channels, (error / (power + error))[:, 0], (measured * self.scale**2)[:, 0]

    def _spectral_start(self) -> _Matrix:
        """Signals of the channel that the strong probes share and the weak ones lack."""
        power = self.amplitudes**2 * np.where(self.read, 1, 0.25).astype(np.float32)
        votes = np.where(self.read | self.limited, (power - 1) / (power + 0.5), 0)
        votes += 1.2  # from [−2, 1): a very negative eigenvalue would outgrow the wanted one
        signals = self.amplitudes.astype(np.complex64)
        if self.phases is not None:
            signals = np.where(self.phases != 0, signals * self.phases, signals)
        earlier = np.zeros_like(signals)
        for _ in range(_SPECTRAL_STEPS):  # power iteration, with momentum
            ahead = (
                self.sensing.signals(self.sensing.least_squares(votes * signals)) - 0.4 * earlier
            )
            size = np.sqrt(_mean(np.abs(ahead) ** 2)) + 1e-20
            earlier, signals = signals / size, ahead / size
        return 0.55 * signals

    def _signals(self, guess: _Matrix, doubt: _Matrix, noise: _Matrix) -> tuple[_Matrix, _Matrix]:
        """What the samples add to signals that are CN(guess, doubt): values, and their variance."""
        size = np.abs(guess) + 1e-12
        spread = doubt + noise + self.rounding
        # The mean of the unknown phase is I₁/I₀ of this, which the next line follows within 3%.
        evidence = 2 * self.amplitudes * size / spread
        certainty = evidence / (0.5 + np.sqrt(evidence**2 + 2.25))
        heading = guess * (certainty / size)
        if self.phases is not None:
            heading = self._with_phases(guess, spread, heading)
            certainty = np.abs(heading)
        received, scatter = self.amplitudes * heading, self.amplitudes**2 * (1 - certainty**2)

        # Under a limit, the sample is taken to be CN(0, limit²/2).
        room = self.amplitudes**2 / (self.amplitudes**2 + 2 * spread)
        kept = np.where(self.limited, room, 1)
        received = np.where(self.read, received, kept * guess)
        scatter = np.where(self.read, scatter, kept * spread)

        pull = doubt / spread
        # If only a few samples teach anything, the least value keeps them from overshooting.
        least = _mean(pull) * max(0.6 * self.sensing.rank / self.sensing.probes, 0.02)
        learnt = np.clip(_mean(pull * (1 - scatter / spread)), least, 0.9999)
        return guess + pull * (received - guess) / learnt, doubt * (1 - learnt) / learnt

    def _with_phases(self, guess: _Matrix, spread: _Matrix, heading: _Matrix) -> _Matrix:
        """Headings from IQ, as far as the guess can tell the phase of each run."""
        assert self.phases is not None
        votes = 2 * guess * self.phases.conj() * self.amplitudes / spread
        turns = np.add.reduceat(votes, self.runs[:-1], axis=1)
        turns /= 0.5 + np.sqrt(np.abs(turns) ** 2 + 2.25)
        turned = self.phases * np.repeat(turns, np.diff(self.runs), axis=1)
        return np.where(self.phases != 0, turned, heading)

    def _measure_noise(self, guess: _Matrix, doubt: _Matrix) -> _Matrix:
        """How much further the amplitudes are from the guess than its doubt explains."""
        excess = 2 * (self.amplitudes - np.abs(guess)) ** 2 - self.rounding
        weights = self.read / (doubt + self.stated + self.rounding) ** 2
        measured: _Matrix = _total(weights * excess) / (_total(weights) + 1e-20) - doubt
        return measured


def _total(values: _Matrix) -> _Matrix:
    return np.asarray(values.sum(axis=1, keepdims=True))


def _mean(values: _Matrix) -> _Matrix:
    return _total(values) * np.float32(1 / values.shape[1])
