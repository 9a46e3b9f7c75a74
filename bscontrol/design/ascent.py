"""The ascent to a max-min beam with free phases, for use inside kernels.

Iterate f = phase(Σ λₖ·phase(hₖᴴf)·hₖ), and move weight λ to the weaker users. For a user of several
rows, phase(hₖᴴf) is the unit vector of what they hear. A user whose weight is zero is absent.

The work is in single precision, on real ([0]) and imaginary ([1]) parts held apart, so that loops
over elements vectorise.
"""

import numpy as np
from numpy import float32
from numpy.typing import NDArray

from bscontrol.numerics.jit import kernel, kernel_part
from bscontrol.numerics.phasors import Singles
from hw_drivers.array import Complexes

# Each row's user, and then the number of users. One flat loop over rows is faster than a short
# one for each user, and an unsigned index needs no check.
Owners = NDArray[np.uintp]

# An ascent's state, (STATE_ROWS, K·r): four figures for each user, then four for each row.
STATE_ROWS = 8
WEIGHT, LEAST_WEIGHT, SIZE, PACE, PHASE_RE, PHASE_IM, AIM_RE, AIM_IM = range(STATE_ROWS)

TINY = float32(1e-12)
_MAX_RATIO = 1e4  # a user this much stronger than the weakest is served by almost any beam

# The pace at which a user's weight moves drops when it turns back, and then recovers. At a steady
# pace, the weights of two lobes swing for ever, and the weaker of them loses up to 1.5 dB.
_PACE, _BRAKE, _RECOVERY = float32(0.9), float32(0.6), float32(1.3)
_ZERO, _ONE = float32(0), float32(1)


@kernel
def normalise(channels: Complexes, scaled: Singles, owners: Owners, weights: Singles) -> int:
    """Copy the rows of (K, r, N) that are not zero, scaled so that the weakest user has length 1.

    Returns how many there are, or −1 if one is not finite. `weights` gets each user's 1/‖h‖², or
    zero if it has no row.
    """
    users, rank, elements = channels.shape
    lengths = np.empty((2, users))
    rows, weakest = 0, np.inf
    for k in range(users):
        weights[k] = 0
        size = 0.0  # at most the largest part, so that nothing below overflows
        for i in range(rank):
            for n in range(elements):
                value = channels[k, i, n]
                size += abs(value.real) * 2.0**-19 + abs(value.imag) * 2.0**-19
        if not size < np.inf:
            return -1
        if size < 1e-305:
            continue
        power, shrink = _ZERO, 1 / size
        for i in range(rank):
            share = _ZERO
            for n in range(elements):
                value = channels[k, i, n]
                re, im = float32(value.real * shrink), float32(value.imag * shrink)
                scaled[0, rows, n], scaled[1, rows, n] = re, im
                share += re * re + im * im
            power += share
            owners[rows] = k
            rows += 1 if share > 0 else 0
        lengths[0, k] = np.sqrt(power)
        lengths[1, k] = size * (lengths[0, k] * 2.0**-20)
        weakest = min(weakest, lengths[1, k])
    owners[rows] = users
    for i in range(rows):
        owner = owners[i]
        ratio = min(lengths[1, owner] / weakest, _MAX_RATIO)
        weights[owner] = 1 / (ratio * ratio)
        scale = float32(ratio / lengths[0, owner])
        for n in range(elements):
            scaled[0, i, n] *= scale
            scaled[1, i, n] *= scale
    return rows


@kernel_part
def search(
    channels: Singles,
    owners: Owners,
    weights: Singles,
    heard: Singles,
    warm: bool,
    steps: tuple[int, int],
    momentum: float32,
    states: Singles,
    beams: Singles,
) -> tuple[int, float32, float32]:
    """Give a start in each of `states` `steps[0]` steps, and the most promising `steps[1]` more.

    If `warm`, the first starts from what the rows have `heard` (2, rows). Returns which one went
    on, its mean |hᴴf|, and the best least |hᴴf| of any step, whose beam is left in `beams[1]`.
    """
    beam, best_beam = beams[0], beams[1]
    leader, lead, record = 0, -_ONE, -_ONE
    for index in range(len(states)):
        state = states[index]
        for i in range(len(owners) - 1):
            if warm and index == 0:
                state[AIM_RE, i], state[AIM_IM, i] = heard[0, i], heard[1, i]
            else:  # scattered phases, the same on every call
                cycles = (index * (0.618 * i + 0.414) + 0.755 * i) * i
                angle = float32((cycles - np.floor(cycles)) * 2 * np.pi)
                state[AIM_RE, i], state[AIM_IM, i] = np.cos(angle), np.sin(angle)
        begin(state, owners, weights)
        mean, record = ascend(channels, owners, steps[0], momentum, state, beam, best_beam, record)
        if mean > lead:
            leader, lead = index, mean
    state = states[leader]
    mean, record = ascend(channels, owners, steps[1], momentum, state, beam, best_beam, record)
    return leader, mean, record


@kernel_part
def begin(state: Singles, owners: Owners, weights: Singles) -> None:
    """Start an ascent from the users' weights, and aims of any length."""
    for k in range(owners[-1]):
        state[WEIGHT, k], state[LEAST_WEIGHT, k] = weights[k], weights[k] * float32(0.003)
        state[SIZE, k], state[PACE, k] = _ONE, _PACE
    _measure(state, owners)
    for i in range(len(owners) - 1):
        state[PHASE_RE, i] = state[AIM_RE, i] = state[AIM_RE, i] / state[SIZE, owners[i]]
        state[PHASE_IM, i] = state[AIM_IM, i] = state[AIM_IM, i] / state[SIZE, owners[i]]


@kernel_part
def ascend(
    channels: Singles,
    owners: Owners,
    steps: int,
    momentum: float32,
    state: Singles,
    beam: Singles,
    best_beam: Singles,
    record: float32,
) -> tuple[float32, float32]:
    """Take steps, and keep in `best_beam` any beam whose least |hᴴf| beats `record`.

    Returns the λ-weighted mean of |hᴴf|, which is about where the ascent will end, and the record.
    """
    rows, users, elements = len(owners) - 1, owners[-1], channels.shape[2]
    mean = _ZERO
    for _ in range(steps):
        for n in range(elements):
            beam[0, n], beam[1, n] = TINY, _ZERO
        for i in range(rows):
            weight = state[WEIGHT, owners[i]]
            re, im = state[AIM_RE, i] * weight, state[AIM_IM, i] * weight
            for n in range(elements):
                beam[0, n] += re * channels[0, i, n] - im * channels[1, i, n]
                beam[1, n] += re * channels[1, i, n] + im * channels[0, i, n]
        for n in range(elements):
            scale = _ONE / np.sqrt(beam[0, n] ** 2 + beam[1, n] ** 2 + TINY * TINY * TINY)
            beam[0, n] *= scale
            beam[1, n] *= scale
        for i in range(rows):
            re, im = TINY, _ZERO
            for n in range(elements):
                re += channels[0, i, n] * beam[0, n] + channels[1, i, n] * beam[1, n]
                im += channels[0, i, n] * beam[1, n] - channels[1, i, n] * beam[0, n]
            state[AIM_RE, i], state[AIM_IM, i] = re, im

        _measure(state, owners)
        least, total, mean = float32(np.inf), _ZERO, _ZERO
        for k in range(users):
            if state[WEIGHT, k] > 0:
                least = min(least, state[SIZE, k])
                total += state[WEIGHT, k]
                mean += state[WEIGHT, k] * state[SIZE, k]
        mean /= total
        if least > record:
            record = least
            for n in range(elements):
                best_beam[0, n], best_beam[1, n] = beam[0, n], beam[1, n]

        for k in range(users):
            both, lack = mean + state[SIZE, k], mean - state[SIZE, k]
            pace = state[PACE, k]  # its sign is that of the last move
            pace = min(abs(pace) * (_BRAKE if pace * lack < 0 else _RECOVERY), _PACE)
            state[PACE, k], lack = pace if lack > 0 else -pace, pace * lack
            weight = state[WEIGHT, k] * (both + lack) / (total * (both - lack))
            state[WEIGHT, k] = max(weight, state[LEAST_WEIGHT, k])
        for i in range(rows):
            scale = _ONE / state[SIZE, owners[i]]
            re, im = state[AIM_RE, i] * scale, state[AIM_IM, i] * scale
            state[AIM_RE, i] = re + momentum * (re - state[PHASE_RE, i])
            state[AIM_IM, i] = im + momentum * (im - state[PHASE_IM, i])
            state[PHASE_RE, i], state[PHASE_IM, i] = re, im
    return mean, record


@kernel_part
def _measure(state: Singles, owners: Owners) -> None:
    """Set each user's size to the length of its rows' aims."""
    power = _ZERO
    for i in range(len(owners) - 1):
        power += state[AIM_RE, i] ** 2 + state[AIM_IM, i] ** 2
        if owners[i + 1] != owners[i]:
            state[SIZE, owners[i]], power = np.sqrt(power) + TINY, _ZERO
