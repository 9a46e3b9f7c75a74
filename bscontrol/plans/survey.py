"""A round's books: who is still in play, what they have measured, and the probes that are left."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from operator import truediv

import numpy as np

from bscontrol.estimation.samples import MISSING, Samples
from bscontrol.model.limits import learn_receivers
from bscontrol.model.readings import Readings
from bscontrol.model.receiver import ReceiverModel, samples_of
from bscontrol.model.user import User
from bscontrol.plans.plan import Plan, Sweep, Task, TaskError, UserOutcome, UserStatus
from bscontrol.plans.search import CHECK_RESERVE
from bscontrol.plans.timing import probes_left
from bscontrol.probing.probes import Probes
from hw_drivers.array import Codes
from hw_drivers.limits import MAX_GROUP_USERS

Verdicts = dict[User, tuple[UserStatus, str]]

MOST_MISSES = 3  # sweeps in a row without a report, after which a user counts as silent


class Survey:
    """Begins with a first sweep. The rows of all samples follow `users`."""

    def __init__(
        self,
        task: Task,
        probes: Probes,
        readings: Readings,
        spare: int,
        given: Mapping[str, User] | None = None,
    ) -> None:
        """The `given` users are taken as they are, receivers included."""
        if len(readings.users) > MAX_GROUP_USERS:
            raise TaskError(
                f"{len(readings.users)} users reported, and one beam serves at most "
                f"{MAX_GROUP_USERS}: name the users, or a group"
            )
        self.task = task
        self.everyone = self.names = readings.users
        if given is None:
            receivers = learn_receivers(probes, [readings])
            rows = zip(self.names, receivers, strict=True)
            self.users = [User(name, need_of(task, name), receiver) for name, receiver in rows]
        else:
            self.users = [given.get(name) or User(name, 1, ReceiverModel()) for name in self.names]
            receivers = self.receivers
        self.left_out: dict[str, UserOutcome] = {}
        self.probed = len(probes)
        self.spare = spare  # probes that may still be sent
        self.design_seconds = 0.0
        self._sweeps = [readings]
        self._probes, self._samples = probes, samples_of(readings, receivers)
        self._read_as = receivers
        self._unjoined: list[tuple[Codes, Samples]] = []  # most rounds never need the check's
        self._elapsed_ms = 0.0
        self._keep_time(readings)

    @property
    def probes(self) -> Probes:
        self._join()
        return self._probes

    @property
    def samples(self) -> Samples:
        self._join()
        return self._samples

    @property
    def receivers(self) -> list[ReceiverModel]:
        return [user.receiver for user in self.users]

    @property
    def listed(self) -> int:
        """The fewest beams of a sweep that some user lists, or 0 if all report every beam."""
        lengths = [user.receiver.listed for user in self.users if user.misses < MOST_MISSES]
        return min(filter(None, lengths), default=0)

    def places(self, users: Iterable[User]) -> list[int]:
        return [self.users.index(user) for user in users]

    def samples_of(self, users: list[User]) -> Samples:
        return self.samples if users == self.users else self.samples.of(self.places(users))

    def sweep(
        self,
        beams: Codes,
        purpose: str,
        lists: int = 0,
        quick: bool = False,
        meanwhile: Callable[[], object] | None = None,
    ) -> Plan[Samples]:
        """Probe the users in play. If some list their best beams, a piece is that many `lists`."""
        samples, start = None, 0
        while samples is None or start < len(beams):
            size = lists * self.listed or len(beams)
            piece = beams if size >= len(beams) and not start else beams[start : start + size]
            self.spare -= len(piece)
            sweep = Sweep(piece, self.names, purpose, quick, meanwhile=meanwhile)
            later = self.record(piece, (yield sweep))
            samples, start = samples.join(later) if samples else later, start + size
        return samples

    def record(self, beams: Codes, readings: Readings) -> Samples:
        # One noise level for the whole round, or a report that states another would move a channel.
        readings, noise_dbm = readings.of(self.names), self._sweeps[0].noise_dbm
        if readings.noise_dbm.tolist() != noise_dbm.tolist():
            readings = replace(readings, noise_dbm=noise_dbm)
        samples = samples_of(readings, self.receivers)
        for user, heard in zip(self.users, samples.kinds.max(axis=1).tolist(), strict=True):
            user.misses = 0 if heard else user.misses + 1
        self.probed += len(beams)
        self._keep_time(readings)
        self._sweeps.append(readings)
        self._unjoined.append((beams, samples))
        return samples

    def leave_out(self, verdicts: Verdicts) -> None:
        if not verdicts:
            return
        for user, (status, reason) in verdicts.items():
            self.left_out[user.id] = UserOutcome(user.id, status, reason)
        kept = [user for user in self.users if user not in verdicts]
        self._samples = self.samples_of(kept)
        self.users, self.names = kept, tuple(user.id for user in kept)
        self._sweeps = [sweep.of(self.names) for sweep in self._sweeps]
        self._read_as = self.receivers

    def forget(self, user: User, before: int) -> None:
        """Do without a user's readings of the first `before` probes."""
        user.since = before
        self._mask(self.samples)

    def minima(self, snrs: list[list[float]]) -> list[float]:
        """For each beam, the least of its users' linear SNRs (C, K) over their needs."""
        needs = [user.need for user in self.users]
        return [min(map(truediv, row, needs)) for row in snrs]

    def unheard_snr(self, place: int) -> float:
        """The most SNR that a missing report stands for: no limit, unless weak beams go unread."""
        over_noise = self.users[place].receiver.sensitivity_dbm - self._sweeps[0].noise_dbm[place]
        return math.pow(10, over_noise / 10) or math.inf

    def _keep_time(self, readings: Readings) -> None:
        task, elapsed_ms = self.task, readings.elapsed_ms
        if task.deadline_ms is not None and elapsed_ms is not None:
            probing_ms = readings.rssi_dbm.shape[1] * task.beam_ms
            overhead_ms = max(elapsed_ms - self._elapsed_ms - probing_ms, 0.0)
            self.spare = min(self.spare, probes_left(task, elapsed_ms, overhead_ms, CHECK_RESERVE))
            self._elapsed_ms = elapsed_ms

    def _join(self) -> None:
        """Take in the latest sweeps, and read all anew if a receiver is not as was thought."""
        if not self._unjoined and self._read_as == self.receivers:
            return
        array, later = self.task.array, [samples for _, samples in self._unjoined]
        if later:
            weights = array.weights(np.concatenate([beams for beams, _ in self._unjoined]))
            self._probes = self._probes.join(Probes(array, weights, self.task.response))
            self._unjoined.clear()
        receivers = learn_receivers(self._probes, self._sweeps, self.receivers)
        rows = zip(self.users, receivers, strict=True)
        receivers = [user.receiver if user.remembered else learnt for user, learnt in rows]
        if receivers != self._read_as:
            self._samples, *later = [samples_of(sweep, receivers) for sweep in self._sweeps]
        for samples in later:
            self._samples = self._samples.join(samples)
        for user, receiver in zip(self.users, receivers, strict=True):
            user.receiver = receiver
        self._read_as = receivers
        self._mask(self._samples)

    def _mask(self, samples: Samples) -> None:
        for place, user in enumerate(self.users):
            if user.since:
                samples.kinds[place, : user.since] = MISSING
                samples.amplitudes[place, : user.since] = 0.0


def need_of(task: Task, user: str) -> float:
    """How many times the others' SNR this user needs."""
    return math.pow(10, task.offset_db[user] / 10) if user in task.offset_db else 1.0
