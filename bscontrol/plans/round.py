"""The plan behind `multipath`, `blind` and `auto`.

One shared sweep, an estimate, a design and a check are the whole of a typical round. More probes
go only to users who are uncertain, whom paths do not fit, or whose check contradicts them.
"""

import math

from bscontrol.model.user import User
from bscontrol.plans.check import check, contradicted
from bscontrol.plans.fitting import ESTIMATORS, adopt, geometry_fits
from bscontrol.plans.paper import directions_of, subarray_beam, sweep_gains
from bscontrol.plans.plan import Outcome, Plan, Sweep, Task
from bscontrol.plans.proposals import channels_of, conclude, nobody_served, propose_designed
from bscontrol.plans.refinement import FEWEST_AIMED, Refinement
from bscontrol.plans.reuse import confirmed, forecast, recall, worth_reusing
from bscontrol.plans.screening import admit
from bscontrol.plans.search import (
    CHECK_RESERVE,
    full_search,
    full_search_size,
    least_search,
    short_search,
)
from bscontrol.plans.survey import Survey
from bscontrol.plans.timing import horizon, slowest_beam_ms
from hw_drivers.array import Codes

_MOST_CHECKS = 3
_FEW_NEWCOMERS = 3  # for no more, a short search and aimed probes cost less than the codebook


def plan_round(method: str, task: Task, budget: int) -> Plan[Outcome]:
    known = worth_reusing(task)
    if known and (len(known) == len(task.users or known) or budget < least_search(task)):
        recalled = yield from recall(task, known, budget)
        if isinstance(recalled, Outcome):
            return recalled
        budget -= recalled

    estimators = [*ESTIMATORS] if method == "auto" else [method]
    if method == "auto" and task.typical is not None:
        estimators = ["blind"]
    slow = horizon(task) < 2 * full_search_size(task)
    few = bool(known) and len(task.users or ()) - len(known) <= _FEW_NEWCOMERS
    short = method == "multipath" or slow or few or task.typical is not None
    full = not short and budget >= task.array.elements + CHECK_RESERVE
    beams, probes = (full_search if full else short_search)(task, budget)
    quick = estimators[0] != "blind" and budget - len(beams) > FEWEST_AIMED + CHECK_RESERVE
    slowest = math.inf if task.beam_ms else slowest_beam_ms(task, full_search_size(task))
    readings = yield Sweep(beams, task.users, "search", quick, slowest_beam_ms=slowest)
    survey = Survey(task, probes, readings, budget - len(beams))
    if remembered := [user for user in survey.users if user.id in known]:
        for user in remembered:
            adopt(task, user, known[user.id])
        still_true = confirmed(survey, forecast(task, remembered, channels_of(remembered), beams))
        for user in remembered:
            if user not in still_true:
                user.start_afresh()

    with_paper = method == "auto" and full
    reserve = min(survey.spare, CHECK_RESERVE if with_paper else 1)
    # Looking for faint users must leave probes to estimate them with.
    room = survey.spare - reserve
    yield from admit(survey, beams, reserve + (room // 3 if room > 24 else room), quick=quick)
    refinement = Refinement(survey, beams, estimators, reserve, slow)
    refinement.estimate([user for user in survey.users if not user.remembered], quick)

    doubted: list[User] = []
    for _ in range(_MOST_CHECKS):
        yield from refinement.refine(doubted)
        if not survey.users:
            return nobody_served(survey)
        rivals = {"subarray": _papers_beam(survey)} if with_paper else {}
        checked = yield from check(survey, propose_designed(survey, rivals))
        doubted = contradicted(survey, checked)
        if not doubted or survey.spare < CHECK_RESERVE or refinement.is_stale:
            break
    return conclude(survey, checked, geometry_fits(survey.users))


def _papers_beam(survey: Survey) -> Codes:
    best, gains = sweep_gains(survey.task, survey.samples)
    return subarray_beam(survey, *directions_of(survey.task, best), gains)
