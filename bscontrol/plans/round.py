"""The plan behind `multipath`, `blind` and `auto`.

One shared sweep, an estimate, a design and a check are the whole of a typical round. More probes
go only to users who are uncertain, whom the model does not fit, or whose check contradicts it.
"""

from bscontrol.estimation.samples import ROUNDING
from bscontrol.plans.aiming import aimed_beams
from bscontrol.plans.beliefs import Beliefs
from bscontrol.plans.check import check, contradicted
from bscontrol.plans.paper import directions_of, subarray_beam, sweep_gains
from bscontrol.plans.plan import Outcome, Plan, Sweep, Task
from bscontrol.plans.proposals import (
    Proposals,
    channels_of,
    conclude,
    design_beam,
    nobody_served,
    propose,
)
from bscontrol.plans.quirks import follows_beams, scatter_of
from bscontrol.plans.screening import admit, vanished
from bscontrol.plans.survey import Survey
from bscontrol.probing.probes import random_beams, search_probes

_RANDOM_BEAMS = 32
_BLIND_PROBES = 5  # per element
_CHECK_RESERVE = 3  # probes: one for each candidate
_MOST_CHECKS = 3
_AIMED_BEAMS = 26
_MOST_STEPS = 5
_WORTH_A_SHARE = 0.4  # a doubt that would not cause a sweep, but joins one
_REPEATS = 6, 26  # of one beam: to notice scatter, and then to measure it
_GROWTH = 1.25  # of each further step


def plan_adaptive(method: str, task: Task, budget: int) -> Plan[Outcome]:
    codebook, random, sectors = _first_sweep(method, task.array.elements, budget)
    beams, probes = search_probes(task.array, task.response, codebook, random, sectors)
    survey = Survey(task, probes, (yield Sweep(beams, task.users, "search")), budget - len(beams))
    training = _Training(method, survey, codebook, random)
    # Looking for faint users must leave probes to estimate them with.
    room = survey.spare - training.reserve
    yield from admit(survey, beams, training.reserve + (room if room < _AIMED_BEAMS else room // 3))
    if not survey.users:
        return nobody_served(survey)

    beliefs = training.beliefs
    beliefs.update()
    if survey.listed and (listing := survey.listing()):
        yield from training.step(listing)  # a short list shows one path, and no sign of others
    doubted: list[int] = []
    for checks in range(1, _MOST_CHECKS + 1):
        yield from training.refine(doubted, distrust_paths=checks == _MOST_CHECKS)
        if not survey.users:
            return nobody_served(survey, beliefs.geometry_fits)
        checked = yield from check(survey, training.proposals())
        doubted = contradicted(survey, checked, beliefs.best)
        if not doubted or survey.spare < _CHECK_RESERVE:
            break
    return conclude(survey, beliefs.best, checked, beliefs.geometry_fits)


def _first_sweep(method: str, elements: int, budget: int) -> tuple[bool, int, int]:
    """Whether it has the codebook, and how many random and sector beams."""
    if method == "blind":
        return False, min(max(_BLIND_PROBES * elements, _RANDOM_BEAMS), budget - 1), 0
    usual = max(_RANDOM_BEAMS, elements // 4)
    room = budget - elements - (2 if method == "auto" else 1)
    if room >= usual:
        return True, usual, 0
    # When probes are short, aimed ones are worth more than random ones.
    if room >= 0:
        return True, min(room, max(room // 2, 4)), 0
    return False, max(budget // 8, 1), budget * 3 // 5


class _Training:
    def __init__(self, method: str, survey: Survey, codebook: bool, random: int) -> None:
        self.method = method
        self.survey = survey
        self.beliefs = Beliefs(survey, only_blind=method == "blind")
        self.reserve = min(survey.spare, _CHECK_RESERVE if method == "auto" else 1)
        self._codebook = codebook
        self._random = random  # beams of the random sequence that have been sent
        self._steps = 0
        self._repeated_at = 0  # how many probes were known when a beam was last repeated
        self._quiet: set[str] = set()  # users who missed a whole step, and are not waited on again

    def refine(self, doubted: list[int], distrust_paths: bool) -> Plan[None]:
        """Probe until everyone is known well enough, beginning with the `doubted` users."""
        survey, beliefs = self.survey, self.beliefs
        if doubted:
            yield from self._question(doubted)
        while survey.users:
            if (beliefs.blind or survey.probed > self._repeated_at) and beliefs.may_scatter():
                yield from self._measure_scatter()
                continue
            failing = not beliefs.geometry_fits or (self._steps > 0 and any(beliefs.misfits))
            if (distrust_paths or failing) and self._can_go_blind():
                yield from self._go_blind()
                continue
            doubts = beliefs.doubts()
            heard = [place for place, user in enumerate(survey.users) if user not in self._quiet]
            settled = all(doubts[place] <= 1 for place in heard)
            if settled or self._steps >= _MOST_STEPS or survey.spare <= self.reserve:
                break
            yield from self.step([place for place in heard if doubts[place] > _WORTH_A_SHARE])

    def proposals(self) -> Proposals:
        """Each method's beam, predicted on the best estimates. The last is designed on those."""
        survey, beliefs = self.survey, self.beliefs
        task, channels = survey.task, channels_of(beliefs.best)
        beams = {}
        if self.method == "auto" and self._codebook:
            best, gains = sweep_gains(task, survey.samples)
            beams["subarray"] = subarray_beam(survey, *directions_of(task, best), gains)
        if self.method != "blind":
            by_paths = channels_of(beliefs.by_paths) if beliefs.blind else channels
            beams["multipath"] = design_beam(survey, beliefs.by_paths, by_paths)
        if beliefs.blind:
            beams["blind"] = design_beam(survey, beliefs.best, channels)
        return propose(task.array, beams, channels)

    def _measure_scatter(self) -> Plan[None]:
        """Tell unsteady readings from a wrong model, by repeating a beam that reaches everyone."""
        survey, best = self.survey, self.beliefs.best
        self._repeated_at = survey.probed
        self.beliefs.scatter_tests -= 1
        beam = design_beam(survey, best, channels_of(best))
        roundings = list(enumerate(survey.habits[:, ROUNDING].tolist()))
        repeats = yield from survey.repeat(beam, _REPEATS[0])
        if any(scatter_of(repeats, *user) for user in roundings):
            further = min(_REPEATS[1], survey.spare // 5)
            repeats = repeats.join((yield from survey.repeat(beam, further)))
        found = {place: scatter_of(repeats, place, rounding) for place, rounding in roundings}
        found = {place: scatter for place, scatter in found.items() if scatter}
        real = {p: found[p] for p in found if follows_beams(survey.samples, p, found[p])}
        if len(real) < len(found):
            self.beliefs.scatter_tests = 0  # asked often enough, even noise would pass
        self.beliefs.allow_scatter(real)

    def _question(self, doubted: list[int]) -> Plan[None]:
        """Probe users who were not as expected. If old and new readings clash, the user moved."""
        survey, beliefs, probed = self.survey, self.beliefs, self.survey.probed
        fitted = {survey.users[place] for place in doubted if not beliefs.misfits[place]}
        yield from self.step(doubted)
        if not beliefs.blind and survey.probed - probed >= _AIMED_BEAMS:
            rows = enumerate(zip(survey.users, beliefs.misfits, strict=True))
            if moved := [place for place, (user, misfit) in rows if misfit and user in fitted]:
                beliefs.forget(moved, probed)

    def step(self, targets: list[int]) -> Plan[None]:
        """Aim a sweep at these users, as far as the budget allows, and estimate them anew."""
        survey, beliefs, task = self.survey, self.beliefs, self.survey.task
        usual = max(_AIMED_BEAMS, min(5 * len(targets), 256), task.array.elements * beliefs.blind)
        count = min(round(usual * _GROWTH**self._steps), survey.spare - self.reserve)
        self._steps += 1
        if count > 0:
            aims = {place: beliefs.best[place] for place in targets}
            beams = aimed_beams(task.array, [*aims.values()], task.response, count, self._steps)
            samples = yield from survey.sweep(beams, "refine", 2 * survey.listed)
            self._quiet.update(survey.users[p] for p in targets if not samples.kinds[p].any())
            if gone := vanished(samples, {place: aim.power for place, aim in aims.items()}):
                kept = beliefs.leave_out(gone)
                targets = [kept.index(place) for place in targets if place not in gone]
        if targets:
            beliefs.update(targets)

    def _can_go_blind(self) -> bool:
        room = self.survey.spare - _CHECK_RESERVE
        unused = self.method == "auto" and not self.beliefs.blind
        return unused and room >= 0 and self.beliefs.can_go_blind(room)

    def _go_blind(self) -> Plan[None]:
        """Send enough random beams for the blind estimator, and run it on everyone."""
        survey, array = self.survey, self.survey.task.array
        count = min(_BLIND_PROBES * array.elements - survey.probed, survey.spare - _CHECK_RESERVE)
        if count > 0:
            beams = random_beams(array, count, self._random)
            yield from survey.sweep(beams, "blind", 2 * survey.listed)
        self.beliefs.blind = True
        self.beliefs.update(range(len(survey.users)))
