"""Tabu search on a quantized beam, for use inside the max-min designer's kernel.

Each move steps one element up or down, whichever most helps the users who are near the minimum,
even if the minimum falls. That element is then left alone for a few moves, so the search walks on
from the ridges where two users tie, at which plain coordinate ascent stops.
"""

import numpy as np
from numpy import float32
from numpy.typing import NDArray

from bscontrol.numerics.jit import kernel
from bscontrol.numerics.phasors import Singles
from hw_drivers.array import Codes

Offsets = NDArray[np.uintp]  # unsigned indices need no check

_ZERO, _ONE, _TWO = float32(0), float32(1), float32(2)


@kernel
def polish(
    channels: Singles,
    firsts: Offsets,
    table: Singles,
    moves: int,
    stride: int,
    trial: Codes,
    terms: Singles,
    heard: Singles,
    cost: Singles,
    codes: Codes,
    record: float32,
) -> float32:
    """Search from the beam `trial[0]`, and keep in `codes` any whose least power beats `record`.

    User k owns the rows of `channels` (2, rows, N) from `firsts[k]` to `firsts[k + 1]`, scaled so
    that the weakest user has length 1. A move is `stride` codes. The rest is scratch: `trial[1]`
    holds the move at which each element is free again, `terms` (2, rows, N) each element's share
    of each row's signal, `heard` (2, rows) their sums, and `cost` (4, N) the price of each move up
    and down, and its effect on a user's rows so far. Returns the record.
    """
    users, elements = len(firsts) - 1, len(codes)
    for n in range(elements):
        cost[0, n], cost[1, n], trial[1, n] = table[0, trial[0, n]], table[1, trial[0, n]], 0
    for n in range(elements):
        cost[2, n] = cost[3, n] = _ZERO
    least = float32(np.inf)
    for k in range(users):
        power = _ZERO
        for i in range(firsts[k], firsts[k + 1]):
            re, im = _ZERO, _ZERO
            for n in range(elements):
                terms[0, i, n] = channels[0, i, n] * cost[0, n] + channels[1, i, n] * cost[1, n]
                terms[1, i, n] = channels[0, i, n] * cost[1, n] - channels[1, i, n] * cost[0, n]
            for n in range(elements):
                re += terms[0, i, n]
                im += terms[1, i, n]
            heard[0, i], heard[1, i] = re, im
            power += re * re + im * im
        least = min(least, power)

    # A move up or down multiplies a term by 1 + shrink ± j·swing.
    shrink, swing = table[0, stride] - _ONE, table[1, stride]
    reach = np.sqrt(-_TWO * shrink / float32(elements))  # what one move can add to an amplitude
    peak = _ZERO
    for move in range(moves + 1):
        if least > record:
            record = least
            for n in range(elements):
                codes[n] = trial[0, n]
        if move == moves:
            break

        # A move costs the squares of the users' shortfalls from a goal just beyond the best yet.
        peak = max(peak, least)
        goal = (np.sqrt(peak) + reach) ** 2
        for n in range(elements):
            cost[0, n] = cost[1, n] = float32(np.inf) if trial[1, n] > move else _ZERO
        for k in range(users):
            gap, last = goal, firsts[k + 1] - np.uintp(1)
            for i in range(firsts[k], last):
                re, im = heard[0, i], heard[1, i]
                gap -= re * re + im * im
                for n in range(elements):
                    p, q = terms[0, i, n], terms[1, i, n]
                    cost[2, n] += p * (re - p) + q * (im - q)
                    cost[3, n] += re * q - im * p
            re, im = heard[0, last], heard[1, last]  # in one pass, as it is often the only row
            gap -= re * re + im * im
            for n in range(elements):
                p, q = terms[0, last, n], terms[1, last, n]
                even = gap - _TWO * shrink * (cost[2, n] + p * (re - p) + q * (im - q))
                odd = _TWO * swing * (cost[3, n] + re * q - im * p)
                cost[0, n] += max(even + odd, _ZERO) ** 2
                cost[1, n] += max(even - odd, _ZERO) ** 2
            if last > firsts[k]:
                for n in range(elements):
                    cost[2, n] = cost[3, n] = _ZERO
        chosen, lowest = 0, float32(np.inf)
        for n in range(elements):
            if min(cost[0, n], cost[1, n]) < lowest:
                chosen, lowest = n, min(cost[0, n], cost[1, n])

        step = 1 if cost[0, chosen] <= cost[1, chosen] else -1
        trial[0, chosen] = (trial[0, chosen] + step * stride) & (table.shape[1] - 1)
        trial[1, chosen] = move + 2 + (move * 2654435761 >> 7) % 6  # uneven, to break cycles
        least, twist = float32(np.inf), swing * float32(step)
        for k in range(users):
            power = _ZERO
            for i in range(firsts[k], firsts[k + 1]):
                p, q = terms[0, i, chosen], terms[1, i, chosen]
                re, im = shrink * p - twist * q, shrink * q + twist * p
                terms[0, i, chosen], terms[1, i, chosen] = p + re, q + im
                heard[0, i] += re
                heard[1, i] += im
                power += heard[0, i] ** 2 + heard[1, i] ** 2
            least = min(least, power)
    return record
