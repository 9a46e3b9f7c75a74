"""Gathers the reports of one sweep, which the board may have taken in several parts. No I/O."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from bscontrol.training.plan import Readings, Sweep
from hw_drivers.array import Complexes, Flags, Floats
from hw_drivers.driver import Report
from hw_drivers.limits import MAX_GROUP_USERS


class UnusableReportError(ValueError):
    def __init__(self, cause: str, detail: str) -> None:
        super().__init__(detail)
        self.cause = cause


@dataclass(slots=True)
class _Row:
    rssi_dbm: Floats
    floored: Flags
    entered: Flags
    iq: Complexes | None = None
    noise_dbm: float | None = None
    parts_done: set[int] = field(default_factory=set)


class Collection:
    def __init__(self, sweep: Sweep, part_size: int) -> None:
        self._size = len(sweep.beams)
        self._part_size = part_size
        self._named = sweep.users is not None
        self._rows = {user: self._empty_row() for user in sweep.users or ()}
        self._starts: dict[int, int] = {}
        self._parts = -(-self._size // part_size)
        self._done = 0
        self.overflowed = False

    def open_part(self, sweep_id: int, start: int) -> None:
        self._starts[sweep_id] = start

    @property
    def missing(self) -> int:
        """How many reports, one for each user and part, are absent or unfinished."""
        return len(self._rows) * self._parts - self._done

    @property
    def complete(self) -> bool:
        """When anyone may report, only the timeout can tell that everyone has."""
        return self.overflowed or (self._named and not self.missing)

    def expects(self, sweep_id: int) -> bool:
        return sweep_id in self._starts

    def add(self, report: Report) -> None:
        start = self._starts[report.sweep]
        size = min(self._part_size, self._size - start)
        count = len(report.rssi_dbm)
        highest = count - 1 if report.beams is None else int(report.beams.max(initial=-1))
        if highest >= size:
            raise UnusableReportError(
                "beams",
                f"user {report.user!r} reported beam {highest} of sweep {report.sweep}, "
                f"whose beams are 0 to {size - 1}",
            )
        row = self._rows.get(report.user) or self._admit(report.user)
        if row is None:
            return
        where = slice(start, start + count) if report.beams is None else start + report.beams
        self._enter(row, where, report)
        finished = report.last or np.count_nonzero(row.entered[start : start + size]) == size
        if finished and start not in row.parts_done:
            row.parts_done.add(start)
            self._done += 1

    def readings(self, noise_dbm: Callable[[str], float], floor_dbm: float | None) -> Readings:
        users = tuple(self._rows if self._named else sorted(self._rows))
        rows = [self._rows[user] for user in users]
        shape = (len(rows), self._size)
        rssi_dbm = np.array([row.rssi_dbm for row in rows], np.float64).reshape(shape)
        floored = np.array([row.floored for row in rows], np.bool_).reshape(shape)
        if floor_dbm is not None:
            floored |= rssi_dbm <= floor_dbm
            rssi_dbm = np.maximum(rssi_dbm, floor_dbm)
        iq = None
        if any(row.iq is not None for row in rows):
            iq = np.array([self._no_iq() if row.iq is None else row.iq for row in rows])
        noise = [
            noise_dbm(user) if row.noise_dbm is None else row.noise_dbm
            for user, row in zip(users, rows, strict=True)
        ]
        coherent = self._part_size if self._parts > 1 else None
        return Readings(users, rssi_dbm, floored, np.array(noise, np.float64), iq, coherent)

    def _admit(self, user: str) -> _Row | None:
        if self._named:
            return None
        if len(self._rows) >= MAX_GROUP_USERS:
            self.overflowed = True
            return None
        return self._rows.setdefault(user, self._empty_row())

    def _enter(self, row: _Row, where: slice | np.ndarray, report: Report) -> None:
        """A repeat fills gaps, and never replaces or erases a reading."""
        fresh = np.isnan(row.rssi_dbm[where])
        row.rssi_dbm[where] = np.where(fresh, report.rssi_dbm, row.rssi_dbm[where])
        row.entered[where] = True
        if report.floored is not None:
            row.floored[where] |= fresh & report.floored
        if report.iq is not None:
            row.iq = self._no_iq() if row.iq is None else row.iq
            row.iq[where] = np.where(fresh, report.iq, row.iq[where])
        if report.noise_dbm is not None:
            row.noise_dbm = report.noise_dbm

    def _empty_row(self) -> _Row:
        size = self._size
        return _Row(np.full(size, np.nan), np.zeros(size, np.bool_), np.zeros(size, np.bool_))

    def _no_iq(self) -> Complexes:
        return np.full(self._size, np.nan, np.complex128)
