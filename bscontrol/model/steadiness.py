"""What repeats of a beam show of a receiver, whatever the channel: its noise and its scatter."""

import numpy as np

from bscontrol.model.receiver import ReceiverModel
from hw_drivers.array import Floats

_LEAST_NOISE = 1 / 256
_FACTORS = 2.0 ** np.arange(-8, 24, 0.5)[:, None, None]
_RISES = np.append(0, 2.0 ** np.arange(-8, 0.5, 0.5))[:, None]
_SIGNIFICANT = 8.0  # of χ²: chance gives it once in 200 tests
_FOLLOWS = 5.0  # the F ratio of between and within beams: by chance once in a thousand


def after_repeats(receiver: ReceiverModel, amplitudes: Floats) -> ReceiverModel:
    """The receiver, changed only if `amplitudes` (beams, repeats) demand it. NaN is no reading."""
    counts = np.count_nonzero(~np.isnan(amplitudes), axis=1)
    amplitudes, spare = amplitudes[counts > 1], counts[counts > 1] - 1
    if spare.sum() < 4:
        return receiver._replace(tested=True)
    squares, variances = np.nanmean(amplitudes, axis=1) ** 2, np.nanvar(amplitudes, axis=1, ddof=1)

    noises, scatters = (
        np.maximum(receiver.noise * _FACTORS, _LEAST_NOISE),
        receiver.scatter + _RISES,
    )
    share = 1 - 0.55 * np.minimum(np.maximum(noises, 1) / squares, 1)
    expected = noises * share / 2 + scatters * squares
    costs = (np.log(expected) + variances / expected) @ spare
    # Each changes only on clear evidence, and no further than that demands.
    for moves in np.abs(np.log(_FACTORS)), np.log(scatters / receiver.scatter):
        costs += (_SIGNIFICANT * (moves > 0) + 0.5 * moves)[..., 0]
    row, column = np.unravel_index(costs.argmin(), costs.shape)
    return receiver._replace(noise=noises[row].item(), scatter=scatters[column].item(), tested=True)


def is_steadier(receiver: ReceiverModel, than: ReceiverModel) -> bool:
    return receiver.noise <= than.noise and receiver.scatter <= 2 * than.scatter


def follows_beams(amplitudes: Floats) -> bool:
    """Whether readings (beams, repeats) differ clearly more between beams than on one."""
    counts = np.count_nonzero(~np.isnan(amplitudes), axis=1)
    levels = np.log(amplitudes[counts > 1])
    if len(levels) < 3:
        return True
    between = np.nanmean(levels, axis=1).var(ddof=1) * counts[counts > 1].mean()
    return bool(between > _FOLLOWS * np.nanvar(levels, axis=1, ddof=1).mean())
