"""The max-min designer: the quantized beam that gives the weakest user the most power.

1. Ascend with free phases. A few starts get a few steps each, and the most promising one goes on.
2. Quantize. Turning every element alike changes no gain, but does change the rounding, so several
   turns are tried.
3. Polish the codes by tabu search.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy import float32

from bscontrol.design.ascent import STATE_ROWS, TINY, normalise, search
from bscontrol.design.objective import as_factors
from bscontrol.design.polish import polish
from bscontrol.numerics.jit import kernel, kernel_part
from bscontrol.numerics.phasors import Singles, split_phasors
from hw_drivers.array import Array, Codes, Complexes

_NO_START = np.empty(0, dtype=np.int16)
_GOOD_ENOUGH = 0.985  # of the power with free phases; if rounding cost more, the polish goes on
_RESCUE_MOVES = 64
_NO_RECORD = float32(-1)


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
    users, rank, elements = channels.shape
    if start is not None and start.shape != (elements,):
        raise ValueError(f"a beam must have {elements} codes")
    codes = np.zeros(elements, np.int16)
    start = _NO_START if start is None else np.array(start, dtype=np.int16)
    table, effort = _setup(elements, array.bits, users, rank > 1)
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
    states = np.empty((starts, STATE_ROWS, rows), dtype=float32)
    weights = np.empty(len(channels), dtype=float32)
    owners = np.empty(rows + 1, dtype=np.uintp)
    rows = normalise(channels, scaled, owners, weights)
    if rows <= 0:
        return rows == 0

    owners = owners[: rows + 1]
    beams = np.empty((2, 4, elements), dtype=float32)
    beam, best_beam = beams[0], beams[1]
    terms = np.empty((2, rows, elements), dtype=float32)
    heard = np.empty((2, rows), dtype=float32)
    trial = np.empty((2, elements), dtype=np.int16)
    record = _NO_RECORD
    if len(start):
        for n in range(elements):
            trial[0, n] = start[n] & (levels - 1)
        record = polish(
            scaled, owners, table, final_moves, stride, trial, terms, heard, beam, codes, record
        )

    steps, warm = (trial_steps, final_steps), len(start) > 0
    free_record = search(scaled, owners, weights, heard, warm, steps, momentum, states, beams)[2]

    for n in range(elements):
        best_beam[0, n] = _turns(best_beam[0, n], best_beam[1, n]) * float32(levels)
    for turn in range(turns):
        shift = float32(levels + (0.5 + turn / turns))
        for n in range(elements):
            trial[0, n] = np.int32(best_beam[0, n] + shift) & (levels - 1)
        record = polish(
            scaled, owners, table, trial_moves, stride, trial, terms, heard, beam, codes, record
        )
    for moves in (final_moves, _RESCUE_MOVES):
        for n in range(elements):
            trial[0, n] = codes[n]
        record = polish(
            scaled, owners, table, moves, stride, trial, terms, heard, beam, codes, record
        )
        if record > _GOOD_ENOUGH * free_record**2:
            break
        stride = 1
    return True


@kernel_part
def _turns(re: float32, im: float32) -> float32:
    """atan2(im, re)/2π within 0.0001, by arithmetic that vectorises."""
    ratio = (abs(im) - abs(re)) / (abs(im) + abs(re) + TINY)
    square = ratio * ratio  # the ratio is tan(angle − π/4) in the first quadrant
    series = float32(0.158416) + square * (float32(-0.045945) + square * float32(0.012626))
    turns = float32(0.125) + ratio * series
    turns = float32(0.5) - turns if re < 0 else turns
    return -turns if im < 0 else turns
