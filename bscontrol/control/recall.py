"""What the memory says of users and groups, with no probes and no turn on the array."""

from typing import Any

import numpy as np

from bscontrol.control import documents
from bscontrol.control.roster import GroupBeam
from bscontrol.control.trainer import Trainer
from bscontrol.design.maxmin import design_maxmin
from bscontrol.design.objective import snrs
from bscontrol.model.memory import OUT_OF_REACH, Memory
from bscontrol.models import Beam, Channel
from bscontrol.plans.proposals import decibels
from bscontrol.plans.remembering import best_slot, over_needs, slot_snrs_db


def channel(memory: Memory, user: str) -> Channel | None:
    entry, array = memory.get(user), memory.array
    if entry is None or array is None:
        return None
    best, angle, elevation = None, None, None
    if estimate := entry.believed:
        own = array.quantize(np.angle(estimate.factor[0]))
        best = decibels(snrs(array, estimate.factor[None], own).item())
        angle, elevation, _ = entry.direction
    elif gains := entry.believed_gains:
        best = decibels(gains.mean.max() ** 2)
        angle, elevation, _ = entry.direction
    return Channel(
        status=entry.status,
        reason=entry.reason,
        angle_deg=documents.rounded(angle),
        elevation_deg=documents.rounded(elevation),
        best_snr_db=documents.rounded(best),
        age_ms=memory.age_ms(entry),
    )


def group_figures(trainer: Trainer, users: list[str], beam: Beam | None) -> dict[str, Any]:
    """As in a round, a member who cannot be served does not count. One in doubt leaves none."""
    memory = trainer.memory()
    left_out = _out_of_reach(memory, users)
    present = [user for user in users if user not in left_out]
    entries = memory.entries(present).values()
    if not present or sum(entry.status == "served" for entry in entries) < len(present):
        return {"left_out": left_out}
    least = _least_snr_db(trainer, present, beam) if beam and _fits(trainer, beam) else None
    age_ms = max(map(memory.age_ms, entries))
    return {"left_out": left_out, "age_ms": age_ms, "min_snr_db": documents.rounded(least)}


def _out_of_reach(memory: Memory, users: list[str]) -> list[str]:
    entries = memory.entries(users).items()
    return [user for user, entry in entries if entry.status in OUT_OF_REACH]


def _least_snr_db(trainer: Trainer, users: list[str], beam: Beam) -> float | None:
    memory, offsets_db = trainer.memory(), trainer.roster.offsets_db(users)
    array, estimates, gains = memory.array, memory.believed(users), memory.slot_gains(users)
    if gains and beam.slot is not None and beam.slot < len(next(iter(gains.values())).mean):
        return float(slot_snrs_db(gains, offsets_db)[:, beam.slot].min())
    if not (array and estimates) or (len(beam.codes), beam.bits) != (array.elements, array.bits):
        return None
    # One user at a time: stacked, the largest group's covariances would take 32 MiB.
    weights = array.weights(np.array(beam.codes, np.int16)).conj()
    heard = {user: estimate.factor @ weights for user, estimate in estimates.items()}
    return min(
        decibels(float(np.vdot(each, each).real)) - offsets_db.get(user, 0.0)
        for user, each in heard.items()
    )


def lacks_beam(trainer: Trainer, name: str) -> bool:
    """For its members, those who have come back too, on this board."""
    trained = trainer.roster.beam(name)
    if trained is None or not _fits(trainer, trained.beam):
        return True
    entries = trainer.memory().entries(trained.without).values() if trained.without else ()
    return any(entry.status == "served" for entry in entries)


async def provide_beam(trainer: Trainer, name: str) -> None:
    """Give a group that lacks a beam one, if that takes no round.

    It is designed if all are known, but for old members who are out of reach. Otherwise, if some
    have only left, the old beam does.
    """
    roster = trainer.roster
    async with roster.designing(name):
        while (group := roster.groups.get(name)) and lacks_beam(trainer, name):
            old = roster.last_beam(name)
            gone = _out_of_reach(trainer.memory(), old.users) if old else []
            present = [user for user in group.users if user not in gone]
            beam = await _design(trainer, present) if present else None
            if beam is None and old and set(group.users) < set(old.users):
                beam, gone = old.beam, old.without
            if beam is None:
                return
            if roster.last_beam(name) is old:  # or a round has ended meanwhile
                without = [user for user in gone if user in group.users]
                made = GroupBeam(
                    beam=beam, round=old and old.round, users=group.users, without=without
                )
                roster.keep_beam(name, made)
                if roster.last_beam(name) is made:
                    return


async def _design(trainer: Trainer, users: list[str]) -> Beam | None:
    memory, fixed = trainer.memory(), trainer.radio.fixed
    array, offsets_db = memory.array, trainer.roster.offsets_db(users)
    if array and fixed is not None and len(gains := memory.slot_gains(users)) == len(users):
        slot = best_slot(gains, offsets_db)
        return documents.beam(array, fixed[slot], slot)
    if array and fixed is None and len(estimates := memory.believed(users)) == len(users):
        rank = max(len(estimate.factor) for estimate in estimates.values())
        codes = await trainer.runner.compute(
            len(users) * rank * array.elements,
            lambda: design_maxmin(array, over_needs(estimates, offsets_db)),
        )
        return documents.beam(array, codes)
    return None


def _fits(trainer: Trainer, beam: Beam) -> bool:
    """While the link is down, nothing says that it does not."""
    return not trainer.radio.link.up or trainer.radio.steering.fits(beam)
