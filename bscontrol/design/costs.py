"""What each user costs its group: the dB that the minimum SNR would gain without it.

The designer's ascent is resumed from the group's beam, once with everyone and once without each
user. Both figures are for free phases, so what rounding takes from them cancels.

In a large group only the users who hold the most weight are tried. For the rest, a share λ of the
weight is a share λ of the power, and costs −10·log₁₀(1 − λ).
"""

import numpy as np
from numpy import float32

from bscontrol.design.ascent import STATE_ROWS, WEIGHT, normalise, search
from bscontrol.design.objective import as_factors
from bscontrol.numerics.jit import kernel
from bscontrol.numerics.phasors import Singles, split_phasors
from hw_drivers.array import Array, Codes, Complexes, Floats

_TRIED = 16
_STARTS = 2  # without a user: one from the group's beam, and one afresh
_GROUP_STEPS, _STEPS_WITHOUT = (12, 12), (6, 10)
_MOMENTUM = float32(0.7)
_KEPT = 0.7  # of the group's weights; the rest wakes users who rode on the absent one's lobe
_ZERO = float32(0)


def costs_db(array: Array, channels: Complexes, codes: Codes) -> Floats:
    """Each user's cost (K,), never negative, given users (K, N) or (K, r, N) and their beam (N,).

    It is NaN for a lone user, and for a channel of zeros, which the designer ignores.
    """
    channels = as_factors(channels, array.elements)
    if codes.shape != (array.elements,):
        raise ValueError(f"a beam must have {array.elements} codes")
    costs = np.empty(len(channels))
    if not _costs(channels, np.array(codes, np.int16), split_phasors(array.bits), costs):
        raise ValueError("a channel is not finite")
    return costs


@kernel
def _costs(channels: Complexes, codes: Codes, table: Singles, costs: Floats) -> bool:
    users, rank, elements = channels.shape
    scaled = np.empty((2, users * rank, elements), dtype=float32)
    owners = np.empty(users * rank + 1, dtype=np.uintp)
    needs = np.empty(users, dtype=float32)
    rows = normalise(channels, scaled, owners, needs)
    for k in range(users):
        costs[k] = np.nan
    if rows <= 0 or owners[0] == owners[rows - 1]:
        return rows >= 0

    owners = owners[: rows + 1]
    beams = np.empty((2, 2, elements), dtype=float32)
    states = np.empty((1 + _STARTS, STATE_ROWS, users * rank), dtype=float32)
    heard = np.empty((2, rows), dtype=float32)
    beam, shares, weights = beams[0], states[0, WEIGHT], np.empty(users, dtype=float32)
    for n in range(elements):
        code = codes[n] & (table.shape[1] - 1)
        beam[0, n], beam[1, n] = table[0, code], table[1, code]
    for i in range(rows):
        re, im = _ZERO, _ZERO
        for n in range(elements):
            re += scaled[0, i, n] * beam[0, n] + scaled[1, i, n] * beam[1, n]
            im += scaled[0, i, n] * beam[1, n] - scaled[1, i, n] * beam[0, n]
        heard[0, i], heard[1, i] = re, im
    together = search(
        scaled, owners, needs, heard, True, _GROUP_STEPS, _MOMENTUM, states[:1], beams
    )[1]

    total = 0.0
    for k in range(users):
        total += needs[k]
    for k in range(users):
        if needs[k] == 0:
            continue
        ahead = 0
        for j in range(users):
            ahead += 1 if (shares[j], -j) > (shares[k], -k) else 0
            weights[j] = _KEPT * shares[j] + (1 - _KEPT) * needs[j] / total
        if ahead >= _TRIED:
            costs[k] = -10 * np.log10(1 - shares[k])
            continue
        weights[k] = 0
        without = search(
            scaled, owners, weights, heard, True, _STEPS_WITHOUT, _MOMENTUM, states[1:], beams
        )[1]
        costs[k] = max(20 * np.log10(without / together), 0.0)
    return True
