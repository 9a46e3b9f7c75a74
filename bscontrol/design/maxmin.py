"""The max-min designer: the quantized beam that gives the weakest user the most power.

1. With free phases, iterate f = phase(Σ λₖ·phase(hₖᴴf)·hₖ), and move weight λ to the weaker users.
   For a user of several rows, phase(hₖᴴf) is the unit vector of what the rows hear.
   A few starts get a few steps each, and the most promising one goes on.
2. Quantize. Turning every element alike changes no gain, but does change the rounding, so several
   turns are tried.
3. Polish the codes by tabu search.

The kernels work in single precision, on real ([0]) and imaginary ([1]) parts held apart, so that
their loops over elements vectorise.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy import float32

from bscontrol.design.objective import as_factors
from bscontrol.design.polish import Offsets, polish
from bscontrol.numerics.jit import kernel, kernel_part
from bscontrol.numerics.phasors import Singles, split_phasors
from hw_drivers.array import Array, Codes, Complexes

_NO_START = np.empty(0, dtype=np.int16)
_MAX_RATIO = 1e4  # a user this much stronger than the weakest is served by almost any beam
_RATE = float32(0.7)  # at which weight moves
_GOOD_ENOUGH = 0.985  # of the power with free phases; if rounding cost more, the polish goes on
_RESCUE_MOVES = 64
_TINY = float32(1e-12)
_ZERO, _ONE = float32(0), float32(1)

# A start's state: three figures for each user, then four for each row of the channels.
_WEIGHT, _LEAST_WEIGHT, _SIZE, _HEARD_RE, _HEARD_IM, _AIM_RE, _AIM_IM = range(7)


class _Effort(NamedTuple):
    starts: int
    trial_steps: int
    final_steps: int
    turns: int
    trial_moves: int
    final_moves: int
    stride: int  # codes in a move, until the rescue
    momentum_percent: int  # of each user's phase


def design_maxmin(array: Array, channels: Complexes, start: Codes | None = None) -> Codes:
    """The beam (N,) that maximises the least SNR of users (K, N) or (K, r, N), at any scale.

    A channel of zeros is ignored. The result is no worse than the beam `start`, if one is given.
    """
    channels = as_factors(channels, array.elements)
    if start is not None and start.shape != (array.elements,):
        raise ValueError(f"a beam must have {array.elements} codes")
    codes = np.zeros(array.elements, dtype=np.int16)
    start = _NO_START if start is None else np.array(start, dtype=np.int16)
    table, effort = _setup(array.elements, array.bits, len(channels), channels.shape[1] > 1)
    if not _design(channels, start, table, effort, codes):
        raise ValueError("a channel is not finite")
    return codes


@lru_cache(maxsize=1024)
def _setup(elements: int, bits: int, users: int, wide: bool) -> tuple[Singles, tuple[int, ...]]:
    """The phasors, and how long to search. Many users or coarse codes make a rougher landscape."""
    crowd = min(max(users - 3, 0), 40)
    starts, turns, trial_moves, final_moves = 4, 1, 0, 4
    if elements <= 16:
        starts, turns, trial_moves, final_moves = 8, 8, 8, 128
    elif bits <= 3:
        turns, trial_moves, final_moves = 8, 8, 48 + elements // 4
    elif crowd or bits <= 5:
        turns, final_moves = 4, 16
    patience = 2 if wide else 1  # a user of several rows takes time to find its best mix of them
    effort = _Effort(
        starts=starts,
        trial_steps=patience * (6 + min(2 * crowd, 6)),
        final_steps=(8 if bits <= 6 and not wide else 24) + 8 * min(crowd, 5) + 2 * crowd,
        turns=turns,
        trial_moves=trial_moves,
        final_moves=final_moves + min(8 * users * users // elements, 512),
        stride=1 << max(bits - 6, 0) if users > 32 else 1,
        momentum_percent=30 if users > 32 else 70,
    )
    return split_phasors(bits), tuple(effort)  # Numba takes a plain tuple much faster


@kernel
def _design(
    channels: Complexes, start: Codes, table: Singles, effort: tuple[int, ...], codes: Codes
) -> bool:
    starts, trial_steps, final_steps, turns, trial_moves, final_moves, stride, percent = effort
    momentum = float32(percent / 100)
    elements, levels = len(codes), table.shape[1]
    rows = channels.shape[0] * channels.shape[1]
    scaled = np.empty((2, rows, elements), dtype=float32)
    states = np.empty((starts, 7, rows), dtype=float32)
    firsts = np.empty(len(channels) + 1, dtype=np.uintp)
    users = _normalise(channels, scaled, firsts, states[0, _WEIGHT])
    if users <= 0:
        return users == 0

    firsts = firsts[: users + 1]
    beams = np.empty((2, 4, elements), dtype=float32)
    beam, best_beam = beams[0], beams[1]
    terms = np.empty((2, rows, elements), dtype=float32)
    heard = np.empty((2, rows), dtype=float32)
    trial = np.empty((2, elements), dtype=np.int16)
    record = -_ONE
    if len(start):
        for n in range(elements):
            trial[0, n] = start[n] & (levels - 1)
        record = polish(
            scaled, firsts, table, final_moves, stride, trial, terms, heard, beam, codes, record
        )

    leader, lead, free_record = 0, -_ONE, -_ONE
    for index in range(starts - 1, -1, -1):
        state = states[index]
        for k in range(users):
            power, weight = _TINY, states[0, _WEIGHT, k]
            state[_WEIGHT, k], state[_LEAST_WEIGHT, k] = weight, weight * float32(0.003)
            for i in range(firsts[k], firsts[k + 1]):
                if index == 0 and len(start):
                    re, im = heard[0, i], heard[1, i]
                else:  # scattered phases, the same on every call
                    angle = float32((index * (0.618 * i + 0.414) + 0.755 * i) * i % 1 * 2 * np.pi)
                    re, im = np.cos(angle), np.sin(angle)
                state[_HEARD_RE, i], state[_HEARD_IM, i] = re, im
                power += re * re + im * im
            scale = _ONE / np.sqrt(power)
            for i in range(firsts[k], firsts[k + 1]):
                re, im = state[_HEARD_RE, i] * scale, state[_HEARD_IM, i] * scale
                state[_HEARD_RE, i], state[_HEARD_IM, i] = re, im
                state[_AIM_RE, i], state[_AIM_IM, i] = re * weight, im * weight
        promise, free_record = _iterate(
            scaled, firsts, trial_steps, momentum, state, beam, best_beam, free_record
        )
        if promise > lead:
            leader, lead = index, promise
    free_record = _iterate(
        scaled, firsts, final_steps, momentum, states[leader], beam, best_beam, free_record
    )[1]

    for n in range(elements):
        best_beam[0, n] = _turns(best_beam[0, n], best_beam[1, n]) * float32(levels)
    for turn in range(turns):
        shift = float32(levels + (0.5 + turn / turns))
        for n in range(elements):
            trial[0, n] = np.int32(best_beam[0, n] + shift) & (levels - 1)
        record = polish(
            scaled, firsts, table, trial_moves, stride, trial, terms, heard, beam, codes, record
        )
    for moves in (final_moves, _RESCUE_MOVES):
        for n in range(elements):
            trial[0, n] = codes[n]
        record = polish(
            scaled, firsts, table, moves, stride, trial, terms, heard, beam, codes, record
        )
        if record > _GOOD_ENOUGH * free_record**2:
            break
        stride = 1
    return True


@kernel
def _normalise(channels: Complexes, scaled: Singles, firsts: Offsets, weights: Singles) -> int:
    """Copy the rows that are not zero, scaled so that the weakest user has length 1.

    Returns how many users have any, or −1 if one is not finite. `firsts` gets each one's first row
    and then the end, and `weights` each one's 1/‖h‖².
    """
    _, rank, elements = channels.shape
    lengths = np.empty((2, len(channels)))
    users, rows, weakest = 0, 0, np.inf
    firsts[0] = 0
    for k in range(len(channels)):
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
            rows += share > 0
        lengths[0, users] = np.sqrt(power)
        lengths[1, users] = size * (lengths[0, users] * 2.0**-20)
        weakest = min(weakest, lengths[1, users])
        users += 1
        firsts[users] = rows
    for k in range(users):
        ratio = min(lengths[1, k] / weakest, _MAX_RATIO)
        weights[k] = 1 / (ratio * ratio)
        scale = float32(ratio / lengths[0, k])
        for i in range(firsts[k], firsts[k + 1]):
            for n in range(elements):
                scaled[0, i, n] *= scale
                scaled[1, i, n] *= scale
    return users


@kernel
def _iterate(
    channels: Singles,
    firsts: Offsets,
    steps: int,
    momentum: float32,
    state: Singles,
    beam: Singles,
    best_beam: Singles,
    record: float32,
) -> tuple[float32, float32]:
    """Advance one start, and keep in `best_beam` any beam whose least |hᴴf| beats `record`.

    Returns the λ-weighted mean of |hᴴf|, which is about where the start will end, and the record.
    """
    users, elements = len(firsts) - 1, channels.shape[2]
    mean = _ZERO
    for _ in range(steps):
        for n in range(elements):
            beam[0, n], beam[1, n] = _TINY, _ZERO
        for i in range(firsts[users]):
            re, im = state[_AIM_RE, i], state[_AIM_IM, i]
            for n in range(elements):
                beam[0, n] += re * channels[0, i, n] - im * channels[1, i, n]
                beam[1, n] += re * channels[1, i, n] + im * channels[0, i, n]
        for n in range(elements):
            scale = _ONE / np.sqrt(beam[0, n] ** 2 + beam[1, n] ** 2 + _TINY * _TINY * _TINY)
            beam[0, n] *= scale
            beam[1, n] *= scale

        for i in range(firsts[users]):
            re, im = _TINY, _ZERO
            for n in range(elements):
                re += channels[0, i, n] * beam[0, n] + channels[1, i, n] * beam[1, n]
                im += channels[0, i, n] * beam[1, n] - channels[1, i, n] * beam[0, n]
            state[_AIM_RE, i], state[_AIM_IM, i] = re, im

        least, total, mean = float32(np.inf), _ZERO, _ZERO
        for k in range(users):
            state[_SIZE, k] = size = _length(state, firsts[k], firsts[k + 1])
            for i in range(firsts[k], firsts[k + 1]):
                re, im = state[_AIM_RE, i] / size, state[_AIM_IM, i] / size
                state[_AIM_RE, i] = re + momentum * (re - state[_HEARD_RE, i])
                state[_AIM_IM, i] = im + momentum * (im - state[_HEARD_IM, i])
                state[_HEARD_RE, i], state[_HEARD_IM, i] = re, im
            least = min(least, size)
            total += state[_WEIGHT, k]
            mean += state[_WEIGHT, k] * size
        mean /= total
        if least > record:
            record = least
            for n in range(elements):
                best_beam[0, n], best_beam[1, n] = beam[0, n], beam[1, n]

        for k in range(users):
            both, lack = mean + state[_SIZE, k], _RATE * (mean - state[_SIZE, k])
            weight = state[_WEIGHT, k] * (both + lack) / (total * (both - lack))
            state[_WEIGHT, k] = weight = max(weight, state[_LEAST_WEIGHT, k])
            scale = weight / _length(state, firsts[k], firsts[k + 1])
            for i in range(firsts[k], firsts[k + 1]):
                state[_AIM_RE, i] *= scale
                state[_AIM_IM, i] *= scale
    return mean, record


@kernel_part
def _length(state: Singles, first: np.uintp, end: np.uintp) -> float32:
    """Of one user's aim."""
    power = _ZERO
    for i in range(first, end):
        power += state[_AIM_RE, i] ** 2 + state[_AIM_IM, i] ** 2
    return float32(np.sqrt(power) + _TINY)


@kernel
def _turns(re: float32, im: float32) -> float32:
    """atan2(im, re)/2π within 0.0001, by arithmetic that vectorises."""
    ratio = (abs(im) - abs(re)) / (abs(im) + abs(re) + _TINY)
    square = ratio * ratio  # the ratio is tan(angle − π/4) in the first quadrant
    series = float32(0.158416) + square * (float32(-0.045945) + square * float32(0.012626))
    turns = float32(0.125) + ratio * series
    turns = float32(0.5) - turns if re < 0 else turns
    return -turns if im < 0 else turns
