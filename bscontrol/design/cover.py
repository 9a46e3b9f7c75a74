"""Bring users to a target SNR with the fewest beams of a fixed codebook: a set cover.

A set of users is the bits of an integer. The search branches on the user whom the fewest beams
reach. It is exact unless its effort, which is counted and not timed, runs out.
"""

from functools import reduce
from operator import or_
from typing import NamedTuple

import numpy as np

from bscontrol.design.slots import Reason
from hw_drivers.array import Floats

_MAX_WORK = 300_000  # beams looked at; past it, the best cover so far stands


class Cover(NamedTuple):
    members: dict[int, list[int]]  # of each chosen beam, in the order of their first members
    left_out: dict[int, Reason]


def cover(snr_db: Floats, target_snr_db: float, max_slots: int | None = None) -> Cover:
    """From each user's SNR on each beam (K, S). If `max_slots` are too few, they hold the most."""
    if max_slots is not None and max_slots < 1:
        raise ValueError(f"max_slots must be at least 1, not {max_slots}")
    reaches = snr_db >= target_snr_db
    # Of beams that reach the same users, the one with the best worst of them is kept.
    beam_of: dict[int, int] = {}
    worst = np.where(reaches, snr_db, np.inf).min(axis=0, initial=np.inf)
    rarest_first = np.argsort(reaches.sum(axis=1), kind="stable")
    bits = np.packbits(reaches[rarest_first], axis=0, bitorder="little")
    for beam in np.argsort(-worst, kind="stable").tolist():
        beam_of.setdefault(int.from_bytes(bits[:, beam].tobytes(), "little"), beam)
    beams = [beam_of[users] for users in _Search([*beam_of]).best(max_slots)]

    members: dict[int, list[int]] = {}
    left_out: dict[int, Reason] = {}
    for user, row in enumerate(snr_db):
        if reaches[user, beams].any():
            members.setdefault(beams[row[beams].argmax()], []).append(user)
        else:
            left_out[user] = "no_room" if reaches[user].any() else "too_weak"
    return Cover(members, left_out)


class _Search:
    def __init__(self, sets: list[int]) -> None:
        self._sets, self._everyone = sets, _union(sets)
        self._work = 0

    def best(self, most_sets: int | None) -> list[int]:
        chosen = greedy = self._greedy()
        total = self._everyone.bit_count()
        while len(chosen) > 1 and (fewer := self._over(total - 1, self._everyone, len(chosen) - 1)):
            chosen = fewer
        if most_sets is not None and len(chosen) > most_sets:
            chosen, self._work = greedy[:most_sets], 0
            while fuller := self._over(_union(chosen).bit_count(), self._everyone, most_sets):
                chosen = fuller
        return chosen

    def _greedy(self) -> list[int]:
        chosen, waiting = [], self._everyone
        while waiting:
            chosen.append(max(self._sets, key=lambda users: (users & waiting).bit_count()))
            waiting &= ~chosen[-1]
        return chosen

    def _over(self, count: int, waiting: int, sets: int) -> list[int] | None:
        """At most so many sets that hold more than `count` of the waiting users, if found."""
        if count < 0:
            return []
        while sets and waiting.bit_count() > count and self._work < _MAX_WORK:
            self._work += len(self._sets)
            gains = sorted((((each & waiting).bit_count(), each) for each in self._sets), key=_most)
            if sum(gain for gain, _ in gains[:sets]) <= count:
                break
            rarest = waiting & -waiting
            for gain, users in gains:
                if users & rarest:
                    rest = self._over(count - gain, waiting & ~users, sets - 1)
                    if rest is not None:
                        return [users, *rest]
            waiting &= ~rarest
        return None


def _most(gain: tuple[int, int]) -> int:
    return -gain[0]


def _union(sets: list[int]) -> int:
    return reduce(or_, sets, 0)
