"""Tracking beside a full round at every update, scored on the true channels.

A course is a group's channels at each update, (T, K, N), scaled so that |hᴴf|² is the SNR. Both
sides start from a full round on the first, which is not counted. Every later probe is, retraining
included.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import cycle
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bscontrol.design.bound import snr_bound
from bscontrol.design.maxmin import design_maxmin
from bscontrol.estimation.plane_waves import energy
from bscontrol.lab.quality.air import Air, SceneAir
from bscontrol.lab.quality.evaluation import Tick, gap_db
from bscontrol.lab.quality.scenarios import STANDARD_SNR_DB
from bscontrol.model.memory import Memory
from bscontrol.model.readings import Readings
from bscontrol.plans.methods import plan
from bscontrol.plans.plan import Sweep, Task, run
from bscontrol.plans.remembering import informed, remember
from bscontrol.plans.tracked_beams import Tracked
from bscontrol.plans.tracking import Tracker
from hw_drivers.array import Array, Codes, Complexes, Floats
from hw_drivers.files.traces import RayFormat
from hw_drivers.sim.channels import Paths, paper_paths
from hw_drivers.sim.rays import WEAKEST_USER, read_rays
from hw_drivers.sim.receiver import Receiver
from hw_drivers.sim.settings import SimSettings, numbered_users

SLOT_GROUPS = {f"g{first}": numbered_users(24)[first : first + 10] for first in (0, 7, 14)}

_UPDATE_S, _SLOT_S = 0.1, 0.02
_SLOTS = 250
_RECOVERY_UPDATES = 3
_LOSS_DB = 6.0  # a fall of a user's strongest path by this much in one update is its loss


@dataclass(frozen=True, slots=True)
class Motion:
    name: str
    array: Array
    draw: Callable[[np.random.Generator], Paths]  # one group's paths, (T, K, L)
    snr_db: float = STANDARD_SNR_DB

    def course(self, paths: Paths) -> Complexes:
        return paths.channels(self.array) * float(10 ** (self.snr_db / 20))


class Run(NamedTuple):
    """What happened at each of T updates."""

    codes: Codes  # (T, N): the serving beam after it
    probes: Floats
    retrained: Floats  # 1 or 0


@dataclass(frozen=True, slots=True)
class TrackingScore:
    """Gaps are means, in dB below the bound. Probes and retrains are for one update."""

    scenario: str
    draws: int
    gap_db: float
    retraining_gap_db: float
    frozen_gap_db: float  # of the first beam, left as it is
    worst_loss_db: float  # against retraining, exceeded at 5% of the updates
    probes: float
    retraining_probes: float
    retrains: float


@dataclass(frozen=True, slots=True)
class SlotScore:
    """Of the group on air, in dB below its bound."""

    draws: int
    median_gap_db: float
    gap_db_at_90: float
    probes_per_s: float
    rounds_per_s: float


@dataclass(frozen=True, slots=True)
class Recovery:
    """The serving beam against the best one possible, at the third update without a path."""

    scenario: str
    snapshot: int  # the first without it
    best_snr_db: float
    gap_db: float  # mean
    worst_gap_db: float


@dataclass(frozen=True, slots=True)
class Moment:
    """Means over the draws at one update, in dB below the bound."""

    scenario: str
    update: int
    gap_db: float
    retraining_gap_db: float
    frozen_gap_db: float


def drift(
    array: Array, users: int, updates: int, beamwidths: float, scatter: bool = False
) -> Motion:
    """The paper's channel, each direct path moving left or right by `beamwidths` of 2/N in φ.

    With `scatter` the reflections move too, and every path's phase is new at each update.
    """

    def draw(rng: np.random.Generator) -> Paths:
        start = paper_paths(array, users, rng)
        shape = (updates + 1, *start.gains.shape)
        steps = rng.choice([-1, 1], shape[1:]) * beamwidths / (array.columns * array.spacing)
        steps[:, 1:] *= scatter
        turns = np.exp(2j * np.pi * scatter * rng.random(shape))
        across = start.across + np.arange(updates + 1)[:, None, None] * steps
        return Paths(start.gains * turns, across, np.broadcast_to(start.up, shape))

    name = f"drift of {beamwidths:g} beamwidth" if beamwidths else "standing still"
    return Motion(f"{name}{', new phases' * scatter}, K={users}", array, draw)


def playback(
    array: Array, users: int, path: Path, broadside_deg: float | None, told: RayFormat | None = None
) -> Motion:
    """A ray file, a snapshot an update. Users typically 20 dB below the median are not drawn."""
    paths = read_rays(path, told=told).paths(array, broadside_deg)
    if len(paths.gains) < 2:
        raise ValueError(f"{path} has one snapshot, so there is nothing to track")
    present = np.flatnonzero(np.median(energy(paths.gains), axis=0) >= WEAKEST_USER)
    users = min(users, len(present))
    if not users:
        raise ValueError(f"{path}: no user is in view in half of the snapshots")
    return Motion(
        f"{path.stem}, K={users}",
        array,
        lambda rng: paths[:, rng.choice(present, users, replace=False)],
    )


class OfflineCell:
    """A cell's memory, groups and tracking, with no I/O."""

    def __init__(
        self,
        task: Task,
        method: str,
        groups: Mapping[str, tuple[str, ...]],
        air: Callable[[Sweep], Readings],
        clock: Callable[[], float],
    ) -> None:
        self._task, self._method, self.air = task, method, air
        self.groups = {
            name: Tracked(users, None, method != "subarray") for name, users in groups.items()
        }
        self.memory, self.tracker = Memory(clock), Tracker()
        self.memory.meet(task.array, None, task.response)

    def train(self, name: str, reuse: bool = False) -> None:
        task = informed(replace(self._task, users=self.groups[name].users), self.memory, reuse)
        outcome = run(plan(self._method, task), self.air)
        remember(self.memory, task, outcome.users, self.memory.clock(), None)
        self.tracker.learn(name, task, outcome)
        if outcome.chosen:
            self.groups[name] = self.groups[name]._replace(codes=outcome.chosen.codes)

    def update(self) -> int:
        """Returns how many rounds it took."""
        known = self.memory.entries(user for group in self.groups.values() for user in group.users)
        updating = self.tracker.update(self._task, known, self.groups, self.memory.clock())
        update = run(updating, self.air)
        self.memory.revise(known, update.entries)
        for name, codes in update.beams.items():
            self.groups[name] = self.groups[name]._replace(codes=codes)
        for name in update.retrain:
            self.train(name, reuse=True)
        return len(update.retrain)


def track(task: Task, method: str, course: Complexes, air: Air, follow: bool = True) -> Run:
    """Serve a course as a cell does: by tracking, or without `follow` by retraining each time."""
    codes = np.zeros((len(course), task.array.elements), np.int16)
    probes, retrained = np.zeros((2, len(course)))
    now = 0
    cell = OfflineCell(task, method, {"": task.users or air.users}, air, lambda: now * _UPDATE_S)
    for now, channels in enumerate(course):
        air.channels, air.probes, retrained[now] = channels, 0, 1
        if follow and now:
            retrained[now] = cell.update()
        else:
            if not follow:
                cell.memory.clear()
            cell.train("")
        if (beam := cell.groups[""].codes) is not None:
            codes[now] = beam
        probes[now] = air.probes
    return Run(codes, probes, retrained)


def crowd(array: Array, seed: int, **more: object) -> SimSettings:
    """24 users of the paper's model. Every third walks at 2° a second."""
    users = [
        {"id": user, "drift_deg_per_s": 0 if place % 3 else 2 * (-1) ** place}
        for place, user in enumerate(numbered_users(24))
    ]
    shape = {"elements": array.elements, "bits": array.bits}
    return SimSettings.model_validate({**shape, "users": users, "seed": seed, **more})


def score_slots(array: Array, draws: int, seed: int, tick: Tick = lambda: None) -> SlotScore:
    """Three overlapping groups of ten take 20 ms slots in turn. Each slot is scored as it ends."""
    gaps, probes, rounds, seconds = [], 0, 0, 0.0
    for draw in range(draws):
        air = SceneAir(crowd(array, seed * 100_003 + draw))
        cell = OfflineCell(Task(array), "auto", SLOT_GROUPS, air, partial(getattr, air, "now"))
        for name in SLOT_GROUPS:
            cell.train(name)
        air.probes = 0
        for slot, (name, users) in zip(range(_SLOTS), cycle(SLOT_GROUPS.items())):
            if slot % round(_UPDATE_S / _SLOT_S) == 0:
                rounds += cell.update()
            air.now += _SLOT_S
            channels = air.channels[[air.users.index(user) for user in users]]
            if (codes := cell.groups[name].codes) is not None:
                gaps.append(gap_db(array, channels, codes, snr_bound(channels)))
        probes, seconds = probes + air.probes, seconds + air.now
        tick()
    median, tail = np.quantile(gaps, [0.5, 0.9]).tolist()
    return SlotScore(draws, median, tail, probes / seconds, rounds / seconds)


def score_tracking(
    motion: Motion, draws: int, seed: int, tick: Tick = lambda: None
) -> tuple[TrackingScore, list[Moment], list[Recovery]]:
    array, gaps, costs, recoveries = motion.array, [], [], defaultdict(list)
    for draw in range(draws):
        rng = np.random.default_rng([seed, draw])
        paths = motion.draw(rng)
        course = motion.course(paths)
        air = Air(array, course[0], Receiver(), rng)
        tracked, fresh = (
            track(Task(array, air.users), "auto", course, air, f) for f in (True, False)
        )
        rows = [
            [gap_db(array, channels, codes, bound) for codes in (ours, theirs, tracked.codes[0])]
            if (bound := snr_bound(channels))
            else [0.0] * 3  # a user is out of view, so no beam is better than another
            for channels, ours, theirs in zip(course, tracked.codes, fresh.codes, strict=True)
        ]
        gaps.append(rows[1:])
        costs.append(
            [part[1:].mean() for part in (tracked.probes, fresh.probes, tracked.retrained)]
        )
        for lost in _losses(paths):
            now = lost + _RECOVERY_UPDATES - 1
            recoveries[lost].append(_against_best(array, course[now], tracked.codes[now]))
        tick()

    table = np.array(gaps)
    (ours, theirs, frozen), (probes, full, retrains) = table.mean(axis=(0, 1)), np.mean(costs, 0)
    score = TrackingScore(
        scenario=motion.name,
        draws=draws,
        gap_db=float(ours),
        retraining_gap_db=float(theirs),
        frozen_gap_db=float(frozen),
        worst_loss_db=float(np.quantile(table[..., 0] - table[..., 1], 0.95)),
        probes=float(probes),
        retraining_probes=float(full),
        retrains=float(retrains),
    )
    means = table.mean(axis=0).tolist()
    moments = [Moment(motion.name, now, *row) for now, row in enumerate(means, 1)]
    recovered = []
    for snapshot, cases in sorted(recoveries.items()):
        best, below = np.array(cases).T
        figures = best.mean(), below.mean(), below.max()
        recovered.append(Recovery(motion.name, snapshot, *map(float, figures)))
    return score, moments, recovered


def _losses(paths: Paths) -> list[int]:
    """The updates at which a lone user's strongest path has just gone, if enough others follow."""
    strongest = np.abs(paths.gains).max(axis=-1)
    lost = strongest[1:] < strongest[:-1] * 10 ** (-_LOSS_DB / 20)
    updates = (np.flatnonzero(lost) + 1).tolist() if lost.shape[1] == 1 else []
    return [now for now in updates if strongest[now + _RECOVERY_UPDATES - 1 :][:1].any()]


def _against_best(array: Array, channels: Complexes, codes: Codes) -> tuple[float, float]:
    """The SNR in dB of a beam designed on the true channels, and how far `codes` fall short."""
    best = np.abs(channels.conj() @ array.weights(design_maxmin(array, channels))).min() ** 2
    return float(10 * np.log10(best)), gap_db(array, channels, codes, best)
