"""Where a cell's reports arrive: each joins its sweep, is overheard, or is dropped and counted."""

import asyncio
import logging
import math
import time
from collections import Counter
from collections.abc import Container, Iterator
from contextlib import contextmanager, suppress

from bscontrol.control.aired import Aired, History
from bscontrol.control.collection import Collection, UnusableReportError, check_beams
from bscontrol.control.metrics import Metrics
from bscontrol.control.roster import Roster
from bscontrol.control.settings import CellSettings
from bscontrol.model.readings import Readings
from bscontrol.plans.plan import Sweep
from hw_drivers.driver import Report

_LOG_EVERY_S = 10.0
_LEAST_WAIT_S = 0.005  # even past a deadline, or a sweep that overran it would be wasted

log = logging.getLogger(__name__)


class Inbox:
    def __init__(self, cell: str, settings: CellSettings, roster: Roster, metrics: Metrics) -> None:
        self._cell = cell
        self._settings = settings
        self._roster = roster
        self._metrics = metrics
        self._collection: Collection | None = None
        self.history = History()
        self.overheard = asyncio.Event()  # the history has reports that nobody waited for
        self._reported_aside = asyncio.Event()
        self._woken = asyncio.Event()
        self._logged_at: dict[str, float] = {}
        self.dropped: Counter[str] = Counter()
        self.missing = 0
        self.deadline = math.inf  # of the round in progress, on the loop's clock
        self.complaints: dict[str, str] = {}  # the latest for each cause, since last cleared

    def take(self, report: Report) -> str | None:
        """Returns why the report was dropped, if it was."""
        if (aired := self.history.find(report.sweep)) is None:
            return self.drop("stale", _not_open(report))
        collection, woken = self._collection, self._woken
        if collection is None or collection.parts is not aired.parts:
            collection, woken = aired.awaited, self._reported_aside
        if collection is None and (aired.given_up or self._was_awaited(aired, report.user)):
            return self._drop_late(aired, report)
        try:
            if collection is None:
                check_beams(report, aired.parts)
            else:
                collection.add(report)
        except UnusableReportError as error:
            return self.drop(error.cause, str(error))
        self._roster.hear(report.user)
        if collection is not None and collection.awaits(report.user):
            if collection.complete:
                woken.set()
        elif aired.keep(report):
            self.overheard.set()
        else:
            self._count("unawaited")
            return f"user {report.user!r} was not asked, and enough others have been overheard"
        return None

    def drop(self, cause: str, detail: str) -> str:
        self._count(cause)
        self.complaints[cause] = detail
        now = time.monotonic()
        if now >= self._logged_at.get(cause, -_LOG_EVERY_S) + _LOG_EVERY_S:
            self._logged_at[cause] = now
            fields = {"cause": cause, "detail": detail, "total": self.dropped[cause]}
            log.warning("report dropped", extra={"cell": self._cell, **fields})
        return detail

    @contextmanager
    def collecting(self, sweep: Sweep) -> Iterator[Collection]:
        self._collection = collection = Collection(sweep)
        self._woken.clear()
        self.history.add(aired := Aired(sweep, collection.parts))
        try:
            yield collection
        except BaseException:
            aired.given_up = True  # so a late report is nobody's fault
            raise
        finally:
            self._collection = None

    def expect(self, collection: Collection, ignored: Container[str]) -> Aired:
        """Gather a sweep that is about to be sent, even once its sender has let go of the array."""
        aired = Aired(collection.sweep, collection.parts, awaited=collection, ignored=ignored)
        self.history.add(aired)
        return aired

    async def wait_aside(self, sweeps: list[Aired], limit_s: float | None) -> None:
        """Until all that is expected of them is in, or the timeout or a shorter limit passes."""
        timeout_s = min(self._settings.report_timeout_ms / 1000, limit_s or math.inf)
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                while any(aired.awaited and not aired.awaited.complete for aired in sweeps):
                    self._reported_aside.clear()
                    await self._reported_aside.wait()
        for aired in sweeps:  # reports after a limit are nobody's fault
            aired.given_up = limit_s is not None

    async def wait(self, collection: Collection) -> None:
        """Until every report is in, the timeout or the deadline passes, or an `interrupt`."""
        if collection.complete:
            return
        loop = asyncio.get_running_loop()
        timeout_s, left_s = self._settings.report_timeout_ms / 1000, self.deadline - loop.time()
        timers = [loop.call_later(min(timeout_s, max(left_s, _LEAST_WAIT_S)), self._woken.set)]
        if left_s / 2 < timeout_s:  # a silent user must leave the others time for another sweep
            half_s = max(left_s / 2, _LEAST_WAIT_S)
            timers.append(loop.call_later(half_s, self._make_do_with, collection))
        try:
            await self._woken.wait()
        finally:
            for timer in timers:
                timer.cancel()

    def interrupt(self) -> None:
        self._woken.set()

    def conclude(self, collection: Collection) -> Readings:
        if collection.missing:
            self.missing += collection.missing
            self._metrics.reports_missing.labels(self._cell).inc(collection.missing)
        return self.readings(collection)

    def readings(self, collection: Collection) -> Readings:
        return collection.readings(self._noise_dbm, self._settings.floor_dbm)

    def _make_do_with(self, collection: Collection) -> None:
        if not collection.empty:
            self._woken.set()

    def _was_awaited(self, aired: Aired, user: str) -> bool:
        return aired.sweep.users is None or user in aired.sweep.users

    def _drop_late(self, aired: Aired, report: Report) -> str:
        if not aired.given_up:
            advice = "unless it is a repeat, raise report_timeout_ms"
            return self.drop("stale", f"{_not_open(report)}; {advice}")
        self._roster.hear(report.user)
        self._count("unawaited")
        return _not_open(report)

    def _count(self, cause: str) -> None:
        self.dropped[cause] += 1
        self._metrics.reports_dropped.labels(self._cell, cause).inc()

    def _noise_dbm(self, user: str, usual_dbm: float | None) -> float:
        own = self._roster.settings.get(user)
        if own is not None and own.noise_dbm is not None:
            return own.noise_dbm
        if usual_dbm is None or "noise_dbm" in self._settings.model_fields_set:
            return self._settings.noise_dbm
        return usual_dbm


def _not_open(report: Report) -> str:
    return f"user {report.user!r} reported sweep {report.sweep}, which is not open"
