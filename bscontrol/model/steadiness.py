"""What repeats of a beam show of a receiver, whatever the channel: its noise and its scatter."""

import numpy as np

from bscontrol.model.receiver import ReceiverModel
from hw_drivers.array import Floats

_NOISES = 2.0 ** np.arange(-8, 20, 0.5)[:, None, None]
_SCATTERS = np.append(0, 2.0 ** np.arange(-8, 0.5, 0.5))[:, None]
_SIGNIFICANT = 11.0  # of χ²: chance gives it once in 250 tests
_FOLLOWS = 5.0  # the F ratio of between and within beams: by chance once in a thousand


def after_repeats(receiver: ReceiverModel, amplitudes: Floats) -> ReceiverModel:
    """The receiver, changed only if `amplitudes` (beams, repeats) demand it. NaN is no reading."""
    counts = np.count_nonzero(~np.isnan(amplitudes), axis=1)
    amplitudes, spare = amplitudes[counts > 1], counts[counts > 1] - 1
    if spare.sum() < 4:
        return receiver._replace(tested=True)
    squares, variances = np.nanmean(amplitudes, axis=1) ** 2, np.nanvar(amplitudes, axis=1, ddof=1)

    def cost(noise: Floats | float, scatter: Floats | float) -> Floats:
        share = 1 - 0.55 * np.minimum(np.maximum(noise, 1) / squares, 1)
        expected = noise * share / 2 + scatter * squares
        return np.asarray((np.log(expected) + variances / expected) @ spare)

    scatters = receiver.scatter + _SCATTERS
    # Where the readings cannot tell, each stays near what it was.
    moves = np.abs(np.log(_NOISES / receiver.noise)) + np.log(scatters / receiver.scatter)
    costs = cost(_NOISES, scatters) + 0.5 * moves[..., 0]
    row, column = np.unravel_index(costs.argmin(), costs.shape)
    if cost(receiver.noise, receiver.scatter) - cost(_NOISES[row], scatters[column]) < _SIGNIFICANT:
        return receiver._replace(tested=True)
    return receiver._replace(
        noise=_NOISES[row].item(), scatter=scatters[column].item(), tested=True
    )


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
