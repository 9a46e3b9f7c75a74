"""Where a cell's reports arrive: each joins the sweep in progress, or is dropped and counted."""

import asyncio
import logging
import math
import time
from collections import Counter, deque
from collections.abc import Container, Iterator
from contextlib import contextmanager
from dataclasses import replace

from bscontrol.control.collection import Collection, UnusableReportError
from bscontrol.control.metrics import Metrics
from bscontrol.control.roster import Roster
from bscontrol.control.settings import CellSettings
from bscontrol.model.readings import Readings
from bscontrol.plans.plan import Sweep
from hw_drivers.driver import Report

_LOG_EVERY_S = 10.0
_SWEEPS_RECALLED = 8
_LEAST_WAIT_S = 0.005  # even past a deadline, or a sweep that overran it would be wasted

log = logging.getLogger(__name__)


class Inbox:
    def __init__(self, cell: str, settings: CellSettings, roster: Roster, metrics: Metrics) -> None:
        self._cell = cell
        self._settings = settings
        self._roster = roster
        self._metrics = metrics
        self._collection: Collection | None = None
        self._ended: deque[tuple[Container[int], Sweep]] = deque(maxlen=_SWEEPS_RECALLED)
        self._woken = asyncio.Event()
        self._logged_at: dict[str, float] = {}
        self.dropped: Counter[str] = Counter()
        self.missing = 0
        self.deadline = math.inf  # of the round in progress, on the loop's clock
        self.complaints: dict[str, str] = {}  # the latest for each cause, since last cleared

    def take(self, report: Report) -> str | None:
        """Returns why the report was dropped, if it was."""
        collection = self._collection
        if collection is None or report.sweep not in collection.sweep_ids:
            return self._drop_late(report)
        try:
            collection.add(report)
        except UnusableReportError as error:
            return self.drop(error.cause, str(error))
        self._roster.hear(report.user)
        if collection.complete:
            self._woken.set()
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
        try:
            yield collection
        except BaseException:
            sweep = replace(sweep, users=())  # given up, so a late report is nobody's fault
            raise
        finally:
            self._collection = None
            self._ended.append((collection.sweep_ids, sweep))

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
        return collection.readings(self._noise_dbm, self._settings.floor_dbm)

    def _make_do_with(self, collection: Collection) -> None:
        if not collection.empty:
            self._woken.set()

    def _drop_late(self, report: Report) -> str:
        """A sweep ends once its own users have reported, so the others' reports often miss it."""
        detail = f"user {report.user!r} reported sweep {report.sweep}, which is not open"
        sweep = next((sweep for ids, sweep in self._ended if report.sweep in ids), None)
        if sweep is None:
            return self.drop("stale", detail)
        if sweep.users is None or report.user in sweep.users:
            return self.drop("stale", f"{detail}; unless it is a repeat, raise report_timeout_ms")
        self._roster.hear(report.user)
        self._count("unawaited")
        return detail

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
