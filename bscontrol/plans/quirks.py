"""What real receivers do to readings: scatter them, hide the weak ones, and slip in a wild one."""

import math

import numpy as np

from bscontrol.estimation.samples import MISSING, READ, Samples
from bscontrol.probing.probes import Probes
from hw_drivers.array import Floats

_CLEAR_SNR = 20.0  # below this, scatter cannot be told from noise
_SIGNIFICANT = 4.0  # times the variance that noise and rounding explain
_MOST_SCATTER = 0.35  # of the variance between beams: with more, the beam hardly matters
_MOST_NEPERS = 0.65  # 5.6 dB, which is how readings of mere noise scatter
_CROWD = 10 ** (1.5 / 20)


def scatter_of(repeats: Samples, place: int, rounding: float) -> float:
    """The variance of a user's log-amplitude on one repeated beam, or 0 if noise explains it."""
    amplitudes = _read(repeats, place)
    if len(amplitudes) < 4 or (snr := float(np.median(amplitudes)) ** 2) < _CLEAR_SNR:
        return 0.0
    variance = float(np.log(amplitudes).var(ddof=1))
    return variance - 0.5 / snr if variance > _SIGNIFICANT * (0.5 / snr + rounding) else 0.0


def follows_beams(samples: Samples, place: int, scatter: float) -> bool:
    """Whether a user's readings differ clearly more between beams than on one."""
    between = float(np.log(samples.amplitudes[place, samples.kinds[place] != MISSING]).var())
    return scatter < min(_MOST_SCATTER * between, _MOST_NEPERS**2)


def sensitivities(samples: Samples) -> dict[int, float]:
    """The amplitude below which a user's readings are missing, for those who have one.

    Readings thin out towards the weakest, also after random losses. Cut off, they end in a crowd.
    """
    found: dict[int, float] = {}
    if samples.kinds.all():
        return found
    for place, kinds in enumerate(samples.kinds):
        amplitudes = _read(samples, place)
        missing = np.count_nonzero(kinds == MISSING)
        if 6 * missing < len(kinds) or len(amplitudes) < 16:
            continue
        weakest = float(amplitudes.min())
        crowd = np.count_nonzero(amplitudes < _CROWD * weakest)
        if crowd >= max(6, 0.15 * len(amplitudes)) and amplitudes.max() > 1.9 * weakest:
            found[place] = weakest
    return found


def drop_wild(probes: Probes, samples: Samples, place: int) -> bool:
    """Forget a reading that no array's gain could lift so far over the rest, if there is one."""
    amplitudes = samples.amplitudes[place]
    if len(amplitudes) < 16 or probes.broad < 8:  # a steered beam alone can stand out by any amount
        return False
    second, first = np.argsort(amplitudes)[-2:]
    if amplitudes[first] <= math.sqrt(10 * probes.array.elements) * amplitudes[second]:
        return False
    amplitudes[first], samples.kinds[place, first] = 0.0, MISSING
    return True


def _read(samples: Samples, place: int) -> Floats:
    amplitudes: Floats = samples.amplitudes[place, samples.kinds[place] == READ]
    return amplitudes
