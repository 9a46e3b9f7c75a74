"""A beam from given data, with no hardware."""

from collections.abc import Callable

import numpy as np

from bscontrol.control import documents, slot_documents
from bscontrol.models import Design, DesignRequest, DesignUser, LeftOut
from bscontrol.offline.design import design_offline
from bscontrol.offline.users import Given
from bscontrol.plans.plan import TaskError
from bscontrol.plans.sharing import Member, share_out
from hw_drivers.array import Array, Floats


def design(request: DesignRequest) -> Design:
    """Raises TaskError, a ValueError, if the data do not fit together or serve nobody."""
    return prepare(request)()


def prepare(request: DesignRequest) -> Callable[[], Design]:
    """The design as a job that can wait its turn, in a quarter of the request's memory."""
    try:
        array = documents.array_of(request.array)
    except ValueError as error:
        raise TaskError(f"array: {error}") from None
    users = [_given(user, request) for user in request.users]
    probes = None if request.probes_deg is None else _radians(request.probes_deg, array)
    method, target_snr_db, max_slots = request.method, request.target_snr_db, request.max_slots

    def job() -> Design:
        outcome = design_offline(array, users, method, probes)
        designed = documents.design(array, outcome)
        if target_snr_db is None:
            return designed
        members, absent = [], {}
        for given, user in zip(users, outcome.users, strict=True):
            if user.status == "served" and user.estimate is not None:
                members.append(Member(user.id, user.estimate, given.offset_db))
            else:
                absent[user.id] = LeftOut(id=user.id, status=user.status, reason=user.reason or "")
        sharing = share_out(array, members, target_snr_db, max_slots)
        absent |= slot_documents.left_out(sharing)
        designed.slots = slot_documents.slots(array, sharing)
        designed.left_out = [absent[user.id] for user in users if user.id in absent]
        return designed

    return job


def _radians(probes_deg: list[list[float]], array: Array) -> Floats:
    phases = np.empty((len(probes_deg), array.elements))
    # Row by row, so that a large request does not keep the GIL from the cells.
    for row, degrees in enumerate(probes_deg):
        if len(degrees) != array.elements:
            raise TaskError(
                f"probes_deg[{row}] has {len(degrees)} phases, for {array.elements} elements"
            )
        phases[row] = degrees
    return np.radians(np.mod(phases, 360, out=phases), out=phases)


def _given(user: DesignUser, request: DesignRequest) -> Given:
    channel = None if user.channel is None else documents.complexes(user.channel)
    rssi_dbm = None if user.rssi_dbm is None else np.array(user.rssi_dbm, np.float64)
    floored = None
    if rssi_dbm is not None and request.floor_dbm is not None:
        floored = rssi_dbm <= request.floor_dbm
        rssi_dbm = np.maximum(rssi_dbm, request.floor_dbm)
    return Given(
        user.id,
        offset_db=user.offset_db,
        angle_deg=user.angle_deg,
        elevation_deg=user.elevation_deg,
        path_snr_db=user.path_snr_db,
        channel=channel,
        rssi_dbm=rssi_dbm,
        floored=floored,
        noise_dbm=request.noise_dbm if user.noise_dbm is None else user.noise_dbm,
    )
