"""Users shared out among the beams of a fixed codebook, from what each beam is known to give."""

import math
from collections.abc import Mapping

import numpy as np

from bscontrol.design.cover import cover
from bscontrol.model.slot_gains import SlotGains
from bscontrol.plans.remembering import best_slot, slot_snrs_db
from bscontrol.plans.sharing import NO_ROOM, Share, Sharing, too_weak
from hw_drivers.array import Codes, Floats


def share_out_fixed(
    fixed: Codes,
    gains: Mapping[str, SlotGains],
    offset_db: Mapping[str, float],
    target_snr_db: float | None = None,
    max_slots: int | None = None,
) -> Sharing:
    """As `share_out`. The margin is one deviation of a user's amplitude on the beam."""
    if not gains:
        return Sharing([], {})
    users, levels = list(gains), slot_snrs_db(gains, offset_db)
    offsets = np.array([offset_db.get(user, 0.0) for user in users])

    def share(beam: int, rows: list[int]) -> Share:
        own = levels[rows, beam]
        snr_db, cost_db = (own + offsets[rows]).tolist(), _costs_db(levels[rows], beam)
        return Share([users[k] for k in rows], fixed[beam], own.min(), snr_db, cost_db, beam)

    if target_snr_db is None:
        return Sharing([share(best_slot(gains, offset_db), [*range(len(users))])], {})
    cautious = slot_snrs_db(gains, offset_db, -1)
    covered = cover(cautious, target_snr_db, max_slots)
    sharing = Sharing([share(beam, rows) for beam, rows in covered.members.items()], {})
    for k, why in covered.left_out.items():
        best = cautious[k].argmax()
        margin_db = levels[k, best] - cautious[k, best]
        weak = too_weak(levels[k, best] + offsets[k], target_snr_db + offsets[k], margin_db)
        sharing.left_out[users[k]] = why, NO_ROOM if why == "no_room" else weak
    return sharing


def _costs_db(levels: Floats, beam: int) -> list[float]:
    """From users' levels on every beam (K, S). Without its weakest, a beam has its second."""
    if len(levels) == 1:
        return [math.nan]
    least, second = np.partition(levels, 1, axis=0)[:2]
    without = np.where(levels == least, second, least).max(axis=1)
    return list((without - least[beam]).tolist())
