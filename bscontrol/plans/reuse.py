"""Start a round from what the cell remembers, as far as a few readings bear that out."""

import numpy as np

from bscontrol.design.objective import snrs
from bscontrol.estimation.likelihood import NOISE_LIFT
from bscontrol.estimation.samples import CAPPED, FLOORED, MISSING, Samples
from bscontrol.model.user import Known, User
from bscontrol.plans.aims import aim_at_known
from bscontrol.plans.check import repeats_needed, with_measurements
from bscontrol.plans.fitting import adopt, geometry_fits
from bscontrol.plans.plan import Outcome, Plan, Sweep, Task
from bscontrol.plans.proposals import channels_of, conclude, design_beam, name_of, propose
from bscontrol.plans.survey import Survey, need_of
from bscontrol.probing.probes import Probes, random_beams
from hw_drivers.array import Array, Codes, Floats

_WORTH_KEEPING = 0.12  # the error of an estimate that a new round would hardly better
_AIMED, _RANDOM = 4, 2  # beside the beam itself: to notice a small move, and a new path


def worth_reusing(task: Task) -> dict[str, Known]:
    names = task.known if task.users is None else filter(task.known.__contains__, task.users)
    known = {name: task.known[name] for name in names}
    return {name: each for name, each in known.items() if each.estimate.error < _WORTH_KEEPING}


def recall(task: Task, known: dict[str, Known], budget: int) -> Plan[Outcome | int]:
    """Serve the beam for the `known` users, if all are as they were and no other reports.

    Otherwise takes those who are not out of `known`, and returns the probes that it has spent.
    """
    users = [User(name, need_of(task, name), each.receiver) for name, each in known.items()]
    for user in users:
        adopt(task, user, known[user.id])
    channels = channels_of(users)
    beam, seconds = design_beam(task, users, channels)
    proposals = propose(task.array, {name_of(users): beam}, channels)
    repeats = min(repeats_needed(users, proposals), budget)
    further = aim_at_known(task, users, _AIMED), random_beams(task.array, _RANDOM)
    beams = np.concatenate([np.tile(beam, (repeats, 1)), *further])[:budget]

    first = min([user.receiver.listed or len(beams) for user in users])
    quick = all(user.estimate.paths is not None for user in users)
    readings = yield Sweep(beams[:first], task.users, "verify", quick)
    probes = Probes(task.array, task.array.weights(beams[:first]), task.response)
    survey = Survey(task, probes, readings, budget - len(probes), {u.id: u for u in users})
    if first < len(beams):
        yield from survey.sweep(beams[first:], "verify", 1, quick)
    borne_out = {user.id for user in confirmed(survey, beams)}
    if borne_out == known.keys() == set(survey.names):
        order = [survey.names.index(name) for name in known]
        survey.users, survey.design_seconds = users, seconds
        checked = with_measurements(survey, proposals, _on_first(survey.samples.of(order), repeats))
        return conclude(survey, checked, geometry_fits(users))
    for name in known.keys() - borne_out:
        del known[name]
    return len(beams)


def confirmed(survey: Survey, beams: Codes) -> list[User]:
    """The remembered users whose readings, of all the survey's `beams`, are as predicted."""
    users = [user for user in survey.users if user.remembered]
    if not users:
        return []
    samples = survey.samples_of(users)
    costs = _surprises(survey.task.array, users, beams, samples)
    counts = (samples.kinds != MISSING).sum(axis=1)
    # Chance passes this χ² about once in a thousand times.
    allowed = counts + 4 * np.sqrt(2 * counts) + 4
    return [
        user for user, fits in zip(users, (counts > 0) & (costs < allowed), strict=True) if fits
    ]


def _surprises(array: Array, users: list[User], beams: Codes, samples: Samples) -> Floats:
    """Each user's χ², with its estimate's own error allowed for."""
    powers = snrs(array, channels_of(users), beams).T
    power, error, noise, pedestal = np.array([u.estimate[2:6] for u in users]).T[:, :, None]
    expected = np.sqrt(powers + pedestal + NOISE_LIFT * noise)
    errors, kinds = samples.amplitudes - expected, samples.kinds
    errors[(kinds == MISSING) | (kinds == np.where(errors > 0, FLOORED, CAPPED))] = 0
    unsure = error * (0.5 * power / array.elements + 0.2 * powers)
    variances = noise / 2 + 1.5 * samples.noises[:, 2:] * expected**2 + unsure
    return np.asarray((errors**2 / variances).sum(axis=1))


def _on_first(samples: Samples, count: int) -> Samples:
    return samples._replace(
        amplitudes=samples.amplitudes[:, :count], kinds=samples.kinds[:, :count]
    )
