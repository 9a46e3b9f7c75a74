"""What the memory says of users and groups, with no probes and no turn on the array."""

from typing import Any

import numpy as np

from bscontrol.control import documents
from bscontrol.control.roster import GroupBeam
from bscontrol.control.trainer import Trainer
from bscontrol.design.maxmin import design_maxmin
from bscontrol.design.objective import snrs
from bscontrol.model.memory import Memory, Remembered
from bscontrol.model.receiver import ReceiverModel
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


def discard_channel(memory: Memory, user: str) -> None:
    """So that nothing is designed on it, and tracking seeks the user again."""
    if (entry := memory.get(user)) and (entry.estimate or entry.slot_gains):
        blank = Remembered("suspect", None, None, ReceiverModel(), entry.seen_at)
        memory.put(user, blank.contradicted())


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
    if not (array and beam and _fits(trainer, beam)):
        return {"age_ms": age_ms}
    offsets_db, least = trainer.roster.offsets_db(users), None
    if gains and beam.slot is not None and beam.slot < len(next(iter(gains.values())).mean):
        least = slot_snrs_db(gains, offsets_db)[:, beam.slot].min()
    elif not gains and (len(beam.codes), beam.bits) == (array.elements, array.bits):
        # One user at a time: stacked, the largest group's covariances would take 32 MiB.
        weights = array.weights(np.array(beam.codes, np.int16)).conj()
        heard = {user: estimate.factor @ weights for user, estimate in estimates.items()}
        least = min(
            decibels(float(np.vdot(each, each).real)) - offsets_db.get(user, 0.0)
            for user, each in heard.items()
        )
    return {"age_ms": age_ms, "min_snr_db": documents.rounded(least)}


def lacks_beam(trainer: Trainer, name: str) -> bool:
    """For its members, on this board."""
    trained = trainer.roster.beam(name)
    return trained is None or not _fits(trainer, trained.beam)


async def provide_beam(trainer: Trainer, name: str) -> None:
    """Give a group that lacks a beam one, if that takes no round.

    It is designed if all are known. Otherwise, if some have only left, the old beam does.
    """
    roster = trainer.roster
    async with roster.designing(name):
        while (group := roster.groups.get(name)) and lacks_beam(trainer, name):
            old, beam = roster.last_beam(name), await _design(trainer, group.users)
            if beam is None and old and set(group.users) < set(old.users):
                beam = old.beam
            if beam is None:
                return
            if roster.last_beam(name) is old:  # or a round has ended meanwhile
                made = GroupBeam(beam=beam, round=old and old.round, users=group.users)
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
