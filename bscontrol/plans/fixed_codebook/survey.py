"""The books of a plan on a fixed codebook: who is in play, and what each slot gives them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from bscontrol.estimation.samples import READ, Samples
from bscontrol.model.limits import learn_receivers
from bscontrol.model.readings import Readings
from bscontrol.model.receiver import ReceiverModel, samples_of
from bscontrol.model.slot_gains import SlotGains, slot_gains
from bscontrol.model.steadiness import after_repeats
from bscontrol.plans.plan import Plan, Sweep, Task, TaskError, UserOutcome, UserStatus
from bscontrol.plans.survey import need_of
from bscontrol.probing.codebook import Indices
from bscontrol.probing.probes import Probes
from hw_drivers.array import Codes, Floats
from hw_drivers.limits import MAX_GROUP_USERS

_REPEATS_JUDGED = 8  # of each slot
_ENOUGH_REPEATS = 32
_SAFE_SHARE = 0.9  # of the time that is left
_STEADY_SCATTER = 0.02
_LOUD = 3.0  # an amplitude at which scatter shows


def codebook_of(task: Task) -> Codes:
    assert task.fixed is not None
    return task.fixed


def sweep_of(task: Task, slots: Indices, users: tuple[str, ...] | None, purpose: str) -> Sweep:
    return Sweep(codebook_of(task)[slots], users, purpose, slots=slots)


class SlotSurvey:
    """Rows follow `users`. Receivers are learnt, unless they are `known`."""

    def __init__(
        self, task: Task, users: tuple[str, ...], spare: int, known: Sequence[ReceiverModel] = ()
    ) -> None:
        if len(users) > MAX_GROUP_USERS:
            raise TaskError(
                f"{len(users)} users reported, and one beam serves at most {MAX_GROUP_USERS}: "
                "name the users, or a group"
            )
        self.task = task
        self.everyone = self.users = users
        self.spare = spare
        self.left_out: dict[str, UserOutcome] = {}
        self.receivers, self._learning = list(known), not known
        self.slots: Indices = np.empty(0, np.intp)  # of every probe so far
        self.samples: Samples
        self.gains: SlotGains
        self._sweeps: list[Readings] = []

    @property
    def needs(self) -> Floats:
        """As amplitudes (K, 1)."""
        return np.sqrt([need_of(self.task, user) for user in self.users]).reshape(-1, 1)

    def worst(self, deviations: float = 0.0) -> Floats:
        """For each slot, the least of its users' amplitudes over their needs."""
        return np.asarray((self.gains.bound(deviations) / self.needs).min(axis=0))

    def sweep(self, slots: Indices, purpose: str) -> Plan[None]:
        """If a user lists only its best beams, each piece is short enough for it to list all."""
        slots = slots[: self.spare]
        size = min(filter(None, (each.listed for each in self.receivers)), default=len(slots))
        for start in range(0, len(slots), max(size, 1)):
            if not len(piece := slots[start : start + size][: self.spare]):
                break
            self.record(piece, (yield sweep_of(self.task, piece, self.users, purpose)))
        self.fit()

    def record(self, slots: Indices, readings: Readings) -> None:
        readings = readings.of(self.users)
        if self._sweeps:  # one noise level, or a report that states another would move the gains
            readings = replace(readings, noise_dbm=self._sweeps[0].noise_dbm)
        self._sweeps.append(readings)
        self.slots = np.concatenate([self.slots, slots])
        self.spare -= len(slots)
        if self.task.deadline_ms is not None and readings.elapsed_ms:
            self.spare = min(self.spare, self._in_time(self.task.deadline_ms, readings.elapsed_ms))

    def fit(self) -> None:
        if self._learning:
            self._learn_receivers()
        self._read()
        self.gains = slot_gains(self.samples, self.slots, len(codebook_of(self.task)))

    def repeats(self) -> Floats:
        """Amplitudes (K, slots, repeats) of the slots that were sent again. NaN is no reading."""
        read = np.where(self.samples.kinds == READ, self.samples.amplitudes, np.nan)
        again = np.flatnonzero(np.bincount(self.slots) > 1)
        table = np.full((len(read), len(again), _REPEATS_JUDGED), np.nan)
        for column, slot in enumerate(again):
            # The first reading is what had the slot chosen, so it is likely too high.
            probes = np.flatnonzero(self.slots == slot)[1 : _REPEATS_JUDGED + 1]
            table[:, column, : len(probes)] = read[:, probes]
        return table

    def leave_out(self, verdicts: dict[int, tuple[UserStatus, str]]) -> None:
        """By place."""
        for place, (status, reason) in verdicts.items():
            user = self.users[place]
            self.left_out[user] = UserOutcome(user, status, reason, receiver=self.receivers[place])
        kept = [place for place in range(len(self.users)) if place not in verdicts]
        self.users = tuple(self.users[place] for place in kept)
        self.receivers = [self.receivers[place] for place in kept]
        self._sweeps = [sweep.of(self.users) for sweep in self._sweeps]
        self.samples = self.samples.of(kept)
        self.gains = SlotGains(self.gains.mean[kept], self.gains.deviation[kept])

    def gains_of(self, place: int) -> SlotGains:
        return SlotGains(self.gains.mean[place].copy(), self.gains.deviation[place].copy())

    def _in_time(self, deadline_ms: float, elapsed_ms: float) -> int:
        """How many more probes fit, at the pace so far and with one sweep's wait in hand."""
        on_air_ms = self.task.beam_ms * len(self.slots)
        left_ms = deadline_ms - elapsed_ms - max(elapsed_ms - on_air_ms, 0) / len(self._sweeps)
        return max(int(_SAFE_SHARE * left_ms * len(self.slots) / elapsed_ms), 0)

    def _learn_receivers(self) -> None:
        """Limits show in the first sweep alone: repeats of a slot tie, as if at a floor."""
        array = self.task.array
        unknown = Probes(array, np.empty((0, array.elements), np.complex128))
        self.receivers = learn_receivers(unknown, self._sweeps[:1])
        if len(self._sweeps) > 1:
            self._read()
            tested = [*map(_tested, self.receivers, self.repeats())]
            self.receivers = learn_receivers(unknown, self._sweeps[:1], tested)

    def _read(self) -> None:
        sweeps = (samples_of(sweep, self.receivers) for sweep in self._sweeps)
        self.samples = reduce(Samples.join, sweeps)


def _tested(receiver: ReceiverModel, repeats: Floats) -> ReceiverModel:
    """Noise that is taken to be steady passes for a user, so that takes more proof than usual.

    A few readings agree by chance. And on quiet slots, noise looks like a widely scattered gain.
    """
    tested = after_repeats(receiver, repeats)
    if tested.scatter > _STEADY_SCATTER:
        loud = np.nansum(repeats, axis=1) > _LOUD * np.count_nonzero(~np.isnan(repeats), axis=1)
        tested = after_repeats(receiver, repeats[loud])
        return tested._replace(noise=max(tested.noise, receiver.noise))
    agreeing = np.maximum(np.count_nonzero(~np.isnan(repeats), axis=1) - 1, 0).sum()
    return tested if agreeing >= _ENOUGH_REPEATS or tested.noise >= receiver.noise else receiver
