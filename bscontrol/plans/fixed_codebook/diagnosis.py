"""What can be found wrong with a board whose beams are fixed."""

from dataclasses import replace

from bscontrol.model.limits import learn_receivers
from bscontrol.model.readings import Readings
from bscontrol.model.receiver import samples_of
from bscontrol.models import Finding, Reference
from bscontrol.plans.diagnosis.feed import check_reports, check_units, saturation
from bscontrol.plans.diagnosis.wording import ok, problem, skipped, some
from bscontrol.plans.fixed_codebook.round import APART, plan_fixed
from bscontrol.plans.fixed_codebook.survey import codebook_of
from bscontrol.plans.plan import ASK_THE_DOCTOR, Outcome, Plan, Task
from bscontrol.probing.probes import Probes, random_beams
from hw_drivers.array import Array


def diagnose_fixed(task: Task, reference: Reference | None) -> Plan[list[Finding]]:
    """A round, whose verdicts tell whether readings follow the slots. Other checks set phases."""
    plan = plan_fixed("auto", task)
    readings = yield next(plan)
    found = [check_reports(readings, reference)]
    if readings.users:
        found.append(check_units(readings))
    if all(finding.status == "ok" for finding in found):
        found += _check_ceiling(task.array, readings)
    if all(finding.status == "ok" for finding in found):
        everyone = readings.users
        try:
            while True:  # users who were left out still report, which must not look late
                readings = yield replace(plan.send(readings), users=everyone)
        except StopIteration as end:
            found.append(_check_slots(end.value))
    why_not = (
        f"The other checks set phases, and this board has {len(codebook_of(task))} fixed beams."
    )
    return [*found, skipped("array", why_not)]


def _check_ceiling(array: Array, readings: Readings) -> list[Finding]:
    """Slots within one lobe may tie, so it takes more. A ceiling that fewer reach goes unseen."""
    # The slots' phases may be unknown, and all that matters here is that they differ.
    distinct = Probes(array, array.weights(random_beams(array, readings.rssi_dbm.shape[1])))
    samples = samples_of(readings, learn_receivers(distinct, [readings]))
    ceiling = saturation(readings, samples.kinds, pile=2 / array.columns)
    return [ceiling] if ceiling else []


def _check_slots(outcome: Outcome) -> Finding:
    unsound = [user for user in outcome.users if user.reason not in (None, APART)]
    if not unsound:
        return ok("sweep", "Each user stands out on some slot, and does so again when it returns.")
    alike = [user.id for user in unsound if user.reason == unsound[0].reason]
    remedy = "Check that the board selects the slot that it is told, and the users' receivers."
    cause = (unsound[0].reason or "").removesuffix(ASK_THE_DOCTOR)
    return problem("sweep", f"{some(alike)}: {cause}.", remedy)
