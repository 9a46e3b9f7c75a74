"""What a cell gains from remembering its users and its array, and from knowing that it is slow."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from bscontrol.design.bound import snr_bound
from bscontrol.lab.quality.air import Air, SceneAir
from bscontrol.lab.quality.evaluation import Tick, designed_snr, gap_db, served_codes
from bscontrol.lab.quality.real_links import real_scenario
from bscontrol.lab.quality.scenarios import STANDARD_ARRAY, Target, paper_scenario
from bscontrol.model.array import ArrayModel
from bscontrol.model.user import Known
from bscontrol.plans.array_learning import after_round, on_learnt_array
from bscontrol.plans.methods import plan
from bscontrol.plans.plan import Outcome, Task, run
from hw_drivers.array import Array, Complexes
from hw_drivers.sim.channel_files import user_gains
from hw_drivers.sim.channels import paper_paths
from hw_drivers.sim.irregular import IrregularArray
from hw_drivers.sim.receiver import Receiver
from hw_drivers.sim.settings import SimSettings

Result = tuple[float, int]  # a round's gap in dB, and its probes
Rng = np.random.Generator

_SCORED_ROUNDS = 5  # on each learnt array


@dataclass(frozen=True, slots=True)
class Case:
    name: str
    target: Target
    rounds: Callable[[Rng], Iterator[Result]]  # of one cell
    by_median: bool = False


@dataclass(frozen=True, slots=True)
class MemoryScore:
    case: str
    rounds: int
    gap_db: float  # the mean, or for the slow board the median
    worst_gap_db: float  # exceeded in 5% of the rounds
    probes: float  # likewise
    target_gap_db: float
    target_probes: int


def score_memory(case: Case, rounds: int, seed: int, tick: Tick = lambda: None) -> MemoryScore:
    results: list[Result] = []
    while len(results) < rounds:
        for result in case.rounds(np.random.default_rng([seed, len(results)])):
            results.append(result)
            tick()
    table = np.array(results)
    gap, probes = (np.median(table, axis=0) if case.by_median else table.mean(axis=0)).tolist()
    worst = float(np.quantile(table[:, 0], 0.95))
    return MemoryScore(case.name, len(results), gap, worst, probes, *case.target)


def _round(air: Air | SceneAir, task: Task, ideal: bool = False) -> tuple[Outcome, Result]:
    """The gap is to the bound, or to an `ideal` design on the true channel."""
    before, array = air.probes, task.array
    outcome = run(plan("auto", task), air)
    channels = air.channels[[air.users.index(user) for user in task.users or ()]]
    best = designed_snr(array, channels) if ideal else snr_bound(channels)
    gap = gap_db(array, channels, served_codes(array, outcome), best)
    return outcome, (gap, air.probes - before)


def _reuse(newcomers: int, moved: bool, rng: Rng) -> Iterator[Result]:
    """One round for 24 users, and then one for eight."""
    scenario = paper_scenario(STANDARD_ARRAY, 24 + newcomers)
    air = Air(STANDARD_ARRAY, scenario.channels(rng), Receiver(), rng)
    first, _ = _round(air, Task(STANDARD_ARRAY, air.users[:24]))
    known = {u.id: Known(u.estimate, u.receiver) for u in first.users if u.estimate and u.receiver}
    if moved:
        air.channels = scenario.channels(rng)
    users = (*rng.choice(air.users[:24], 8 - newcomers, replace=False).tolist(), *air.users[24:])
    yield _round(air, Task(STANDARD_ARRAY, users, known=known))[1]


def _learning(
    array: Array, groups: Sequence[Complexes], receiver: Receiver, rng: Rng, ideal: bool
) -> Iterator[Result]:
    """A round for each group in turn, of which the last few are scored."""
    model = ArrayModel.blank(array)
    for left, channels in zip(range(len(groups), 0, -1), groups, strict=True):
        air = Air(array, channels, receiver, rng)
        task = on_learnt_array(Task(array, air.users), model)
        outcome, result = _round(air, task, ideal)
        model = after_round(model, task, outcome, None)
        if left <= _SCORED_ROUNDS:
            yield result


def _offsets(rng: Rng) -> Iterator[Result]:
    weak = real_scenario("weak users")
    turns = np.exp(2j * np.pi * rng.random(weak.array.elements))
    groups = []
    for _ in range(10 + _SCORED_ROUNDS):
        channels = weak.channels(rng)
        best = np.abs(channels).sum(axis=1, keepdims=True) / np.sqrt(weak.array.elements)
        groups.append(channels * turns * 10 ** (rng.uniform(15, 27, best.shape) / 20) / best)
    return _learning(weak.array, groups, weak.receiver, rng, ideal=False)


def _irregular(snr_db: float, rng: Rng) -> Iterator[Result]:
    """`snr_db` is every user's mean on random beams."""
    array = Array(32, 2)
    layout = IrregularArray.draw(array, rng)
    groups = []
    for _ in range(12 + _SCORED_ROUNDS):
        channels = paper_paths(array, 3, rng).channels(array, None, layout)
        groups.append(channels * np.sqrt(10 ** (snr_db / 10) / user_gains(channels))[:, None])
    return _learning(array, groups, Receiver(), rng, ideal=True)


def _slow(rng: Rng) -> Iterator[Result]:
    users = [{"id": "walker", "drift_deg_per_s": 2.0}, "b", "c"]
    given = {"beam_ms": 20, "seed": int(rng.integers(2**31)), "users": users}
    air = SceneAir(SimSettings.model_validate(given))
    yield _round(air, Task(STANDARD_ARRAY, air.users, beam_ms=20))[1]


CASES = (
    Case("any eight of 24 known users", Target(1.3, 10), partial(_reuse, 0, False)),
    Case("seven known and a newcomer", Target(1.3, 72), partial(_reuse, 1, False)),
    Case("eight who have all moved", Target(1.3, 160), partial(_reuse, 0, True)),
    Case("unknown offsets, after ten rounds", Target(1.4, 200), _offsets),
    Case("irregular array after 36 users, 25 dB", Target(0.7, 64), partial(_irregular, 25)),
    Case("irregular array after 36 users, 3 dB", Target(1.8, 320), partial(_irregular, 3)),
    Case("20 ms a beam, one of three walking", Target(2.5, 80), _slow, by_median=True),
)
