"""ALTER, the paper's rival: coordinate ascent, which tries all 2^B phases of one element at a time.

It starts from all-zero phases, updates each user's signal incrementally, and stops after five
passes, or at the first that changes nothing. A speed ratio depends on how the baseline is written,
so there are two kernels for the one algorithm. `alter` follows the description, a phase and a user
at a time. `alter_vectorised` has had the same tuning as the designer: single precision, and every
phase scored at once.
"""

import numpy as np

from bscontrol.numerics.jit import kernel
from bscontrol.numerics.phasors import Singles, phasors, split_phasors
from hw_drivers.array import Array, Codes, Complexes

_PASSES = 5


def alter(array: Array, channels: Complexes) -> Codes:
    """ALTER's beam (N,) for the channels (K, N)."""
    codes = np.zeros(channels.shape[1], dtype=np.int16)
    _ascend(np.ascontiguousarray(channels, np.complex128), phasors(array.bits), codes)
    return codes


def alter_vectorised(array: Array, channels: Complexes) -> Codes:
    """As `alter`, but for rounding. The channels' powers must fit single precision."""
    codes = np.zeros(channels.shape[1], dtype=np.int16)
    _ascend_vectorised(
        np.ascontiguousarray(channels, np.complex128), split_phasors(array.bits), codes
    )
    return codes


@kernel
def _heard_at_zero_phases(channels: Complexes) -> Complexes:
    users, elements = channels.shape
    heard = np.zeros(users, dtype=np.complex128)
    for k in range(users):
        for n in range(elements):
            heard[k] += channels[k, n].conjugate()
    return heard


@kernel
def _ascend(channels: Complexes, table: Complexes, codes: Codes) -> None:
    users, elements = channels.shape
    heard = _heard_at_zero_phases(channels)

    for _ in range(_PASSES):
        changed = False
        for n in range(elements):
            for k in range(users):
                heard[k] -= channels[k, n].conjugate() * table[codes[n]]
            best, best_power = 0, -1.0
            for code in range(len(table)):
                weakest = np.inf
                for k in range(users):
                    total = heard[k] + channels[k, n].conjugate() * table[code]
                    weakest = min(weakest, total.real * total.real + total.imag * total.imag)
                if weakest > best_power:
                    best, best_power = code, weakest
            changed |= best != codes[n]
            codes[n] = best
            for k in range(users):
                heard[k] += channels[k, n].conjugate() * table[best]
        if not changed:
            break


@kernel
def _ascend_vectorised(channels: Complexes, table: Singles, codes: Codes) -> None:
    users, elements = channels.shape
    levels = table.shape[1]
    weakest = np.empty(levels, dtype=np.float32)
    ranks = weakest.view(np.int32)  # positive floats order as their bits do, and integers vectorise
    heard = _heard_at_zero_phases(channels)

    for _ in range(_PASSES):
        changed = False
        for n in range(elements):
            weight = complex(table[0, codes[n]], table[1, codes[n]])
            for code in range(levels):
                weakest[code] = np.inf
            for k in range(users):
                own = channels[k, n]
                rest = heard[k] = heard[k] - own.conjugate() * weight
                cross = 2 * rest * own
                cos, sin = np.float32(cross.real), np.float32(cross.imag)
                mean = np.float32(rest.real**2 + rest.imag**2 + own.real**2 + own.imag**2)
                for code in range(levels):
                    power = mean + cos * table[0, code] + sin * table[1, code]
                    weakest[code] = np.fmin(weakest[code], power)  # `min` makes a slow masked store
            top = ranks[0]
            for code in range(levels):
                top = max(top, ranks[code])
            best = np.int32(levels)
            for code in range(levels):
                best = min(best, np.int32(code if ranks[code] == top else levels))
            changed |= best != codes[n]
            codes[n] = best
            weight = complex(table[0, best], table[1, best])
            for k in range(users):
                heard[k] += channels[k, n].conjugate() * weight
        if not changed:
            break
