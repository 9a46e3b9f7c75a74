"""What the memory says of users and groups, with no probes and no turn on the array."""

from typing import Any

import numpy as np

from bscontrol.control import documents
from bscontrol.control.roster import GroupBeam
from bscontrol.control.trainer import Trainer
from bscontrol.design.maxmin import design_maxmin
from bscontrol.design.objective import snrs
from bscontrol.model.memory import Memory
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
    estimates, array = memory.believed(users), memory.array
    entries = [memory.get(user) for user in users]
    gains = memory.slot_gains(users)
    if not (estimates or gains) or any(
        entry is None or entry.status == "suspect" for entry in entries
    ):
        return {}
    age_ms = max(memory.age_ms(entry) for entry in entries if entry and entry.status == "served")
    if (
        gains
        and beam
        and beam.slot is not None
        and beam.slot < len(next(iter(gains.values())).mean)
    ):
        least = slot_snrs_db(gains, trainer.roster.offsets_db(users))[:, beam.slot].min()
        return {"age_ms": age_ms, "min_snr_db": documents.rounded(least)}
    if gains or not (
        array and beam and (len(beam.codes), beam.bits) == (array.elements, array.bits)
    ):
        return {"age_ms": age_ms}
    channels = over_needs(estimates, trainer.roster.offsets_db(users))
    least = snrs(array, channels, np.array(beam.codes, np.int16)).min()
    return {"age_ms": age_ms, "min_snr_db": documents.rounded(decibels(least))}


async def provide_beam(trainer: Trainer, name: str) -> None:
    """Give a group that has no beam for its members one, if that takes no round.

    It is designed if all are known. Otherwise, if some have only left, the old beam does.
    """
    roster = trainer.roster
    while (group := roster.groups.get(name)) and roster.beam(name) is None:
        memory, old = trainer.memory(), roster.last_beam(name)
        estimates, array = memory.believed(group.users), memory.array
        gains, fixed = memory.slot_gains(group.users), trainer.radio.fixed
        if array and fixed is not None and len(gains) == len(group.users):
            slot = best_slot(gains, roster.offsets_db(group.users))
            beam = documents.beam(array, fixed[slot], slot)
        elif array and fixed is None and len(estimates) == len(group.users):
            channels = over_needs(estimates, roster.offsets_db(group.users))
            codes = await trainer.runner.compute(channels.size, design_maxmin, array, channels)
            beam = documents.beam(array, codes)
        elif old and set(group.users) <= set(old.users):
            beam = old.beam
        else:
            return
        if roster.beam(name) is None:  # or a round has ended meanwhile
            roster.keep_beam(name, GroupBeam(beam=beam, round=old and old.round, users=group.users))
