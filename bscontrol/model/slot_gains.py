"""What each beam of a fixed codebook gives a user, from its readings of that beam alone.

This needs no phases, and assumes nothing of the array. The one likelihood is summed over a grid of
amplitudes, so a limit, a list or a stray value counts for what it does anywhere else.
"""

from typing import NamedTuple

import numpy as np

from bscontrol.estimation.likelihood import Noise, compare, f32
from bscontrol.estimation.samples import MISSING, Kinds, Samples, interval
from bscontrol.numerics.jit import kernel
from bscontrol.probing.codebook import Indices
from hw_drivers.array import Floats

_GRID = 64
_REACH = 4.0  # deviations of one reading that the grid extends beyond the readings
_KNEE = 0.5  # above this amplitude, every decibel is as likely beforehand as any other


class SlotGains(NamedTuple):
    """Amplitudes over the noise, √SNR: (S,) for one user, (K, S) for several."""

    mean: Floats
    deviation: Floats

    def bound(self, deviations: float) -> Floats:
        return np.maximum(self.mean + deviations * self.deviation, 0.0)


def slot_gains(samples: Samples, slots: Indices, count: int) -> SlotGains:
    """From samples of these `slots` of `count`. An unread slot may be the user's best."""
    order = np.argsort(slots, kind="stable")
    edges = np.searchsorted(slots[order], np.arange(count + 1))
    mean, deviation = np.full((2, len(samples.kinds), count), np.nan)
    amplitudes, kinds = samples.amplitudes.take(order, axis=1), samples.kinds.take(order, axis=1)
    _weigh(amplitudes, kinds, samples.noises, edges, mean, deviation)
    unread = np.isnan(mean)
    best = np.fmax.reduce(mean, axis=1, keepdims=True, initial=1.0)
    return SlotGains(np.where(unread, 0.0, mean), np.where(unread, best / 2, deviation))


@kernel
def _weigh(
    amplitudes: Floats,
    kinds: Kinds,
    noises: Floats,
    edges: Indices,
    mean: Floats,
    deviation: Floats,
) -> None:
    costs = np.empty(_GRID, np.float32)
    for user in range(len(kinds)):
        noise = Noise(noises[user, 0], noises[user, 1], noises[user, 2])
        for slot in range(len(edges) - 1):
            least, most = np.inf, -1.0
            for probe in range(edges[slot], edges[slot + 1]):
                if kinds[user, probe] != MISSING:
                    low, high = interval(amplitudes[user, probe], kinds[user, probe])
                    least, most = min(least, low), max(most, min(high, 2 * amplitudes[user, probe]))
            if most < 0:
                continue
            reach = _REACH * np.sqrt(noise.noise / 2 + noise.scatter * most * most)
            start = np.sqrt(max(max(least - reach, 0.0) ** 2 - noise.pedestal - noise.noise, 0.0))
            step = (most + reach - start) / _GRID
            start += step / 2

            costs[:] = 0
            for probe in range(edges[slot], edges[slot + 1]):
                low, high = interval(amplitudes[user, probe], kinds[user, probe])
                for point in range(_GRID):
                    power = f32((start + point * step) ** 2)
                    costs[point] += compare(f32(low), f32(high), power, noise)[0] ** 2
            total = first = second = 0.0
            lowest = costs.min()
            for point in range(_GRID):
                weight = np.exp(0.5 * (lowest - costs[point])) / (start + point * step + _KNEE)
                total, first = total + weight, first + weight * point
                second += weight * point * point
            centre = first / total
            mean[user, slot] = start + step * centre
            deviation[user, slot] = step * np.sqrt(second / total - centre * centre + 1 / 12)
