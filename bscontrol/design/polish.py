"""Tabu search on a quantized beam, for use inside the max-min designer's kernel.

Each move steps one element up or down, whichever most helps the users who are near the minimum,
even if the minimum falls. That element is then left alone for a few moves, so the search walks on
from the ridges where two users tie, at which plain coordinate ascent stops.
"""

import numpy as np
from numpy import float32

from bscontrol.design.ascent import Owners
from bscontrol.numerics.jit import kernel_part
from bscontrol.numerics.phasors import Singles
from hw_drivers.array import Codes

_ZERO, _ONE, _TWO = float32(0), float32(1), float32(2)


@kernel_part
def polish(
    channels: Singles,
    owners: Owners,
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

    `channels` (2, rows, N) are scaled so that the weakest user has length 1, and a move is `stride`
    codes. The rest is scratch: `trial[1]` holds the move at which each element is free again,
    `terms` (2, rows, N) each element's share of each row's signal, `heard` (2, rows) their sums,
    and `cost` (4, N) the price of each move up and down, and its effect on a user's rows so far.
    Returns the record.
    """
    rows, elements = len(owners) - 1, len(codes)
    for n in range(elements):
        cost[0, n], cost[1, n], trial[1, n] = table[0, trial[0, n]], table[1, trial[0, n]], 0
    least, power = float32(np.inf), _ZERO
    for i in range(rows):
        re, im = _ZERO, _ZERO
        for n in range(elements):
            terms[0, i, n] = channels[0, i, n] * cost[0, n] + channels[1, i, n] * cost[1, n]
            terms[1, i, n] = channels[0, i, n] * cost[1, n] - channels[1, i, n] * cost[0, n]
        for n in range(elements):
            re += terms[0, i, n]
            im += terms[1, i, n]
        heard[0, i], heard[1, i] = re, im
        power += re * re + im * im
        if owners[i + 1] != owners[i]:
            least, power = min(least, power), _ZERO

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
        gap, first = goal, True
        for i in range(rows):
            re, im = heard[0, i], heard[1, i]
            gap -= re * re + im * im
            last = owners[i + 1] != owners[i]
            for n in range(elements):
                p, q = terms[0, i, n], terms[1, i, n]
                along, across = p * (re - p) + q * (im - q), re * q - im * p
                if not first:
                    along, across = along + cost[2, n], across + cost[3, n]
                if last:
                    even, odd = gap - _TWO * shrink * along, _TWO * swing * across
                    cost[0, n] += max(even + odd, _ZERO) ** 2
                    cost[1, n] += max(even - odd, _ZERO) ** 2
                else:
                    cost[2, n], cost[3, n] = along, across
            gap, first = goal if last else gap, last

        # Positive floats sort as their bits do, and only a minimum of integers vectorises.
        lowest = np.int64(2**62)
        for n in range(elements):
            bits = float32(min(cost[0, n], cost[1, n])).view(np.int32)
            lowest = min(lowest, np.int64(bits) << 16 | n)
        chosen = lowest & 0xFFFF

        step = 1 if cost[0, chosen] <= cost[1, chosen] else -1
        trial[0, chosen] = (trial[0, chosen] + step * stride) & (table.shape[1] - 1)
        trial[1, chosen] = move + 2 + (move * 2654435761 >> 7) % 6  # uneven, to break cycles
        least, twist = float32(np.inf), swing * float32(step)
        for i in range(rows):
            p, q = terms[0, i, chosen], terms[1, i, chosen]
            re, im = shrink * p - twist * q, shrink * q + twist * p
            terms[0, i, chosen], terms[1, i, chosen] = p + re, q + im
            heard[0, i] += re
            heard[1, i] += im
            power += heard[0, i] ** 2 + heard[1, i] ** 2
            if owners[i + 1] != owners[i]:
                least, power = min(least, power), _ZERO
    return record
