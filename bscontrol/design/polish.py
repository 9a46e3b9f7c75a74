"""Tabu search on a quantized beam, for use inside the max-min designer's kernel.

Each move steps one element up or down, whichever most helps the users who are near the minimum,
even if the minimum falls. That element is then left alone for a few moves, so the search walks on
from the ridges where two users tie, at which plain coordinate ascent stops.
"""

import numpy as np
from numpy import float32

from bscontrol.numerics.jit import kernel
from bscontrol.numerics.phasors import Singles
from hw_drivers.array import Codes

_ZERO, _ONE, _TWO = float32(0), float32(1), float32(2)


@kernel
def polish(
    channels: Singles,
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

    `channels` (2, K, N) are scaled so that the weakest has length 1, and a move is `stride` codes.
    The rest is scratch: `trial[1]` holds the move at which each element is free again, `terms`
    (2, K, N) each element's share of each user's signal, `heard` (2, K) their sums, and `cost`
    (2, N) the price of each move up and down. Returns the record.
    """
    _, users, elements = terms.shape
    for n in range(elements):
        cost[0, n], cost[1, n], trial[1, n] = table[0, trial[0, n]], table[1, trial[0, n]], 0
    least = float32(np.inf)
    for k in range(users):
        re, im = _ZERO, _ZERO
        for n in range(elements):
            terms[0, k, n] = channels[0, k, n] * cost[0, n] + channels[1, k, n] * cost[1, n]
            terms[1, k, n] = channels[0, k, n] * cost[1, n] - channels[1, k, n] * cost[0, n]
        for n in range(elements):
            re += terms[0, k, n]
            im += terms[1, k, n]
        heard[0, k], heard[1, k] = re, im
        least = min(least, re * re + im * im)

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
            re, im = heard[0, k], heard[1, k]
            gap = goal - re * re - im * im
            for n in range(elements):
                p, q = terms[0, k, n], terms[1, k, n]
                even = gap - _TWO * shrink * (p * (re - p) + q * (im - q))
                odd = _TWO * swing * (re * q - im * p)
                cost[0, n] += max(even + odd, _ZERO) ** 2
                cost[1, n] += max(even - odd, _ZERO) ** 2
        chosen, lowest = 0, float32(np.inf)
        for n in range(elements):
            if min(cost[0, n], cost[1, n]) < lowest:
                chosen, lowest = n, min(cost[0, n], cost[1, n])

        step = 1 if cost[0, chosen] <= cost[1, chosen] else -1
        trial[0, chosen] = (trial[0, chosen] + step * stride) & (table.shape[1] - 1)
        trial[1, chosen] = move + 2 + (move * 2654435761 >> 7) % 6  # uneven, to break cycles
        least, twist = float32(np.inf), swing * float32(step)
        for k in range(users):
            p, q = terms[0, k, chosen], terms[1, k, chosen]
            re, im = shrink * p - twist * q, shrink * q + twist * p
            terms[0, k, chosen], terms[1, k, chosen] = p + re, q + im
            heard[0, k] += re
            heard[1, k] += im
            least = min(least, heard[0, k] ** 2 + heard[1, k] ** 2)
    return record
