"""Keep a group's beam on its users between full rounds.

An update does as little as it can:
- *watch*: one reading of the serving beam, which is all there is while nothing changes;
- *follow*: a few probes near the known paths, a refit, and a new beam that is checked on air;
- *look*: now and then a few random beams, for new paths and for users who were left out.
What a refit cannot explain is a case for a full round.
"""

from copy import copy
from dataclasses import dataclass
from itertools import repeat

import numpy as np

from bscontrol.design.maxmin import design_maxmin
from bscontrol.estimation.follow import Trail, follow, near_probes, start_trail, unknowns
from bscontrol.estimation.likelihood import NOISE_LIFT
from bscontrol.estimation.plane_waves import energy
from bscontrol.estimation.samples import MISSING, READ, Samples
from bscontrol.model.readings import Readings
from bscontrol.model.receiver import ReceiverModel, samples_of
from bscontrol.plans.check import measured_snr
from bscontrol.plans.plan import Outcome, Plan, Task, UserOutcome
from bscontrol.plans.proposals import decibels, strongest_path
from bscontrol.plans.screening import screen
from bscontrol.plans.watching import Receivers, predict
from bscontrol.probing.codebook import dft_codebook
from bscontrol.probing.probes import random_beams
from hw_drivers.array import Array, Codes, Complexes, Floats

_SPARE_PROBES, _MOST_PROBES = 5, 28  # of a refit: beyond its unknowns, and in all
_CLEAR_AMPLITUDE = 10.0  # a user who reads less gets more probes
_MOST_UNEXPLAINED = 0.02  # of the readings' power
_DEEPEST_FADE = 0.25  # of a channel's power at training; below it, other paths may be better
_SURE_STRIDE = 3.0  # standard deviations
_RESTLESS_UPDATES = 4
# Ratios of the weakest user's amplitude.
_WORTH_CHECKING, _FALLEN_BEHIND, _BROKEN_PROMISE = 1.02, 1.12, 0.7
_MOST_MISSES = 3  # updates in a row without a report
_CONFIRMATIONS = 4
_SCOUTS = 4
_LOUD = 5.0  # a mean power on the scouts that noise gives once in 300,000 looks
_FIRST_LOOK, _SLOWEST_LOOK = 4, 20  # updates
_CODEBOOK_EVERY = 4  # looks
_LONGEST_HOLD_OFF = 640  # updates


@dataclass(frozen=True, slots=True)
class Update:
    codes: Codes | None  # a new beam to serve, or None to keep the present one
    retrain: bool  # only a full round will do
    users: tuple[UserOutcome, ...]
    slot: int | None = None  # of the new beam, in a fixed codebook


@dataclass
class _State:
    """Sequences have an entry per served user, and are replaced rather than written to."""

    codes: Codes
    trails: list[Trail]
    levels: Floats  # the amplitude that the serving beam should read
    misses: Floats
    paths: list[tuple[float | None, float | None, float | None]]  # angle, elevation and SNR
    predicted_db: list[float | None]
    measured_db: list[float | None]
    receivers: Receivers
    age: int = 0
    restless: int = 0  # updates that will follow without waiting for an alarm
    looks: int = 0
    next_look: int = _FIRST_LOOK
    recalled: bool = False  # a look heard a left-out user
    startled: bool = False  # a look found more than the known paths

    def count_misses(self, samples: Samples) -> None:
        self.misses = (self.misses + 1) * (samples.kinds == MISSING).all(axis=1)

    def note_measured(self, samples: Samples) -> None:
        """The samples' first beam is the serving one."""
        snrs = map(
            measured_snr,
            samples.amplitudes[:, :1].tolist(),
            samples.kinds[:, :1].tolist(),
            repeat(1.0),
        )
        self.measured_db = [None if snr is None else decibels(snr) for snr in snrs]

    def settle_on(self, codes: Codes, predicted: Floats, samples: Samples) -> None:
        """Serve `codes`, whose amplitudes are `predicted`, and read first in the samples."""
        self.codes, self.levels = codes, self.receivers.levels(predicted, samples)
        self.predicted_db = [decibels(value**2 - NOISE_LIFT) for value in predicted.tolist()]
        self.note_measured(samples)


class Tracker:
    """Follows the outcome of one full round.

    `previous` is the tracker that asked for the round, if one did. The new one then expects more
    motion, and backs off from what a look has found but the round could not use.
    """

    def __init__(
        self, task: Task, method: str, outcome: Outcome, previous: "Tracker | None" = None
    ) -> None:
        self._task = task
        self._array = array = task.array
        # The paper's method has no beam between its codewords, so it can only be run again.
        self._follows = method != "subarray"
        self._everyone = outcome.users
        served = [user for user in outcome.users if user.status == "served"]
        self._served = tuple(user.id for user in served)
        self._left_out = [user for user in outcome.users if user.status != "served"]
        self._scales = 10 ** (np.array([task.offset_db.get(u, 0.0) for u in self._served]) / -20)
        self._tolerance: float = 1.0 if self._follows else 16.0  # of what a look finds
        if previous and previous._state.startled:
            self._tolerance = 4 * previous._tolerance
        self._hold_off: int = 0
        if previous and previous._state.recalled and set(self._served) <= set(previous._served):
            self._hold_off = min(max(2 * previous._hold_off, _SLOWEST_LOOK), _LONGEST_HOLD_OFF)

        trails = [
            start_trail(array, user.estimate.factor[0], user.estimate.paths, task.response)
            for user in served
            if user.estimate is not None
        ]
        self._trained = energy(_channels(array, trails))
        codes = outcome.chosen.codes if outcome.chosen else np.zeros(array.elements, np.int16)
        snrs_db = np.array([(u.predicted_snr_db, u.measured_snr_db) for u in served], np.float64)
        predicted, measured = np.sqrt(10 ** (snrs_db.reshape(-1, 2).T / 10) + NOISE_LIFT)
        receivers: Receivers = previous._state.receivers if previous else Receivers()
        self._state: _State = _State(
            codes,
            trails,
            receivers.reconcile(predicted, measured),
            np.zeros(len(served)),
            [(user.angle_deg, user.elevation_deg, user.path_snr_db) for user in served],
            [user.predicted_snr_db for user in served],
            [user.measured_snr_db for user in served],
            receivers,
        )
        if previous and self._follows and not previous._state.recalled:
            self._state.restless = _RESTLESS_UPDATES

    def update(self) -> Plan[Update]:
        """One step. A plan that is closed early leaves the tracker as it was."""
        state = copy(self._state)
        state.age += 1
        retrain = False
        if self._served and (state.restless or (yield from self._watch(state))):
            retrain = not (self._follows and (yield from self._follow(state)))
        retrain = retrain or bool(state.misses.max(initial=0) >= _MOST_MISSES)
        if not retrain and state.age >= state.next_look:
            retrain = yield from self._look(state)

        moved = state.codes is not self._state.codes
        self._state = state
        return Update(state.codes if moved else None, retrain, self._describe(state))

    def _watch(self, state: _State, count_misses: bool = True) -> Plan[bool]:
        """Whether anyone's reading of the serving beam has changed."""
        samples = yield from state.receivers.sweep(state.codes[None], self._served, "watch")
        if count_misses:
            state.count_misses(samples)
        state.note_measured(samples)
        if not state.receivers.differ(samples, state.levels):
            return False
        again = np.tile(state.codes, (_CONFIRMATIONS, 1))  # noise or jitter may be speaking
        samples = yield from state.receivers.sweep(again, self._served, "watch")
        state.receivers = state.receivers.after_repeats(samples)
        return state.receivers.differ(samples, state.levels)

    def _follow(self, state: _State) -> Plan[bool]:
        """Refit the channels, and take a better beam if the air confirms it. False: lost."""
        array = self._array
        needed = max(unknowns(array, trail) for trail in state.trails) + _SPARE_PROBES
        faintness = min(max(_CLEAR_AMPLITUDE / max(state.levels.min(), 1.0), 1.0), 3.0)
        count = round(min(needed, _MOST_PROBES) * faintness)
        beams = np.vstack([state.codes, near_probes(array, state.trails, count)])
        samples = yield from state.receivers.sweep(beams, self._served, "follow")
        if (listing := state.receivers.after_gaps(samples)) != state.receivers:
            state.receivers = listing
            samples = yield from listing.sweep(beams, self._served, "follow")

        heard = (samples.kinds != MISSING).any(axis=1)
        weights = array.weights(beams)
        trails = [
            follow(array, trail, weights, samples, place) if heard[place] else trail
            for place, trail in enumerate(state.trails)
        ]
        channels = _channels(array, trails)
        unexplained = max(trail.unexplained for trail in trails) - 2 * state.receivers.jitter
        if state.restless:  # there was no watch
            state.count_misses(samples)
            state.note_measured(samples)
        if unexplained > _MOST_UNEXPLAINED or min(energy(channels) / self._trained) < _DEEPEST_FADE:
            # A model that fits badly is no reason for a round while the beam holds up.
            restless, state.restless = state.restless, 0
            return bool(restless) and not (yield from self._watch(state, count_misses=False))

        predicted = predict(array, channels, state.codes)
        state.settle_on(state.codes, predicted, samples)
        state.trails = trails
        state.paths = [strongest_path(array, trail.strongest_path()) for trail in trails]
        codes = design_maxmin(array, channels * self._scales[:, None], state.codes)
        promised = predict(array, channels, codes)
        gain = self._worst(promised) / self._worst(predicted)
        moving = gain > _FALLEN_BEHIND or max(trail.stride for trail in state.trails) > _SURE_STRIDE
        state.restless = _RESTLESS_UPDATES if moving else max(state.restless - 1, 0)
        if gain <= _WORTH_CHECKING:
            return True
        return (yield from self._check(state, codes, promised))

    def _check(self, state: _State, codes: Codes, promised: Floats) -> Plan[bool]:
        samples = yield from state.receivers.sweep(codes[None], self._served, "check")
        levels = state.receivers.levels(promised, samples)
        if (samples.kinds != MISSING).any() and self._worst(levels) > self._worst(state.levels):
            state.settle_on(codes, promised, samples)
        return bool(self._worst(levels + 1) > _BROKEN_PROMISE * self._worst(promised))

    def _look(self, state: _State) -> Plan[bool]:
        """Whether a full round would find what the last one did not."""
        array = self._array
        state.looks += 1
        state.next_look = state.age + min(state.age, _SLOWEST_LOOK)
        awaited = self._left_out if state.age >= self._hold_off else []
        scouts = random_beams(array, 8 * _SCOUTS)[state.looks % 8 :: 8]
        beams, users = scouts, self._served + tuple(user.id for user in awaited)
        if not users:
            return False
        # A user who reports, but is too weak for random beams, is sought with the codebook.
        if state.looks % _CODEBOOK_EVERY == 0 and any(u.status != "silent" for u in awaited):
            beams = np.vstack([scouts, dft_codebook(array, self._task.response)])
        samples = yield from Receivers().sweep(beams, users, "look")

        served = len(self._served)
        if awaited:
            state.recalled = _is_back(array, awaited, samples.of(list(range(served, len(users)))))
        channels = _channels(array, state.trails)
        surplus = samples.amplitudes[:served, :_SCOUTS] - predict(array, channels, scouts)
        surplus *= samples.kinds[:served, :_SCOUTS] == READ
        allowed = self._tolerance * (0.5 * energy(channels) / array.elements + 4)
        state.startled = bool((np.mean(surplus**2, axis=1) > allowed).any())
        return state.recalled or state.startled

    def _worst(self, amplitudes: Floats) -> float:
        return float((amplitudes * self._scales).min())

    def _describe(self, state: _State) -> tuple[UserOutcome, ...]:
        news = {
            user: UserOutcome(user, "served", None, *path, predicted, measured)
            if misses < _MOST_MISSES
            else UserOutcome(user, "silent", "its reports have stopped")
            for user, path, predicted, measured, misses in zip(
                self._served,
                state.paths,
                state.predicted_db,
                state.measured_db,
                state.misses.tolist(),
                strict=True,
            )
        }
        return tuple([news.get(user.id, user) for user in self._everyone])


def warm_up() -> None:
    """Compile the kernels that tracking adds to those of the methods."""
    array = Array(4, 2)
    trail = start_trail(array, array.steering(0.0), None, None)
    samples = samples_of(
        Readings(("",), np.ones((1, 4)), np.zeros((1, 4), np.bool_), np.zeros(1)), [ReceiverModel()]
    )
    follow(array, trail, array.weights(random_beams(array, 4)), samples, 0)


def _is_back(array: Array, users: list[UserOutcome], samples: Samples) -> bool:
    """Whether some user would no longer be left out for the reason that it was."""
    verdicts, doubtful = screen(array, samples)
    loud = np.mean(samples.amplitudes[:, :_SCOUTS] ** 2, axis=1) > _LOUD
    return any(
        (samples.kinds[place] != MISSING).any()
        if user.status == "silent"
        else place not in verdicts and (loud[place] or place not in doubtful)
        for place, user in enumerate(users)
    )


def _channels(array: Array, trails: list[Trail]) -> Complexes:
    return np.array([trail.channel for trail in trails], np.complex128).reshape(-1, array.elements)
