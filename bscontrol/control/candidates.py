"""Beams and slots for candidate groups, from what a cell remembers. The array is not touched.

A call sees the memory as it is at one moment. The work is done on a thread of the cell's own, which
is not the one that its rounds use.
"""

import asyncio
import math
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from bscontrol.control import documents, slot_documents
from bscontrol.control.errors import InvalidRequestError
from bscontrol.control.trainer import Trainer
from bscontrol.model.slot_gains import SlotGains
from bscontrol.models import CandidateGroup, CandidateUser, GroupDesign, LeftOut
from bscontrol.plans.fixed_codebook.sharing import share_out_fixed
from bscontrol.plans.sharing import Member, share_out
from hw_drivers.array import Array, Codes

_LONGEST_S = 5.0  # no group of a call is begun after this long
_UNKNOWN = "its channel is not known: run a round that names it"


class _Knowledge(NamedTuple):
    array: Array | None
    fixed: Codes | None  # a board's only beams. Its users have `gains`, and not `members`
    offsets_db: Mapping[str, float]
    members: dict[str, Member]
    gains: dict[str, SlotGains]
    absent: dict[str, LeftOut]
    age_ms: dict[str, float]


class Candidates:
    def __init__(self, cell: str) -> None:
        self._thread = ThreadPoolExecutor(1, f"design-{cell}")

    def close(self) -> None:
        self._thread.shutdown(wait=False)

    async def design(self, groups: Sequence[CandidateGroup], trainer: Trainer) -> list[GroupDesign]:
        known = _recall({user for group in groups for user in group.users}, trainer)
        return await asyncio.wrap_future(self._thread.submit(_design_all, groups, known))


def _recall(users: set[str], trainer: Trainer) -> _Knowledge:
    memory, fixed = trainer.memory(), trainer.radio.fixed
    offsets_db = trainer.roster.offsets_db(list(users))
    known = _Knowledge(memory.array, fixed, offsets_db, {}, {}, {}, {})
    for user in users:
        entry = memory.get(user)
        if entry and fixed is None and entry.believed:
            known.members[user] = Member(user, entry.believed, offsets_db.get(user, 0.0))
        elif entry and fixed is not None and entry.believed_gains:
            known.gains[user] = entry.believed_gains
        elif entry and entry.status != "served":
            known.absent[user] = LeftOut(id=user, status=entry.status, reason=entry.reason or "")
        else:
            known.absent[user] = LeftOut(id=user, status="unknown", reason=_UNKNOWN)
            continue
        known.age_ms[user] = memory.age_ms(entry)
    return known


def _design_all(groups: Sequence[CandidateGroup], known: _Knowledge) -> list[GroupDesign]:
    designs: list[GroupDesign] = []
    started = time.monotonic()
    for group in groups:
        if designs and time.monotonic() - started > _LONGEST_S:
            raise InvalidRequestError(
                f"groups: the first {len(designs)} of {len(groups)} took {_LONGEST_S:g} s, "
                "which is the limit; send fewer at once"
            )
        designs.append(_design(group, known))
    return designs


def _design(group: CandidateGroup, known: _Knowledge) -> GroupDesign:
    absent = {user: known.absent[user] for user in group.users if user in known.absent}
    figures: dict[str, tuple[float, float]] = {}
    slots = []
    if known.array is not None:
        present = [user for user in group.users if user not in absent]
        goal = group.target_snr_db, group.max_slots
        if known.fixed is None:
            sharing = share_out(known.array, [known.members[user] for user in present], *goal)
        else:
            gains = {user: known.gains[user] for user in present}
            sharing = share_out_fixed(known.fixed, gains, known.offsets_db, *goal)
        slots = slot_documents.slots(known.array, sharing)
        absent |= slot_documents.left_out(sharing)
        for slot in sharing.slots:
            for user, snr_db, cost_db in zip(slot.users, slot.snr_db, slot.cost_db, strict=True):
                figures[user] = snr_db, cost_db

    def describe(user: str) -> CandidateUser:
        age_ms = known.age_ms.get(user)
        if user in absent:
            return CandidateUser(id=user, status=absent[user].status, age_ms=age_ms)
        snr_db, cost_db = figures[user]
        return CandidateUser(
            id=user,
            status="served",
            predicted_snr_db=documents.rounded(snr_db),
            cost_db=None if math.isnan(cost_db) else documents.rounded(cost_db),
            age_ms=age_ms,
        )

    return GroupDesign(
        users=[*map(describe, group.users)],
        slots=slots,
        left_out=[absent[user] for user in group.users if user in absent],
        age_ms=max((known.age_ms[user] for user in figures), default=None),
    )
