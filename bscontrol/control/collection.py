"""Gathers the reports of one sweep, which the board may have taken in several parts. No I/O."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bscontrol.model.readings import Readings
from bscontrol.plans.plan import Sweep
from hw_drivers.array import Complexes, Flags
from hw_drivers.driver import Report
from hw_drivers.limits import MAX_GROUP_USERS

Parts = dict[int, tuple[int, int, int]]  # first beam, size and period, by sweep id


class UnusableReportError(ValueError):
    def __init__(self, cause: str, detail: str) -> None:
        super().__init__(detail)
        self.cause = cause


def check_beams(report: Report, parts: Parts) -> None:
    _, size, _ = parts[report.sweep]
    beams = report.beams
    highest = len(report.rssi_dbm) - 1 if beams is None else int(beams.max(initial=-1))
    if highest >= size:
        raise UnusableReportError(
            "beams",
            f"user {report.user!r} reported beam {highest} of sweep {report.sweep}, "
            f"whose beams are 0 to {size - 1}",
        )


class Collection:
    def __init__(self, sweep: Sweep) -> None:
        self.sweep = sweep
        self._size = len(sweep.beams)
        self._sent = 0
        self._period = self._size
        self._named = sweep.users is not None
        self._rows = {user: row for row, user in enumerate(sweep.users or ())}
        shape = (len(self._rows) if self._named else MAX_GROUP_USERS, self._size)
        self._rssi_dbm = np.empty(shape)
        self._rssi_dbm.fill(np.nan)
        self._floored = np.zeros(shape, np.bool_)
        self._iq: Complexes | None = None
        self._capped: Flags | None = None
        self._noise_dbm: dict[str, float] = {}
        self._usual_noise_dbm: dict[str, float] = {}
        self._samples: dict[str, int] = {}
        self.parts: Parts = {}
        # For each row and part: which beams have an entry, and whether more will come.
        self._entered: dict[tuple[int, int], Flags] = {}
        self._done: set[tuple[int, int]] = set()
        self.overflowed = False

    def open_part(self, sweep_id: int, size: int, period: int) -> None:
        """The next beams. Parts end at multiples of `period`, but the first may end sooner."""
        self.parts[sweep_id] = self._sent, size, period
        self._sent += size
        self._period = period

    def cut_short(self) -> None:
        """The beams that have not been sent never will be."""
        self._size = size = self._sent
        self._rssi_dbm, self._floored = self._rssi_dbm[:, :size], self._floored[:, :size]
        self._iq = None if self._iq is None else self._iq[:, :size]
        self._capped = None if self._capped is None else self._capped[:, :size]

    def awaits(self, user: str) -> bool:
        return not self._named or user in self._rows

    @property
    def missing(self) -> int:
        """How many reports, one for each user and part, are absent or unfinished."""
        return len(self._rows) * len(self.parts) - len(self._done)

    @property
    def empty(self) -> bool:
        return not (self._done or self._entered)

    @property
    def complete(self) -> bool:
        """When anyone may report, only the timeout can tell that everyone has."""
        return self.overflowed or (self._named and self._sent == self._size and not self.missing)

    def add(self, report: Report) -> None:
        check_beams(report, self.parts)
        start, size, _ = self.parts[report.sweep]
        count = len(report.rssi_dbm)
        if (row := self._row(report.user)) is None:
            return
        if report.noise_dbm is not None:
            self._noise_dbm[report.user] = report.noise_dbm
        if report.usual_noise_dbm is not None:
            self._usual_noise_dbm[report.user] = report.usual_noise_dbm
        if report.samples is not None:
            self._samples[report.user] = report.samples

        part = (row, start)
        first = part not in self._done and part not in self._entered
        if first and report.beams is None and count == size:
            self._enter(report, (row, slice(start, start + size)), slice(None))
            self._done.add(part)
            return
        # A repeat fills gaps, and never replaces or erases a reading.
        beams = np.arange(count) if report.beams is None else report.beams
        fresh = np.isnan(self._rssi_dbm[row, start + beams]) & ~np.isnan(report.rssi_dbm)
        self._enter(report, (row, start + beams[fresh]), fresh)
        entered = self._entered.setdefault(part, np.zeros(size, np.bool_))
        entered[beams] = True
        if report.last or entered.all():
            self._done.add(part)

    def readings(
        self, noise_dbm: Callable[[str, float | None], float], floor_dbm: float | None
    ) -> Readings:
        """`noise_dbm` takes a user who states none, and what is usual for its kind of reading."""
        _, opening, _ = next(iter(self.parts.values()))
        if opening < self._period:
            self._join(opening)
        users = tuple(self._rows if self._named else sorted(self._rows))
        rows = slice(None) if self._named else [self._rows[user] for user in users]
        rssi_dbm, floored = self._rssi_dbm[rows], self._floored[rows]
        if floor_dbm is not None:
            rssi_dbm, floored = np.maximum(rssi_dbm, floor_dbm), floored | (rssi_dbm <= floor_dbm)
        own, usual = self._noise_dbm, self._usual_noise_dbm
        noise = np.array(
            [own[user] if user in own else noise_dbm(user, usual.get(user)) for user in users],
            float,
        )
        iq = None if self._iq is None else self._iq[rows]
        coherent = self._period if self._period < self._size else None
        capped = None if self._capped is None else self._capped[rows]
        stated = self._samples
        samples = np.array([stated.get(user, np.nan) for user in users], float) if stated else None
        return Readings(users, rssi_dbm, floored, noise, iq, coherent, capped, samples)

    def _join(self, opening: int) -> None:
        """Make the first period, whose opening beams went ahead, read as one sweep would.

        Their IQ has another phase reference. And a user who lists only its best beams would not
        have listed those among them that are weaker than all it lists of the rest.
        """
        ahead, rest = self._rssi_dbm[:, :opening], self._rssi_dbm[:, opening : self._period]
        gaps = np.isnan(rest).any(axis=1, keepdims=True)
        unlisted = gaps & (ahead < np.fmin.reduce(rest, axis=1, keepdims=True))
        ahead[unlisted] = np.nan
        self._floored[:, :opening][unlisted] = False
        if self._iq is not None:
            self._iq[:, :opening] = np.nan

    def _row(self, user: str) -> int | None:
        if not self._named and user not in self._rows:
            if len(self._rows) < MAX_GROUP_USERS:
                self._rows[user] = len(self._rows)
            else:
                self.overflowed = True
        return self._rows.get(user)

    def _enter(self, report: Report, place: tuple[int, Any], which: slice | Flags) -> None:
        self._rssi_dbm[place] = report.rssi_dbm[which]
        if report.floored is not None:
            self._floored[place] = report.floored[which]
        if report.capped is not None and report.capped.any():
            if self._capped is None:
                self._capped = np.zeros_like(self._floored)
            self._capped[place] = report.capped[which]
        if report.iq is not None:
            if self._iq is None:
                self._iq = np.full(self._rssi_dbm.shape, np.nan, np.complex128)
            self._iq[place] = report.iq[which]
