"""Start a round from what the cell remembers, as far as a few readings bear that out."""

from typing import NamedTuple

import numpy as np

from bscontrol.design.objective import snrs
from bscontrol.estimation.likelihood import expected_amplitude
from bscontrol.estimation.samples import CAPPED, FLOORED, MISSING, Samples
from bscontrol.model.memory import CONTRADICTED
from bscontrol.model.user import Known, User
from bscontrol.plans.check import check, repeats_needed, with_measurements
from bscontrol.plans.fitting import adopt, geometry_fits
from bscontrol.plans.plan import UNSOUGHT, Once, Outcome, Plan, Sweep, Task
from bscontrol.plans.proposals import (
    channels_of,
    conclude,
    design_beam,
    name_of,
    nobody_served,
    propose,
    propose_designed,
)
from bscontrol.plans.screening import SILENT
from bscontrol.plans.search import least_search
from bscontrol.plans.survey import Survey, Verdicts, need_of
from bscontrol.probing.aiming import sensing_beams
from bscontrol.probing.probes import Probes, random_beams
from hw_drivers.array import Codes, Complexes, Floats

_WORTH_KEEPING = 0.12  # the error of an estimate that a new round would hardly better
_AIMED, _RANDOM = 4, 2  # beside the beam itself: to notice a small move, and a new path


class Forecast(NamedTuple):
    """The amplitudes (K, P) that remembered users should read."""

    users: list[User]
    expected: Floats
    variances: Floats


def worth_reusing(task: Task) -> dict[str, Known]:
    names = task.known if task.users is None else filter(task.known.__contains__, task.users)
    known = {name: task.known[name] for name in names}
    return {name: each for name, each in known.items() if each.estimate.error < _WORTH_KEEPING}


def recall(task: Task, known: dict[str, Known], budget: int) -> Plan[Outcome | int]:
    """Serve the beam for the `known` users, if all are as they were and no other reports.

    Otherwise takes those who are not out of `known`, and returns the probes that it has spent. If
    too few are left for a search, it serves those who are.
    """
    users = [User(name, need_of(task, name), each.receiver) for name, each in known.items()]
    for user in users:
        adopt(task, user, known[user.id])
    channels = channels_of(users)
    beam, seconds = design_beam(task, users, channels)
    proposals = propose(task, users, channels, {name_of(users): beam})
    repeats = min(repeats_needed(users, proposals), budget)
    further = sensing_beams(task.array, channels, _AIMED), random_beams(task.array, _RANDOM)
    beams = np.concatenate([*[proposals.beams] * repeats, *further])[:budget]

    @Once
    def look_ahead() -> tuple[Probes, Forecast]:
        proposals.appraise()
        probes = Probes(task.array, task.array.weights(beams[:first]), task.response)
        return probes, forecast(task, users, channels, beams)

    first = min([user.receiver.listed or len(beams) for user in users])
    quick = all(user.estimate.paths is not None for user in users)
    readings = yield Sweep(beams[:first], task.users, "verify", quick, meanwhile=look_ahead)
    probes, foreseen = look_ahead()
    survey = Survey(task, probes, readings, budget - len(probes), {u.id: u for u in users})
    if first < len(beams):
        yield from survey.sweep(beams[first:], "verify", 1, quick)
    borne_out = {user.id for user in confirmed(survey, foreseen)}
    if borne_out == known.keys() == set(survey.names):
        on_beam = _on_first(survey.samples_of(users), repeats)
        survey.users, survey.design_seconds = users, seconds
        return conclude(survey, with_measurements(survey, proposals, on_beam), geometry_fits(users))
    if budget - len(beams) < least_search(task):
        return (yield from _serve_only(survey, borne_out))
    for name in known.keys() - borne_out:
        del known[name]
    return len(beams)


def _serve_only(survey: Survey, names: set[str]) -> Plan[Outcome]:
    verdicts: Verdicts = {
        user: ("suspect", CONTRADICTED if user.remembered else UNSOUGHT) if kinds.any() else SILENT
        for user, kinds in zip(survey.users, survey.samples.kinds, strict=True)
        if user.id not in names
    }
    survey.leave_out(verdicts)
    if not survey.users:
        return nobody_served(survey)
    checked = yield from check(survey, propose_designed(survey, {}))
    return conclude(survey, checked, geometry_fits(survey.users))


def forecast(task: Task, users: list[User], channels: Complexes, beams: Codes) -> Forecast:
    """With each estimate's own error allowed for."""
    powers = snrs(task.array, channels, beams).T
    figures = [(*user.estimate[2:6], user.receiver.scatter) for user in users]
    power, error, noise, pedestal, scatter = np.array(figures).T[:, :, None]
    expected = expected_amplitude(powers, pedestal, noise)
    unsure = error * (0.5 * power / task.array.elements + 0.2 * powers)
    return Forecast(users, expected, noise / 2 + 1.5 * scatter * expected**2 + unsure)


def confirmed(survey: Survey, foreseen: Forecast) -> list[User]:
    """Those whose readings, of all the survey's beams, are as foreseen."""
    users, expected, variances = foreseen
    rows = [row for row, user in enumerate(users) if user in survey.users]
    if len(rows) < len(users):
        users, expected, variances = [users[row] for row in rows], expected[rows], variances[rows]
    amplitudes, kinds = survey.samples_of(users)[:2]
    errors, present = amplitudes - expected, kinds != MISSING
    errors *= present & (kinds != np.where(errors > 0, FLOORED, CAPPED))
    costs, counts = np.vecdot(errors, errors / variances).tolist(), present.sum(axis=1).tolist()
    # Chance passes this χ² about once in a thousand times.
    return [
        user
        for user, cost, count in zip(users, costs, counts, strict=True)
        if count and cost < count + 4 * (2 * count) ** 0.5 + 4
    ]


def _on_first(samples: Samples, count: int) -> Samples:
    return samples._replace(
        amplitudes=samples.amplitudes[:, :count], kinds=samples.kinds[:, :count]
    )
