"""Split users into the fewest slots whose beams bring every member to a target SNR.

1. Fill one slot after another: the neediest users first, and with them those who share their lobes.
2. Spread the emptiest slot over the others, and move and swap users until all slots hold again.
   Repeat while that succeeds.
3. If that leaves too many slots, fill the allowed ones with the cheapest users. Then squeeze in
   one more at a time, in the same way.

The effort is counted, not timed, so the same input always gives the same answer.
"""

from typing import Literal, NamedTuple

import numpy as np

from bscontrol.design.loads import Indices, Loads, Slot
from bscontrol.design.objective import as_factors
from hw_drivers.array import Array, Complexes, Floats

Reason = Literal["too_weak", "no_room"]  # misses the target even alone; `max_slots` are full

_SHARING = 8  # in filling a slot, what a saving counts for beside a need
_HOPELESS = 1.5  # a forecast load
_MOVES = 40  # in one attempt to make slots hold
_TABU_MOVES = 3  # before a user may go back
_THRIFT = 0.05  # what a slot's load counts for, beside its excess
_MAX_WORK = 2**24  # see `Loads.work`; past it, the best split so far stands


class Split(NamedTuple):
    slots: list[Slot]  # in the order of their first members
    left_out: dict[int, Reason]


def split_into_slots(
    array: Array, channels: Complexes, target_snr_db: float, max_slots: int | None = None
) -> Split:
    """As few slots as were found to serve users (K, N) or (K, r, N); or the most in `max_slots`.

    Every member has the target on the channels as given. To allow a user a margin of m dB, for
    the error of its estimate or a need of its own, multiply its channel by 10^(−m/20) first.
    """
    factors = as_factors(channels, array.elements)
    if not -300 <= target_snr_db <= 300:
        raise ValueError(f"a target must be from -300 to 300 dB, not {target_snr_db}")
    if max_slots is not None and max_slots < 1:
        raise ValueError(f"max_slots must be at least 1, not {max_slots}")
    if not len(factors):
        return Split([], {})

    loads = Loads(array, factors, 10 ** (target_snr_db / 10))
    slots = _fewest(loads)
    if max_slots is not None and len(slots) > max_slots:
        fullest = sorted(slots, key=lambda slot: -len(slot.members))[:max_slots]
        cheapest = _fill(loads, max_slots, cheapest_first=True)
        slots = _admit(loads, min(cheapest, fullest, key=lambda each: len(_waiting(loads, each))))
    weak = set(range(len(factors))) - set(loads.reachable.tolist())
    left_out: dict[int, Reason] = dict.fromkeys(weak, "too_weak")
    left_out |= {int(user): "no_room" for user in _waiting(loads, slots)}
    return Split(sorted(slots, key=lambda slot: slot.members), dict(sorted(left_out.items())))


def _fewest(loads: Loads) -> list[Slot]:
    slots = _fill(loads, len(loads.reachable), cheapest_first=False)
    while len(slots) > 2:
        emptiest, *others = sorted(slots, key=loads.of)
        squeezed = _squeeze(loads, others, list(emptiest.members), np.empty(0, np.intp))
        if squeezed is None:
            break
        slots = squeezed
    if len(slots) == 2 and loads.of(together := loads.design(loads.reachable)) <= 1:
        return [together]  # one slot leaves nothing to search
    return slots


def _admit(loads: Loads, slots: list[Slot]) -> list[Slot]:
    while len(waiting := _waiting(loads, slots)):
        cheapest = np.min([loads.added(slot.members)[waiting] for slot in slots], axis=0).argmin()
        squeezed = _squeeze(loads, slots, [waiting[cheapest]], np.delete(waiting, cheapest))
        if squeezed is None:
            break
        slots = squeezed
    return slots


def _waiting(loads: Loads, slots: list[Slot]) -> Indices:
    placed = np.zeros(len(loads.alone), bool)
    placed[[user for slot in slots for user in slot.members]] = True
    return loads.reachable[~placed[loads.reachable]]


def _fill(loads: Loads, count: int, *, cheapest_first: bool) -> list[Slot]:
    """Up to `count` slots, each the longest head of a queue that the designer can serve."""
    slots: list[Slot] = []
    while len(slots) < count and len(waiting := _waiting(loads, slots)):
        queue = _queue(loads, waiting, cheapest_first)
        holds, fails, size = 1, len(queue) + 1, len(queue)
        while fails - holds > 1:
            if loads.of(loads.design(queue[:size])) <= 1:
                holds = size
            else:
                fails = size
            size = (holds + fails) // 2
        slots.append(loads.design(queue[:holds]))
    return slots


def _queue(loads: Loads, waiting: Indices, cheapest_first: bool) -> list[int]:
    """Users in the order in which they would join one slot, until it is forecast to overflow."""
    queue: list[int] = []
    alone, saved, load = loads.alone[waiting], np.zeros(len(waiting)), 0.0
    free = np.ones(len(waiting), bool)
    while free.any() and load < _HOPELESS:
        added = alone - saved
        fits = free & (load + added <= 1)
        if cheapest_first or not fits.any():
            chosen = np.where(free, added, np.inf).argmin()
        else:
            chosen = np.where(fits, alone + _SHARING * saved, -1).argmax()
        queue.append(waiting[chosen])
        free[chosen], load = False, load + added[chosen]
        saved = np.maximum(saved, loads.savings[queue[-1], waiting])
    return queue


def _squeeze(
    loads: Loads, slots: list[Slot], newcomers: list[int], waiting: Indices
) -> list[Slot] | None:
    """Add users to slots, then make all hold by tabu search. Those waiting may replace members."""
    slots = list(slots)
    for user in sorted(newcomers, key=lambda user: -loads.alone[user]):
        if loads.work > _MAX_WORK:
            return None
        before = np.array([loads.of(slot) for slot in slots])
        after = before + [loads.added(slot.members)[user] for slot in slots]
        place = int((_strain(after) - _strain(before)).argmin())
        slots[place] = loads.design([*slots[place].members, user])

    nobody, outside = len(loads.alone), len(slots)
    barred = np.zeros((outside + 1, nobody + 1), int)  # until which move, from which slot
    forecasts = [loads.changed(slot) for slot in slots]
    for move in range(_MOVES):
        worst = max(range(outside), key=lambda place: loads.of(slots[place]))
        if loads.of(slots[worst]) <= 1:
            return slots
        if loads.work > _MAX_WORK:
            break

        # One of the worst slot's members (a row) changes places with anyone else (a column).
        leavers = list(slots[worst].members)
        others = [place for place in range(outside) if place != worst]
        joiners = [user for place in others for user in (*slots[place].members, nobody)]
        homes = [place for place in others for _ in forecasts[place]]
        elsewhere = [
            _strain(forecasts[place][:, leavers].T) - _strain(forecasts[place][-1, -1])
            for place in others
        ]
        joiners, homes = joiners + waiting.tolist(), homes + [outside] * len(waiting)
        strains = np.hstack([*elsewhere, np.zeros((len(leavers), len(waiting)))])
        strains += _strain(forecasts[worst][:-1, joiners])
        strains[np.maximum(barred[homes][:, leavers].T, barred[worst, joiners]) > move] = np.inf
        if not np.isfinite(strains).any():
            break
        row, column = np.unravel_index(strains.argmin(), strains.shape)
        leaver, joiner, home = leavers[row], joiners[column], homes[column]

        barred[worst, leaver] = barred[home, joiner] = move + _TABU_MOVES
        barred[:, nobody] = 0
        if home == outside:
            waiting = np.where(waiting == joiner, leaver, waiting)
        for place in {worst, home} - {outside}:
            slots[place] = loads.design(({*slots[place].members} ^ {leaver, joiner}) - {nobody})
            forecasts[place] = loads.changed(slots[place])
    return None


def _strain(load: Floats) -> Floats:
    return np.asarray(np.maximum(load - 1, 0) + _THRIFT * load)
