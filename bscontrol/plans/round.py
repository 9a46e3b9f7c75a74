"""The plan behind `multipath`, `blind` and `auto`.

One shared sweep, an estimate, a design and a check are the whole of a typical round. More probes
go only to users who are uncertain, whom paths do not fit, or whose check contradicts them.
"""

from bscontrol.model.user import User
from bscontrol.plans.aims import aim_at
from bscontrol.plans.check import check, contradicted
from bscontrol.plans.fitting import ESTIMATORS, doubt, geometry_fits, refit
from bscontrol.plans.paper import directions_of, subarray_beam, sweep_gains
from bscontrol.plans.plan import Outcome, Plan, Sweep, Task
from bscontrol.plans.proposals import (
    Proposals,
    channels_of,
    conclude,
    design_beam,
    name_of,
    nobody_served,
    propose,
)
from bscontrol.plans.repeats import REPEATED, Search, with_repeats
from bscontrol.plans.screening import admit, too_faint, vanished
from bscontrol.plans.survey import Survey
from bscontrol.probing.probes import Probes, search_probes
from hw_drivers.array import Codes

_RANDOM_BEAMS = 32
_CHECK_RESERVE = 2  # probes: one for each candidate
_MOST_CHECKS = 3
_FEWEST_AIMED = 12
_MOST_STEPS = {"multipath": 5, "blind": 14}  # for a user, by the estimator that it ends up with
_MOST_STALLS = 2
_WORTH_A_SHARE = 0.4  # a doubt that would not cause a sweep, but joins one


def plan_round(method: str, task: Task, budget: int) -> Plan[Outcome]:
    codebook = method != "multipath" and budget >= task.array.elements + _CHECK_RESERVE
    beams, probes = _search(task, codebook, budget)
    quick = method != "blind" and budget - len(beams) > _FEWEST_AIMED + _CHECK_RESERVE
    readings = yield Sweep(beams, task.users, "search", quick)
    survey = Survey(task, probes, readings, budget - len(beams))
    training = _Training(method, survey, beams, codebook)
    # Looking for faint users must leave probes to estimate them with.
    room = survey.spare - training.reserve
    kept = training.reserve + (room if room < 2 * _FEWEST_AIMED else room // 3)
    yield from admit(survey, beams, kept, quick=quick)
    training.estimate(survey.users, quick)

    # A short list shows one path, and no sign of others.
    doubted = [user for user in survey.users if user.receiver.listed]
    for _ in range(_MOST_CHECKS):
        yield from training.refine(doubted)
        if not survey.users:
            return nobody_served(survey)
        checked = yield from check(survey, training.proposals())
        doubted = contradicted(survey, checked)
        if not doubted or survey.spare < _CHECK_RESERVE:
            break
    return conclude(survey, checked, geometry_fits(survey.users))


def _search(task: Task, codebook: bool, budget: int) -> tuple[Codes, Probes]:
    """The codebook or some sector beams, and then random ones."""
    elements = task.array.elements
    if codebook:
        usual, room = max(_RANDOM_BEAMS, elements // 4), budget - elements - _CHECK_RESERVE
        # When probes are short, aimed ones are worth more than random ones.
        random = usual if room >= usual else min(room, max(room // 2, 4))
        return search_probes(task.array, task.response, True, random)
    beams = min(max(elements // 2, 32), budget * 3 // 4)
    sectors = min(beams * 3 // 4, elements)
    return search_probes(task.array, task.response, sectors == elements, beams - sectors, sectors)


class _Training:
    def __init__(self, method: str, survey: Survey, searched: Codes, codebook: bool) -> None:
        self.survey = survey
        self.reserve = min(survey.spare, _CHECK_RESERVE if method == "auto" else 1)
        self._estimators = [*ESTIMATORS] if method == "auto" else [method]
        self._with_paper = method == "auto" and codebook
        self._search = Search(searched, 0)
        self._steps = 0

    def estimate(self, users: list[User], quick: bool) -> None:
        """After a quick sweep, only the first estimator runs."""
        refit(self.survey, users, self._estimators[:1] if quick else self._estimators)
        self.survey.leave_out(too_faint(users))

    def refine(self, doubted: list[User]) -> Plan[None]:
        """Probe until everyone is known well enough, beginning with the `doubted` users."""
        survey = self.survey
        if doubted:
            yield from self._step(doubted, question=self._steps > 0 or survey.probed > self._end)
        while survey.spare > self.reserve:
            doubts = {user: doubt(user) for user in survey.users if self._may_gain(user)}
            if max(doubts.values(), default=0) <= 1:
                break
            yield from self._step([user for user in doubts if doubts[user] > _WORTH_A_SHARE])

    def proposals(self) -> Proposals:
        """Each method's beam, predicted on the estimates. The last is designed on those."""
        survey, task = self.survey, self.survey.task
        channels, beams = channels_of(survey.users), {}
        if self._with_paper:
            best, gains = sweep_gains(task, survey.samples)
            beams["subarray"] = subarray_beam(survey, *directions_of(task, best), gains)
        beams[name_of(survey.users)] = design_beam(survey, channels)
        return propose(task.array, beams, channels)

    @property
    def _end(self) -> int:
        return self._search.start + len(self._search.beams)

    def _may_gain(self, user: User) -> bool:
        estimator = self._estimators[-1] if user.misfit else user.estimator
        return (
            not user.misses and user.stalls < _MOST_STALLS and self._steps < _MOST_STEPS[estimator]
        )

    def _step(self, users: list[User], question: bool = False) -> Plan[None]:
        """Aim a sweep at these users, as far as the budget allows, and estimate them anew."""
        survey, room = self.survey, self.survey.spare - self.reserve
        heavy = any(user.misfit or user.estimate.paths is None for user in users)
        if heavy:  # where paths fail one user, they may have fitted another by chance
            users = [user for user in survey.users if not user.misses]
        testing = [user for user in users if question or self._needs_test(user)]
        if room < REPEATED + _FEWEST_AIMED:
            testing = []
        usual = max(_FEWEST_AIMED, min(4 * len(users), 256), survey.probed // 4)
        count = min(usual, room - REPEATED * bool(testing))
        quick = not (heavy or testing) and room - count > 0
        self._steps += 1
        if count > 0:
            began, beams, moved = survey.probed, aim_at(survey, users, count), []
            if testing:
                moved = yield from with_repeats(survey, self._search, testing, beams, self.reserve)
            else:
                yield from survey.sweep(beams, "refine", 2, quick)
            survey.leave_out(vanished(survey, beams, began))
            if moved := [user for user in moved if user in survey.users]:
                yield from self._search_again(moved)
        self.estimate([user for user in users if user in survey.users], quick)

    def _needs_test(self, user: User) -> bool:
        """Whether it matters yet that the receiver may not be as it is taken to be."""
        estimate, receiver = user.estimate, user.receiver
        averages = estimate.pedestal > 0.5 > receiver.pedestal
        odd = user.misfit or estimate.paths is None or averages or self._steps > 1
        return bool(odd) and not receiver.tested

    def _search_again(self, users: list[User]) -> Plan[None]:
        survey = self.survey
        for user in users:
            user.estimator = ""
        if (room := survey.spare - self.reserve) >= _FEWEST_AIMED:
            self._search = Search(_search(survey.task, False, room)[0], survey.probed)
            yield from survey.sweep(self._search.beams, "search")
