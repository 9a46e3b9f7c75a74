"""The simulated world: where the users are now, and what is wrong with the array."""

import time
from collections.abc import Callable

import numpy as np

from hw_drivers.array import Complexes, Flags, Floats
from hw_drivers.files.offsets import read_offsets
from hw_drivers.files.text import FileError
from hw_drivers.sim.channels import received
from hw_drivers.sim.crowds import crowd_of
from hw_drivers.sim.settings import SimSettings

Clock = Callable[[], float]  # seconds

_ERRORS_STREAM = 2


class Scene:
    """Times are in seconds since the scene was made."""

    def __init__(self, settings: SimSettings, clock: Clock = time.monotonic) -> None:
        self.array = settings.array
        self._settings = settings
        self._crowd = crowd_of(settings)
        users = self._crowd.users
        self.users = tuple(user.id for user in users)
        self.size = self._crowd.size  # phasors in `channels`
        self._rows = {user: row for row, user in enumerate(self.users)}

        self._clock = clock
        self._started = clock()
        self._drifting = any(user.drift_deg_per_s for user in users)
        self._blocked = np.zeros(len(users), dtype=np.bool_)
        self._script = [(row, *span) for row, user in enumerate(users) for span in user.blocked_s]
        self._offsets_deg = self._read_offsets()
        self._edits = 0
        self._latest: tuple[object, Complexes] | None = None
        self.draw_errors(np.random.default_rng([settings.seed, _ERRORS_STREAM]))

    def now(self) -> float:
        return self._clock() - self._started

    def channels(self, at: float | None = None) -> Complexes:
        """The true channels, now or `at` a time, (K, N) or (K, T, N), in units of SNR."""
        now = self.now() if at is None else at
        blocked, snapshot = self._blocked_at(now), self._snapshot_at(now)
        state = (self._edits, snapshot, self._drifting and now, blocked.tobytes())
        latest = self._latest
        if latest is None or latest[0] != state:
            passed = np.where(blocked, 10 ** (-self._settings.blockage_db / 20), 1.0)
            amplitude = 10 ** (self._settings.snr_db / 20)
            channels = self._crowd.channels(snapshot, now, passed)
            channels = channels * (amplitude * self.response.conj())
            channels.flags.writeable = False
            latest = self._latest = (state, channels)
        return latest[1]

    def signals(self, weights: Complexes, start: float | None = None) -> Complexes:
        """What users receive, (K, P), of beams (P, N) that go on air `beam_ms` apart.

        Each beam meets the channels of its own moment, the first now or at `start`.
        """
        start, beam_s = self.now() if start is None else start, self._settings.beam_ms / 1000
        if not beam_s:
            return received(self.channels(start), weights)
        moments = (self.channels(start + beam * beam_s) for beam in range(len(weights)))
        return np.hstack(list(map(received, moments, weights[:, None])))

    def angle_deg(self, user: str) -> float:
        now = self.now()
        return self._crowd.angle_deg(self._rows[user], self._snapshot_at(now), now)

    def is_blocked(self, user: str) -> bool:
        return bool(self._blocked_at(self.now())[self._rows[user]])

    def move(self, user: str, angle_deg: float) -> None:
        """Put a user at an angle. One who drifts goes on from there. May raise FixedUserError."""
        row = self._rows[user]
        if not -90 <= angle_deg <= 90:
            raise ValueError(f"an angle is within ±90° of broadside, not {angle_deg}")
        self._crowd.move(row, angle_deg, self.now())
        self._edits += 1

    def block(self, user: str, blocked: bool) -> None:
        """Block or clear a user's main path. Either ends a scripted blockage in progress."""
        row, now = self._rows[user], self.now()
        self._blocked[row] = blocked
        self._script = [span for span in self._script if span[0] != row or span[1] > now]

    def draw_errors(self, rng: np.random.Generator) -> None:
        """Set `response` (N,): element n radiates response[n]·f[n]."""
        settings = self._settings
        phase, gain = rng.standard_normal((2, self.array.elements))
        radians = np.radians(self._offsets_deg + settings.phase_error_deg * phase)
        response: Complexes = 10 ** (settings.gain_error_db * gain / 20) * np.exp(1j * radians)
        response[settings.dead_elements] = 0
        self.response = response
        self._edits += 1

    def _snapshot_at(self, now: float) -> int:
        period_ms = self._settings.snapshot_ms
        # The margin keeps a clock that is stepped by whole periods from falling just short.
        played = int(1000 * now / period_ms + 1e-6) if period_ms else 0
        return (self._settings.snapshot + played) % self._crowd.snapshots

    def _blocked_at(self, now: float) -> Flags:
        blocked = self._blocked.copy()
        for row, start, end in self._script:
            blocked[row] |= start <= now < end
        return blocked

    def _read_offsets(self) -> Floats:
        path, elements = self._settings.offsets, self.array.elements
        if path is None:
            return np.zeros(elements)
        offsets = read_offsets(path, self._settings.offsets_unit)
        if len(offsets) != elements:
            raise FileError(path, None, f"{len(offsets)} offsets for {elements} elements")
        return offsets
