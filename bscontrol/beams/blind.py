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

from bscontrol.beams.multipath import Estimate
from bscontrol.beams.probes import Probes
from bscontrol.beams.samples import MISSING, READ, ROUNDING, Samples

_Matrix = NDArray[Any]

_SPECTRAL_STEPS = 15
_MAX_STEPS = 80
_DAMPING = 0.7
_MODEL_ERROR = 1e-4  # of the mean power: the least noise that is assumed
_USERS_AT_ONCE = 64  # bounds the memory


def estimate_blind(probes: Probes, samples: Samples) -> list[Estimate]:
    """Each user's channel. It takes about 3·N probes that differ freely, and more in noise."""
    if samples.amplitudes.shape[1] != len(probes) or not len(probes):
        raise ValueError(f"{len(probes)} probes need a reading each, and there must be some")
    # In the eigenvectors' basis the probes' matrix has orthogonal columns, of energy `strengths`.
    strengths, basis = np.linalg.eigh(probes.weights.T @ probes.weights.conj())
    strengths = np.maximum(strengths, 1e-6 * strengths[-1] + 1e-20)
    sensing = probes.weights.conj() @ basis

    estimates = []
    users = list(range(len(samples.amplitudes)))
    for first in users[::_USERS_AT_ONCE]:
        retrieval = _Retrieval(sensing, strengths, samples.of(users[first:][:_USERS_AT_ONCE]))
        coordinates, errors, noises = retrieval.solve()
        channels = (coordinates @ basis.T).astype(np.complex128) * retrieval.scale
        if probes.response is not None:
            channels *= probes.response.conj()
        for channel, error, noise in zip(channels, errors, noises, strict=True):
            power = float(np.vdot(channel, channel).real)
            estimates.append(Estimate(channel, None, power, float(error), float(noise)))
    return estimates


class _Retrieval:
    """Some users' samples, scaled to a mean power of 1. Every per-user value is a column (K, 1)."""

    def __init__(self, sensing: _Matrix, strengths: _Matrix, samples: Samples) -> None:
        self.sensing, self.adjoint, self.strengths = sensing.T, sensing.conj(), strengths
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
        # The variance of an element: random probes read their sum, and aimed ones read more.
        self.prior = np.float32(len(sensing) / strengths.sum())

    def solve(self) -> tuple[_Matrix, _Matrix, _Matrix]:
        """The channels in the eigenvectors' basis, their relative errors, and the noise powers."""
        probes, elements = self.adjoint.shape
        noise = self.stated
        guess, doubt = self._spectral_start(), np.full_like(noise, 0.7)
        seen, variance, channels = None, None, np.zeros((len(noise), elements), np.complex64)
        for step in range(_MAX_STEPS):
            new_seen, new_variance = self._signals(guess, doubt, noise)
            if seen is None or variance is None:
                seen, variance = new_seen, new_variance
            else:
                seen += _DAMPING * (new_seen - seen)
                variance += _DAMPING * (new_variance - variance)

            gain = 1 / (self.strengths + variance / self.prior)
            before, channels = channels, (seen @ self.adjoint) * gain
            signals = channels @ self.sensing
            share = np.clip(_total(self.strengths * gain) / probes, 1e-6, 0.98)
            guess, doubt = (signals - share * seen) / (1 - share), variance * share / (1 - share)

            power = _total(np.abs(channels) ** 2) + 1e-20
            error = _total(variance * gain)
            measured = self._measure_noise(guess, doubt)
            if step >= _MAX_STEPS // 2:  # earlier, a slow start would pass for noise
                noise = noise + 0.3 * (np.maximum(measured, self.stated) - noise)
            settled = _total(np.abs(channels - before) ** 2) < 1e-3 * error
            if (settled & (measured < 2 * noise)).all():
                break
        unexplained = np.maximum(measured, self.stated) * self.scale**2
        return channels, (error / (power + error))[:, 0], unexplained[:, 0]

    def _spectral_start(self) -> _Matrix:
        """Signals of the channel that the strong probes share and the weak ones lack."""
        power = self.amplitudes**2 * np.where(self.read, 1, 0.25).astype(np.float32)
        votes = np.where(self.read | self.limited, (power - 1) / (power + 0.5), 0) + 2
        signals = self.amplitudes.astype(np.complex64)
        if self.phases is not None:
            signals = np.where(self.phases != 0, signals * self.phases, signals)
        for _ in range(3 * _SPECTRAL_STEPS):
            signals = ((votes * signals) @ self.adjoint / self.strengths) @ self.sensing
            signals /= np.sqrt(_mean(np.abs(signals) ** 2)) + 1e-20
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
        learnt = np.clip(_mean(pull * (1 - scatter / spread)), 0.02 * _mean(pull), 0.9999)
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
