"""A scene's users, as paths that can move or as the fixed channels of a file."""

from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np

from hw_drivers.array import Complexes, Floats
from hw_drivers.driver import BoardRefusedError
from hw_drivers.files.text import FileError
from hw_drivers.sim.channel_files import read_channels, user_gains
from hw_drivers.sim.channels import Paths, paper_paths, with_delays
from hw_drivers.sim.irregular import IrregularArray
from hw_drivers.sim.rays import WEAKEST_USER, read_rays
from hw_drivers.sim.settings import SimSettings, UserSettings, numbered_users

_WALK_LIMIT_DEG = 60.0
_PATHS_STREAM, _LAYOUT_STREAM = 1, 3


class FixedUserError(BoardRefusedError):
    """A user whose channel comes from a file has no path to move."""


class Crowd(Protocol):
    """Users are rows, and `now` is in seconds since the start."""

    users: list[UserSettings]
    snapshots: int
    size: int  # phasors in one call of `channels`

    def channels(self, snapshot: int, now: float, passed: Floats) -> Complexes:
        """(K, N) or (K, T, N). `passed` (K,) is the amplitude that blockage leaves."""

    def angle_deg(self, row: int, snapshot: int, now: float) -> float: ...

    def move(self, row: int, angle_deg: float, now: float) -> None: ...


def crowd_of(settings: SimSettings) -> Crowd:
    return _PathCrowd(settings) if settings.channels is None else _FileCrowd(settings)


class _Snapshot(NamedTuple):
    """What stays the same while users walk."""

    number: int
    main: Paths  # (K, 1)
    reflections: Complexes  # their channels
    level: Floats
    start_deg: Floats
    limit_deg: Floats


class _PathCrowd:
    """Moving or blocking a user changes its main path alone: reflections stay as they are."""

    def __init__(self, settings: SimSettings) -> None:
        self._array, self._band = settings.array, settings.band
        rng = np.random.default_rng([settings.seed, _PATHS_STREAM])
        self.users, self._paths = (_traced if settings.rays else _modelled)(settings, rng)
        rng = np.random.default_rng([settings.seed, _LAYOUT_STREAM])
        self._irregular = IrregularArray.draw(self._array, rng) if settings.irregular else None
        self.snapshots = len(self._paths.gains)
        tones = 1 if self._band is None else len(self._band.tones_ghz)
        self.size = self._paths.gains[0].size * tones * self._array.elements
        for row, user in enumerate(self.users):
            self._place(row, user)
        self._drift = np.array([user.drift_deg_per_s for user in self.users])
        self._moved_to = np.full(len(self.users), np.nan)
        self._moved_at = np.zeros(len(self.users))
        self._latest: _Snapshot | None = None

    def channels(self, snapshot: int, now: float, passed: Floats) -> Complexes:
        held = self._at(snapshot)
        gains, main = held.main.gains * passed[:, None], held.main
        across = np.sin(np.radians(self._angles(held, now))) * held.level
        main = Paths(gains, across[:, None], main.up, main.delays_ns)
        return held.reflections + main.channels(self._array, self._band, self._irregular)

    def angle_deg(self, row: int, snapshot: int, now: float) -> float:
        return float(self._angles(self._at(snapshot), now)[row])

    def move(self, row: int, angle_deg: float, now: float) -> None:
        self._moved_to[row], self._moved_at[row] = angle_deg, now
        self._latest = None

    def _at(self, snapshot: int) -> _Snapshot:
        if (held := self._latest) is None or held.number != snapshot:
            paths = self._paths[snapshot]
            level = _level(paths)
            drawn = np.degrees(np.arcsin(np.clip(paths.across[:, 0] / level, -1, 1)))
            start = np.where(np.isnan(self._moved_to), drawn, self._moved_to)
            reflections = paths[:, 1:].channels(self._array, self._band, self._irregular)
            limit = np.maximum(_WALK_LIMIT_DEG, np.abs(start))
            held = self._latest = _Snapshot(
                snapshot, paths[:, :1], reflections, level, start, limit
            )
        return held

    def _angles(self, held: _Snapshot, now: float) -> Floats:
        start, limit = held.start_deg, held.limit_deg
        walked: Floats = start + self._drift * (now - self._moved_at)
        if (np.abs(walked) <= limit).all():
            return walked
        folded = np.abs((walked - limit) % (4 * limit) - 2 * limit) - limit
        return np.where(self._drift == 0, start, folded)

    def _place(self, row: int, user: UserSettings) -> None:
        main = self._paths[:, row, 0]
        gain_db = user.gain_db
        if user.angle_deg is not None:
            elevation = np.radians(user.elevation_deg) if self._array.rows > 1 else 0.0
            main.across[:] = np.sin(np.radians(user.angle_deg)) * np.cos(elevation)
            main.up[:] = np.sin(elevation)
            gain_db = gain_db or 0.0
        if gain_db is not None:
            main.gains[:] = 10 ** (gain_db / 20) * np.exp(1j * np.angle(main.gains))


class _FileCrowd:
    """A file has no paths, so a gain or a blockage applies to a user's whole channel."""

    def __init__(self, settings: SimSettings) -> None:
        path, self._array = settings.channels, settings.array
        assert path is not None
        channels = read_channels(path, settings.elements)
        if settings.iq and channels.ndim == 4:
            raise FileError(path, None, "has several tones, and iq needs a narrow band")
        _check_snapshot(path, settings, len(channels))
        gains = user_gains(channels[settings.snapshot])
        names, users = numbered_users(len(gains)), settings.users
        if isinstance(users, int):
            usable = np.flatnonzero(gains >= WEAKEST_USER)
            count = users if "users" in settings.model_fields_set else max(len(usable), 1)
            if count > len(usable):
                raise FileError(path, None, f"{len(usable)} users are within reach, not {count}")
            users = [UserSettings(id=names[row]) for row in usable[:count]]
        rows = _rows_of(path, users, names)

        self.users, self._channels = users, channels[:, rows]
        self.snapshots, self.size = len(channels), self._channels[0].size
        for row, (user, gain) in enumerate(zip(users, gains[rows], strict=True)):
            if user.gain_db is not None and gain > 0:
                self._channels[:, row] *= 10 ** (user.gain_db / 20) / np.sqrt(gain)

    def channels(self, snapshot: int, now: float, passed: Floats) -> Complexes:
        return np.asarray((self._channels[snapshot].T * passed).T, dtype=np.complex128)

    def angle_deg(self, row: int, snapshot: int, now: float) -> float:
        """The direction along a row in which most of the user's power lies."""
        tones = np.atleast_2d(self._channels[snapshot, row])
        lines = tones[:: 1 + len(tones) // 16].reshape(-1, self._array.columns)
        spectrum = (np.abs(np.fft.fft(lines, 16 * self._array.columns)) ** 2).sum(axis=0)
        return float(self._array.angle_deg(2 * spectrum.argmax() / len(spectrum)))

    def move(self, row: int, angle_deg: float, now: float) -> None:
        raise FixedUserError(
            f"user {self.users[row].id!r} cannot be moved, because its channel comes from the file "
            "in `channels`; block it, or simulate paths with `rays` or the paper's model"
        )


def _level(paths: Paths) -> Floats:
    """The cosine of the elevation of each user's main path."""
    return np.sqrt(np.maximum(1 - paths.up[:, 0] ** 2, 1e-12))


def _modelled(settings: SimSettings, rng: np.random.Generator) -> tuple[list[UserSettings], Paths]:
    users = settings.users
    if isinstance(users, int):
        users = [UserSettings(id=name) for name in numbered_users(users)]
    return users, with_delays(paper_paths(settings.array, len(users), rng), rng)[None]


def _traced(settings: SimSettings, rng: np.random.Generator) -> tuple[list[UserSettings], Paths]:
    """Users keep the names that the ray file gives them. A count picks that many at random."""
    assert settings.rays is not None
    rays = read_rays(settings.rays, settings.band is not None, settings.ray_format)
    paths = rays.paths(settings.array, settings.broadside_deg)
    _check_snapshot(rays.path, settings, len(paths.gains))

    users = settings.users
    if isinstance(users, int):
        power = np.sum(np.abs(paths.gains[settings.snapshot]) ** 2, axis=-1)
        usable = np.flatnonzero(power >= WEAKEST_USER)
        is_default = users == SimSettings.model_fields["users"].default
        if users > len(usable) and not (is_default and len(usable)):
            raise FileError(rays.path, None, f"{len(usable)} users are within reach, not {users}")
        picked = np.sort(rng.permutation(usable)[:users])
        users = [UserSettings(id=rays.users[column]) for column in picked]
    return users, paths[:, _rows_of(rays.path, users, rays.users)]


def _check_snapshot(path: Path, settings: SimSettings, snapshots: int) -> None:
    if settings.snapshot >= snapshots:
        raise FileError(path, None, f"snapshots are counted from 0 to {snapshots - 1}")


def _rows_of(path: Path, users: list[UserSettings], names: tuple[str, ...]) -> list[int]:
    rows = {name: row for row, name in enumerate(names)}
    for user in users:
        if user.id not in rows:
            known = ", ".join(map(repr, names[:3]))
            raise FileError(path, None, f"no user {user.id!r}; its users begin {known}")
    return [rows[user.id] for user in users]
