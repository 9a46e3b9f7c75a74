"""One array, and whose turn it is to use it.

Training takes a turn, which lasts for many commands. A switch to a known beam takes none.

Invariants:
- There is one turn at a time, and one command at a time: each holds `_line`.
- A turn holds the line for one piece of a sweep, never while it waits for reports or computes.
  The line goes by order of arrival, so a switch waits for one piece, and a turn always goes on.
- A switch ends background work, which therefore never replaces the beam that a caller chose.
- `beam` changes only once the board has confirmed the new one.
- `_astray` is set before each command that could move the array off `beam`, and when a link
  comes up with a beam to serve. Only a confirmed apply clears it. While it is set, the keeper
  applies `beam` whenever there is no turn. So an idle, linked array holds `beam`, however the last
  call ended. Within a turn it may hold a probe, even just after a switch.
- `beam` never names a group that does not exist.
"""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Callable, Container, Sequence
from contextlib import asynccontextmanager, suppress
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from bscontrol.control.collection import Collection
from bscontrol.control.context import Context
from bscontrol.control.documents import fits
from bscontrol.control.errors import InvalidRequestError, NotNowError, QueueFullError
from bscontrol.control.inbox import Inbox
from bscontrol.control.pace import Pace
from bscontrol.control.settings import CellSettings
from bscontrol.models import BeamSource, Link, ServingBeam
from bscontrol.plans.plan import Readings, Sweep
from bscontrol.store.database import Key
from hw_drivers.array import Array, Codes
from hw_drivers.background import keep_running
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


class Choice(NamedTuple):
    """A beam to serve, and where it comes from."""

    codes: Codes
    source: BeamSource
    round: int | None = None
    group: str | None = None
    users: Sequence[str] | None = None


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
        self._pace = Pace()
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
        self._queued = 0  # callers who wait for a turn

        self._line = asyncio.Lock()
        self._switches = 0  # waiting or under way

    async def open(self) -> None:
        await self._driver.open(self)
        self._keeper = keep_running(f"the keeper of cell {self._cell}", self._keep)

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
        beam_ms = self.beam_ms and round(self.beam_ms, 4)
        return Link(
            up=True, boot=self._board.boot, max_beams=self._board.max_beams, beam_ms=beam_ms
        )

    @property
    def beam_ms(self) -> float | None:
        """What a probe costs. None until a board that does not say has been timed."""
        return self._pace.beam_ms

    @property
    def waiting(self) -> int:
        return self._queued + self._switches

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
        """Within a turn. Each `period` beams are one report period, and one coherent run of IQ."""
        board = self._check_undisturbed()
        beams, sent = sweep.beams, 0
        period, untimed = self._pace.piece(len(beams)), self.beam_ms is None
        with self._inbox.collecting(sweep) as collection:
            while sent < len(beams):
                end = min(len(beams), (sent // period + 1) * period)
                piece = beams if end - sent == len(beams) else beams[sent:end]
                await self._transmit(piece, collection, period)
                if untimed:  # so the first piece was short, in case the board is slow
                    period, untimed = self._pace.piece(len(beams)), False
                sent = end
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

    async def serve(self, choice: Choice) -> ServingBeam:
        """Within a turn."""
        async with self._line:
            if self._turn_links != self._links or self._evicted:
                self._check_undisturbed()
            return await self._latch(choice)

    async def switch(self, choose: Callable[[Array], Choice]) -> ServingBeam:
        """Serve a beam ahead of all training. `choose` may refuse, and is asked again when due."""
        choose(self.linked_array())
        self._check_room(self._switches - 1)
        self._evict_background()
        self._switches += 1
        try:
            alone = self._switches == 1 and not self._lock.locked()
            await (self._line.acquire() if alone else self._wait_for(self._line))
            try:
                self._check_open()
                return await self._latch(choose(self.linked_array()))
            except BoardRefusedError:
                await self._put_back()
                raise
            finally:
                self._line.release()
        finally:
            self._switches -= 1
            if self._astray and not self._lock.locked():  # or whoever has the turn sees to it
                self._needs_keeper.set()

    def group_changed(self, name: str) -> None:
        """Work in the background was for the serving group as it used to be."""
        if self._beam is None or self._beam.group != name:
            return
        self._evict_background()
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
        self._pace.meet(board)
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
            beam = beam.model_copy(update={"group": None, "users": None})
        self._beam = beam
        self._context.store.save(Key(self._cell, "beam"), beam)
        self._context.events.publish(self._cell, "beam", beam)
        return beam

    async def _queue(self, background: bool) -> None:
        if background and (self._lock.locked() or self.waiting or self._keeping):
            raise PreemptedError
        if not (self._lock.locked() or self._queued or self._keeping):
            await self._lock.acquire()
            return
        # The first caller behind background work is about to get the array, so it is not queueing.
        self._check_room(self._queued - (self._background or self._keeping))
        self._queued += 1
        if self._background:
            self._inbox.interrupt()
        try:
            await self._wait_for(self._lock)
        finally:
            self._queued -= 1

    def _check_room(self, queueing: int) -> None:
        if queueing >= self._settings.queue_length:
            raise QueueFullError(
                f"{queueing} calls already wait for the array, which is its queue_length; "
                "send fewer at once"
            )

    async def _wait_for(self, lock: asyncio.Lock) -> None:
        try:
            async with asyncio.timeout(self._settings.queue_timeout_ms / 1000):
                await lock.acquire()
        except TimeoutError:
            raise NotNowError(
                f"the array stayed busy for {self._settings.queue_timeout_ms:.0f} ms, "
                "which is its queue_timeout_ms; try again"
            ) from None

    def _evict_background(self) -> None:
        if self._background:
            self._evicted = True
            self._inbox.interrupt()

    def _check_open(self) -> None:
        if self._closing:
            raise NotNowError("the service is stopping; try again once it is back")

    def _check_undisturbed(self) -> Board:
        self._check_open()
        if self._board is None:
            raise BoardDownError(f"the link is down: {self._down_reason}")
        if self._turn_links != self._links:
            raise BoardDownError("the board restarted in the middle of the call; try again")
        if self._evicted or (self._background and self.waiting):
            raise PreemptedError
        return self._board

    async def _transmit(self, beams: Codes, collection: Collection, period: int) -> None:
        async with self._line:
            self._check_undisturbed()
            sweep_id = next(self._context.sweep_ids)
            collection.open_part(sweep_id, len(beams), period)
            self._astray, started = True, time.perf_counter()
            try:
                await self._driver.sweep(sweep_id, beams)
            except BoardRefusedError:
                self._check_undisturbed()  # a restart is the cause, and is worth a retry
                raise
            if self._turn_links == self._links:
                self._pace.timed(len(beams), time.perf_counter() - started)
            self._check_undisturbed()

    async def _latch(self, choice: Choice) -> ServingBeam:
        bits = self.linked_array().bits
        await self._apply(choice.codes)
        return self._publish(
            ServingBeam(
                bits=bits,
                codes=choice.codes.tolist(),
                source=choice.source,
                round=choice.round,
                group=choice.group,
                users=list(choice.users) if choice.group and choice.users else None,
                since=datetime.now(UTC),
            )
        )

    async def _apply(self, codes: Codes) -> None:
        links = self._links
        self._astray = True
        await self._driver.apply(codes)
        if links == self._links:
            self._astray, self._restore_problem = False, None

    async def _restore(self) -> None:
        if self._astray:
            async with self._line:
                await self._put_back()

    async def _put_back(self) -> None:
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
        if self._astray:  # a fault may have cut the last attempt short
            self._needs_keeper.set()
        while True:
            await self._needs_keeper.wait()
            self._needs_keeper.clear()
            self._keeping = True
            try:
                async with self._lock:
                    await self._restore()
            finally:
                self._keeping = False
            if self._astray and self._board is not None:
                with suppress(TimeoutError):  # a turn or a new link cuts the pause short
                    async with asyncio.timeout(_RETRY_S):
                        await self._needs_keeper.wait()
                self._needs_keeper.set()
