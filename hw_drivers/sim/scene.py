"""The simulated world: where the users are now, and what is wrong with the array."""

import time
from collections.abc import Callable

import numpy as np

from hw_drivers.array import Complexes, Flags, Floats
from hw_drivers.files.text import FileError
from hw_drivers.sim.channels import Paths, paper_paths
from hw_drivers.sim.rays import WEAKEST_USER, read_offsets, read_rays
from hw_drivers.sim.settings import SimSettings, UserSettings, numbered_users

Clock = Callable[[], float]  # seconds

_WALK_LIMIT_DEG = 60.0
_PATHS_STREAM, _ERRORS_STREAM = 1, 2


class Scene:
    """Moving or blocking a user changes its main path alone: reflections stay as they are."""

    def __init__(self, settings: SimSettings, clock: Clock = time.monotonic) -> None:
        self.array = settings.array
        self._settings = settings
        rng = np.random.default_rng([settings.seed, _PATHS_STREAM])
        users, self._snapshots = (_traced if settings.rays else _modelled)(settings, rng)
        self.users = tuple(user.id for user in users)
        self.size = self._snapshots.gains[0].size * self.array.elements  # phasors in `channels`
        self._rows = {user: row for row, user in enumerate(self.users)}
        for row, user in enumerate(users):
            self._place(row, user)

        self._clock = clock
        self._started = clock()
        self._drift = np.array([user.drift_deg_per_s for user in users])
        self._drifting = bool(self._drift.any())
        self._moved_to = np.full(len(users), np.nan)
        self._moved_at = np.zeros(len(users))
        self._blocked = np.zeros(len(users), dtype=np.bool_)
        self._script = [(row, *span) for row, user in enumerate(users) for span in user.blocked_s]
        self._offsets_deg = self._read_offsets()
        self._edits = 0
        self._latest: tuple[object, Complexes] | None = None
        self.draw_errors(np.random.default_rng([settings.seed, _ERRORS_STREAM]))

    def channels(self) -> Complexes:
        """The true channels now, (K, N): a user's SNR from the programmed weights f is |hᴴf|²."""
        now = self._now()
        blocked = self._blocked_at(now)
        state = (self._edits, self._snapshot_at(now), self._drifting and now, blocked.tobytes())
        latest = self._latest
        if latest is None or latest[0] != state:
            paths = self._snapshots[self._snapshot_at(now)].copy()
            paths.across[:, 0] = np.sin(np.radians(self._angles_at(now))) * _level(paths)
            paths.gains[blocked, 0] *= 10 ** (-self._settings.blockage_db / 20)
            amplitude = 10 ** (self._settings.snr_db / 20)
            channels = paths.channels(self.array) * (amplitude * self.response.conj())
            channels.flags.writeable = False
            latest = self._latest = (state, channels)
        return latest[1]

    def angle_deg(self, user: str) -> float:
        return float(self._angles_at(self._now())[self._rows[user]])

    def is_blocked(self, user: str) -> bool:
        return bool(self._blocked_at(self._now())[self._rows[user]])

    def move(self, user: str, angle_deg: float) -> None:
        """Put a user at an angle. One who drifts goes on from there."""
        row = self._rows[user]
        if not -90 <= angle_deg <= 90:
            raise ValueError(f"an angle is within ±90° of broadside, not {angle_deg}")
        self._moved_to[row], self._moved_at[row] = angle_deg, self._now()
        self._edits += 1

    def block(self, user: str, blocked: bool) -> None:
        """Block or clear a user's main path. Either ends a scripted blockage in progress."""
        row, now = self._rows[user], self._now()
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

    def _now(self) -> float:
        return self._clock() - self._started

    def _snapshot_at(self, now: float) -> int:
        period_ms = self._settings.snapshot_ms
        # The margin keeps a clock that is stepped by whole periods from falling just short.
        played = int(1000 * now / period_ms + 1e-6) if period_ms else 0
        return (self._settings.snapshot + played) % len(self._snapshots.gains)

    def _angles_at(self, now: float) -> Floats:
        paths = self._snapshots[self._snapshot_at(now)]
        drawn = np.degrees(np.arcsin(np.clip(paths.across[:, 0] / _level(paths), -1, 1)))
        start = np.where(np.isnan(self._moved_to), drawn, self._moved_to)
        limit = np.maximum(_WALK_LIMIT_DEG, np.abs(start))
        walked = start + self._drift * (now - self._moved_at)
        folded = np.abs((walked - limit) % (4 * limit) - 2 * limit) - limit
        return np.where(self._drift == 0, start, folded)

    def _blocked_at(self, now: float) -> Flags:
        blocked = self._blocked.copy()
        for row, start, end in self._script:
            blocked[row] |= start <= now < end
        return blocked

    def _place(self, row: int, user: UserSettings) -> None:
        main = self._snapshots[:, row, 0]
        gain_db = user.gain_db
        if user.angle_deg is not None:
            elevation = np.radians(user.elevation_deg) if self.array.rows > 1 else 0.0
            main.across[:] = np.sin(np.radians(user.angle_deg)) * np.cos(elevation)
            main.up[:] = np.sin(elevation)
            gain_db = gain_db or 0.0
        if gain_db is not None:
            main.gains[:] = 10 ** (gain_db / 20) * np.exp(1j * np.angle(main.gains))

    def _read_offsets(self) -> Floats:
        path, elements = self._settings.offsets, self.array.elements
        if path is None:
            return np.zeros(elements)
        offsets = read_offsets(path)
        if len(offsets) != elements:
            raise FileError(path, None, f"{len(offsets)} offsets for {elements} elements")
        return offsets


def _level(paths: Paths) -> Floats:
    """The cosine of the elevation of each user's main path."""
    return np.sqrt(np.maximum(1 - paths.up[:, 0] ** 2, 1e-12))


def _modelled(settings: SimSettings, rng: np.random.Generator) -> tuple[list[UserSettings], Paths]:
    users = settings.users
    if isinstance(users, int):
        users = [UserSettings(id=name) for name in numbered_users(users)]
    return users, paper_paths(settings.array, len(users), rng)[None]


def _traced(settings: SimSettings, rng: np.random.Generator) -> tuple[list[UserSettings], Paths]:
    """Users keep the names that the ray file gives them. A count picks that many at random."""
    assert settings.rays is not None
    rays = read_rays(settings.rays)
    paths = rays.paths(settings.array, settings.broadside_deg)
    if settings.snapshot >= len(paths.gains):
        raise FileError(rays.path, None, f"snapshots are counted from 0 to {len(paths.gains) - 1}")

    users = settings.users
    if isinstance(users, int):
        power = np.sum(np.abs(paths.gains[settings.snapshot]) ** 2, axis=-1)
        usable = np.flatnonzero(power >= WEAKEST_USER)
        is_default = users == SimSettings.model_fields["users"].default
        if users > len(usable) and not (is_default and len(usable)):
            raise FileError(rays.path, None, f"{len(usable)} users are within reach, not {users}")
        picked = np.sort(rng.permutation(usable)[:users])
        users = [UserSettings(id=rays.users[column]) for column in picked]

    columns = {name: column for column, name in enumerate(rays.users)}
    for user in users:
        if user.id not in columns:
            known = ", ".join(map(repr, rays.users[:3]))
            raise FileError(rays.path, None, f"no user {user.id!r}; its users begin {known}")
    return users, paths[:, [columns[user.id] for user in users]]
