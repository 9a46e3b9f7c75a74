"""Whether each chip's channels are in order, by trying the usual wrong orders on the channels.

A wrong order turns each element by an amount that depends on the user's direction, and at some
directions by nothing. So all users are asked together, and it is said when none of them could tell.
"""

from collections.abc import Iterator

import numpy as np

from bscontrol.estimation.plane_waves import energy, strongest_wave
from bscontrol.models import Finding
from bscontrol.plans.diagnosis.wording import ok, problem, skipped
from bscontrol.probing.codebook import Indices
from hw_drivers.array import Array, Complexes, Floats

_CHIPS = 4, 8  # channels
_EVIDENCE = 6.0  # the log of a likelihood ratio
_MODEL_ERROR = 0.02  # of a channel's power
_PLANE = 0.65  # of a channel's power, in one wave


def check_order(
    array: Array, response: Complexes | None, channels: Complexes, errors: Floats
) -> Finding:
    """`errors` (K,) are the relative errors of the `channels` (K, N)."""
    seen = np.ones(array.elements, np.complex128) if response is None else response.conj()
    orders = list(_orders(array))
    if not orders:
        return ok("order", "The array is not made of several chips of 4 or 8 channels.")

    def shares(vectors: Complexes) -> Floats:
        parts = np.array([strongest_wave(array, vector, seen)[1] for vector in vectors])
        return energy(parts) / energy(vectors)

    def evidence(better: Floats, worse: Floats) -> float:
        # A reflection is not independent from element to element, so a long array counts for less.
        rests = [1 - each + errors + _MODEL_ERROR for each in (worse, better)]
        return float(min(array.elements - 2, 48) * np.log(rests[0] / rests[1]).sum())

    now = shares(channels)
    tried = [shares(channels[:, order]) for _, order in orders]
    best = int(np.argmax([evidence(each, now) for each in tried]))
    plane = tried[best].max() + np.median(tried[best]) > 2 * _PLANE
    if plane and evidence(tried[best], now) > _EVIDENCE:
        (words, order), loss_db = orders[best], 10 * np.log10(tried[best] / now).max()
        return problem(
            "order",
            f"The channels seem {words}. A steered beam loses {loss_db:.1f} dB at one user's "
            "angle, and more or less at others.",
            f"If the wiring has no order yet, give it one that begins {order[:8].tolist()} and "
            "goes on alike. Calibration cannot mend this, and must be repeated after it.",
        )
    if evidence(now, tried[best]) < _EVIDENCE:
        return skipped(
            "order",
            f"These users would read much the same with the channels {orders[best][0]}. Add one "
            "in clear sight, at 15° or 45°.",
        )
    return ok("order", "No rotation or reversal of each chip's channels fits better.")


def _orders(array: Array) -> Iterator[tuple[str, Indices]]:
    for size in _CHIPS:
        if array.elements % size == 0 and array.elements > size:
            chips = np.arange(array.elements).reshape(-1, size)
            for shift in range(1, size):
                yield f"rotated within each chip of {size}", np.roll(chips, shift, 1).ravel()
            if array.columns > size:  # else it is a mirror, which `direction` finds
                yield f"reversed within each chip of {size}", chips[:, ::-1].ravel()
