"""Users whose channels are known, shared out among time slots. Nothing is probed.

A user is placed as if it were weaker than it is: by the extra SNR that it needs, and by a margin
for the error of its estimate. The SNRs that are reported have no margin in them.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bscontrol.design.costs import costs_db
from bscontrol.design.loads import Slot
from bscontrol.design.maxmin import design_maxmin
from bscontrol.design.objective import snrs, stack_factors
from bscontrol.design.slots import Reason, Split, split_into_slots
from bscontrol.estimation.estimate import Estimate
from bscontrol.plans.proposals import decibels
from hw_drivers.array import Array, Codes, Complexes

NO_ROOM = "the slots are full: raise max_slots, or lower the target"


class Member(NamedTuple):
    id: str
    estimate: Estimate
    offset_db: float = 0.0


class Share(NamedTuple):
    """One slot. The lists are in the order of `users`."""

    users: list[str]
    codes: Codes
    min_snr_db: float  # less the offsets
    snr_db: list[float]
    cost_db: list[float]  # NaN for a lone user
    slot: int | None = None  # of its beam, in a fixed codebook


class Sharing(NamedTuple):
    slots: list[Share]
    left_out: dict[str, tuple[Reason, str]]  # and in words


def share_out(
    array: Array,
    members: Sequence[Member],
    target_snr_db: float | None = None,
    max_slots: int | None = None,
) -> Sharing:
    """One slot for everyone; or, with a target, the fewest that bring all who can be to it."""
    if not members:
        return Sharing([], {})
    channels = stack_factors([member.estimate.factor for member in members])
    if any(member.offset_db for member in members):
        channels = _weakened(channels, [member.offset_db for member in members])
    if target_snr_db is None:
        return Sharing([_share(array, members, channels, design_maxmin(array, channels))], {})

    cautious = _weakened(channels, [margin_db(member.estimate) for member in members])
    split = _one_slot(array, cautious, target_snr_db) or split_into_slots(
        array, cautious, target_snr_db, max_slots
    )
    slots = [
        _share(array, [members[k] for k in places], channels[list(places)], codes)
        for places, codes, _ in split.slots
    ]
    left_out = {
        members[k].id: (why, _in_words(why, array, members[k], target_snr_db))
        for k, why in split.left_out.items()
    }
    return Sharing(slots, left_out)


def margin_db(estimate: Estimate) -> float:
    """The estimate's expected error, as if all of it fell on the beam's amplitude."""
    return 20 * math.log10(1 + math.sqrt(estimate.error))


def _one_slot(array: Array, channels: Complexes, target_snr_db: float) -> Split | None:
    """The usual answer, with no search: one beam serves all whom any beam could."""
    target = 10 ** (target_snr_db / 10)
    hopeful = (channels.real**2 + channels.imag**2).sum(axis=(1, 2)) >= target
    if not hopeful.any():
        return None
    codes = design_maxmin(array, channels[hopeful])
    least = float(snrs(array, channels[hopeful], codes).min())
    if least < target:
        return None
    slot = Slot(tuple(np.flatnonzero(hopeful).tolist()), codes, least)
    return Split([slot], dict.fromkeys(np.flatnonzero(~hopeful).tolist(), "too_weak"))


def _weakened(channels: Complexes, by_db: list[float]) -> Complexes:
    return np.asarray(channels * 10 ** (np.array(by_db)[:, None, None] / -20))


def _share(array: Array, members: Sequence[Member], channels: Complexes, codes: Codes) -> Share:
    levels = _decibels(array, channels, codes)
    return Share(
        [member.id for member in members],
        codes,
        min(levels),
        [level + member.offset_db for level, member in zip(levels, members, strict=True)],
        costs_db(array, channels, codes).tolist(),
    )


def _decibels(array: Array, channels: Complexes, codes: Codes) -> list[float]:
    return [*map(decibels, snrs(array, channels, codes).tolist())]


def _in_words(why: Reason, array: Array, member: Member, target_snr_db: float) -> str:
    if why == "no_room":
        return NO_ROOM
    alone = member.estimate.factor[None]
    (best,) = _decibels(array, alone, design_maxmin(array, alone))
    return too_weak(best, target_snr_db + member.offset_db, margin_db(member.estimate))


def too_weak(best_db: float, need_db: float, in_hand_db: float) -> str:
    return (
        f"a beam of its own gives it {best_db:.1f} dB, and it needs {need_db:.1f} dB with "
        f"{in_hand_db:.1f} dB in hand for the error of its estimate"
    )
