"""Find what is wrong between the array and the reports, and say how to mend it.

The checks run from the most basic up. A fault that would mislead the later ones ends the plan, and
those are listed as skipped. Only `direction` needs a user at a known angle.
"""

from dataclasses import replace

import numpy as np

from bscontrol.model.user import User
from bscontrol.models import Diagnosis, Finding, Reference
from bscontrol.plans.calibration import recover_channels
from bscontrol.plans.diagnosis.beams import check_beams
from bscontrol.plans.diagnosis.elements import check_elements
from bscontrol.plans.diagnosis.feed import check_gaps, check_reports, check_units, saturation
from bscontrol.plans.diagnosis.geometry import check_geometry
from bscontrol.plans.diagnosis.noise import check_noise
from bscontrol.plans.diagnosis.timing import check_timing
from bscontrol.plans.diagnosis.wording import skipped
from bscontrol.plans.plan import Plan, Sweep, Task
from bscontrol.plans.repeats import Search
from bscontrol.plans.survey import Survey
from bscontrol.probing.probes import random_beams, search_probes
from hw_drivers.limits import MAX_PROBES

_OF_READINGS = "reports", "gaps", "units", "ceiling", "sweep", "lag", "noise", "beams"
_OF_WIRING = "geometry", "order", "direction", "offsets"
CHECKS = (*_OF_READINGS, "elements", *_OF_WIRING)
# Without these, nothing shows that the array forms the beams that it is given.
_VITAL = "beams", "elements"

_RANDOM_BEAMS = 32
_MOST_USERS = 4  # whose channels are recovered
_GOOD_ERROR = 0.01
_FIRST_PROBES, _MOST_PROBES = 4, 32  # for each element
_KEPT_PROBES = 2048  # for the checks that follow the recovery


def diagnose(task: Task, reference: Reference | None) -> Plan[list[Finding]]:
    """One finding for each of CHECKS, in that order. `reference` is a user at a known angle."""
    found: list[Finding] = []
    response = task.response
    if response is not None:  # the gains are measured anew
        task = replace(task, response=np.exp(1j * np.angle(response)))
    survey = yield from _examine_readings(task, reference, found)
    if survey:
        yield from _awaiting(survey.everyone, _examine_array(survey, found))
        if not any(each.status == "problem" and each.check != "gaps" for each in found):
            found.append(elements := check_elements(survey))
            if elements.status != "problem":
                found += check_geometry(task.array, response, survey.users, reference)
    by_check = {finding.check: finding for finding in found}
    return [
        by_check.get(check) or skipped(check, "Mend the problem that was found first.")
        for check in CHECKS
    ]


def conclude(findings: list[Finding]) -> Diagnosis:
    """A board is not `ok` while it is in doubt whether it can work at all."""
    wrong = [
        finding.status == "problem" or (finding.status == "skipped" and finding.check in _VITAL)
        for finding in findings
    ]
    return Diagnosis(ok=not any(wrong), findings=findings)


def _examine_readings(
    task: Task, reference: Reference | None, found: list[Finding]
) -> Plan[Survey | None]:
    """Returns a survey of the clearest users whose readings are sound, if there are any."""
    beams, probes = search_probes(task.array, task.response, True, _RANDOM_BEAMS)
    readings = yield Sweep(beams, task.users, "search")
    found.append(check_reports(readings, reference))
    survey = Survey(task, probes, readings, MAX_PROBES - len(beams))
    rows = zip(survey.users, survey.samples.kinds, strict=True)
    _dismiss(survey, [user for user, kinds in rows if not kinds.any()])
    if not survey.users:
        return None
    found.append(units := check_units(readings))
    if units.status == "problem":
        return None
    if ceiling := saturation(readings.of(survey.names), survey.samples.kinds):
        found.append(ceiling)
        return None

    findings, sound = yield from check_timing(survey, beams, reference)
    found += [*findings, check_gaps(survey)]
    _dismiss(survey, [user for user in survey.users if user not in sound[:_MOST_USERS]])
    return survey if survey.users else None


def _examine_array(survey: Survey, found: list[Finding]) -> Plan[None]:
    array = survey.task.array
    budget = min(max(_MOST_PROBES * array.elements, 512), survey.spare - _KEPT_PROBES)
    survey.spare = budget
    beams = random_beams(array, max(_FIRST_PROBES * array.elements, 64), _RANDOM_BEAMS)
    search = Search(beams, survey.probed)
    yield from survey.sweep(beams, "search", lists=2)
    yield from recover_channels(survey, search, _GOOD_ERROR, _RANDOM_BEAMS + len(beams))
    found += yield from check_beams(survey)
    if found[-1].status != "problem":
        found.append((yield from check_noise(survey)))


def _dismiss(survey: Survey, users: list[User]) -> None:
    survey.leave_out(dict.fromkeys(users, ("silent", "")))


def _awaiting(everyone: tuple[str, ...], plan: Plan[None]) -> Plan[None]:
    """Wait for the other users' reports too, which would else come late and look like a fault."""
    try:
        sweep = next(plan)
        while True:
            sweep = plan.send((yield replace(sweep, users=everyone)))
    except StopIteration:
        return
