"""Channels as covariances of low rank, for all that a few plane waves do not describe.

Over a wide band, paths with different delays add in power. On an imperfect array they are no plane
waves. Either way a user is a factor U, whose power on the probe f is ‖Uᴴf‖². The fit is the most
probable U under a Gaussian prior, found with a generous rank, which also keeps it out of the local
minima of phase retrieval. If one vector then explains the readings as well, it is the estimate.

A factor of high rank has more unknowns than readings, so its error is taken from how well it
predicted the newest readings before it had seen them.
"""

from collections.abc import Sequence

import numpy as np

from bscontrol.estimation.descent import Descent
from bscontrol.estimation.estimate import Estimate, check_sizes
from bscontrol.estimation.plane_waves import energy
from bscontrol.estimation.prior import Prior, prior_of
from bscontrol.estimation.samples import Samples
from bscontrol.probing.codebook import Indices
from bscontrol.probing.probes import Probes
from hw_drivers.array import Complexes, Floats

_RANK = 8
_LARGE_JOB = 2e7  # users × elements × probes, from which a rank of 2 must do
_USERS_AT_ONCE = 64  # bounds the memory
_MODEL_ERROR = 0.02  # of the mean power: what no factor of this rank is asked to explain
_HELD_OUT = 0.2  # of the probes, when there is no earlier estimate to test
_ONE_VECTOR = 1.5  # times the expected noise is the most that a vector may leave
_MISPREDICTION = 0.125  # the error, for each share of the power that is mispredicted, at rank 1


def estimate_covariance(
    probes: Probes, samples: Samples, start: Sequence[Estimate | None] = ()
) -> list[Estimate]:
    return _estimate(probes, samples, start, only_vectors=False)


def estimate_vector(
    probes: Probes, samples: Samples, start: Sequence[Estimate | None] = ()
) -> list[Estimate]:
    """Each channel as one vector, whatever that leaves. It takes about 3·N varied probes."""
    return _estimate(probes, samples, start, only_vectors=True)


def _estimate(
    probes: Probes, samples: Samples, start: Sequence[Estimate | None], only_vectors: bool
) -> list[Estimate]:
    check_sizes(probes, samples)
    users, prior = len(samples.kinds), prior_of(probes, samples)
    rank = _RANK if users * prior.signals.size < _LARGE_JOB else 2
    estimates: list[Estimate] = []
    for first in range(0, users, _USERS_AT_ONCE):
        some = slice(first, first + _USERS_AT_ONCE)
        own = prior._replace(variances=prior.variances[some])
        fit = _Fit(own, samples.of(range(users)[some]), min(rank, probes.array.elements))
        estimates += fit.estimates(start[some], only_vectors)
    return estimates


class _Fit:
    """Some users' coordinates (K, r, N) in the prior's basis, scaled to a mean power of 1."""

    def __init__(self, prior: Prior, samples: Samples, rank: int) -> None:
        self._basis, self._rank = prior.basis, rank
        self._level = prior.variances.mean(axis=1) + 1e-9
        self._variances = prior.variances / self._level[:, None] + 1e-12
        self._descent = Descent(prior.signals, samples, self._level)
        self._probes = prior.signals.shape[1]
        self._lenient = self._descent.own + np.array([0.0, _MODEL_ERROR, 0.0])

    def estimates(self, start: Sequence[Estimate | None], only_vectors: bool) -> list[Estimate]:
        descent = self._descent
        factors, mispredicted = self._start(start)
        self._descend(factors, self._lenient)
        self._widen_prior(factors)
        factors = _principal(factors)
        powers = energy(factors) + 1e-30
        shares = powers / powers.sum(axis=1, keepdims=True)
        errors = _MISPREDICTION * mispredicted * energy(shares) ** -0.75
        noises = descent.measure(self._lenient, np.zeros(len(factors)))

        vectors = (factors[:, :1] / np.sqrt(shares[:, :1, None])).astype(np.complex64)
        left, uncertain = self._fit_vectors(vectors)
        plain = (left[:, 1] < _ONE_VECTOR * self._lenient[:, 1]) & (uncertain < 1) | only_vectors
        if not only_vectors:  # a vector can fit few readings closely, and yet be the wrong one
            uncertain = np.maximum(uncertain, _MISPREDICTION * mispredicted)
        return [
            self._estimate(user, vectors[user], uncertain[user], left[user])
            if plain[user]
            else self._estimate(user, factors[user], errors[user], noises[user])
            for user in range(len(factors))
        ]

    def _start(self, start: Sequence[Estimate | None]) -> tuple[Complexes, Floats]:
        """Factors to go on from, and the share of their power that they mispredict."""
        users, elements = self._variances.shape
        turns = np.random.default_rng(0).random((self._rank, elements))
        draws = np.exp(2j * np.pi * turns) * np.sqrt(self._variances[:, None] / self._rank)
        factors = draws.astype(np.complex64)
        seen = np.full(users, self._probes - max(int(_HELD_OUT * self._probes), 1))
        earlier = {
            user: estimate
            for user, estimate in enumerate(start)
            if estimate and estimate.paths is None and 0 < estimate.probes < self._probes
        }
        if len(earlier) < users:
            self._descend(factors, self._lenient, seen[0])
        # The basis is orthogonal but for the elements' gains.
        inverse = self._basis.conj().T / (energy(self._basis.T)[:, None] + 1e-12)
        for user, estimate in earlier.items():
            rows = estimate.factor[: self._rank] @ inverse / np.sqrt(self._level[user])
            factors[user], seen[user] = 0, estimate.probes
            factors[user, : len(rows)] = rows
        mispredicted = self._descent.mispredicted(factors, seen)
        factors += 0.2 * draws * (energy(factors) == 0)[:, :, None]  # a row of zeros stays one
        return factors, mispredicted

    def _descend(self, factors: Complexes, noises: Floats, probes: int | None = None) -> None:
        # Half of the prior's power: on held-out readings, a fit that is shrunk predicts better.
        self._descent.run(factors, 0.5 * self._variances / factors.shape[1], noises, probes)

    def _widen_prior(self, factors: Complexes) -> None:
        """A user who is not where the prior expects would have its readings taken for strays."""
        noises = self._descent.measure(self._lenient, np.zeros(len(factors)))
        lacking = noises[:, 1] - 2 * self._lenient[:, 1]
        if (lacking > 0).any():
            self._variances += 4 * np.maximum(lacking, 0)[:, None]
            self._descend(factors, np.maximum(self._lenient, noises * [0, 0.25, 0]))
            self._descend(factors, self._lenient)

    def _fit_vectors(self, vectors: Complexes) -> tuple[Floats, Floats]:
        """Returns the noises that they leave, and their relative errors."""
        descent, noises = self._descent, self._lenient
        for _ in range(2):
            self._descend(vectors, noises)
            known = descent.information() * self._variances
            spare = _spare_share(known, descent.readings)
            noises = descent.measure(noises, (1 - spare) * descent.readings)
        doubt = (self._variances / (1 + known * spare[:, None])).sum(axis=1)
        errors = doubt / (energy(vectors[:, 0]) + 1e-30)
        # With few readings to spare, a vector fits anything, unless its prior leaves little open.
        return noises, np.where((spare > 0.25) | (errors < 0.1), errors, 1.0)

    def _estimate(self, user: int, rows: Complexes, error: float, noise: Floats) -> Estimate:
        level = float(self._level[user])
        factor = rows @ self._basis * np.sqrt(level)
        pedestal, unexplained, _ = (noise * level).tolist()
        power = float(energy(factor).sum())
        error = min(float(error), 1.0)
        return Estimate(factor, None, power, error, unexplained, pedestal, self._probes)


def _spare_share(known: Floats, readings: Indices) -> Floats:
    """The share of each user's readings that its vector's unknowns do not use up.

    `known` (K, N) is what all readings would tell of each coordinate, over what the prior does.
    Only the spare ones tell it, so the share is a fixed point, found by bisection.
    """
    spare = np.full(len(known), 0.5)
    for halving in range(2, 10):
        told = known * spare[:, None]
        unknowns = 2 * (told / (1 + told)).sum(axis=1)
        spare += np.where(unknowns < (1 - spare) * readings, 1, -1) / 2**halving
    return spare


def _principal(factors: Complexes) -> Complexes:
    """The same covariances, as orthogonal rows with the strongest first."""
    _, axes = np.linalg.eigh(factors @ factors.conj().mT)
    return np.asarray(axes.conj().mT @ factors)[:, ::-1]
