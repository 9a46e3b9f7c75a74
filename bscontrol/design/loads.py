"""How much of a slot users take: exactly by the designer, and roughly by a forecast.

A slot's load is the target over its weakest member's SNR, so it may be 1 at most. Loads add,
less what users save by sharing a lobe. The forecast only picks what to try; the designer decides.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bscontrol.design.maxmin import design_maxmin
from bscontrol.design.objective import snrs
from hw_drivers.array import Array, Codes, Complexes, Floats

Indices = NDArray[np.intp]


class Slot(NamedTuple):
    members: tuple[int, ...]  # places in the channels, ascending
    codes: Codes
    min_snr: float  # linear


class Loads:
    """For users (K, r, N) and a linear target SNR."""

    def __init__(self, array: Array, factors: Complexes, target: float) -> None:
        self._array, self._factors, self.target = array, factors, target
        beams = np.array([design_maxmin(array, factor[None]) for factor in factors])
        heard = snrs(array, factors, beams)
        own = heard.diagonal()
        self._designed: dict[tuple[int, ...], Slot] = {
            (k,): Slot((k,), beams[k], snr) for k, snr in enumerate(own.tolist())
        }
        self.work = factors.size  # values of channels that the designer has been given
        self.reachable: Indices = np.flatnonzero(own >= target)
        own = np.maximum(own, target)
        self.alone: Floats = target / own
        self.savings = _savings(self.alone, heard / own)

    def design(self, users: Iterable[int]) -> Slot:
        """The same users always get the same beam, and it is designed once."""
        members = tuple(sorted(map(int, users)))
        if members not in self._designed:
            factors = self._factors[list(members)]
            codes = design_maxmin(self._array, factors)
            least = float(snrs(self._array, factors, codes).min())
            self._designed[members] = Slot(members, codes, least)
            self.work += factors.size
        return self._designed[members]

    def of(self, slot: Slot) -> float:
        return self.target / max(slot.min_snr, 1e-9 * self.target)

    def added(self, members: Iterable[int]) -> Floats:
        """What each user (K,) would add to these members' load."""
        return np.asarray(self.alone - self.savings[list(members)].max(axis=0))

    def changed(self, slot: Slot) -> Floats:
        """The slot's load (members + 1, K + 1) if a member leaves and a user joins.

        The last row and the last column stand for nobody.
        """
        members, size = list(slot.members), len(slot.members)
        savings = np.zeros((size + 1, len(self.alone)))
        savings[:size] = self.savings[members]
        second, best = np.partition(savings, size - 1, axis=0)[-2:]
        added = np.zeros((size + 1, len(self.alone) + 1))
        added[:, :-1] = self.alone - np.where(savings == best, second, best)
        added[:size] -= added[np.arange(size), members][:, None]
        return added + self.of(slot)


def _savings(alone: Floats, overlap: Floats) -> Floats:
    """What each pair (K, K) saves by sharing a slot.

    `overlap[j, k]`, ρ², is the share of its own best SNR that user k has on j's beam. The needier
    user's beam gives the other ρ of its amplitude, and the rest is sent where the first hears none.
    """
    needier, other = alone[:, None], alone[None, :]
    overlap = np.minimum(overlap, 0.999)
    rest = np.maximum(np.sqrt(other) - np.sqrt(overlap * needier), 0) ** 2 / (1 - overlap)
    savings = np.where(needier >= other, np.maximum(other - rest, 0), 0)
    np.fill_diagonal(savings, 0)
    return np.asarray(np.maximum(savings, savings.T))
