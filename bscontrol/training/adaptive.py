"""The plan behind `multipath`, `blind` and `auto`.

One shared sweep, an estimate, a design and a check are the whole of a typical round. More probes
go only to users who are uncertain, whom the model does not fit, or whose check contradicts it.
"""

from bscontrol.beams.aiming import aimed_beams
from bscontrol.beams.probes import random_beams, search_probes
from bscontrol.training.beliefs import POLICY, Beliefs
from bscontrol.training.check import check, contradicted
from bscontrol.training.plan import Outcome, Plan, Sweep, Task
from bscontrol.training.proposals import (
    Proposal,
    channels_of,
    conclude,
    design_beam,
    nobody_served,
    propose,
)
from bscontrol.training.screening import admit
from bscontrol.training.subarray import directions_of, subarray_beam, sweep_gains
from bscontrol.training.survey import Survey

POLICY.update(random=32, batch=24, steps=6, growth=1.5)
_BLIND_PROBES = 5  # per element
_CHECK_RESERVE = 3
_MOST_CHECKS = 3
_FEWEST_RANDOM = 8


def plan_adaptive(method: str, task: Task, budget: int) -> Plan[Outcome]:
    codebook, random = _first_sweep(method, task.array.elements, budget)
    beams, probes = search_probes(task.array, task.response, codebook, random)
    survey = Survey(task, probes, (yield Sweep(beams, task.users, "search")), budget - len(beams))
    reserve = min(survey.spare, _CHECK_RESERVE)
    yield from admit(survey, beams, reserve)
    if not survey.users:
        return nobody_served(survey)

    training = _Training(method, survey, codebook, random, reserve)
    training.update()
    beliefs, doubted = training.beliefs, list[int]()
    for checks in range(1, _MOST_CHECKS + 1):
        yield from training.refine(doubted, distrust_paths=checks == _MOST_CHECKS)
        if not survey.users:
            return nobody_served(survey, geometry_fits=False)
        proposals = yield from check(survey, training.proposals())
        doubted = contradicted(survey, proposals[-1], beliefs.best)
        if not doubted or survey.spare < _CHECK_RESERVE:
            break
    return conclude(survey, beliefs.best, proposals, beliefs.geometry_fits)


def _first_sweep(method: str, elements: int, budget: int) -> tuple[bool, int]:
    """Whether it has the codebook, and how many random beams."""
    if method == "blind":
        return False, min(max(_BLIND_PROBES * elements, 32), budget - 1)
    usual = max(int(POLICY["random"]), elements // 4)
    room = budget - elements - (2 if method == "auto" else 1)
    if room >= 0:
        return True, min(usual, room)
    return False, min(max(budget * 2 // 3, min(budget - 1, 24)), 4 * usual)


class _Training:
    def __init__(
        self, method: str, survey: Survey, codebook: bool, random: int, reserve: int
    ) -> None:
        self.method = method
        self.survey = survey
        self.beliefs = Beliefs(survey)
        self.beliefs.blind = method == "blind"
        self._codebook = codebook
        self._random = random  # beams of the random sequence that have been sent
        self._reserve = reserve
        self._steps = 0

    def update(self) -> None:
        self.beliefs.update(only_blind=self.method == "blind")

    def refine(self, doubted: list[int], distrust_paths: bool) -> Plan[None]:
        """Probe until everyone is known well enough, beginning with the `doubted` users."""
        survey, beliefs = self.survey, self.beliefs
        task, stale = survey.task, bool(doubted)
        while survey.users:
            misfits = beliefs.misfits
            if (distrust_paths or (misfits and self._steps)) and (yield from self._go_blind()):
                doubted, stale = [], False
                continue
            doubts = beliefs.doubts()
            uncertain = [place for place, doubt in enumerate(doubts) if doubt > POLICY["error"]]
            targets = sorted({*doubted, *uncertain, *([] if beliefs.blind else misfits)})
            count = min(self._batch(len(targets)), survey.spare - self._reserve) if targets else 0
            if count <= 0 or (self._steps >= POLICY["steps"] and not doubted):
                break
            aims = [beliefs.best[place] for place in targets]
            beams = aimed_beams(task.array, aims, task.response, count, self._steps)
            yield from survey.sweep(beams, "refine", 2 * survey.listed)
            self._steps, doubted, stale = self._steps + 1, [], False
            self.update()
        if stale:  # the check itself is all the news there is
            self.update()

    def proposals(self) -> list[Proposal]:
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
        return [propose(task.array, method, codes, channels) for method, codes in beams.items()]

    def _batch(self, users: int) -> int:
        elements = self.survey.task.array.elements
        base = max(POLICY["batch"], elements // 4, min(4 * users, elements))
        return round(base * POLICY["growth"] ** self._steps)

    def _go_blind(self) -> Plan[bool]:
        """Send enough random beams for the blind estimator, if this method and budget allow."""
        survey, beliefs = self.survey, self.beliefs
        array, room = survey.task.array, survey.spare - _CHECK_RESERVE
        if self.method != "auto" or beliefs.blind or room < 0 or not beliefs.can_go_blind(room):
            return False
        count = min(max(_BLIND_PROBES * array.elements - len(survey.probes), 0), room)
        if count:
            beams = random_beams(array, count, self._random)
            yield from survey.sweep(beams, "blind", 2 * survey.listed)
        beliefs.blind = True
        self.update()
        return True
