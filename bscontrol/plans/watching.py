"""What the members of a group should read on its beam, and whether they do."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from bscontrol.estimation.likelihood import Noise, expected_amplitude
from bscontrol.estimation.samples import CAPPED, FLOORED, READ
from hw_drivers.array import Codes

_NOTABLE = 0.1  # of the signal's amplitude: 0.9 dB
_CHANCE_ONCE, _CHANCE_REPEATED = 5.0, 20.0  # variances: to ask again, and to believe it


@dataclass(slots=True, eq=False)
class Watch:
    """One group's beam. SNRs are linear, by user, and only of those whom it is made for."""

    codes: Codes
    powers: Mapping[str, float] | None  # of the channels that it was last judged on
    needs: Mapping[str, float]  # and every member's offset then
    predicted: Mapping[str, float]
    expected: Mapping[str, float]  # as predicted, unless a round has measured otherwise
    measured: dict[str, float | None] = field(default_factory=dict)


def variance(snr: float, noise: Noise) -> float:
    """Of an amplitude."""
    return noise.noise / 2 + noise.scatter * (snr + noise.pedestal + noise.noise)


def departure(snr: float, noise: Noise, amplitudes: Sequence[float], kinds: Sequence[int]) -> float:
    """How far readings of one beam are off an SNR. Beyond ±1 it is both notable and no chance."""
    level = float(expected_amplitude(snr, noise.pedestal, noise.noise))
    total, count = 0.0, 0
    for amplitude, kind in zip(amplitudes, kinds, strict=True):
        off = amplitude - level
        if kind == READ or (kind == FLOORED and off < 0) or (kind == CAPPED and off > 0):
            total, count = total + off, count + 1
    if not count:
        return 0.0
    chance = _CHANCE_ONCE if count == 1 else _CHANCE_REPEATED / count
    allowed = (_NOTABLE * snr / level) ** 2 + chance * variance(snr, noise)
    return total / count / math.sqrt(allowed)


def reconciled(predicted: float, measured: float, noise: Noise) -> float:
    """The predicted SNR, moved to within a deviation of the measured one."""
    amplitude, deviation = math.sqrt(measured), math.sqrt(variance(measured, noise))
    return min(max(math.sqrt(predicted), amplitude - deviation), amplitude + deviation) ** 2
