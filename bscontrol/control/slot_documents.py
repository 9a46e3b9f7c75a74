"""Users shared out among slots, as the documents that callers see."""

from bscontrol.control.documents import beam
from bscontrol.models import LeftOut, Slot
from bscontrol.plans.sharing import Sharing
from hw_drivers.array import Array


def slots(array: Array, sharing: Sharing) -> list[Slot]:
    return [
        Slot(
            users=slot.users,
            beam=beam(array, slot.codes, slot.slot),
            min_snr_db=round(slot.min_snr_db, 2),
        )
        for slot in sharing.slots
    ]


def left_out(sharing: Sharing) -> dict[str, LeftOut]:
    return {
        user: LeftOut(id=user, status=status, reason=reason)
        for user, (status, reason) in sharing.left_out.items()
    }
