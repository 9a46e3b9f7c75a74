"""A round's books: who is still in play, what they have measured, and the probes that are left."""

import math
from operator import truediv

import numpy as np

from bscontrol.estimation.samples import FLOORED, LISTED, MISSING, READ, Samples, read_samples
from bscontrol.plans.plan import Plan, Readings, Sweep, Task, TaskError, UserOutcome, UserStatus
from bscontrol.plans.quirks import sensitivities
from bscontrol.probing.probes import Probes
from hw_drivers.array import Codes, Floats
from hw_drivers.limits import MAX_GROUP_USERS


class Survey:
    """Begins with a first sweep. Every per-user sequence here follows the order of `users`."""

    def __init__(self, task: Task, probes: Probes, readings: Readings, spare: int) -> None:
        if len(readings.users) > MAX_GROUP_USERS:
            raise TaskError(
                f"{len(readings.users)} users reported, and one beam serves at most "
                f"{MAX_GROUP_USERS}: name the users, or a group"
            )
        self.task = task
        self.everyone = self.users = readings.users
        self.left_out: dict[str, UserOutcome] = {}
        self.needs = [need_of(task, user) for user in self.users]
        self.probed = self._first = len(probes)
        self.spare = spare  # probes that may still be sent
        self.design_seconds = 0.0
        self._probes, self._samples = probes, samples_of(readings)
        self._unjoined: list[tuple[Codes, Samples]] = []  # most rounds never need the check's
        self._sensitivity: dict[str, float] = {}
        self._learn_sensitivities()

    @property
    def probes(self) -> Probes:
        self._join()
        return self._probes

    @property
    def samples(self) -> Samples:
        self._join()
        return self._samples

    @property
    def habits(self) -> Floats:
        return self._samples.habits

    @property
    def listed(self) -> int:
        """The fewest beams of a sweep that some user lists, or 0 if all report every beam."""
        lengths = self.habits[:, LISTED].tolist()
        return int(min(filter(None, lengths))) if any(lengths) else 0

    def listing(self) -> list[int]:
        """The users who list only their best few beams."""
        return [place for place, length in enumerate(self.habits[:, LISTED].tolist()) if length]

    def sweep(self, beams: Codes, purpose: str, piece: int = 0) -> Plan[Samples]:
        """Probe the users in play, in sweeps of at most `piece` beams if that is given."""
        if 0 < piece < len(beams):
            samples = yield from self.sweep(beams[:piece], purpose)
            for start in range(piece, len(beams), piece):
                samples = samples.join((yield from self.sweep(beams[start:][:piece], purpose)))
            return samples
        self.spare -= len(beams)
        return self.record(beams, (yield Sweep(beams, self.users, purpose)))

    def repeat(self, beam: Codes, count: int) -> Plan[Samples]:
        """Send one beam many times. That says little of the channels, so it is not kept."""
        self.spare -= count
        readings = yield Sweep(np.tile(beam, (count, 1)), self.users, "repeat")
        return samples_of(_of_users(readings, self.users), self.habits)

    def record(self, beams: Codes, readings: Readings) -> Samples:
        samples = samples_of(_of_users(readings, self.users), self.habits)
        self._explain_gaps(samples)
        self.probed += len(beams)
        self._unjoined.append((beams, samples))
        return samples

    def leave_out(self, verdicts: dict[int, tuple[UserStatus, str]]) -> list[int]:
        """Drop users by their place in `users`. Returns the old places of those who stay."""
        kept = [place for place in range(len(self.users)) if place not in verdicts]
        if verdicts:
            for place, (status, reason) in verdicts.items():
                self.left_out[self.users[place]] = UserOutcome(self.users[place], status, reason)
            self._samples = self.samples.of(kept)
            self.users = tuple(self.users[place] for place in kept)
            self.needs = [self.needs[place] for place in kept]
        return kept

    def minima(self, snrs: list[list[float]]) -> list[float]:
        """For each beam, the least of its users' linear SNRs (C, K) over their needs."""
        return [min(map(truediv, row, self.needs)) for row in snrs]

    def null_limit(self, place: int) -> float:
        """The most SNR that a missing reading stands for: no limit, unless weak beams go unread."""
        if self.users[place] in self._sensitivity:
            return self._sensitivity[self.users[place]] ** 2
        read = self._samples.kinds[place] == READ
        first = read[: self._first]
        if not 0 < 2 * np.count_nonzero(first) < len(first):
            return math.inf
        return float(self._samples.amplitudes[place, read].min()) ** 2

    def _learn_sensitivities(self) -> None:
        if found := sensitivities(self._samples):
            self._sensitivity |= {self.users[place]: least for place, least in found.items()}
            self._explain_gaps(self._samples)

    def _explain_gaps(self, samples: Samples) -> None:
        """What is missing from a user who reports only strong beams is below its sensitivity."""
        for place, user in enumerate(self.users if self._sensitivity else ()):
            if user in self._sensitivity and samples.kinds[place].any():
                gaps = samples.kinds[place] == MISSING
                samples.amplitudes[place, gaps] = self._sensitivity[user]
                samples.kinds[place, gaps] = FLOORED

    def _join(self) -> None:
        if not self._unjoined:
            return
        array, beams = self.task.array, np.concatenate([beams for beams, _ in self._unjoined])
        self._probes = self._probes.join(Probes(array, array.weights(beams), self.task.response))
        for _, samples in self._unjoined:
            self._samples = self._samples.join(samples)
        self._unjoined.clear()
        self._learn_sensitivities()


def need_of(task: Task, user: str) -> float:
    """How many times the others' SNR this user needs."""
    return math.pow(10, task.offset_db[user] / 10) if user in task.offset_db else 1.0


def samples_of(readings: Readings, habits: Floats | None = None) -> Samples:
    """`habits` are those of the same users' first sweep, if this is a later one."""
    return read_samples(
        readings.rssi_dbm,
        readings.floored,
        readings.noise_dbm,
        readings.iq,
        readings.coherent_beams,
        habits,
    )


def _of_users(readings: Readings, users: tuple[str, ...]) -> Readings:
    """The rows of these users. One who is absent has missed every beam."""
    if readings.users == users:
        return readings
    row_of = {user: row for row, user in enumerate(readings.users)}
    rows = [row_of.get(user, -1) for user in users]
    blank = ((0, 1), (0, 0))
    return Readings(
        users,
        np.pad(readings.rssi_dbm, blank, constant_values=np.nan)[rows],
        np.pad(readings.floored, blank)[rows],
        np.append(readings.noise_dbm, 0.0)[rows],
        None if readings.iq is None else np.pad(readings.iq, blank)[rows],
        readings.coherent_beams,
    )
