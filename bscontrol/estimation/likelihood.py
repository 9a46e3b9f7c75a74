"""The one likelihood: how a reading departs from the power that a channel predicts.

Everything is an amplitude, in which noise has nearly one size at every SNR. A signal of power s
should read √(s + pedestal + 0.7·noise), with a variance of noise/2, and `scatter` times its square.
One sample has all of the noise floor as `noise`. A mean of M samples has 1/M of it, and the rest
as a steady `pedestal`. What a model fails to explain acts as more noise.

A reading is an interval: a point, a limit from either side, or anything if it is missing. Its
residual levels off far from the prediction, so that no stray value can pull a fit far.
"""

from typing import NamedTuple, TypeVar

import numpy as np

from bscontrol.numerics.jit import kernel_part
from bscontrol.numerics.phasors import Singles
from hw_drivers.array import Floats

f32 = np.float32
Powers = TypeVar("Powers", float, Floats, Singles)

NOISE_LIFT = 0.7
_WORST_COST = 50.0  # of χ², for one reading
_LEAST_NOISE = 1e-4  # of the mean power, which single precision can still resolve
_ELEMENT_ERROR = 0.1  # of the mean power: real elements are about 15° and 1.4 dB from ideal
_TRUSTED_FIT = 13.0  # spare readings, from which a fit's own errors outweigh that


class Noise(NamedTuple):
    """Powers are in the units of the squared amplitudes."""

    pedestal: float
    noise: float
    scatter: float


@kernel_part
def expected_amplitude(power: Powers, pedestal: Powers | float, noise: Powers | float) -> Powers:
    """What a signal of this power should read. For numbers in a kernel, or arrays outside one."""
    expected: Powers = np.sqrt(power + (pedestal + NOISE_LIFT * noise))
    return expected


@kernel_part
def compare(low: f32, high: f32, power: f32, noise: Noise) -> tuple[f32, f32]:
    """A reading's residual in deviations, and how fast it falls as the signal's power rises."""
    expected = np.sqrt(power + f32(noise.pedestal + NOISE_LIFT * noise.noise))
    nearest = min(max(expected, low), high)
    error, growth = nearest - expected, f32(noise.scatter) * nearest
    tail = error * f32(1 / _WORST_COST)
    weight = f32(1) / np.sqrt(f32(0.5 * noise.noise) + growth * expected + tail * error)
    slope = weight * (f32(1) + error * weight * weight * (f32(0.5) * growth - tail))
    informs = error != 0 or low == high
    return error * weight, f32(0.5) * slope / expected if informs else f32(0)


@kernel_part
def measure_noise(
    low: Singles, high: Singles, powers: Singles, unknowns: float, own: Noise, start: Noise
) -> Noise:
    """The noise that a fit of so many `unknowns` leaves, as one step on from `start`.

    The receiver's `own` noise is believed for as long as the errors allow it.
    """
    pedestal, level, scatter = f32(start.pedestal), f32(start.noise), f32(start.scatter)
    lift, spread = pedestal + f32(NOISE_LIFT) * level, f32(0.5) * level
    errors = scatters = shares = readings = pull = stiffness = f32(0)
    for p in range(len(low)):
        steady_power, expected = powers[p] + pedestal, np.sqrt(powers[p] + lift)
        nearest = min(max(expected, low[p]), high[p])
        error, growth = nearest - expected, scatter * nearest * expected
        precision = spread / (spread + growth + error * error * f32(1 / _WORST_COST))
        trust = precision * precision if low[p] > 0 or high[p] < np.inf else f32(0)
        counts = f32(1) if error != 0 or low[p] == high[p] else f32(0)
        pull += trust * error / expected
        stiffness += counts * trust / (expected * expected)

        # Taken from the steady signal alone, an error does not grow with the noise that is assumed.
        error = min(max(np.sqrt(steady_power), low[p]), high[p]) - np.sqrt(steady_power)
        counts = f32(1) if error != 0 or low[p] == high[p] else f32(0)
        errors += trust * error * error
        scatters += counts * trust * growth
        # Its square is all of the noise where nothing beats against that, and else half. A reading
        # that keeps within its limit counts a little, or only large errors would be seen.
        share = f32(0.46) + f32(0.54) * level / (level + f32(25) * steady_power)
        shares += trust * share * (f32(0.5) + f32(0.5) * counts)
        readings += counts
    spare = max(float(readings) - unknowns, 0.0)
    noise = own.noise
    if spare >= 4:
        noise = max(float((errors * readings / spare - scatters) / shares), 0.0)
        if noise < own.noise:
            allowed = noise * (1 + 24 / np.sqrt(spare)) >= own.noise
            noise = own.noise if allowed else max(noise * (1 + 4 / np.sqrt(spare)), own.noise / 256)
    noise = max(noise, _ELEMENT_ERROR / (1 + (spare / _TRUSTED_FIT) ** 4), _LEAST_NOISE)

    steady = own.pedestal
    if spare >= 4:
        measured = float(lift + 2 * pull / stiffness) - NOISE_LIFT * noise
        doubt = 4 * float(spread / stiffness) + (0.5 * noise) ** 2
        steady += (measured - steady) * measured**2 / (measured**2 + doubt)
    return Noise(max(steady, 0.0), noise, own.scatter)
