"""A beam from given data, with no probing: angles, channels, or logged readings of any probes.

Nothing is checked over the air, so every SNR in the outcome is a prediction.
"""

import math
from collections.abc import Sequence

import numpy as np

from bscontrol.model.readings import Readings
from bscontrol.model.receiver import ReceiverModel
from bscontrol.model.user import User
from bscontrol.offline.estimates import estimate_logged
from bscontrol.offline.users import Given, check_user, checked_probes, known_channel, readings_of
from bscontrol.plans.methods import validate
from bscontrol.plans.paper import subarray_beam
from bscontrol.plans.plan import Outcome, Task, TaskError, UserOutcome
from bscontrol.plans.proposals import (
    channels_of,
    conclude,
    design_beam,
    name_of,
    nobody_served,
    propose,
)
from bscontrol.plans.screening import screen_at_one_look
from bscontrol.plans.survey import Survey, need_of
from bscontrol.probing.probes import Probes
from hw_drivers.array import Array, Codes, Floats


def design_offline(
    array: Array,
    users: Sequence[Given],
    method: str = "auto",
    probes: Floats | None = None,
) -> Outcome:
    """The beam for these users. `probes` (P, N) are the phases, in radians, that they read."""
    names = tuple(user.id for user in users)
    task = Task(array, names, {user.id: user.offset_db for user in users})
    validate(method, task)
    if len(set(names)) < len(names):
        raise TaskError("every user needs an id of its own")
    phases = checked_probes(array, probes)
    for user in users:
        check_user(array, user, len(phases))
    measured = [user for user in users if user.rssi_dbm is not None]
    swept = Probes(array, np.exp(1j * phases) / math.sqrt(array.elements))
    survey = Survey(task, swept, readings_of(measured, len(phases)), 0)
    survey.everyone = names
    return _design(method, survey, [user for user in users if user.rssi_dbm is None])


def redesign(method: str, task: Task, sweeps: Sequence[tuple[Codes, Readings]]) -> Outcome:
    """What a method makes of all the sweeps of a recorded round."""
    validate(method, task)
    if not sweeps:
        raise TaskError("the round has no sweeps to design from")
    beams, readings = sweeps[0]
    survey = Survey(task, Probes(task.array, task.array.weights(beams), task.response), readings, 0)
    for beams, readings in sweeps[1:]:
        survey.record(beams, readings)
    return _design(method, survey, [])


def _design(method: str, survey: Survey, known: Sequence[Given]) -> Outcome:
    """`survey` holds the users who are given by readings, and `known` the others."""
    task = survey.task
    survey.leave_out(screen_at_one_look(survey))
    single, fits = estimate_logged(method, survey) if survey.users else ([], True)
    for given in known:
        exact, single_path = known_channel(task, given)
        if exact.power > 0:
            need = need_of(task, given.id)
            user = User(given.id, need, ReceiverModel(), exact, method, direction=exact.paths)
            survey.users.append(user)
            single.append(single_path)
        else:
            reason = "its channel is zero, so no beam reaches it"
            survey.left_out[given.id] = UserOutcome(given.id, "unreachable", reason)
    if not survey.users:
        return nobody_served(survey)

    beams, channels = {}, channels_of(survey.users)
    if method in ("auto", "subarray") and len(single) == len(survey.users):
        gains, _, across, up = np.array([each.paths.table[0] for each in single if each.paths]).T
        try:
            beams["subarray"] = subarray_beam(survey, across, up, gains)
        except TaskError:
            if method == "subarray":
                raise
    if method != "subarray":
        beams[name_of(survey.users)] = design_beam(task, survey.users, channels)[0]
    return conclude(survey, propose(task, survey.users, channels, beams), fits)
