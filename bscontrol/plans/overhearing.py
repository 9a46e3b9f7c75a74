"""What readings say of users whom nobody asked: that they are as known, or where, or nothing."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from bscontrol.design.objective import snrs
from bscontrol.estimation.paths import estimate_paths
from bscontrol.estimation.samples import MISSING, Samples
from bscontrol.estimation.trails import Move, Trails
from bscontrol.model.limits import learn_receivers
from bscontrol.model.memory import NOWHERE, Remembered
from bscontrol.model.readings import Readings
from bscontrol.model.receiver import samples_of
from bscontrol.plans.following import MOST_UNEXPLAINED, SURE_STRIDE, moved, spread_of
from bscontrol.plans.plan import Sweep, Task
from bscontrol.plans.proposals import strongest_path
from bscontrol.plans.screening import screen
from bscontrol.probing.probes import Probes
from hw_drivers.array import Codes

FEWEST_BEAMS = 8  # that can bear a channel out

_FEWEST_TO_MOVE = 24  # and that can move or contradict it, when they are aimed at others
_FULL_SEARCH = 32  # beams, or as many as elements
_CONTRADICTION = 0.1  # of the readings' power
_TELLING_SNR = 10.0  # deviations of the noise, on the best of the beams
_MOST_ERROR = 0.1  # of a new channel's power
_MOST_PATHS = 6  # more can mimic any channel


class Heard(NamedTuple):
    sweep: Sweep
    readings: Readings  # of the same users in every sweep
    at: float


def overhear(
    task: Task, known: Mapping[str, Remembered], heard: Sequence[Heard], boot: str | None
) -> dict[str, Remembered]:
    """The entries that change. A user's readings from before its entry was made do not count."""
    users, now = heard[0].readings.users, max(each.at for each in heard)
    beams = np.concatenate([each.sweep.beams for each in heard])
    probes = Probes(task.array, task.array.weights(beams), task.response)
    learnt = learn_receivers(probes, [each.readings for each in heard])
    receivers = [
        known[user].receiver if user in known and known[user].estimate else receiver
        for user, receiver in zip(users, learnt, strict=True)
    ]
    seen = reduce(Samples.join, (samples_of(each.readings, receivers) for each in heard))
    sizes = [len(each.sweep.beams) for each in heard]
    since = np.array([known[user].seen_at if user in known else -np.inf for user in users])
    old = np.repeat([each.at for each in heard], sizes) <= since[:, None]
    seen.kinds[old], seen.amplitudes[old] = MISSING, 0.0

    present = seen.kinds != MISSING
    counts = present[:, probes.distinct].sum(axis=1).tolist()
    news: dict[str, Remembered] = {}
    for row, user in enumerate(users):
        if user in known and known[user].believed and counts[row] >= FEWEST_BEAMS:
            news[user] = _judge(task, known[user], beams, seen.of([row]), counts[row], now)

    searched = present[:, np.repeat([each.sweep.purpose == "search" for each in heard], sizes)]
    sought = [
        row
        for row, user in enumerate(users)
        if searched[row].sum() >= min(_FULL_SEARCH, task.array.elements)
        if not ((entry := news.get(user) or known.get(user)) and entry.believed)
    ]
    if sought:
        verdicts, doubtful = screen(task.array, seen.of(sought))
        sought = [row for place, row in enumerate(sought) if place not in {*verdicts, *doubtful}]
    for row, found in zip(
        sought, estimate_paths(probes, seen.of(sought)) if sought else [], strict=True
    ):
        lacking = max(found.noise - receivers[row].noise, 0) * task.array.elements
        few = found.paths is not None and len(found.paths.table) <= _MOST_PATHS
        if few and found.error + lacking / (found.power + 1e-30) < _MOST_ERROR:
            direction = strongest_path(task.array, found.paths) if task.true_angles else NOWHERE
            figures = found, receivers[row], now, direction, None, task.response, boot
            news[users[row]] = Remembered("served", None, *figures)
    return {user: entry for user, entry in news.items() if entry is not known.get(user)}


def _judge(
    task: Task, entry: Remembered, beams: Codes, seen: Samples, count: int, now: float
) -> Remembered:
    estimate, array = entry.estimate, task.array
    assert estimate is not None
    trails = Trails(array, [estimate], task.response)
    (fit,) = trails.follow(beams, seen, [Move(spread_of(entry, now))])
    allowed, ample = MOST_UNEXPLAINED + estimate.error / 2, count >= _FEWEST_TO_MOVE
    if fit.unexplained_before <= allowed:
        promised = snrs(array, estimate.factor[None], beams[seen.kinds[0] != MISSING]).max()
        if not promised > _TELLING_SNR * entry.receiver.noise**0.5:
            return entry
        if not (ample and fit.stride > 2 * SURE_STRIDE):
            return entry._replace(seen_at=now)
    if ample and fit.unexplained <= MOST_UNEXPLAINED:
        return moved(task, entry, fit, now)
    if ample and fit.unexplained_before > _CONTRADICTION + estimate.error:
        return entry.contradicted()
    return entry
