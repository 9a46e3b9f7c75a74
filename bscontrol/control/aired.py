"""Sweeps that were on air, kept for a while with the reports that nobody waited for. No I/O."""

import time
from collections import deque
from collections.abc import Container
from contextlib import suppress
from dataclasses import dataclass, field, replace

from bscontrol.control.collection import Collection, Parts, UnusableReportError
from bscontrol.plans.plan import Sweep
from hw_drivers.driver import Report

_FEWEST_KEPT, _MOST_KEPT, _MOST_BYTES = 8, 64, 4 * 2**20  # sweeps, and of their beams
_ROOM = 2**16  # readings, for each sweep
_LEAST_SIZE = 64  # that a report counts as


@dataclass(slots=True, eq=False)
class Aired:
    sweep: Sweep
    parts: Parts
    at: float = field(default_factory=time.monotonic)
    given_up: bool = False
    awaited: Collection | None = None  # by someone who has let go of the array
    ignored: Container[str] = ()  # users whom that someone has in hand
    reports: list[Report] = field(default_factory=list)
    room: int = _ROOM

    def keep(self, report: Report) -> bool:
        self.room -= max(len(report.rssi_dbm), _LEAST_SIZE)
        if self.room >= 0:
            self.reports.append(report)
        return self.room >= 0

    @property
    def sent(self) -> int:
        return sum(size for _, size, _ in self.parts.values())

    def collection(self, users: tuple[str, ...], reports: list[Report]) -> Collection:
        """Of these users' reports, on the beams that were sent."""
        collection = Collection(
            replace(self.sweep, beams=self.sweep.beams[: self.sent], users=users)
        )
        for sweep_id, (_, size, period) in self.parts.items():
            collection.open_part(sweep_id, size, period)
        for report in reports:
            with suppress(UnusableReportError):  # the inbox has told of it
                collection.add(report)
        return collection


class History:
    def __init__(self) -> None:
        self.sweeps: deque[Aired] = deque()  # the latest first
        self._bytes = 0

    def add(self, aired: Aired) -> None:
        self.sweeps.appendleft(aired)
        self._bytes += aired.sweep.beams.nbytes
        while len(self.sweeps) > (_FEWEST_KEPT if self._bytes > _MOST_BYTES else _MOST_KEPT):
            self._bytes -= self.sweeps.pop().sweep.beams.nbytes

    def find(self, sweep_id: int) -> Aired | None:
        for aired in self.sweeps:
            if sweep_id in aired.parts:
                return aired
        return None
