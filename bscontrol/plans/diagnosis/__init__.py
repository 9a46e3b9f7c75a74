"""Find what is wrong between the array and the reports, and say how to mend it.

The checks run from the most basic up. A fault that would mislead the later ones ends the plan, and
those are listed as skipped.
"""

from dataclasses import replace

from bscontrol.models import Finding, Reference
from bscontrol.plans.diagnosis.feed import check_ceiling, check_gaps, check_reports, check_units
from bscontrol.plans.diagnosis.geometry import check_geometry
from bscontrol.plans.diagnosis.noise import check_noise
from bscontrol.plans.diagnosis.timing import check_timing
from bscontrol.plans.diagnosis.wording import skipped
from bscontrol.plans.plan import Plan, Sweep, Task
from bscontrol.plans.survey import Survey
from bscontrol.probing.probes import search_probes
from hw_drivers.limits import MAX_PROBES

CHECKS = ("reports", "gaps", "units", "ceiling", "sweep", "lag", "noise", "direction", "offsets")

_RANDOM_BEAMS = 32


def diagnose(task: Task, reference: Reference | None) -> Plan[list[Finding]]:
    """One finding for each of CHECKS, in that order. `reference` is a user at a known angle."""
    found: list[Finding] = []
    yield from _examine(task, reference, found)
    by_check = {finding.check: finding for finding in found}
    return [
        by_check.get(check) or skipped(check, "Mend the problem above first.") for check in CHECKS
    ]


def _examine(task: Task, reference: Reference | None, found: list[Finding]) -> Plan[None]:
    beams, probes = search_probes(task.array, task.response, True, _RANDOM_BEAMS)
    readings = yield Sweep(beams, task.users, "search")
    found.append(check_reports(readings, reference))
    survey = Survey(task, probes, readings, MAX_PROBES - len(beams))
    rows = zip(survey.users, survey.samples.kinds, strict=True)
    survey.leave_out({user: ("silent", "") for user, kinds in rows if not kinds.any()})
    if not survey.users:
        return
    found.append(units := check_units(readings))
    if units.status == "problem":
        return

    found.append(ceiling := check_ceiling(survey))
    if ceiling.status == "problem":
        return

    search = survey.samples
    findings, sound = yield from check_timing(survey, beams, reference)
    found += findings
    if sound:
        found.append((yield from check_noise(survey, beams, search, sound)))
    found.append(check_gaps(survey))
    if reference is None:
        hint = "Needs a user at a known angle, as in --user ue-1@25."
        found += [skipped("direction", hint), skipped("offsets", hint)]
    elif reference.id in [survey.names[place] for place in sound]:
        alone = replace(task, users=(reference.id,), max_probes=survey.spare)
        found += yield from _awaiting(survey.names, check_geometry(alone, reference))


def _awaiting(everyone: tuple[str, ...], plan: Plan[list[Finding]]) -> Plan[list[Finding]]:
    """Wait for the other users' reports too, which would else come late and look like a fault."""
    try:
        sweep = next(plan)
        while True:
            heard = yield replace(sweep, users=everyone)
            sweep = plan.send(heard.of(sweep.users or ()))
    except StopIteration as end:
        findings: list[Finding] = end.value
        return findings
