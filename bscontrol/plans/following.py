"""Follow the users who move: aim a few probes at their known paths, and fit those again."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bscontrol.estimation.drift import drift
from bscontrol.estimation.estimate import Estimate, Paths
from bscontrol.estimation.likelihood import Noise
from bscontrol.estimation.plane_waves import energy, split_waves, strongest_wave
from bscontrol.estimation.samples import Samples
from bscontrol.estimation.trails import MOVE_SPREAD, Followed, Move, Trails, noise_of
from bscontrol.model.memory import NOWHERE, Direction, Remembered
from bscontrol.model.receiver import samples_of
from bscontrol.model.user import variance
from bscontrol.plans.plan import Plan, Sweep, Task
from bscontrol.plans.proposals import strongest_path
from bscontrol.probing.aiming import aimed_beams
from hw_drivers.array import Codes, Complexes

MOST_UNEXPLAINED = 0.02  # of the readings' power
SURE_STRIDE = 3.0  # standard deviations
RESTLESS_UPDATES = 4

_SPARE_PROBES, _MOST_PROBES = 5, 28  # of a refit: beyond its unknowns, and in all
_CLEAR = 0.078  # the relative deviation of a reading, beyond which a user gets more probes
_USERS_PER_SHARE = 8  # every so many more users cost the probes again
_WIDEST_SPREAD = 1.0  # beamwidths
_UNCLEAR = 0.005  # unexplained, from which a refit is worth as many probes again
_MOST_DRIFT = 0.2  # of the readings' power; a channel that changed more must be searched for
_MOST_DRIFT_PROBES = 256
_WAVES, _WAVES_LEAVE = 3, 0.05  # of a vector's power, if they are to stand for it
# A user is on course once so many refits in a row left no more than this unexplained beforehand.
_ON_COURSE, _FORESEEN = 3, 0.005
_COURSE_SPREAD, _COURSE_GAIN_SPREAD = 0.05, 0.25  # then its next refit is held nearer to that


@dataclass(slots=True, eq=False)
class Followee:
    """A member of a tracked group, with what tracking keeps of it between updates."""

    id: str
    entry: Remembered
    estimate: Estimate  # the entry's, or one made in this update
    noise: Noise
    target: Complexes  # the factor that its beams are made for: the estimate's, or one ahead of it
    trained: float = 0.0  # its channel's power when tracking took it over
    snr: float = 0.0  # the least that it should have on its groups' beams
    velocity: tuple[float, float] = (0.0, 0.0)  # of its strongest part, in beamwidths a second
    foreseen: int = 0  # refits in a row that found it where that velocity led
    restless: int = 0  # refits that it will get without waiting for an alarm
    quiet: int = 0  # updates since it last moved
    misses: int = 0  # updates in a row without a report
    tolerance: float = 1.0  # of what a look finds
    startled: bool = False  # by the last look
    formless: bool = False  # no phase ramp has been seen to explain its motion
    unsplit: bool = True  # nobody has tried yet whether its vector is a few paths

    @property
    def on_course(self) -> bool:
        return self.foreseen >= _ON_COURSE

    def note(self, entry: Remembered, estimate: Estimate) -> None:
        self.entry, self.estimate = entry, estimate
        self.noise = noise_of(estimate, entry.receiver)


def sweep(
    beams: Codes, entries: dict[str, Remembered], purpose: str, quick: bool = True
) -> Plan[Samples]:
    """In pieces that every user reports whole."""
    users, receivers = tuple(entries), [entry.receiver for entry in entries.values()]
    size = min([receiver.listed or len(beams) for receiver in receivers])
    samples = None
    for start in range(0, len(beams), size):
        piece = beams if size >= len(beams) else beams[start : start + size]
        later = samples_of((yield Sweep(piece, users, purpose, quick)), receivers)
        samples = later if samples is None else samples.join(later)
    assert samples is not None
    return samples


def entries_of(users: Sequence[Followee]) -> dict[str, Remembered]:
    return {user.id: user.entry for user in users}


def aim(task: Task, users: Sequence[Followee], draw: int) -> tuple[Trails, Codes]:
    """Their trails, and probes to follow them with: more for a crowd, or for unsteady readings."""
    for user in users:
        if user.unsplit and user.estimate.paths is None and task.typical is None:
            user.estimate, user.unsplit = with_paths(task, user.estimate), False
            user.formless = user.estimate.paths is None
    trails = Trails(task.array, [user.estimate for user in users], task.response)
    formless = [user for user in users if user.formless]
    if len(formless) == len(users):
        return trails, _drift_probes(task, formless, draw)
    unsteady = max([_relative_variance(user.snr, user.noise) for user in users])
    more = max(math.sqrt(unsteady) / _CLEAR, 1 + (len(users) - 3) / _USERS_PER_SHARE, 1.0)
    count = round(min(trails.unknowns + _SPARE_PROBES, _MOST_PROBES) * min(more, 3.0))
    beams = trails.probes(count)
    return trails, np.vstack([beams, _drift_probes(task, formless, draw)]) if formless else beams


def follow(
    task: Task,
    users: Sequence[Followee],
    trails: Trails,
    beams: Codes,
    seen: Samples,
    now: float,
    lead: float = 0.0,
) -> Plan[tuple[set[str], bool]]:
    """Refit users to their samples of `beams`.

    Returns those whom no refit explains, who keep the channels that they had, and whether all are
    on course. If so, their targets go ahead by `lead` times the move that each has just made.
    """
    unsettled = set()
    fits = yield from _refit(task, users, trails, beams, seen, now, lead)
    for user, fit in zip(users, fits, strict=True):
        foreseen = fit.unexplained_before <= _FORESEEN and not (user.formless or user.misses)
        user.foreseen = user.foreseen + 1 if foreseen else 0
    on_course = lead > 0 and all(user.on_course for user in users)
    for user, fit in zip(users, fits, strict=True):
        if user.misses:
            continue
        if not fit.unexplained <= MOST_UNEXPLAINED:
            unsettled.add(user.id)
            user.restless, user.foreseen, user.velocity = 0, 0, (0.0, 0.0)
            continue
        user.restless = max(user.restless - 1, 0)
        if fit.stride > SURE_STRIDE or fit.unexplained_before > MOST_UNEXPLAINED:
            user.restless, user.quiet = RESTLESS_UPDATES, 0
        elapsed = now - user.entry.seen_at
        pace = 1 / elapsed if user.restless and elapsed > 0 else 0.0
        user.foreseen = user.foreseen if user.restless else 0
        user.velocity = fit.across * pace, fit.up * pace
        user.entry, user.estimate = moved(task, user.entry, fit, now), fit.estimate
        user.target = fit.ahead if on_course else fit.estimate.factor
    return unsettled, on_course


def _refit(
    task: Task,
    users: Sequence[Followee],
    trails: Trails,
    beams: Codes,
    seen: Samples,
    now: float,
    lead: float,
) -> Plan[list[Followed]]:
    """Where a ramp does not explain the samples, more probes may."""
    moves = [_move_of(user, now) for user in users]
    found = trails.follow(beams, seen, moves, lead)
    pairs = zip(users, found, strict=True)
    if unclear := [user for user, fit in pairs if not user.formless and fit.unexplained > _UNCLEAR]:
        pathless = [user for user in unclear if user.estimate.paths is None]
        for user in pathless:
            user.formless = True
        more = _drift_probes(task, pathless, 0) if pathless else trails.probes(len(beams), 1)
        seen = seen.join((yield from sweep(more, entries_of(users), "follow", not pathless)))
        beams = np.vstack([beams, more])
        found = trails.follow(beams, seen, moves, lead)
    for row, (user, fit) in enumerate(zip(users, found, strict=True)):
        if not user.formless:
            continue
        if fit.unexplained_before > MOST_UNEXPLAINED and fit.unexplained < MOST_UNEXPLAINED / 8:
            user.formless = task.typical is not None
            continue
        readings = task.array.weights(beams), seen.amplitudes[row], seen.kinds[row]
        estimate, missed = drift(fit.estimate, *readings, user.noise, task.typical)
        if missed < _MOST_DRIFT:
            stride = math.inf if fit.unexplained_before > 0 else 0.0
            move = _change(user.estimate, estimate)
            found[row] = Followed(
                estimate, estimate.factor, 0.0, fit.unexplained_before, stride, move
            )
    return found


def moved(task: Task, entry: Remembered, fit: Followed, now: float) -> Remembered:
    speed = entry.speed
    if now > entry.seen_at:
        latest = fit.move / (now - entry.seen_at)
        speed = round((latest + (speed or latest)) / 2, 3)
    direction = direction_of(task, fit.estimate, entry.direction)
    return entry._replace(estimate=fit.estimate, seen_at=now, direction=direction, speed=speed)


def spread_of(entry: Remembered, now: float) -> float:
    """How far a user may have moved by now, in beamwidths."""
    return min(max((entry.speed or 0.0) * (now - entry.seen_at), MOVE_SPREAD), _WIDEST_SPREAD)


def _move_of(user: Followee, now: float) -> Move:
    """The longer ago that it was seen, the less its course counts."""
    spread, elapsed = spread_of(user.entry, now), now - user.entry.seen_at
    if spread == _WIDEST_SPREAD:
        return Move(spread)
    across, up = user.velocity[0] * elapsed, user.velocity[1] * elapsed
    if spread == MOVE_SPREAD and user.on_course:
        return Move(_COURSE_SPREAD, across, up, _COURSE_GAIN_SPREAD)
    return Move(spread, across, up)


def with_paths(task: Task, estimate: Estimate) -> Estimate:
    """A vector that is nearly a few plane waves gets them as its paths, which can move apart."""
    array = task.array
    if len(estimate.factor) > 1 or array.elements < 8 * _WAVES:
        return estimate
    waves = split_waves(array, estimate.factor[0], task.response, _WAVES)
    if not energy(waves.rest) < _WAVES_LEAVE * estimate.power:
        return estimate
    units = array.steering(*waves.directions.T)
    units = units if task.response is None else units * task.response.conj()
    gains = np.vecdot(units, waves.parts) / energy(units)
    table = np.column_stack([gains.real, gains.imag, waves.directions])
    return estimate._replace(paths=Paths(table))


def direction_of(task: Task, estimate: Estimate, before: Direction) -> Direction:
    """Only a user who had a direction gets a new one."""
    if before[0] is None or not task.true_angles:
        return NOWHERE
    if estimate.paths is not None:
        return strongest_path(task.array, estimate.paths)
    seen = np.ones(task.array.elements, complex) if task.response is None else task.response.conj()
    place, part = strongest_wave(task.array, estimate.factor[0], seen)
    gain = math.sqrt(energy(part) / energy(seen))
    return strongest_path(task.array, Paths(np.array([[gain, 0.0, *place]])))


def _relative_variance(snr: float, noise: Noise) -> float:
    return variance(snr, noise.noise, noise.scatter) * (snr + noise.pedestal) / (snr + 1e-9) ** 2


def _drift_probes(task: Task, users: Sequence[Followee], draw: int) -> Codes:
    array = task.array
    parts = (
        user.estimate.factor * math.sqrt(array.elements / (user.estimate.power + 1e-30) / 4)
        for user in users
    )
    return aimed_beams(array, parts, len(users), min(2 * array.elements, _MOST_DRIFT_PROBES), draw)


def _change(old: Estimate, new: Estimate) -> float:
    """The move, in beamwidths, that would change a plane wave as much."""
    alike, first, second = (
        float(energy((a.factor @ b.factor.conj().T).ravel()))
        for a, b in ((old, new), (old, old), (new, new))
    )
    return math.sqrt(3 * max(1 - alike / (math.sqrt(first * second) + 1e-60), 0.0)) / math.pi
