"""One array, and whose turn it is to use it.

Invariants:
- Commands go to the board only during a turn, and there is one turn at a time.
- `beam` changes only once the board has confirmed the new one.
- `_astray` is set before any command that could move the array off `beam`, and when a link
  comes up with a beam to serve. Only a confirmed apply clears it. While it is set, the keeper
  applies `beam` whenever the array is free. So an idle, linked array holds `beam`, however the last
  turn ended.
- `beam` never names a group that does not exist.
"""

import asyncio
import logging
from collections.abc import AsyncIterator, Container
from contextlib import asynccontextmanager, suppress
from datetime import UTC, datetime

import numpy as np

from bscontrol.control.context import Context
from bscontrol.control.documents import fits
from bscontrol.control.errors import InvalidRequestError, NotNowError, QueueFullError
from bscontrol.control.inbox import Inbox
from bscontrol.control.settings import CellSettings
from bscontrol.models import BeamSource, Link, ServingBeam
from bscontrol.plans.plan import Readings, Sweep
from bscontrol.store.database import Key
from hw_drivers.array import Array, Codes
from hw_drivers.driver import (
    Board,
    BoardDownError,
    BoardRefusedError,
    BoardTimeoutError,
    Driver,
    Report,
)
from hw_drivers.limits import MAX_GROUP_USERS

_RETRY_S = 0.2
_CLOSE_S = 5.0

log = logging.getLogger(__name__)


class PreemptedError(Exception):
    """Background work has given way to a caller."""


class Radio:
    def __init__(
        self,
        cell: str,
        driver: Driver,
        settings: CellSettings,
        inbox: Inbox,
        groups: Container[str],
        context: Context,
    ) -> None:
        self._cell = cell
        self._driver = driver
        self._settings = settings
        self._inbox = inbox
        self._groups = groups
        self._context = context
        self._probes = context.metrics.probes.labels(cell)

        self.array: Array | None = None  # as last seen, even while the link is down
        self._board: Board | None = None
        self._down_reason = "the board has not answered yet"
        self._links = 0  # counts every change of link, so that a turn can tell it was disturbed

        self._beam = context.store.loaded(cell, "beam", ServingBeam).get("")
        if self._beam and self._beam.group is not None and self._beam.group not in groups:
            self._publish(self._beam)
        self._astray = False
        self._restore_problem: str | None = None
        self._needs_keeper = asyncio.Event()
        self._keeping = False
        self._keeper: asyncio.Task[None] | None = None

        self._lock = asyncio.Lock()
        self._turn_links = 0
        self._background = False
        self._evicted = False
        self._closing = False
        self.waiting = 0

    async def open(self) -> None:
        await self._driver.open(self)
        self._keeper = asyncio.create_task(self._keep(), name=f"keeper of {self._cell}")

    def refuse_work(self) -> None:
        """End the present turn at its next sweep, and every later one at once."""
        self._closing = True
        self._inbox.interrupt()

    async def close(self) -> None:
        self.refuse_work()
        if self._keeper is not None:
            self._keeper.cancel()
            await asyncio.wait([self._keeper])
        with suppress(TimeoutError):
            async with asyncio.timeout(_CLOSE_S), self._lock:
                await self._restore()
        await self._driver.close()

    @property
    def beam(self) -> ServingBeam | None:
        """The serving beam. One kept from a board of another size is not served."""
        beam, array = self._beam, self.array
        return None if beam and array and not fits(beam, array) else beam

    @property
    def link(self) -> Link:
        if self._board is None:
            return Link(up=False, reason=self._down_reason)
        return Link(up=True, boot=self._board.boot, max_beams=self._board.max_beams)

    @property
    def problem(self) -> str | None:
        """Why the cell is not ready."""
        return self._down_reason if self._board is None else self._restore_problem

    def linked_array(self) -> Array:
        if self._board is None or self.array is None:
            raise BoardDownError(f"the link is down: {self._down_reason}")
        return self.array

    @asynccontextmanager
    async def turn(self, *, background: bool = False) -> AsyncIterator[Array]:
        """Hold the array. Background work gives way to callers at its next sweep, or sooner."""
        self.linked_array()
        await self._queue(background)
        self._turn_links, self._background, self._evicted = self._links, background, False
        self._inbox.complaints.clear()
        try:
            self._check_undisturbed()
            yield self.linked_array()
        except (BoardTimeoutError, PreemptedError):
            raise  # nobody should wait for a second timeout, nor for a beam about to be replaced
        except Exception:
            await self._restore()
            raise
        else:
            await self._restore()
        finally:
            self._background = False
            self._lock.release()
            if self._astray:
                self._needs_keeper.set()

    async def sweep(self, sweep: Sweep) -> Readings:
        board = self._check_undisturbed()
        beams, size = sweep.beams, board.max_beams
        self._astray = True
        with self._inbox.collecting(sweep, size) as collection:
            for start in range(0, len(beams), size):
                sweep_id = next(self._context.sweep_ids)
                collection.open_part(sweep_id, start)
                part = beams if len(beams) <= size else beams[start : start + size]
                try:
                    await self._driver.sweep(sweep_id, part)
                except BoardRefusedError:
                    self._check_undisturbed()  # a restart is the cause, and is worth a retry
                    raise
                self._check_undisturbed()
            if not board.reports_inline:
                await self._inbox.wait(collection)
                self._check_undisturbed()
        self._probes.inc(len(beams))
        if collection.overflowed:
            raise InvalidRequestError(
                f"more than {MAX_GROUP_USERS} users reported, which is the most that one beam "
                "serves; name `users` or a `group`"
            )
        return self._inbox.conclude(collection)

    async def serve(
        self, codes: Codes, source: BeamSource, round_id: int | None, group: str | None
    ) -> ServingBeam:
        if self._turn_links != self._links or self._evicted:
            self._check_undisturbed()
        bits = self.linked_array().bits
        await self._apply(codes)
        return self._publish(
            ServingBeam(
                bits=bits,
                codes=codes.tolist(),
                source=source,
                round=round_id,
                group=group,
                since=datetime.now(UTC),
            )
        )

    def group_changed(self, name: str) -> None:
        """Work in the background was for the serving group as it used to be."""
        if self._beam is None or self._beam.group != name:
            return
        if self._background:
            self._evicted = True
            self._inbox.interrupt()
        if name not in self._groups:
            self._publish(self._beam)

    # What the driver tells us.

    def linked(self, board: Board) -> None:
        try:
            array = Array(board.elements, board.bits, self._settings.spacing, self._settings.rows)
        except ValueError as error:
            self.unlinked(f"the board does not match the cell's settings: {error}")
            return
        self._board, self.array = board, array
        if self.beam is not None:
            self._astray = True
            self._restore_problem = "the serving beam is not back on the array yet"
        self._needs_keeper.set()
        self._link_changed()

    def unlinked(self, reason: str) -> None:
        if self._board is not None or reason != self._down_reason:
            self._board, self._down_reason = None, reason
            self._link_changed()

    def reported(self, report: Report) -> None:
        self._inbox.take(report)

    def dropped(self, cause: str, detail: str) -> None:
        self._inbox.drop(cause, detail)

    def _link_changed(self) -> None:
        self._links += 1
        self._inbox.interrupt()
        link = self.link
        self._context.events.publish(self._cell, "link_up" if link.up else "link_down", link)
        fields = {"cell": self._cell, **link.model_dump(exclude={"up"}, exclude_none=True)}
        if link.up:
            log.info("link up", extra=fields)
        else:
            log.warning("link down", extra=fields)

    def _publish(self, beam: ServingBeam) -> ServingBeam:
        if beam.group is not None and beam.group not in self._groups:
            beam = beam.model_copy(update={"group": None})
        self._beam = beam
        self._context.store.save(Key(self._cell, "beam"), beam)
        self._context.events.publish(self._cell, "beam", beam)
        return beam

    async def _queue(self, background: bool) -> None:
        if not (self._lock.locked() or self.waiting or self._keeping):
            await self._lock.acquire()
            return
        if background:
            raise PreemptedError
        # The first caller behind background work is about to get the array, so it is not queueing.
        if self.waiting >= self._settings.queue_length + (self._background or self._keeping):
            raise QueueFullError(
                f"{self.waiting} calls already wait for the array, which is its queue_length; "
                "send fewer at once"
            )
        self.waiting += 1
        if self._background:
            self._inbox.interrupt()
        try:
            async with asyncio.timeout(self._settings.queue_timeout_ms / 1000):
                await self._lock.acquire()
        except TimeoutError:
            raise NotNowError(
                f"the array stayed busy for {self._settings.queue_timeout_ms:.0f} ms, "
                "which is its queue_timeout_ms; try again"
            ) from None
        finally:
            self.waiting -= 1

    def _check_undisturbed(self) -> Board:
        if self._closing:
            raise NotNowError("the service is stopping; try again once it is back")
        if self._board is None:
            raise BoardDownError(f"the link is down: {self._down_reason}")
        if self._turn_links != self._links:
            raise BoardDownError("the board restarted in the middle of the call; try again")
        if self._evicted or (self._background and self.waiting):
            raise PreemptedError
        return self._board

    async def _apply(self, codes: Codes) -> None:
        links = self._links
        self._astray = True
        await self._driver.apply(codes)
        if links == self._links:
            self._astray, self._restore_problem = False, None

    async def _restore(self) -> None:
        """Put the serving beam back. With none, rest at broadside rather than on a probe."""
        if not self._astray or self._board is None or self.array is None:
            return
        codes = self.beam.codes if self.beam else [0] * self.array.elements
        try:
            await self._apply(np.array(codes, np.int16))
        except Exception as error:  # a fault of any kind must not end the keeper
            problem = f"the serving beam could not be put back: {error}"
            if problem != self._restore_problem:
                log.warning("beam not restored", extra={"cell": self._cell, "detail": str(error)})
            self._restore_problem = problem

    async def _keep(self) -> None:
        while True:
            await self._needs_keeper.wait()
            self._needs_keeper.clear()
            self._keeping = True
            async with self._lock:
                await self._restore()
                failed = self._astray and self._board is not None
            self._keeping = False
            if failed:
                with suppress(TimeoutError):  # a turn or a new link cuts the pause short
                    async with asyncio.timeout(_RETRY_S):
                        await self._needs_keeper.wait()
                self._needs_keeper.set()
