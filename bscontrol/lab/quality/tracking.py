"""Tracking beside a full round at every update, scored on the true channels.

A course is a group's channels at each update, (T, K, N), scaled so that |hᴴf|² is the SNR. Both
sides start from a full round on the first, which is not counted. Every later probe is, retraining
included.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bscontrol.design.bound import snr_bound
from bscontrol.design.maxmin import design_maxmin
from bscontrol.estimation.plane_waves import energy
from bscontrol.lab.quality.air import Air
from bscontrol.lab.quality.evaluation import Tick, gap_db
from bscontrol.lab.quality.scenarios import STANDARD_SNR_DB
from bscontrol.plans.methods import plan
from bscontrol.plans.plan import Task, run
from bscontrol.plans.tracking import Tracker
from hw_drivers.array import Array, Codes, Complexes, Floats
from hw_drivers.files.traces import RayFormat
from hw_drivers.sim.channels import Paths, paper_paths
from hw_drivers.sim.rays import WEAKEST_USER, read_rays
from hw_drivers.sim.receiver import Receiver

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


def track(task: Task, method: str, course: Complexes, air: Air, follow: bool = True) -> Run:
    """Serve a course as a cell does: by tracking, or without `follow` by retraining each time."""
    codes = np.zeros((len(course), task.array.elements), np.int16)
    probes, retrained = np.zeros((2, len(course)))
    tracker: Tracker | None = None
    for now, channels in enumerate(course):
        air.channels, air.probes, codes[now] = channels, 0, codes[now - 1]
        update = run(tracker.update(), air) if tracker else None
        if update is None or update.retrain:
            outcome, retrained[now] = run(plan(method, task), air), 1
            tracker = Tracker(task, method, outcome, tracker) if follow else None
            if outcome.chosen:
                codes[now] = outcome.chosen.codes
        elif update.codes is not None:
            codes[now] = update.codes
        probes[now] = air.probes
    return Run(codes, probes, retrained)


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
