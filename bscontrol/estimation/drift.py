"""Bring a known channel up to date when its motion has no simple form, as on an irregular array.

Every entry of the factor may have changed a little. The change has a Gaussian prior, as large as
the readings show it to be, and shaped like the array's typical channels if some are known. There
are fewer readings than unknowns, so each Gauss-Newton step is solved among the readings.
"""

import numpy as np

from bscontrol.estimation.estimate import Estimate
from bscontrol.estimation.likelihood import Noise, compare, expected_amplitude, f32
from bscontrol.estimation.plane_waves import energy
from bscontrol.estimation.samples import MISSING, Kinds, interval
from bscontrol.numerics.jit import kernel
from hw_drivers.array import Complexes, Floats

_STEPS = 4
_LEAST_CHANGE = 0.02  # of a channel's power
_ANYWHERE = 0.3  # of the change need not be like the typical channels


def drift(
    estimate: Estimate,
    weights: Complexes,
    amplitudes: Floats,
    kinds: Kinds,
    noise: Noise,
    typical: Complexes | None,
) -> tuple[Estimate, float]:
    """The new estimate, and the share of the readings' power that the old one mispredicted."""
    elements, start = weights.shape[1], estimate.factor
    shaped = weights  # each probe times the prior's covariance
    if typical is not None:
        like = (weights @ typical.conj().T) @ typical * (elements / energy(typical).sum())
        shaped = _ANYWHERE * weights + (1 - _ANYWHERE) * like
    gram = shaped @ weights.conj().T
    first = signals = start @ weights.conj().T
    residuals, slopes = np.empty((2, len(weights)))
    missed = _linearise(amplitudes, kinds, energy(first.T), np.array(noise), residuals, slopes)
    powers = energy(start) + 1e-30
    shares = np.sqrt(powers) / np.sqrt(powers).sum()
    # A reading sees half of a change, and one that is aimed at the user has several times the gain.
    change = float(np.clip(8 * missed, _LEAST_CHANGE, 1))
    variances = (change * powers.sum() / elements * shares)[:, None]
    pulls = np.zeros_like(first)
    for step in range(_STEPS):
        if step:
            _linearise(amplitudes, kinds, energy(signals.T), np.array(noise), residuals, slopes)
        headings = signals * slopes
        likeness = 2 * (((variances * headings).T @ headings.conj()) * gram).real
        so_far = 2 * (headings.conj() * (signals - first)).real.sum(axis=0)
        solved = np.linalg.solve(likeness + np.eye(len(weights)), residuals + so_far)
        pulls = variances * headings * solved
        signals = first + pulls @ gram
    factor = start + pulls @ shaped
    error = min(max(estimate.error / 2, change / 4), 1.0)
    power = float(energy(factor).sum())
    return estimate._replace(factor=factor, paths=None, power=power, error=error), missed


@kernel
def _linearise(
    amplitudes: Floats, kinds: Kinds, powers: Floats, own: Floats, residuals: Floats, slopes: Floats
) -> float:
    """Returns the share of the power that is missed, beyond the noise."""
    noise, missed, total = Noise(own[0], own[1], own[2]), 0.0, 1e-30
    for p in range(len(powers)):
        low, high = interval(amplitudes[p], kinds[p])
        residuals[p], slopes[p] = compare(f32(low), f32(high), f32(powers[p]), noise)
        if kinds[p] != MISSING:
            expected = expected_amplitude(powers[p], noise.pedestal, noise.noise)
            nearest = min(max(expected, low), high)
            missed += (nearest - expected) ** 2 - noise.noise / 2 - noise.scatter * nearest**2
            total += max(nearest * nearest - noise.pedestal, noise.noise)
    return missed / total
